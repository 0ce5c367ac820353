"""What a planner answers for one world, and the commands that the plans of all worlds give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marl_grid.components.base import Signals
from marl_grid.components.grid import Grid
from marl_grid.control.optimise.window import Window
from marl_grid.core.base import Array
from marl_grid.sim.command import Command


@dataclass
class Plan:
    """Set-points for a window. The score and gap are in the units of `cost`, or of `objective` if there is one."""

    power_kw: dict[str, Array]
    """By component, (steps, units) before any stressor. A single column stands for every unit."""
    imbalance_kw: Array
    """The imbalance that the plan leaves on purpose, (steps, 1)."""
    score: float = np.nan
    gap: float = np.nan
    reactive_kvar: dict[str, Array] = field(default_factory=dict)
    held_kw: dict[str, Array] = field(default_factory=dict)
    """For each grid with demand charges, the import that raises none of them, (steps, 1)."""
    shed: dict[str, Array] = field(default_factory=dict)
    """By load with a priority, the share of its sheddable part that is switched off."""
    closed: dict[str, Array] = field(default_factory=dict)
    """On a network: the position of each commandable switch, (steps, 1)."""
    loss_kw: dict[str, Array] = field(default_factory=dict)
    """On a network: the part of each grid-forming unit's power that covers the losses."""
    ceiling_kw: dict[str, Array] = field(default_factory=dict)
    """On a network: each source's set-point where it is curtailed, and else no limit."""
    voltage_pu: Array | None = None
    """On a network: the voltages that the plan expects, (steps, buses)."""

    def retimed(self, change: Callable[[Array], Array]) -> Plan:
        """The plan with a change to the steps of each of its arrays."""

        def changed(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: change(values) for name, values in value.items()}
            return change(value) if isinstance(value, np.ndarray) else value

        return Plan(**{key: changed(value) for key, value in vars(self).items()})


class Setpoints:
    """The first steps of every world's plan, as (steps, worlds, units). Zeros follow a plan that is shorter."""

    def __init__(self, plans: Sequence[Plan], steps: int) -> None:
        def stack(arrays: list[Array]) -> Array:
            table = np.zeros((steps, len(arrays), max(values.shape[1] for values in arrays)))
            for world, values in enumerate(arrays):
                table[: len(values), world] = values[:steps]
            return table

        def by_name(each: list[dict[str, Array]]) -> dict[str, Array]:
            return {name: stack([own[name] for own in each]) for name in each[0]}

        self._power, self._kvar = by_name([p.power_kw for p in plans]), by_name([p.reactive_kvar for p in plans])
        self._held, self._closed = by_name([p.held_kw for p in plans]), by_name([p.closed for p in plans])
        self.loss_kw, self.ceiling_kw = by_name([p.loss_kw for p in plans]), by_name([p.ceiling_kw for p in plans])
        voltages = [plan.voltage_pu for plan in plans if plan.voltage_pu is not None]
        self._voltage_pu = stack(voltages) if voltages else np.zeros((steps, len(plans), 1))
        shedding = {name for plan in plans for name in plan.shed}
        self._shed = {name: stack([plan.shed.get(name, np.zeros((1, 1))) for plan in plans]) for name in shedding}
        self.imbalance_kw, self._plans = stack([plan.imbalance_kw for plan in plans]), plans

    def command(self, t: int) -> Command:
        """The set-points of a step."""
        power, kvar, shed, closed = (
            {name: values[t] for name, values in each.items()}
            for each in (self._power, self._kvar, self._shed, self._closed)
        )
        return Command(power, reactive_kvar=kvar, shed=shed, closed=closed)

    def voltage_error_pu(self, t: int, network: Signals) -> Array:
        """How far a step's voltages are from the planned ones at most, at the buses that both have supplied."""
        planned, found = self._voltage_pu[t], network["voltage_pu"]
        return (np.abs(found - planned) * ((planned > 0) & (found > 0))).max(axis=1)

    def highest_kw(self, name: str, t: int) -> Array:
        """A grid's highest import in each plan, (worlds, 1). Under demand charges, that of those in force in a step."""
        if name in self._held:
            return self._held[name][t]
        return np.array([[plan.power_kw[name].max()] for plan in self._plans])


def accepted_peaks_kw(plan: Plan, window: Window) -> dict[str, Array]:
    """For each grid with demand charges: the import in each step that a plan has accepted to pay for."""
    held = {}
    for name, grid in window.components.items():
        if isinstance(grid, Grid) and grid.has_demand_charges():
            held[name] = window.zeros + np.inf
            for peak in grid.peaks(window.state[name], window.context):
                for period in np.unique(peak.period[peak.in_force]):
                    steps = peak.in_force & (peak.period == period)
                    level = np.maximum(plan.power_kw[name], peak.billed_kw)[steps].max()
                    held[name][steps] = np.minimum(held[name][steps], level)
    return held
