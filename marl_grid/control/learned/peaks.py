"""The peak that the rest of a billing period will set, beyond the end of a plan, and how stored energy lowers it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from marl_grid.components.base import Component, Context, Signals, total
from marl_grid.components.grid import Grid
from marl_grid.components.profiled import Profiled
from marl_grid.components.tariffs.rates import Moment
from marl_grid.control.learned.forecaster import LearnedForecaster, net_load_kw
from marl_grid.control.learned.history import slots
from marl_grid.control.learned.model import block_means
from marl_grid.control.optimise.window import Window
from marl_grid.control.roles import typical_charge
from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.sim.simulator import Simulator

_PATHS, _CAPS, _STRETCH_DAYS, _LONGEST_DAYS = 16, 32, 4, 31
_CHARGES = np.array([0.0, 0.06, 0.15, 0.3, 0.6, 1.0])
"""The shares of the storage at which the peak to come is worked out."""
_COVERED = [0, 4, 8, 12, 14, 15]
"""The numbers of paths that a peak may already cover, at which a plane touches the expected peak."""
USABLE = 0.8
"""The share of the storage that is counted on. No controller has it quite full whenever it is needed."""
_NEXT_PERIOD_DAYS = 7.0
"""Over this many days before a billing period starts, its peak comes to count in full."""

_Caps = dict[tuple[int, str], tuple[tuple[int, int], int, Array]]
"""By world and charge: the day and the end that some caps are for, their first step, and the caps."""


class Planes(NamedTuple):
    """An expected peak in kW, as the largest of `constant + by_peak * peak so far + by_energy * deliverable kWh`."""

    constant: Array
    by_peak: Array
    by_energy: Array


class LaterCharges(NamedTuple):
    """A grid with peak charges, and the peaks that are expected after a plan's end."""

    name: str
    grid: Grid
    planes: dict[str, tuple[Planes | None, Planes | None]]
    """For each charge that the plan's periods have: the peak of the last period, and a share of the next one's."""


class Store(NamedTuple):
    """All units of a storage component together."""

    kwh: float
    """What they deliver from full to empty."""
    round_trip: float
    charge_kw: float
    discharge_kw: float


def stores_of(components: Mapping[str, Component]) -> dict[str, Store]:
    """The stores that declare their size, the one with the best round trip first."""
    stores = {}
    for name, part in components.items():
        if part.storage and (charge := typical_charge(part)) and "power_kw" in part.ranges():
            (low, high), kwh = part.ranges()["power_kw"], charge.discharge_kwh * (1 - charge.empty)
            round_trip = charge.discharge_kwh / charge.charge_kwh
            stores[name] = Store(kwh * part.count, round_trip, -low * part.count, high * part.count)
    return dict(sorted(((n, s) for n, s in stores.items() if s.kwh > 0), key=lambda item: -item[1].round_trip))


def deliverable_kwh(part: Component, own: Signals) -> Array:
    """What all units of a store can deliver, (worlds, 1)."""
    return total(part.deliverable_kwh(own) + np.zeros((1, part.count)))


class LaterPeaks:
    """Draws the weeks to come from training days of the season, at each series' present level.

    On each such path, a site that imports up to a cap and stores all that it can holds some lowest cap.
    """

    def __init__(self, parts: Mapping[str, Component], name: str, source: LearnedForecaster, sim: Simulator) -> None:
        self._sim, self._parts, self.name, self._forecaster = sim, parts, name, source
        self.grid = cast(Grid, parts[name])
        self._block, self.stores = source.forecasts.block, stores_of(parts)
        self._hours, self._day = sim.plant.hours * self._block, sim.timeline.day // self._block
        self._kwh = sum(store.kwh for store in self.stores.values())
        generators = [part for part in parts.values() if part.bus_role == "generator" and "power_kw" in part.ranges()]
        self._generated_kw = sum(part.ranges()["power_kw"][1] * part.count for part in generators)
        self._known: _Caps = {}
        self._next: _Caps = {}

    def beyond(self, world: int, window: Window) -> LaterCharges:
        """The peaks that are expected after the plan for a window."""
        charged = [peak.name for peak in self.grid.peaks(window.state[self.name], window.context) if peak.price.any()]
        return LaterCharges(
            self.name, self.grid, {charge: self._planes(world, charge, window.steps) for charge in charged}
        )

    def _planes(self, world: int, charge: str, steps: int) -> tuple[Planes | None, Planes | None]:
        sim, block = self._sim, self._block
        first, end = int(sim.t[world, 0]) // block + steps, -(-int(sim.length[world, 0]) // block)
        stop = min(end, first + _LONGEST_DAYS * self._day)
        clock = self._clock(world, first - 1, stop)
        period = ((clock["month"] if charge else self.grid.period(clock)) + np.zeros(clock["day"].shape))[:, 0]
        left = int((period[1:] == period[0]).sum())
        present = _planes(self._caps(self._known, world, charge, first, first + left), self._kwh, 1.0) if left else None
        if first + left >= stop or left >= _NEXT_PERIOD_DAYS * self._day:
            return present, None
        length = int((period == period[left + 1]).sum())
        caps = self._caps(self._next, world, charge, first, first - first % self._day + self._day + length)
        planes = _planes(caps, self._kwh, 1 - left / (_NEXT_PERIOD_DAYS * self._day))
        return present, Planes(*(each[planes.by_peak == 0] for each in planes))

    def _clock(self, world: int, first: int, stop: int) -> dict[str, Array]:
        t = np.arange(first, stop)[:, None, None] * self._block
        return {key: values[:, world] for key, values in self._sim.feed.clock(t).items()}

    def _caps(self, known: _Caps, world: int, charge: str, first: int, stop: int) -> Array:
        """The lowest cap of each path from each of `_CHARGES`, (paths, charges). It is worked out once a day."""
        key, own, stores = (first // self._day, stop), (world, charge), [*self.stores.values()]
        if own not in known or known[own][0] != key:
            net = self._paths(world, first, stop) - self._generated_kw
            if charge and (tariff := self.grid.tariff):  # Outside its windows, the stores may charge at full power.
                window = next(each.meter.window for each in tariff.rates.charges if each.name == charge)
                in_force = Moment(tariff.rates, self._clock(world, first, stop)).by_slot(window)[:, 0] > 0
                net = np.where(in_force, net, -sum(store.charge_kw for store in stores))
            known[own] = key, first, lowest_caps(net, stores, self._hours, self._day)
        return known[own][2][first - known[own][1]]

    def _paths(self, world: int, first: int, stop: int) -> Array:
        """The net load in some steps, (paths, steps). Each stretch of days is from training, on like weekdays."""
        sim, forecasts, clock = self._sim, self._forecaster.forecasts, self._clock(world, first, stop)
        seasons, day = forecasts.seasons, clock["day"][:, 0].astype(int)
        stretches, at, stretch = np.unique(day // _STRETCH_DAYS, return_index=True, return_inverse=True)
        near = seasons.nearness(clock["day_of_year"][at, 0])
        weights = np.sqrt(near) * np.where(clock["weekday"][at] == seasons.calendar["weekday"], 1.0, 1e-4)
        ranks = np.argsort(draws.uniform(stretches[:, None], "paths", np.arange(_PATHS)), axis=1)
        reached = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
        start = (reached[:, None] < (ranks[:, :, None] + 0.5) / _PATHS).sum(axis=2)
        rows = (start[stretch].T + day - day[at][stretch]) % len(seasons.calendar["day"])
        t = np.arange(first, stop)[:, None, None] * self._block
        inputs = {}
        profiles = [part.profile for part in self._parts.values() if isinstance(part, Profiled)]
        for name in (name for name in sim.plant.series if name in profiles):
            if name not in forecasts.models:
                inputs[name] = sim.feed.ahead(name, t)[:, world].mean(axis=1, keepdims=True)
                continue
            days, level = block_means(seasons.days[name], self._block, axis=1), self._forecaster.memories[name].level
            wanted, given = (
                seasons.mean(name, of) for of in (clock["day_of_year"][at, 0], seasons.calendar["day_of_year"])
            )
            factor = level[world].mean() * wanted[stretch] / np.maximum(given[rows], 1e-9)
            inputs[name] = (days[rows, slots(clock, self._day)[:, 0]] * factor)[..., None]
        context = Context(self._hours, inputs, clock, sim.seeds[world : world + 1], clock["day"] < 0)
        return net_load_kw(self._parts, context) + np.zeros((_PATHS, 1))


def lowest_caps(net_kw: Array, stores: Sequence[Store], hours: float, keep: int) -> Array:
    """The lowest import that can be held on paths of (paths, steps) from each of the first `keep` steps to the end.

    The result is (steps, paths, charges). Backwards in time, each store owes the energy above a cap that the better
    ones cannot hold, and the room below the cap pays that off.
    """
    caps = max(net_kw.max(), 1e-6) * np.linspace(0, 1, _CAPS) ** 1.5
    gaps = (net_kw.T[:, :, None] - caps) * hours
    deficits, rooms = np.maximum(gaps, 0.0), np.maximum(-gaps, 0.0)
    owed, totals = np.zeros((len(stores), *gaps.shape[1:])), np.empty(gaps.shape)
    ceilings, usable_kwh = [*(USABLE * s.kwh for s in stores[:-1]), np.inf], USABLE * sum(s.kwh for s in stores)
    rates = [(store.round_trip, store.charge_kw * hours) for store in stores]
    for t in reversed(range(len(gaps))):
        deficit, room = deficits[t], rooms[t]
        for at, (efficiency, most_kwh) in enumerate(rates):
            taken = np.minimum(np.minimum(room, most_kwh), owed[at] / efficiency)
            due = owed[at] + deficit - taken * efficiency
            owed[at] = np.minimum(due, ceilings[at])
            deficit, room = due - owed[at], room - taken
        totals[t] = owed.sum(axis=0)
    worst = np.maximum.accumulate(totals[::-1])[::-1][:keep]
    highest = np.maximum.accumulate(net_kw.T[::-1])[::-1][:keep, :, None]
    floor = np.maximum(_crossing(caps, worst, usable_kwh), highest - sum(store.discharge_kw for store in stores))
    return np.maximum(_crossing(caps, totals[:keep], _CHARGES * usable_kwh), floor)


def _crossing(caps: Array, needs: Array, available: Array | float) -> Array:
    """The caps at which needs of (..., caps), which fall to zero, equal each available energy, (..., energies)."""
    high, low = needs[..., None, :-1], needs[..., None, 1:]
    return np.clip((high - np.reshape(available, (-1, 1))) / np.maximum(high - low, 1e-12), 0.0, 1.0) @ np.diff(caps)


def _planes(caps: Array, kwh: float, weight: float) -> Planes:
    """The mean over the paths of the larger of the peak so far and the path's cap, from below."""
    energy = _CHARGES * kwh
    slope = np.diff(caps, axis=1) / np.diff(energy)
    constant = caps[:, :-1] - slope * energy[:-1]
    order = np.argsort(caps[:, :-1] + caps[:, 1:], axis=0, kind="stable")
    uncovered = (np.arange(_PATHS) >= np.array(_COVERED)[:, None]) / _PATHS
    constant, slope = (uncovered @ np.take_along_axis(each, order, axis=0) for each in (constant, slope))
    by_peak = np.array(_COVERED)[:, None] / _PATHS + np.zeros(slope.shape)
    return Planes(*(weight * each.reshape(-1, 1) for each in (constant, by_peak, slope)))
