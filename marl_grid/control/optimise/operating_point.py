"""What a plan needs to know of a network's AC power flow, and the slopes of that at an operating point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from marl_grid.components.grid import Grid
from marl_grid.control.optimise.topology import Topology
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array
from marl_grid.physics.voltage import kvar_per_kw

_FAR = -1e3
"""The excess over a limit that does not apply."""
_NUDGE = 1e-5
"""The step of a difference quotient, as a share of all the powers in the network."""
_VALUES_AT_ONCE = 2**21
_BISECTIONS = 5


class Outputs(NamedTuple):
    """The columns of each kind of value in `FlowReader.read`. All but the last three are excesses over limits."""

    overvoltage: slice
    undervoltage: slice
    overload: slice
    """Of each branch, and then of each slack's inverter, as a share of its rating."""
    power_factor: slice
    """Each grid's reactive import and then export beyond its `min_power_factor`, as a share of `scale_kw`."""
    voltage: slice
    loss: slice
    """In each part, in kW."""
    supplied: slice
    """By each grid-forming unit while it is a slack, in kW."""


class FlowReader:
    """Reads the power flow at the powers of the buses. Arrays have a row for each of the `steps` that they are for."""

    def __init__(self, window: Window, topology: Topology, scale_kw: float) -> None:
        self._topology, self.scale_kw = topology, scale_kw
        layout, units = topology.layout, topology.units
        forming = [window.components[name] for name, part in units.forming.items() for _ in range(part.count)]
        self._kva = np.array([part.ranges().get("reactive_kvar", (0.0, np.inf))[1] for part in forming])
        factors = [part.min_power_factor if isinstance(part, Grid) else None for part in forming]
        self._kvar_per_kw = np.array([kvar_per_kw(factor) if factor else np.nan for factor in factors])
        self._max_loading = np.array([branch.max_loading for branch in layout.branches] + [1.0] * len(forming))
        self.rated_kva = np.append([min(branch.rated_kva) for branch in layout.branches], self._kva)
        buses, sources = len(layout.buses), len(forming)
        ends = np.cumsum([0, buses, buses, len(self.rated_kva), 2 * sources, buses, topology.width, sources]).tolist()
        self.at = Outputs(*map(slice, ends[:-1], ends[1:]))
        self.limits = self.at.power_factor.stop
        self._parts = topology.inside(np.append(units.attached, units.sources.bus))
        self._parts &= topology.live[:, np.append(units.attached, units.sources.bus), None]

    def read(self, steps: Array, injected: Array) -> tuple[Array, Array]:
        """The values that `Outputs` describes, and whether each flow has converged."""
        topology, layout = self._topology, self._topology.layout
        flows, live, holds = topology.flows(steps, injected), topology.live[steps], topology.holds[steps]
        voltage, kw, kvar = flows.voltage_pu, flows.added_kw, flows.added_kvar
        allowed_kvar = np.where(holds, self._kvar_per_kw * np.abs(kw), np.nan)
        fed_kw = np.hstack([injected[:, : injected.shape[1] // 2], kw])
        values = [
            np.where(live, voltage - layout.max_voltage_pu, _FAR),
            np.where(live, layout.min_voltage_pu - voltage, _FAR),
            np.maximum(np.hstack([flows.loading, np.hypot(kw, kvar) / self._kva]) - self._max_loading, _FAR),
            np.nan_to_num(np.hstack([kvar - allowed_kvar, -kvar - allowed_kvar]) / self.scale_kw, nan=_FAR),
            voltage,
            np.einsum("tu,tup->tp", fed_kw, self._parts[steps]),
            kw,
        ]
        return np.hstack(values), flows.failed.sum(axis=1) == 0

    def solvable(self, injected: Array) -> tuple[Array, Array]:
        """The powers of all steps, scaled down where the flow would collapse. Also gives their values."""
        steps = np.arange(len(injected))
        values, converged = self.read(steps, injected)
        if len(fallen := np.flatnonzero(~converged)):
            share, injected = np.zeros((len(fallen), 1)), injected.copy()
            for half in 0.5 ** np.arange(1, _BISECTIONS + 1):
                share = share + half * self.read(fallen, injected[fallen] * (share + half))[1][:, None]
            injected[fallen] *= share * (1 - 0.5**_BISECTIONS)
            values[fallen] = self.read(fallen, injected[fallen])[0]
        return injected, values

    def along(self, point: Array, values: Array, direction: Array) -> Array:
        """The linearised change of all steps' `values` at a `point`, for a change of the powers by `direction`."""
        nudge = _NUDGE * self.scale_kw / np.maximum(np.abs(direction).sum(axis=1, keepdims=True), 1e-9)
        return (self.read(np.arange(len(point)), point + direction * nudge)[0] - values) / nudge

    def slopes(self, point: Array, values: Array, inputs: Array, wanted: Array) -> Array:
        """The derivatives by some `inputs` of the values that a mask (steps, outputs) marks, (marked, inputs)."""
        nudge, found = _NUDGE * self.scale_kw, [np.zeros((0, len(inputs)))]
        if not len(inputs):
            return np.zeros((wanted.sum(), 0))
        nudges, size = (inputs[:, None] == np.arange(point.shape[1])) * nudge, len(inputs) * values.shape[1]
        for steps in np.array_split(np.arange(len(point)), min(1 + len(point) * size // _VALUES_AT_ONCE, len(point))):
            moved = self.read(steps.repeat(len(inputs)), (point[steps, None] + nudges).reshape(-1, point.shape[1]))[0]
            moved = moved.reshape(len(steps), len(inputs), -1).transpose(0, 2, 1)
            found.append((moved[wanted[steps]] - values[steps][wanted[steps], None]) / nudge)
        return np.vstack(found)
