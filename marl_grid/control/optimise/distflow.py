"""Linearised DistFlow: a network's voltages, loadings and losses in a plan.

On a radial network, with the powers P and Q into a branch from bus i to bus j, and the squared voltages v, the DistFlow
equations of Baran and Wu ("Network reconfiguration in distribution systems for loss reduction and load balancing") are

    P[ij] = sum(P[jk]) - p[j] + r[ij] * l[ij],  Q[ij] = sum(Q[jk]) - q[j] + x[ij] * l[ij]
    v[j] = v[i] - 2 * (r[ij] * P[ij] + x[ij] * Q[ij]) + (r[ij]**2 + x[ij]**2) * l[ij]
    l[ij] = (P[ij]**2 + Q[ij]**2) / v[i]

A plan uses their tangent at an operating point s0, with the flows eliminated. So each voltage, loading and loss f is

    f(s) = f(s0) + sum(df/ds[i] * (s[i] - s0[i]))

in the powers s = (p, q) of the buses. At no load, dV[j]/dp[i] and dV[j]/dq[i] are the resistance and the reactance that
the paths from the slack to i and to j share, which is the usual LinDistFlow. The equations are those of the AC power
flow, so values and slopes are taken from that, and hold for meshes, taps and shunts too.

A plan is made in rounds. Each takes the last one's powers as its operating point, and adds the limits that those break.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import highspy
import numpy as np

from marl_grid.components.base import TINY_KW
from marl_grid.components.linear import Linear
from marl_grid.control.optimise.network_site import NetworkProgramme
from marl_grid.control.optimise.operating_point import FlowReader
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.programme import Programme
from marl_grid.control.optimise.solver import new_solver
from marl_grid.control.optimise.window import Window, planned_in_role
from marl_grid.core.base import Array


class Tolerances(NamedTuple):
    """How far a plan keeps clear of the limits, and how long it works on its linearisation."""

    margin_pu: float
    margin_loading: float
    loss_error: float
    """The accepted error in a step's losses, as a share of the site's power."""
    rounds: int
    """After this many rounds, more follow only while the AC flow breaks a limit by more than the plan expects."""
    steps: int | None = None
    """How many of the plan's first steps are carried out. Only those call for more rounds. None means all."""


WITH_FORESIGHT = Tolerances(1e-4, 1e-3, 2e-5, 20)
ON_TRUE_SERIES = Tolerances(5e-4, 5e-3, 1e-3, 8)
ON_A_FORECAST = Tolerances(5e-3, 5e-2, 2e-3, 6)
_WITH_INTEGERS = WITH_FORESIGHT._replace(loss_error=2e-4, rounds=8)
_MOST_ROUNDS = 40

UNPRICED_LIMIT = 20.0
"""Where the scenario puts no price on an overload, each kVAh of it counts as this many times the dearest kWh."""
_BAND_PU = 0.05
"""A voltage this far beyond a limit that has no price counts as an overload by all the site's power."""
_IN_THE_MARGIN = 0.5
"""The share of a limit's price that holds in the first half of its margin, so that a plan uses those of all steps
before it breaks a limit in one. The other half is for the error that the rounds accept."""
_POWER_FACTOR = 0.5
"""A kvarh beyond a grid's power factor counts as this share of the dearest kWh."""
_MOVES = np.array([0.0, 0.03, 0.2, 1.0])
"""The shares of a bus's range at which the price of moving its power bends."""
_STIFFER, _STIFFEST = 4.0, 1024.0
"""The factor on a step's price of moving after a round that has not halved its error, and the most in all."""
_CHORDS = 4
_NEGLIGIBLE = 1e-4
"""A slope below this share of its limit's largest one is left out."""


class _Cuts(NamedTuple):
    """The tangents to some limits that one round has added: slopes . s + constant <= slack."""

    row: int
    steps: Array
    limits: Array
    slopes: Array
    constant: Array
    left_side: Linear
    """slopes . s - slack, scaled."""
    scale: Array


class DistFlow:
    """The network's equations for a site, within a `programme` that is the site's own or has included it.

    Each limit is soft. A slack variable takes its excess at the scenario's price, or else at `UNPRICED_LIMIT`:

        f(s0) + df/ds . (s - s0) + margin <= used[t, limit] + excess[t, limit],  used <= margin / 2
        steering += price * (used[t, limit] / 2 + excess[t, limit]) * hours

    Args:
        site: The site.
        tolerances: The margins to keep, and the errors to accept.
        programme: The programme that gets the equations. The default is the site.
        moved: Turns one of the site's expressions into the programme's.
        weight: The factor on the costs that are added.

    Attributes:
        overruns: Whether the last solution's AC flow breaks a limit by more than the equations knew, in a step that
            is carried out.
    """

    def __init__(
        self,
        site: NetworkProgramme,
        tolerances: Tolerances,
        programme: Programme | None = None,
        moved: Callable[[Linear], Linear] = lambda value: value,
        weight: float = 1.0,
    ) -> None:
        self.site, self.tolerances, self._programme, self._moved = site, tolerances, programme or site, moved
        self._first = int(moved(site.loss).columns.flat[0] - site.loss.columns.flat[0])
        self._weight, (low, high) = weight * site.hours, site.span(site.injected)
        self._range_kw, self._injected = high - low, moved(site.injected)
        self._inputs = np.flatnonzero((self._range_kw > TINY_KW).any(axis=0))
        powers = np.maximum(-low, high)[:, : low.shape[1] // 2]
        self._reader = FlowReader(site.window, site.topology, max(float(powers.sum(axis=1).max()), 1.0))
        self._margin, self._price = self._margins_and_prices(site.window)
        self._scale = np.ones((site.steps, len(self._price)))
        self._slack = np.full((*self._scale.shape, 2), -1, dtype=np.int32)
        """The variables `used` and `excess` of each limit that has a tangent."""
        self._cuts: list[_Cuts] = []
        self.overruns = False
        self._bent = {name: np.zeros((4, *each.kw.shape), dtype=bool) for name, each in site.inverters.items()}
        self._rows: dict[str, int] = {}
        self._centre, self._unserved = site.uncontrolled, np.zeros(low.shape)
        self._point, self._values = self._reader.solvable(site.uncontrolled)
        self._error_kw, self._stiffness = np.full((site.steps, 1), np.inf), np.ones((site.steps, 1))
        self._damping: list[tuple[Linear, Array]] = []
        """The prices of moving, each with the step of its rows."""
        self._moves = self._damp()
        self._linearise(self._values[:, : len(self._price)] + self._margin > 0)

    def refine(self, x: Array) -> bool:
        """Linearise about a solution. Returns whether its AC power flow calls for another round."""
        reader, centre = self._reader, self._injected.at(x)
        unserved = self.site.unserved_at_buses(x[self._first :])
        point, values = reader.solvable(centre + unserved)
        excess, tolerance = values[:, : len(self._price)] + self._margin, self._margin / 2
        modelled, held_back = np.zeros(excess.shape), False
        for cuts in self._cuts:
            at = cuts.steps, cuts.limits
            tangent = (cuts.slopes * (point - unserved)[cuts.steps[:, None], self._inputs]).sum(axis=1) + cuts.constant
            # A tangent that lies above its limit's curve here would hold the plan back, so it is lowered to touch it.
            cuts.constant[:] -= (above := np.maximum(tangent - excess[at], 0.0))
            held_back |= bool(((above > tolerance[cuts.limits]) & (tangent > -tolerance[cuts.limits])).any())
            np.maximum.at(modelled, at, tangent - above)
        wrong = self._stiffen(x, values)
        self._solved_at = self._unserved, self._point, self._values
        self._centre, self._unserved, self._point, self._values = centre, unserved, point, values
        cut = self._linearise(excess - modelled > tolerance)
        self.overruns = bool((cut & (excess > self._margin))[: self.tolerances.steps, : reader.at.overload.stop].any())
        return bool(cut.any()) | self._keep_ratings(x) | held_back | wrong

    def plan(self, x: Array, score: float = np.nan, gap: float = np.nan) -> Plan:
        """The plan in the solution that `refine` has last seen, with the voltages that its linear equations expect."""
        (unserved, point, values), at = self._solved_at, self._reader.at
        expected = values + self._reader.along(point, values, self._injected.at(x) + unserved - point)
        excess, prices = np.maximum(expected, 0.0), self.site.window.scenario.network
        assert prices is not None
        violation = prices.voltage_price * excess[:, : at.undervoltage.stop].sum()
        violation += prices.overload_price * excess[:, at.overload].sum()
        plan = self.site.plan(x[self._first :], score + violation * self.site.hours, gap)
        plan.voltage_pu = expected[:, at.voltage]
        return plan

    def _margins_and_prices(self, window: Window) -> tuple[Array, Array]:
        """The margin of each limit, and the price of its excess for an hour."""
        reader, tolerances = self._reader, self.tolerances
        prices, highest_price = window.scenario.network, _highest_price(window)
        assert prices is not None
        at, (margin, price) = reader.at, np.zeros((2, reader.limits))
        voltages = slice(at.undervoltage.stop)
        margin[voltages], margin[at.overload] = tolerances.margin_pu, tolerances.margin_loading
        margin[at.power_factor] = tolerances.margin_loading / 10
        price[voltages] = prices.voltage_price or UNPRICED_LIMIT * highest_price * reader.scale_kw / _BAND_PU
        price[at.overload] = prices.overload_price or UNPRICED_LIMIT * highest_price * reader.rated_kva
        price[at.power_factor] = _POWER_FACTOR * highest_price * reader.scale_kw
        return margin, price

    def _damp(self) -> Linear:
        """Variables for each bus's move d from the operating point, priced by the losses that the tangent misses.

            d' R d <= sum((R w)[i] / w[i] * d[i]**2)

        with the shared resistances R, and the buses' ranges w. Without this, a plan would swing from one end of a
        range to the other for ever. The price only steers, and vanishes as the plan settles.
        """
        site, reader, programme, window = self.site, self._reader, self._programme, self.site.window
        moving, attached = self._range_kw > TINY_KW, site.topology.units.attached
        rises = [
            reader.along(self._point, self._values, np.hstack([kw, 0 * kw]))[:, reader.at.voltage][:, attached]
            for kw in np.hsplit(self._range_kw, 2)
        ]
        highest_price = _highest_price(window)
        offers = [np.abs(window.trade_prices(name)[0]) for name in window.grids]
        price = np.maximum(np.max(offers, axis=0), highest_price / 10) if offers else highest_price + window.zeros
        slopes = np.abs(np.hstack(rises)) * price * self._weight
        widths = self._range_kw[moving][:, None] * np.diff(_MOVES)
        up, down = (programme.variables(0.0, widths, steps=len(widths)) for _ in range(2))
        moved = (up + down) * (slopes[moving][:, None] * (_MOVES[1:] + _MOVES[:-1]))
        # The simulator leaves no surplus that it can avoid, so that must never be the cheaper way to keep still.
        surplus = self._moved(site.surplus) * (2 * slopes.max(axis=1, keepdims=True))
        self._damping = [(moved, np.nonzero(moving)[0]), (surplus, np.arange(site.steps))]
        for paid, _ in self._damping:
            programme.pay(paid, "steering")
        return self._injected[moving] - (up - down).total() if len(widths) else Linear.of(widths[:, :1])

    def _stiffen(self, x: Array, values: Array) -> bool:
        """Whether a solution's losses are too far from the true `values`. Where the error stays, moving gets dearer.

        The error stays where a kWh is worth more than `_damp` takes it to be, as at a charged peak or in an island.
        """
        errors = [values[:, self._reader.at.loss] - self._moved(self.site.loss).at(x)]
        errors += [
            (power.at(x) - values[:, column, None]) * steps[:, None] for power, steps, column in self._parallel_grids()
        ]
        error_kw = np.abs(np.hstack(errors)).max(axis=1, keepdims=True)
        wrong = error_kw > self.tolerances.loss_error * self._reader.scale_kw
        factor = np.where(wrong & (error_kw > self._error_kw / 2) & (self._stiffness < _STIFFEST), _STIFFER, 1.0)
        for price, steps in self._damping:
            price.weights *= factor[steps, None]
        self._error_kw, self._stiffness = error_kw, self._stiffness * factor
        return bool(wrong.any())

    def _parallel_grids(self) -> list[tuple[Linear, Array, int]]:
        """Each grid that is a slack beside an earlier one: its power, the steps in which it is, and its output."""
        site, topology, found = self.site, self.site.topology, []
        part = topology.of_bus[:, topology.units.sources.bus]
        for name in site.window.grids:
            if at := topology.units.forming_columns.get(name, slice(0, 0)).start:
                steps = topology.holds[:, at] & (topology.holds[:, :at] & (part[:, :at] == part[:, at, None])).any(1)
                if steps.any():
                    found.append((self._moved(site.setpoints[name]), steps, self._reader.at.supplied.start + at))
        return found

    def _linearise(self, broken: Array) -> Array:
        """State the equations at the operating point, with tangents to some limits. Returns those that got one.

        loss[t, part] = its tangent,  and likewise the power of each of the `_parallel_grids`
        """
        at, wanted = self._reader.at, np.zeros(self._values.shape, dtype=bool)
        wanted[:, : broken.shape[1]], wanted[:, at.loss] = broken, True
        for _, steps, column in (grids := self._parallel_grids()):
            wanted[steps, column] = True
        slopes = self._reader.slopes(self._point, self._values, self._inputs, wanted)
        steps, outputs = np.nonzero(wanted)
        slopes *= self._range_kw[steps[:, None], self._inputs] > TINY_KW
        factor = (outputs >= at.power_factor.start) & (outputs < at.power_factor.stop)
        slopes[factor] *= self._inputs >= self._point.shape[1] // 2  # only reactive power is spent on that
        largest = np.abs(slopes).max(axis=1, initial=0.0)
        slopes *= np.abs(slopes) > _NEGLIGIBLE * largest[:, None]
        origin = (self._point - self._unserved)[steps[:, None], self._inputs]
        constant = self._values[wanted] - (slopes * origin).sum(axis=1)

        def tangent(rows: Array) -> Linear:
            return self._injected.sums(steps[rows, None], self._inputs, slopes[rows]) + constant[rows, None]

        loss = self._moved(self.site.loss)[np.ones(self.site.loss.shape, dtype=bool)]
        self._set_equality("loss", loss - tangent((outputs >= at.loss.start) & (outputs < at.loss.stop)), 0.0)
        for power, together, column in grids:
            self._set_equality(f"grid {column}", power[together] - tangent(outputs == column), 0.0)
        self._set_equality("moves", self._moves, self._centre[self._range_kw > TINY_KW][:, None])
        for cuts in self._cuts:
            self._programme.restate(cuts.row, cuts.left_side, high=(-cuts.constant / cuts.scale)[:, None])
        reach = (np.abs(slopes) * self._range_kw[steps[:, None], self._inputs]).sum(axis=1)
        new = outputs < len(self._price)
        new[new] = reach[new] > self._margin[outputs[new]] / 2
        if new.any():
            self._cut(steps[new], outputs[new], slopes[new], constant[new] + self._margin[outputs[new]])
        cut = np.zeros(broken.shape, dtype=bool)
        cut[steps[new], outputs[new]] = True
        return cut

    def _set_equality(self, key: str, value: Linear, equals: Array | float) -> None:
        if key in self._rows:
            self._programme.restate(self._rows[key], value, equals, equals)
        else:
            self._rows[key] = self._programme.require(value, equals, equals)

    def _cut(self, steps: Array, limits: Array, slopes: Array, constant: Array) -> None:
        """Add tangents to limits. Each row is scaled to kW at the bus that has the most effect on it."""
        programme, fresh = self._programme, self._slack[steps, limits, 0] < 0
        if fresh.any():
            at = steps[fresh], limits[fresh]
            self._scale[at] = scale = np.abs(slopes[fresh]).max(axis=1)
            most = np.column_stack([self._margin[at[1]] / 2 / scale, np.full(len(scale), np.inf)])
            slack = programme.variables(0.0, most, steps=len(scale))
            self._slack[at] = slack.columns[..., 0]
            price = np.outer(self._price[at[1]] * scale * self._weight, (_IN_THE_MARGIN, 1.0))
            programme.pay(slack * price, "steering")
        scale, ones = self._scale[steps, limits], np.ones((len(steps), 1, 2))
        slack = Linear(self._slack[steps, limits][:, None], ones, 0 * ones[..., 0])
        left_side = self._injected.sums(steps[:, None], self._inputs, slopes / scale[:, None]) - slack
        row = programme.require(left_side, high=(-constant / scale)[:, None])
        self._cuts.append(_Cuts(row, steps, limits, slopes, constant, left_side, scale))

    def _keep_ratings(self, x: Array) -> bool:
        """Where an inverter is past p**2 + q**2 <= kva**2, add chords within that quarter of the circle.

        They run from its highest active power to none. Returns whether any were added.
        """
        added = False
        for name, (own_kw, own_kvar, kva) in self.site.inverters.items():
            kw, kvar, (low, high) = self._moved(own_kw), self._moved(own_kvar), self.site.span(own_kw)
            p, q = kw.at(x), kvar.at(x)
            for bent, (p_sign, q_sign) in zip(self._bent[name], ((1, 1), (1, -1), (-1, 1), (-1, -1)), strict=True):
                where = (np.hypot(p, q) > kva * (1 + 1e-6)) & (p * p_sign > 0) & (q * q_sign > 0) & ~bent
                if where.any():
                    first = np.arccos(np.minimum((high if p_sign > 0 else -low)[where] / kva, 1.0))[:, None]
                    half = (np.pi / 2 - first) / _CHORDS / 2
                    angles = first + half * np.arange(1, 2 * _CHORDS, 2)
                    along = kw[where] * (p_sign * np.cos(angles)) + kvar[where] * (q_sign * np.sin(angles))
                    self._programme.require(along, high=kva * np.cos(half))
                    bent |= where
                    added = True
        return added


def solve_in_rounds(programme: Programme, networks: Sequence[DistFlow], highs: highspy.Highs, seconds: float) -> Array:
    """Solve a programme without its integers, in rounds, until the AC power flows agree with it or none is left."""
    deadline = time.monotonic() + seconds
    for done in range(_MOST_ROUNDS):
        x = programme.solve_relaxed(highs, deadline - time.monotonic(), grown=done > 0)
        if not sum(network.refine(x) for network in networks):
            break
        if done + 1 >= networks[0].tolerances.rounds and not any(network.overruns for network in networks):
            break
    return x


def best_plan(site: NetworkProgramme, seconds: float, relative_gap: float) -> Plan:
    """The plan for a whole episode. Its gap is that of the last linear programme, and proves nothing of the network."""
    network, deadline = DistFlow(site, WITH_FORESIGHT), time.monotonic() + seconds
    solution = site.as_solution(solve_in_rounds(site, [network], new_solver(), seconds))
    network.tolerances = _WITH_INTEGERS
    for _ in range(network.tolerances.rounds if solution is None else 0):
        if not network.refine((solution := site.solve(deadline - time.monotonic(), relative_gap)).x):
            break
    assert solution is not None
    return network.plan(*solution)


def _highest_price(window: Window) -> float:
    """The highest price of a kWh from a grid, a generator or a store. It is 1 where none has a price."""
    parts = window.components
    prices = [parts[name].supply_price_in(window.context) for name in planned_in_role(parts, "grid", "generator")]
    prices += [window.trade_prices(name)[1] for name in window.grids] + [part.merit_price() for part in parts.values()]
    return max(float(np.abs(price).max()) for price in prices) or 1.0
