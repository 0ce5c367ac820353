"""What is connected to what in each step of a plan on a network, and the AC power flows in those states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from marl_grid.components.base import TINY_KW, Signals
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array
from marl_grid.network.feeder import Feeder
from marl_grid.network.islands import DARK, Flows, Parts
from marl_grid.network.layout import Layout
from marl_grid.sim.simulator import Outlook


class Topology:
    """The parts of a network in the steps of a window, which take the place of the power flow's worlds.

    Commandable switches stand as the scenario has them, but for those that `_restore` closes.

    Attributes:
        commanded: Whether each switch is told to be closed, (steps, switches).
        width: The most parts in any step, and one more for the dark buses if there ever are any.
        of_bus: Each bus's part, (steps, buses). That of a dark bus is the last.
        live: Whether each bus is supplied, (steps, buses).
        holds: Whether each grid-forming unit is a slack, (steps, sources).
    """

    def __init__(self, window: Window, network: Feeder) -> None:
        self.layout, self.units, self._islands = network.layout, network.units, network.islands
        links = np.hstack(
            [window.tripped.get(name, window.zeros) > 0 for name in _links(self.layout)] or [window.zeros[:, :0] > 0]
        )
        self._tripped, self._jammed = np.hsplit(links, [len(self.layout.branches)])
        self._able = np.hstack([_is_able(window, name) for name in self.units.forming])
        self.commanded = np.tile(np.array([each.closed for each in self.layout.switches], bool), (window.steps, 1))
        if spare := [at for at, each in enumerate(self.layout.switches) if each.commandable and not each.closed]:
            states = np.unique(np.hstack([links, self._able]), axis=0, return_inverse=True)[1].ravel()
            for state in range(states.max() + 1):
                self._restore(window, np.flatnonzero(states == state), spare)
        parts = self._split(np.arange(window.steps), self.commanded)
        self.live, self.holds = parts.of_bus != DARK, parts.holds
        self.width = parts.most + (not self.live.all())
        self.of_bus = np.where(self.live, parts.of_bus, self.width - 1)

    def inside(self, buses: Array) -> Array:
        """Whether each of some buses is in each part, (steps, buses, parts)."""
        return self.of_bus[:, buses, None] == np.arange(self.width)

    def buses_of(self, name: str) -> Array:
        """The bus of each of a component's units."""
        return self.units.bus[self.units.columns[name]]

    def is_slack(self, name: str) -> Array:
        """Whether each of a component's units holds its part's voltage, (steps, units)."""
        if (columns := self.units.forming_columns.get(name)) is None:
            return np.zeros((len(self.holds), len(self.buses_of(name))), dtype=bool)
        return self.holds[:, columns]

    def flows(self, steps: Array, injected: Array) -> Flows:
        """The AC power flow for each row of `injected`, in the state of the step in the same place of `steps`."""
        return self._solve(self._split(steps, self.commanded[steps]), injected)

    def _split(self, steps: Array, commanded: Array) -> Parts:
        return self._islands.split(commanded & ~self._jammed[steps], self._tripped[steps], self._able[steps])

    def _solve(self, parts: Parts, injected: Array) -> Flows:
        return self._islands.solve(parts, injected, np.zeros((len(injected), parts.most), dtype=bool))

    def _restore(self, window: Window, steps: Array, spare: list[int]) -> None:
        """In some steps with the same faults, close switches one by one while that joins up dark buses or islands.

        Of several switches, it takes the one that leaves the fewest buses dark, then the fewest islands, and then the
        least violations and losses at the loads' and sources' own powers. It takes none that makes the flow collapse.
        """
        while any(before := self._cut_off(self._split(steps[:1], self.commanded[steps[:1]]))):
            offers = []
            for switch in spare:
                tried = self.commanded[steps] | (np.arange(self.commanded.shape[1]) == switch)
                if (after := self._cut_off(parts := self._split(steps, tried))) < before:
                    flows = self._solve(parts, self._passive(window)[steps])
                    if not flows.failed.any():
                        offers.append((after, self._violation(flows), flows.loss_kw.sum(), switch))
            if not offers:
                return
            self.commanded[steps, min(offers)[-1]] = True

    def _cut_off(self, parts: Parts) -> tuple[int, int]:
        """The dark buses and the islands in the first step."""
        dark = (parts.of_bus[0] == DARK) & self.layout.in_service
        return int(dark.sum()), int((parts.holds[0] & ~self.units.sources.is_grid).sum())

    def _passive(self, window: Window) -> Array:
        kw = {name: window.limits(name)[1] * window.share(name) for name, p in window.components.items() if p.passive}
        kvar = {name: q for name in kw if (q := window.components[name].reactive(kw[name], None)) is not None}
        return self.units.injected(self.units.joined(kw, window.steps), self.units.joined(kvar, window.steps))

    def _violation(self, flows: Flows) -> float:
        layout, voltage = self.layout, flows.voltage_pu
        beyond = np.maximum(layout.min_voltage_pu - voltage, voltage - layout.max_voltage_pu) * (voltage > 0)
        overload = flows.loading - [branch.max_loading for branch in layout.branches]
        return float(np.maximum(beyond, 0.0).sum() + np.maximum(overload, 0.0).sum())


def faults_in(measured: Mapping[str, Signals]) -> Array:
    """The branches and switches that were tripped in the last step, and the grid-forming units that were out."""
    return np.hstack([measured["network"]["_tripped"], measured["network"]["_unable"]])


def with_faults(outlook: Outlook, network: Feeder, measured: Mapping[str, Signals]) -> Outlook:
    """An outlook in which the faults of the last step last, as a controller without foresight has to assume."""
    own, always = measured["network"], np.ones((len(outlook.clock["hour"]), 1, 1))
    links, shares = enumerate(_links(network.layout)), dict(outlook.power_share)
    tripped = {name: own["_tripped"][:, at, None] * always for at, name in links if own["_tripped"][:, at].any()}
    for name, columns in network.units.forming_columns.items():
        if (out := own["_unable"][:, columns]).any():
            shares[name] = shares.get(name, always) * (1 - out)
    return replace(outlook, power_share=shares, tripped=tripped)


def _links(layout: Layout) -> list[str]:
    return [branch.name for branch in layout.branches] + [switch.name for switch in layout.switches]


def _is_able(window: Window, name: str) -> Array:
    """Whether each unit of a grid-forming component can hold a voltage, (steps, units)."""
    if (part := window.components[name]).bus_role == "grid":
        low, high = window.limits(name)
        return high - low > TINY_KW
    return window.share(name) + np.zeros(part.count) > 0
