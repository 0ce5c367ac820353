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
from marl_grid.network.restoration import restored, ties_of
from marl_grid.sim.simulator import Outlook


class Topology:
    """The parts of a network in the steps of a window, which take the place of the power flow's worlds.

    Commandable switches stand as the scenario has them, but for the ties that are closed to restore supply.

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
        if ties_of(self.layout):
            passive = self._passive(window)
            states = np.unique(np.hstack([links, self._able]), axis=0, return_inverse=True)[1].ravel()
            for state in range(states.max() + 1):
                steps = np.flatnonzero(states == state)
                self.commanded[steps] = restored(network, links[steps[0]], self._able[steps[0]], passive[steps])
        parts = self._split(np.arange(window.steps))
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
        parts = self._split(steps)
        return self._islands.solve(parts, injected, np.zeros((len(injected), parts.most), dtype=bool))

    def _split(self, steps: Array) -> Parts:
        return self._islands.split(
            self.commanded[steps] & ~self._jammed[steps], self._tripped[steps], self._able[steps]
        )

    def _passive(self, window: Window) -> Array:
        kw = {name: window.limits(name)[1] * window.share(name) for name, p in window.components.items() if p.passive}
        kvar = {name: q for name in kw if (q := window.components[name].reactive(kw[name], None)) is not None}
        return self.units.injected(self.units.joined(kw, window.steps), self.units.joined(kvar, window.steps))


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
