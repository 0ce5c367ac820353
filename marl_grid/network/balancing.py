"""Balancing the bus: walking an order, sparing the storage, and cutting back what has no source or no use."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, UNLIMITED_KW, Component, total
from marl_grid.core.base import Array
from marl_grid.network.base import Injections, Limits
from marl_grid.network.orders import BalancingCommand, Order, Relays, component_of

_NOISE_KW = 1e-9
_DRAWING, _FEEDING = -1.0, 1.0


class Balancer:
    """Moves the powers of a plant's components. Unless the bus floats, the result conserves energy."""

    def __init__(self, parts: Mapping[str, Component], *, conserves: bool, prices_shedding: bool) -> None:
        self._parts, self._conserves, self._prices_shedding = parts, conserves, prices_shedding
        self._stepped = {name for name, part in parts.items() if part.live_limits().least_when_on_kw}
        self._loads = {name: part for name, part in parts.items() if part.demand(np.zeros((1, 1))) is not None}
        movable = {name: part for name, part in parts.items() if not part.passive and name not in self._loads}
        self._stores = [name for name, part in movable.items() if part.storage]
        self._grids, self._generators, self._flexible, self._others = (
            [name for name, part in movable.items() if part.bus_role == role and not part.storage]
            for role in ("grid", "generator", "flexible", "other")
        )
        self._fleet = {n: parts[n] for n in self._generators if parts[n].hourly_cost_at(np.zeros((1, 1))) is not None}
        self._firm = [f"{name}+" for name in (*self._grids, *self._generators)]
        self.island_order = [*(f"{name}+" for name in self._flexible), *self._stores, *self._generators]
        """The balancing order for the imbalance that is left while the grid is out."""
        limits = {name: parts[name].store_limits() for name in self._stores}
        self._inverters = {name: own.shared_inverter for name, own in limits.items() if own.shared_inverter}
        self._off_grid = {
            _DRAWING: [name for name, own in limits.items() if not own.charges_from_grid],
            _FEEDING: [name for name, own in limits.items() if not own.exports_to_grid],
        }
        """The stores that may not draw from the grids, and those that may not feed them."""

    def share_inverters(self, flows: Injections) -> None:
        """Keep each source and store that share an inverter within its rating, now and wherever an order moves them.

        The store gets the range that the source leaves, so it has to take the source's excess. The rest is curtailed.
        """
        for store, inverter in self._inverters.items():
            power, reach, source, rating = flows.power_kw, dict(flows.reach), inverter.source, inverter.max_kw
            before = power[source] + power[store]
            power[source] = np.minimum(power[source], rating - reach[store][0])

            def within(kw: Any, delivered: Array = power[source], rating: float = rating) -> Array:
                return np.maximum(np.minimum(kw, rating - delivered), -rating - delivered)

            power[store], reach[store] = within(power[store]), (within(reach[store][0]), within(reach[store][1]))
            (least, most), (taken, given) = reach[source], reach[store]
            reach[source] = np.maximum(least, -rating - taken), np.minimum(most, rating - given)
            low, high = flows.limits[store]
            flows.reach, flows.limits = reach, {**flows.limits, store: (within(low), within(high))}
            flows.imbalance_kw = flows.imbalance_kw + total(power[source] + power[store] - before)

    def limit_trade(self, flows: Injections) -> None:
        """Cut the charging of some stores while the grids import, and the discharging of some while they export."""
        for sign, names in self._off_grid.items():
            if names:
                traded = sum_of_units(np.maximum(flows.power_kw[name] * -sign, 0.0) for name in self._grids)
                before, left = flows.imbalance_kw, np.maximum(flows.imbalance_kw * sign, 0.0)
                self._cut(flows, names, sign, (traded + left) * (traded > _NOISE_KW))
                self._cut(flows, self._grids, -sign, (before - flows.imbalance_kw) * sign - left)

    def walk(self, flows: Injections, order: Order, worlds: Array | None = None) -> None:
        """Let each component in turn take as much of the imbalance as it can, in some `worlds` (a mask) or in all.

        A generator that starts at its minimum output can overshoot, and then those before it get a second turn. Before
        a source is curtailed, the other suppliers are cut back.
        """
        if not order:
            return
        entries, parts = list(order), self._parts
        stepped = [at for at, entry in enumerate(entries) if component_of(entry) in self._stepped]
        for entry in entries + entries[: max(stepped, default=0)]:
            if self._conserves and entry[-1] != "+" and parts[name := component_of(entry)].passive:
                room = flows.power_kw[name] - np.maximum(flows.reach[name][0], 0.0)
                curtails = total(np.maximum(room, 0.0)) > 0
                self._cut_surplus(flows, curtails if worlds is None else curtails & worlds)
            self._move(flows, entry, -flows.imbalance_kw if worlds is None else -flows.imbalance_kw * worlds)

    def conserve(self, flows: Injections, command: BalancingCommand, shares: Mapping[str, Array]) -> None:
        """Cut back, so that only demand goes unserved and only production is thrown away.

        `shares` has the share that stressors leave of each component's rating.
        """
        if not self._conserves:
            return
        shed_kw: Any = np.inf if self._prices_shedding else 0.0
        if command.shed_kw is not None:
            shed_kw = np.minimum(np.maximum(command.shed_kw, 0.0), self._demand(flows)[0])
            self._spare_storage(flows, shed_kw)
        if (relays := command.relays) is not None:
            if flows.outage is not None:
                self._keep_reserves(flows, relays, flows.outage)
            if np.ndim(relays.outage_kw) and (outage := self._outage(flows, relays, shares)).any():
                self._ride_through(flows, outage)
                shed_kw = np.where(outage, np.inf, shed_kw)
            self._stop_needless_generators(flows)
        if anywhere(short := flows.imbalance_kw < -_NOISE_KW):
            for names in (self._grids, self._flexible, self._others):
                self._cut(flows, names, _DRAWING, -flows.imbalance_kw * short)
            if not isinstance(shed_kw, float) or shed_kw:
                shed_kw = np.minimum(shed_kw, self._demand(flows)[0])
            self._cut(flows, self._stores, _DRAWING, (-flows.imbalance_kw - shed_kw) * short)
        self._cut_surplus(flows)

    def unyielding_kw(self, flows: Injections) -> list[Array]:
        """What components draw although they are no loads, and the bus cannot cut. It counts as critical demand."""
        if not self._others:
            return []
        least = (
            (name, self._least(flows, name, flows.limits)) for name in self._others if self._conserves and flows.limits
        )
        return [
            total(np.maximum(-kw, 0.0) + np.zeros(flows.power_kw[name].shape))
            for name, kw in least
            if not isinstance(kw, float) or kw < 0
        ]

    def _cut_surplus(self, flows: Injections, worlds: Array | None = None) -> None:
        over = flows.imbalance_kw > _NOISE_KW
        if anywhere(over := over if worlds is None else over & worlds):
            for names in (self._grids, self._stores, self._generators, self._others):
                self._cut(flows, names, _FEEDING, flows.imbalance_kw * over)

    def _spare_storage(self, flows: Injections, shed_kw: Array) -> None:
        """Lower the storage's power until `shed_kw` is short, and let the grids and generators take that over."""
        before = flows.imbalance_kw
        if not (worlds := (shed_kw > TINY_KW) & (before + shed_kw > TINY_KW)).any():
            return
        self._cut(flows, self._stores, _FEEDING, (before + shed_kw) * worlds, flows.reach)
        for name in self._stores:
            self._move(flows, f"{name}-", -(flows.imbalance_kw + shed_kw) * worlds)
        for entry in self._firm:
            self._move(flows, entry, (np.minimum(before, 0.0) - flows.imbalance_kw) * worlds)

    def _keep_reserves(self, flows: Injections, relays: Relays, outage: Array) -> None:
        """Refill the reserves outside an outage. Within one, let the generators fill the storage that stands by."""
        for name, refill_kw in relays.refill_kw.items():
            if (worlds := (refill_kw > TINY_KW) & ~outage).any():
                before = flows.imbalance_kw
                self._move(flows, f"{name}-", -(refill_kw + total(flows.power_kw[name])) * worlds)
                for supplier in self._grids or self._generators:
                    self._move(flows, f"{supplier}+", (np.minimum(before, 0.0) - flows.imbalance_kw) * worlds)
                self._move(flows, f"{name}+", (np.minimum(before, 0.0) - flows.imbalance_kw) * worlds)
        if relays.stand_by and outage.any() and (worlds := relays.stand_by() & outage).any():
            for name in self._stores:
                self._move(flows, name, total(flows.reach[name][0] - flows.power_kw[name]) * worlds)
            for entry in (*self._firm, *(f"{name}+" for name in self._stores)):
                self._move(flows, entry, -flows.imbalance_kw * worlds)

    def _ride_through(self, flows: Injections, worlds: Array) -> None:
        """Serve the critical load, from the storage last, and store all power that is left."""
        for name in self._stores:
            self._move(flows, name, total(flows.reach[name][0] - flows.power_kw[name]) * worlds)
        for entry in self._firm:
            self._move(flows, entry, -flows.imbalance_kw * worlds)
        for names in (self._grids, self._flexible, self._others):
            self._cut(flows, names, _DRAWING, -flows.imbalance_kw * worlds)
        sheddable = self._demand(flows)[0]
        self._cut(flows, self._stores, _DRAWING, -(flows.imbalance_kw + sheddable) * worlds, flows.reach)
        for name in self._stores:
            self._move(flows, f"{name}+", -(flows.imbalance_kw + sheddable) * worlds)

    def _move(self, flows: Injections, entry: str, change_kw: Array) -> None:
        """Change the total power of an order's entry, as far as it can go."""
        name = component_of(entry)
        if entry != name:
            change_kw = np.maximum(change_kw, 0.0) if entry[-1] == "+" else np.minimum(change_kw, 0.0)
        before = flows.power_kw[name]
        after = self._parts[name].take_up(before, change_kw, *flows.reach[name])
        if flows.projected and name in self._stores:
            after = flows.projected(name, after + (change_kw - total(after - before)) / after.shape[1], after)
        flows.power_kw[name], flows.imbalance_kw = after, flows.imbalance_kw + total(after - before)

    def _cut(
        self, flows: Injections, names: list[str], sign: float, most_kw: Array, limits: Limits | None = None
    ) -> None:
        """Bring the units that feed, or those that draw, toward rest by up to `most_kw`, all by the same share."""
        if not names:
            return
        power = flows.power_kw
        rooms = [np.maximum((power[n] - self._least(flows, n, limits or flows.limits)) * sign, 0.0) for n in names]
        whole = sum_of_units(rooms)
        cut = np.minimum(np.maximum(most_kw, 0.0), whole) * sign
        share = cut / np.maximum(whole, 1e-300)
        for name, room in zip(names, rooms, strict=True):
            power[name] = power[name] - room * share
        flows.imbalance_kw = flows.imbalance_kw - cut

    def _least(self, flows: Injections, name: str, limits: Limits) -> Any:
        return self._parts[name].cut_back(flows.power_kw[name], *limits[name])

    def _demand(self, flows: Injections) -> tuple[Any, Any]:
        """The sheddable demand that is not switched off, and the critical demand."""
        needs = list(filter(None, (part.demand(flows.power_kw[name]) for name, part in self._loads.items())))
        critical = sum_of_units(each[1] for each in needs)
        sheddable = sum_of_units(each[0] for each in needs) - critical - flows.shed_kw
        return sheddable, critical + sum_of_units(self.unyielding_kw(flows))

    def _outage(self, flows: Injections, relays: Relays, shares: Mapping[str, Array]) -> Array:
        """Where the storage could not carry, for long enough, the critical load that grids and generators cannot."""
        parts, zero = self._parts, np.zeros(flows.imbalance_kw.shape)
        imported = sum((flows.limits[name][1] for name in self._grids), zero)
        if imported.min() >= UNLIMITED_KW:
            return zero > 0
        left = {name: shares[name].mean(axis=1, keepdims=True) for name in self._generators if name in shares}
        rated = (parts[n].ranges()["power_kw"][1] * parts[n].count * left.get(n, 1.0) for n in self._generators)
        generated = sum(rated, zero)
        uncovered = self._demand(flows)[1] - generated - imported
        peak = uncovered < (imported if self._grids else generated)
        return uncovered >= np.maximum(np.where(peak, relays.peak_kw, relays.outage_kw), TINY_KW)

    def _stop_needless_generators(self, flows: Injections) -> None:
        """Stop a generator where the others can do its work for less fuel, and with fewer units or less surplus."""
        fleet = self._fleet

        def burden(each: Injections) -> tuple[Array, Array]:
            fuel = sum_of_units(part.hourly_cost_at(each.power_kw[name]) for name, part in fleet.items())
            return fuel, sum_of_units((each.power_kw[name] > TINY_KW) * 1.0 for name in fleet)

        for name in [name for name, part in fleet.items() if part.needs_commitment() and len(fleet) > 1]:
            if not (worlds := total(flows.power_kw[name]) > TINY_KW).any():
                continue
            without = replace(flows, power_kw=dict(flows.power_kw))
            self._move(without, name, -total(flows.power_kw[name]))
            for other in (other for other in fleet if other != name):
                self._move(without, f"{other}+", np.minimum(flows.imbalance_kw, 0.0) - without.imbalance_kw)
            (fuel, units), (less_fuel, fewer_units) = burden(flows), burden(without)
            leaner = (fewer_units < units) | (without.imbalance_kw < flows.imbalance_kw - TINY_KW)
            serves = without.imbalance_kw >= np.minimum(flows.imbalance_kw, 0.0) - _NOISE_KW
            worlds = worlds & leaner & serves & (less_fuel < fuel - 1e-9)
            flows.power_kw |= {key: np.where(worlds, without.power_kw[key], flows.power_kw[key]) for key in fleet}
            flows.imbalance_kw = np.where(worlds, without.imbalance_kw, flows.imbalance_kw)


def sum_of_units(arrays: Iterable[Any]) -> Any:
    """The sum over all units of several components."""
    whole = None
    for values in arrays:
        if values.shape[1] > 1:
            values = total(values)
        whole = values if whole is None else whole + values
    return 0.0 if whole is None else whole


def on_host(values: Any) -> bool:
    """Whether values are in the main memory, and not on a GPU."""
    return not hasattr(type(values), "on_host") or values.on_host


def anywhere(mask: Array) -> bool:
    """Whether masked work is worth doing. On one world's symbols it is always done, which leaves no branch to trace.

    It is also done for a mask on a GPU, which would have to stop to be read.
    """
    if type(mask) is np.ndarray:
        return bool(mask.any())
    return mask.shape[0] == 1 or not on_host(mask) or bool(mask.any())
