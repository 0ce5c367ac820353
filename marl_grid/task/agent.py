"""An agent: what it commands, what it sees, and what it is paid for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from marl_grid.components.base import Signals
from marl_grid.core.base import Array, InputError, Spec, unknown
from marl_grid.sim.command import Command
from marl_grid.sim.plant import Name, Plant
from marl_grid.task.actions import Action
from marl_grid.task.terms import Difference, Observation, Reward


class AgentSpec(Spec):
    """An agent: what it commands, what it observes, and what it is rewarded for.

    If its components have a `count`, each unit gets its own copy of the agent, and all copies share one policy.
    """

    act: list[Action] = Field(min_length=1, max_length=64)
    """What the agent commands: one action part, or a list of them."""
    observe: dict[Name, Observation] = Field({}, min_length=1, max_length=200)
    """The agent's observations, by name and in order. They are required, unless the agent commands only heat pumps,
    water heaters and appliances."""
    differences: list[Difference] = Field([], max_length=200)
    """Differences between observations, which the agent's neural networks get as extra inputs."""
    reward: dict[Name, Reward] = Field({"cost": Reward(signal="bus.cost", weight=-1)}, min_length=1, max_length=200)
    """The terms that add up to the agent's reward, by name. The default reward is minus the site's cost."""
    policy: Name | None = None
    """The name of the agent's policy. Agents that name the same policy share one neural network."""

    @field_validator("act", mode="before")
    @classmethod
    def _single_part(cls, value: Any) -> Any:
        return [value] if isinstance(value, dict) else value

    @property
    def components(self) -> list[str]:
        """The components that it commands."""
        return list(dict.fromkeys(name for action in self.act for name in action.components))

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of choices of each action part, or 0 for a continuous one."""
        return tuple(action.choices for action in self.act)

    @property
    def obs_size(self) -> int:
        """The length of its observation."""
        return sum(term.window for term in self.observe.values())

    def count(self, plant: Plant) -> int:
        """The number of like agents."""
        counts = {plant.components[action.component].count if action.component else 1 for action in self.act}
        if len(counts) > 1:
            raise InputError(f"its components have different counts: {sorted(counts)}")
        return counts.pop()

    def features(self) -> Array | None:
        """The matrix that appends the `differences` to a scaled observation."""
        if not self.differences:
            return None
        ends = dict(zip(self.observe, np.cumsum([term.window for term in self.observe.values()]), strict=True))
        unit = np.eye(self.obs_size, dtype=np.float32)
        columns = list(unit)
        for gap in self.differences:
            for name in (gap.of, gap.minus):
                if name not in self.observe:
                    raise InputError(f"differences: {unknown('observation', name, self.observe)}")
            first, second = self.observe[gap.of], self.observe[gap.minus]
            for age in range(min(first.window, second.window - gap.lag, gap.last or first.window)):
                plus, minus = unit[ends[gap.of] - 1 - age], unit[ends[gap.minus] - 1 - age - gap.lag]
                columns.append((plus * (first.scale or 1) - minus * (second.scale or 1)) / gap.scale)
        return np.column_stack(columns)


Parts = dict[tuple[str, int], Array]
"""Actions by agent and part, each (worlds, count)."""


def take_apart(actions: Mapping[str, Array]) -> Parts:
    """Check the agents' actions, each (worlds, count, parts), and take them apart."""
    parts = {}
    for name, action in actions.items():
        values = np.asarray(action, dtype=float)
        if np.count_nonzero(np.isfinite(values)) < values.size:  # `all` takes several times as long.
            raise InputError(f"the action of agent {name!r} is NaN or infinite")
        for part in range(values.shape[2]):
            parts[name, part] = values[:, :, part]
    return parts


def command_of(agents: Mapping[str, AgentSpec], parts: Parts, signals: Mapping[str, Signals]) -> Command:
    """The command for the parts of resolved agents' actions."""
    command = Command()
    for name, agent in agents.items():
        for part, action in enumerate(agent.act):
            action.decode(parts[name, part], signals, command)
    return command


def decode(agents: Mapping[str, AgentSpec], actions: Mapping[str, Array], signals: Mapping[str, Signals]) -> Command:
    """The command for resolved agents' actions, each (worlds, count, parts)."""
    return command_of(agents, take_apart(actions), signals)
