"""The cheapest way in which the generators and the grid meet a demand, step by step. The steps are independent."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np

from marl_grid.components.base import TINY_KW, Component
from marl_grid.components.generator import Generator
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.prices import UNPRICED_LOSS
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array

_FLATTEST = 1e-9
"""The least slope of a marginal cost, which makes the output at a price unique."""
_STEPS_AT_ONCE = 256


def generators(components: Mapping[str, Component]) -> dict[str, Generator]:
    """The generators whose equations are the built-in ones, which are the only ones that this module solves."""
    return {name: cast(Generator, part) for name, part in components.items() if part.steps_like(Generator)}


def running_units(part: Generator) -> range:
    """How many of a generator's units it can pay to run."""
    return range(0 if part.committed else part.count, part.count + 1)


def commitment_count(components: Mapping[str, Component]) -> int:
    """The number of ways to choose which generators run."""
    return math.prod(len(running_units(part)) for part in generators(components).values())


class _Commitment:
    """Some running generators, which share any total at equal marginal cost. Between two `prices` that is linear."""

    def __init__(self, parts: Mapping[str, Generator], units: Mapping[str, int], shares: Mapping[str, float]) -> None:
        self._parts, self.units = parts, {name: count for name, count in units.items() if count}
        ends = {name: np.array([parts[name].min_kw, parts[name].max_kw * shares[name]]) for name in self.units}
        marginal = {
            name: parts[name].linear_cost + max(2 * parts[name].quadratic_cost, _FLATTEST) * kw
            for name, kw in ends.items()
        }
        self.possible = all(least <= most for least, most in ends.values())
        self.prices = np.unique([0.0, *itertools.chain(*marginal.values())])
        self._each = {name: np.interp(self.prices, marginal[name], ends[name]) for name in self.units}
        self.totals = sum((kw * self.units[name] for name, kw in self._each.items()), np.zeros(len(self.prices)))

    def outputs(self, total_kw: Array) -> dict[str, Array]:
        """The power of each running unit."""
        return {name: np.interp(total_kw, self.totals, kw) for name, kw in self._each.items()}

    def cost_per_hour(self, total_kw: Array) -> Array | float:
        """The fuel cost of all running units together."""
        outputs = self.outputs(total_kw).items()
        return sum((self._parts[name].cost_per_hour(kw) * self.units[name] for name, kw in outputs), 0.0)


class _Options(NamedTuple):
    """Ways to meet a demand with one commitment, each (ways, steps, demands)."""

    commitment: _Commitment
    generated_kw: Array
    import_kw: Array
    cost: Array


class Dispatch:
    """Meets demands exactly: the best total of a commitment is at a kink of the other costs, or at one's price.

    With `must_start`, no deficit is left while all generators are off, since a balancing order would start one.
    Unless it is `steered`, load is left unserved where that costs nothing.
    The net load minus a demand is the battery's power. A demand for which the bus would cut that back is infeasible.
    """

    def __init__(self, window: Window, *, must_start: bool = False, steered: bool = True) -> None:
        self._must_start = must_start and bool(generators(window.components))
        self._window, parts, zeros, bus = window, window.components, window.zeros, window.scenario.bus
        self._passive = {name: window.limits(name)[1] for name, part in parts.items() if part.passive}
        self.net_load_kw, self._sheddable, self._curtailable = zeros, zeros, zeros
        for name, each in self._passive.items():
            self.net_load_kw = self.net_load_kw - window.total(name, each) * window.share(name)
            if (needs := parts[name].demand(each * window.share(name))) is not None:
                self._sheddable = self._sheddable + window.total(name, needs[0] - needs[1])
            if parts[name].can_be_curtailed:
                self._curtailable = self._curtailable + window.total(name, np.maximum(each, 0.0)) * window.share(name)
        self._loss_price = bus.unserved_price or UNPRICED_LOSS * steered
        self._shed_saving = 0.0 if bus.shed_price is None else bus.unserved_price - bus.shed_price

        self._grid = next(iter(window.grids), "")
        self._low = self._high = self._buy = self._sell = zeros
        kinks, prices = [zeros], [zeros + self._loss_price]
        if self._grid:
            self._low, self._high = window.limits(self._grid)
            self._buy, self._sell = window.trade_prices(self._grid)
            kinks, prices = [*kinks, self._low, self._high], [*prices, self._buy, self._sell]
        if self._sheddable.any():
            kinks, prices = [*kinks, self._high + self._sheddable], [*prices, prices[0] - self._shed_saving]
        if (self._sell < 0).any() or (self._buy < 0).any():
            kinks = [*kinks, -self._curtailable, self._high - self._curtailable]
        self.kinks_kw, self._prices = np.array(kinks), np.array(prices)
        """The demands at which the cost of what is not generated changes its slope, (kinks, steps, 1)."""

        fleet = generators(parts)
        shares = np.hstack([zeros, *map(window.share, fleet)])
        self._fleets: list[tuple[Array, list[_Commitment]]] = []
        for rated in np.unique(shares, axis=0) if window.power_share.keys() & fleet else shares[:1]:
            found = (
                _Commitment(fleet, dict(zip(fleet, units, strict=True)), dict(zip(fleet, rated[1:], strict=True)))
                for units in itertools.product(*map(running_units, fleet.values()))
            )
            self._fleets.append(((shares == rated).all(axis=1), [each for each in found if each.possible]))
        self.corners_kw = np.unique(np.concatenate([[0.0], *(c.totals for _, all_ in self._fleets for c in all_)]))
        """The totals at which a generator reaches one of its limits."""

        self._conserves = not window.scenario.floats
        self.storage_range_kw = zeros - np.inf, zeros + np.inf
        """The most that a battery can take from the supply, as a negative power, and the most that the site can use."""
        if self._conserves:
            generated = sum((where[:, None] * max(c.totals[-1] for c in all_) for where, all_ in self._fleets), zeros)
            self.storage_range_kw = (
                np.minimum(self.net_load_kw - self._sheddable - self._high - generated, 0.0),
                np.maximum(self.net_load_kw + self._curtailable - self._low, 0.0),
            )

    def cost(self, demand_kw: Array) -> Array:
        """The least cost of meeting each of (steps, demands)."""
        cost = np.full(demand_kw.shape, np.inf)
        for rows, options in self._options(demand_kw):
            cost[rows] = np.minimum(cost[rows], options.cost.min(axis=0))
        return cost

    def plan(self, demand_kw: Array) -> tuple[Plan, float]:
        """The plan for (steps, 1) demands from the first step on, and its cost with any steering."""
        parts, steps, bus = self._window.components, len(demand_kw), self._window.scenario.bus
        power = {name: np.zeros((steps, part.count)) for name, part in generators(parts).items()}
        cost, bought, left = np.full(steps, np.inf), np.zeros((steps, 1)), np.zeros((steps, 1))
        for rows, options in self._options(demand_kw):
            better = np.flatnonzero(options.cost.min(axis=0)[:, 0] < cost[rows])
            way, at = (options.cost[:, better, 0].argmin(axis=0), better), rows[better]
            cost[at], bought[at] = options.cost[way][:, 0], options.import_kw[way]
            left[at] = options.generated_kw[way] + bought[at] - demand_kw[at]
            outputs, units = options.commitment.outputs(options.generated_kw[way]), options.commitment.units
            for name, values in power.items():
                values[at] = outputs.get(name, 0.0) * (np.arange(values.shape[1]) < units.get(name, 0))
        discharges = self._conserves & (demand_kw < self.net_load_kw[:steps])
        curtailed = np.clip(left, 0.0, self._curtailable[:steps]) * ((bought > TINY_KW) | discharges)
        for name, each in self._passive.items():
            cut = curtailed / np.maximum(self._curtailable[:steps], 1e-12) if parts[name].can_be_curtailed else 0.0
            power[name] = each[:steps] - np.maximum(each[:steps], 0.0) * cut
        steering = np.maximum(-left, 0).sum() * self._window.context.hours * (self._loss_price - bus.unserved_price)
        power |= {self._grid: bought} if self._grid else {}
        return Plan(power, left - curtailed, float(cost.sum() - steering), 0.0), float(cost.sum())

    def _options(self, demand_kw: Array) -> Iterator[tuple[Array, _Options]]:
        for where, commitments in self._fleets:
            steps = np.flatnonzero(where[: len(demand_kw)])
            for first in range(0, len(steps), _STEPS_AT_ONCE):
                rows = steps[first : first + _STEPS_AT_ONCE]
                must_start = self._must_start and any(each.units for each in commitments)  # all may be out of service
                for commitment in commitments:
                    yield rows, self._with(commitment, rows, demand_kw[rows], must_start)

    def _with(self, commitment: _Commitment, rows: Array, demand_kw: Array, must_start: bool) -> _Options:
        generated = np.zeros((1, *demand_kw.shape))
        if commitment.units:
            at_price = np.interp(self._prices[:, rows], commitment.prices, commitment.totals) + generated
            generated = np.concatenate([demand_kw - self.kinks_kw[:, rows], at_price])
            generated = np.minimum(np.maximum(generated, commitment.totals[0]), commitment.totals[-1])
        rest, bought = demand_kw - generated, np.zeros(generated.shape)
        cost = commitment.cost_per_hour(generated) + bought
        battery_kw = (self.net_load_kw[rows] - demand_kw) * self._conserves
        usable = np.where(battery_kw > TINY_KW, rest + self._curtailable[rows], np.inf)  # no discharge is thrown away
        if self._grid:
            low, high, buy, sell = self._low[rows], self._high[rows], self._buy[rows], self._sell[rows]

            def bill(kw: Array) -> Array:
                return kw * np.where(kw > 0, buy, sell)

            bought = np.maximum(np.minimum(np.clip(rest, low * (sell >= 0), high), usable), low)
            with_sources_off = np.clip(rest + self._curtailable[rows], low, high)
            bought = np.where(bill(with_sources_off) < bill(bought), with_sources_off, bought)
            cost = cost + bill(bought)
        unserved = np.maximum(rest - bought, 0.0)
        cost = cost + unserved * self._loss_price
        starves = (battery_kw < -TINY_KW) & (unserved > self._sheddable[rows] + TINY_KW)
        cost = np.where(starves | (bought > usable + TINY_KW), np.inf, cost)
        if must_start and not commitment.units:
            cost = np.where(unserved > TINY_KW, np.inf, cost)
        if self._shed_saving:
            cost = cost - np.minimum(unserved, self._sheddable[rows]) * self._shed_saving
        return _Options(commitment, generated, bought, cost * self._window.context.hours)
