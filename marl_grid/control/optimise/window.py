"""What a planner is told about one world, and what it answers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from marl_grid.components.base import Component, Context, Signals
from marl_grid.components.grid import Grid
from marl_grid.components.lineage import definer
from marl_grid.core.base import Array
from marl_grid.network.feeder import Feeder
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.outage import in_outage, main_supply
from marl_grid.sim.simulator import Outlook, Simulator


def has_formulation(part: Component) -> bool:
    """Whether its class or a parent states equations for it, in place of the default that leaves it alone."""
    return definer(type(part), "formulate") is not Component


def has_best_setting(part: Component) -> bool:
    """Whether its class or a parent knows its best setting."""
    return definer(type(part), "best_setting") is not Component


def planned_in_role(components: Mapping[str, Component], *roles: str) -> list[str]:
    """The components with a formulation that have one of some roles on the bus."""
    return [name for name, part in components.items() if part.bus_role in roles and has_formulation(part)]


def feeder_of(sim: Simulator) -> Feeder | None:
    """The network, unless it is a single bus."""
    return sim.network if isinstance(sim.network, Feeder) else None


def _is_fixed_load(part: Component) -> bool:
    return part.passive and not part.can_be_curtailed and "power_kw" not in part.ranges()


@dataclass
class Window:
    """The coming steps of one world. Arrays are (steps, units), so a component's methods serve all steps at once."""

    scenario: Scenario
    components: Mapping[str, Component]
    """The scenario's, or their approximations."""
    steps: int
    context: Context
    state: dict[str, Signals]
    """Each component's signals before the first step, (1, units)."""
    power_share: dict[str, Array]
    capacity_share: dict[str, Array]
    ends: bool
    """Whether its last step is the episode's."""
    network: Feeder | None = None
    tripped: Mapping[str, Array] = field(default_factory=dict)
    """By line, transformer or switch of the network, where it is out, (steps, 1)."""

    @classmethod
    def cut(
        cls,
        scenario: Scenario,
        components: Mapping[str, Component],
        sim: Simulator,
        signals: Mapping[str, Signals],
        outlook: Outlook,
        world: int,
        block: int = 1,
    ) -> Window:
        """One world of an outlook, up to the end of its episode. Each of its steps is a `block` of the simulator's."""
        left = -(-int(sim.length[world, 0] - sim.t[world, 0]) // block)
        steps = min(left, len(outlook.clock["hour"]))
        series, clock, power_share, capacity_share, tripped = (
            {name: values[:steps, world] for name, values in arrays.items()}
            for arrays in (outlook.series, outlook.clock, outlook.power_share, outlook.capacity_share, outlook.tripped)
        )
        t = np.arange(steps)[:, None]
        clock["progress"] = (sim.t[world] + t * block) / sim.length[world]
        context = Context(scenario.hours, series, clock, sim.seeds[world : world + 1], t == left - 1)
        state = {
            name: {
                key: value[world : world + 1] if np.ndim(value) > 1 else value for key, value in signals[name].items()
            }
            for name in components
        }
        shares, network = (power_share, capacity_share), feeder_of(sim)
        return cls(scenario, components, steps, context, state, *shares, steps == left, network, tripped)

    @cached_property
    def zeros(self) -> Array:
        """(steps, 1)."""
        return np.zeros((self.steps, 1))

    @cached_property
    def grids(self) -> list[str]:
        """The grid connections that the plan decides on."""
        return planned_in_role(self.components, "grid")

    @cached_property
    def outage(self) -> Array:
        """1 where the site's main supply is out, and else 0, (steps, 1)."""
        if not any("_outage" in own for own in self.state.values()):
            return self.zeros
        return in_outage(main_supply(self.components), self.state, self.context, self.power_share)

    def trade_prices(self, name: str) -> tuple[Array, Array]:
        """The cost of a kWh from a grid in each step, and the revenue of one sent to it."""
        grid = self.components[name]
        return grid.supply_price_in(self.context) + self.zeros, grid.export_price_in(self.context) + self.zeros

    def share(self, name: str) -> Array:
        """The factor on a passive component's delivered power, or the share that is left of another's rating."""
        return self.power_share.get(name, 1.0) + self.zeros

    def limits(self, name: str) -> tuple[Array, Array]:
        """The limits in each step of a component whose limits do not depend on its state."""
        part = self.components[name]
        low, high = part.limits(self.state[name], self.context)
        if not part.passive and name in self.power_share:
            low, high = part.derate(low, high, self.power_share[name])
        return low + self.zeros, high + self.zeros

    def uncovered_kw(self) -> Array:
        """The critical load that the grids and generators cannot carry, in each step."""
        gap = self.zeros
        for name, part in self.components.items():
            if part.bus_role == "grid":
                gap = gap - self.limits(name)[1]
            elif part.bus_role == "generator":
                gap = gap - self.total(name, part.ranges()["power_kw"][1] * self.share(name))
            elif _is_fixed_load(part) and (needs := part.demand(self.limits(name)[0] * self.share(name))):
                gap = gap + self.total(name, needs[1])
        return np.maximum(gap, 0.0)

    def held_kw(self, plan: Plan) -> dict[str, Array]:
        """For each grid with demand charges: the import in each step that a plan has accepted to pay for."""
        held = {}
        for name, grid in self.components.items():
            if isinstance(grid, Grid) and grid.has_demand_charges():
                held[name] = self.zeros + np.inf
                for peak in grid.peaks(self.state[name], self.context):
                    for period in np.unique(peak.period[peak.in_force]):
                        steps = peak.in_force & (peak.period == period)
                        level = np.maximum(plan.power_kw[name], peak.billed_kw)[steps].max()
                        held[name][steps] = np.minimum(held[name][steps], level)
        return held

    def total(self, name: str, each: Array) -> Array:
        """The sum over a component's units, (steps, 1). A single column stands for every unit."""
        return (each + self.zeros).mean(axis=1, keepdims=True) * self.components[name].count


@dataclass
class Plan:
    """Set-points for a window. The score and gap are in the units of `cost`, or of `objective` if there is one."""

    power_kw: dict[str, Array]
    """By component, (steps, units) before any stressor. A single column stands for every unit."""
    imbalance_kw: Array
    """What is left on the bus on purpose, (steps, 1)."""
    score: float = np.nan
    gap: float = np.nan
    reactive_kvar: dict[str, Array] = field(default_factory=dict)
    held_kw: dict[str, Array] = field(default_factory=dict)
    """As `Window.held_kw` gives it, (steps, 1)."""
    shed: dict[str, Array] = field(default_factory=dict)
    """By load with a priority, the share of its sheddable part that is switched off."""
    closed: dict[str, Array] = field(default_factory=dict)
    """On a network: the position of each commandable switch, (steps, 1)."""
    loss_kw: dict[str, Array] = field(default_factory=dict)
    """On a network: the part of each grid-forming unit's power that covers the losses."""
    ceiling_kw: dict[str, Array] = field(default_factory=dict)
    """On a network: each source's set-point where it is curtailed, and else no limit."""
    voltage_pu: Array | None = None
    """On a network: the voltages that it expects, (steps, buses)."""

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


def best_settings(sim: Simulator, signals: Mapping[str, Signals], inputs: Mapping[str, Array]) -> dict[str, Array]:
    """The setting of each component that knows its best one for a step's inputs."""
    context = Context(sim.plant.hours, inputs, signals["clock"], sim.seeds, sim.t + 1 == sim.length)
    found = {name: part.best_setting(signals[name], context) for name, part in sim.plant.components.items()}
    return {name: setting for name, setting in found.items() if setting is not None}


def episode_name(sim: Simulator, world: int) -> str:
    """A world's episode, for a message."""
    assert sim.episodes is not None
    return f"episode from {sim.timeline.stamps[sim.episodes.start[world]]:%Y-%m-%d %H:%M}"
