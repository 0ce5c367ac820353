"""How a network falls into parts in each world, which unit holds each part's voltage, and the flows in all of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from marl_grid.core.base import Array
from marl_grid.network.circuit import TOLERANCE_PU, Circuit
from marl_grid.network.layout import Layout, Wiring

DARK = -1
"""The part of a bus that no unit supplies."""
_CACHE_BYTES, _CACHE_ENTRIES = 2**28, 4096


class Sources(NamedTuple):
    """The grid-forming units, in the order in which they are chosen to hold a part's voltage. Each is (units,)."""

    bus: Array
    is_grid: Array
    """All grids in a part hold their voltages. Without a grid, only the part's first unit does."""
    voltage_pu: Array
    """Complex."""


class Parts(NamedTuple):
    """The parts that have a grid-forming unit, numbered from 0 in each world."""

    most: int
    """The most that any world has."""
    of_bus: Array
    """Each bus's part or `DARK`, (worlds, buses)."""
    holds: Array
    """Whether each of the `Sources` holds its part's voltage, (worlds, units)."""
    groups: list[tuple[Array, list[Circuit]]]
    """The worlds that are in one state, and the circuit of each of their parts."""


class Flows(NamedTuple):
    """The solved network, with zeros wherever it is dark."""

    voltage_pu: Any
    """(worlds, buses)."""
    flow_kw: Any
    """Into each branch at its first end, (worlds, branches)."""
    flow_kvar: Any
    loss_kw: Any
    """In each branch."""
    loading: Any
    """The current over its rating, at the end of each branch where that is higher."""
    added_kw: Any
    """What each of the `Sources` delivers on top of what it was given to inject, (worlds, units)."""
    added_kvar: Any
    failed: Array
    """Whether a part's flow has not converged, (worlds, parts)."""


class Islands:
    """Solves a network in any state. It remembers the circuits of the states that it has last met, and nothing else."""

    def __init__(self, layout: Layout, attached: Array, sources: Sources) -> None:
        self._layout, self._attached, self._sources = layout, attached, sources
        self._cache: dict[Hashable, tuple[Any, int]] = {}
        self._held_bytes = 0
        self._at_currents = np.append(layout.ends.T, sources.bus)
        rated = np.array([branch.rated_kva for branch in layout.branches]).reshape(-1, 2)
        self._per_rating = np.append(rated.T, np.full(len(sources.bus), np.inf)) ** -2.0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}, "_held_bytes": 0}

    def split(self, closed: Array, tripped: Array, able: Array) -> Parts:
        """The parts, given in each world the `closed` switches, the `tripped` branches and the `able` sources."""
        states = np.hstack([closed, tripped, able])
        worlds, group = np.zeros(1, dtype=int), np.zeros(len(states), dtype=int)
        if (states != states[0]).any():
            packed = np.ascontiguousarray(np.packbits(states, axis=1))
            _, worlds, group = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], True, True)
        found = [self._state(closed[world], tripped[world], able[world]) for world in worlds]
        of_bus, holds, circuits = zip(*found, strict=True)
        groups = [(np.flatnonzero(group == at), each) for at, each in enumerate(circuits)]
        return Parts(max(map(len, circuits)), np.array(of_bus)[group], np.array(holds)[group], groups)

    def solve(self, parts: Parts, injected: Any, dead: Array, tolerance_pu: float = TOLERANCE_PU) -> Flows:
        """The flows for the powers `injected`, as `Circuit.solve` takes them, but for the parts that are `dead`."""
        buses, branches = len(self._layout.buses), len(self._layout.branches)
        size, failed, pieces = buses + len(self._at_currents), np.zeros(dead.shape, dtype=bool), []
        for worlds, circuits in parts.groups:
            own, solved = injected if len(parts.groups) == 1 else injected[worlds], []
            for at, circuit in enumerate(circuits):
                live = ~dead[worlds, at, None]
                phasors, converged = circuit.solve(own if live.all() else own * live, tolerance_pu)
                failed[worlds, at], live = ~converged, live & converged[:, None]
                solved.append(phasors if live.all() else phasors * live)
            pieces.append(sum(solved[1:], solved[0]) if solved else np.zeros((len(worlds), 2 * size)))
        phasors = pieces[0]
        if len(pieces) > 1:
            phasors = np.concatenate(pieces)[np.argsort(np.concatenate([worlds for worlds, _ in parts.groups]))]

        real, imag = phasors[:, :buses], phasors[:, size : size + buses]
        in_phase, in_quadrature = phasors[:, buses:size], phasors[:, size + buses :]
        real_there, imag_there = real[:, self._at_currents], imag[:, self._at_currents]
        kw = real_there * in_phase + imag_there * in_quadrature
        kvar = imag_there * in_phase - real_there * in_quadrature
        squared = (in_phase * in_phase + in_quadrature * in_quadrature) * self._per_rating
        first, second, added = np.s_[:, :branches], np.s_[:, branches : 2 * branches], np.s_[:, 2 * branches :]
        voltage, loading = np.sqrt(real * real + imag * imag), np.sqrt(np.maximum(squared[first], squared[second]))
        return Flows(voltage, kw[first], kvar[first], kw[first] + kw[second], loading, kw[added], kvar[added], failed)

    def _state(self, closed: Array, tripped: Array, able: Array) -> tuple[Array, Array, list[Circuit]]:
        key, sources = (closed.tobytes(), tripped.tobytes()), self._sources
        wiring: Wiring = self._cached(key, lambda: self._layout.wiring(closed, tripped))
        held: dict[int, dict[int, complex]] = {}
        for unit in np.flatnonzero(able & self._layout.in_service[sources.bus]).tolist():
            if (part := wiring.part[sources.bus[unit]]) not in held or sources.is_grid[unit]:
                held.setdefault(part, {})[unit] = sources.voltage_pu[unit]
        of_bus, holds, circuits = np.full(len(wiring.part), DARK), np.zeros(len(able), dtype=bool), []
        for at, (part, voltages) in enumerate(held.items()):
            of_bus[wiring.part == part], holds[list(voltages)] = at, True
            arguments = self._layout, wiring, self._attached, sources.bus, voltages
            circuits.append(self._cached((*key, *voltages), lambda given=arguments: Circuit(*given)))  # type: ignore[misc]
        return of_bus, holds, circuits

    def _cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """A wiring or a circuit. Those that have not been used for longest give way."""
        if (entry := self._cache.pop(key, None)) is None:
            made = make()
            entry = made, made.nbytes if isinstance(made, Circuit) else sum(array.nbytes for array in made)
            self._held_bytes += entry[1]
            while self._cache and (self._held_bytes > _CACHE_BYTES or len(self._cache) >= _CACHE_ENTRIES):
                self._held_bytes -= self._cache.pop(next(iter(self._cache)))[1]
        self._cache[key] = entry
        return entry[0]
