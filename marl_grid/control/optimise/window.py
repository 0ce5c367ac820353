"""What a planner is told about one world."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from marl_grid.components.base import Component, Context, Signals
from marl_grid.components.lineage import definer
from marl_grid.core.base import Array
from marl_grid.network.feeder import Feeder
from marl_grid.scenario.schema import Scenario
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

    def total(self, name: str, each: Array) -> Array:
        """The sum over a component's units, (steps, 1). A single column stands for every unit."""
        return (each + self.zeros).mean(axis=1, keepdims=True) * self.components[name].count


def best_settings(sim: Simulator, signals: Mapping[str, Signals], inputs: Mapping[str, Array]) -> dict[str, Array]:
    """The setting of each component that knows its best one for a step's inputs."""
    context = Context(sim.plant.hours, inputs, signals["clock"], sim.seeds, sim.t + 1 == sim.length)
    found = {name: part.best_setting(signals[name], context) for name, part in sim.plant.components.items()}
    return {name: setting for name, setting in found.items() if setting is not None}


def episode_name(sim: Simulator, world: int) -> str:
    """A world's episode, for a message."""
    assert sim.episodes is not None
    return f"episode from {sim.timeline.stamps[sim.episodes.start[world]]:%Y-%m-%d %H:%M}"
