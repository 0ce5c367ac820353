"""The contract between learners and whatever they learn on: N worlds stepped together, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from marl_grid.core.base import Array


@dataclass(frozen=True, eq=False)
class Group:
    """`count` like agents that act through one policy. A lone agent is a group of one."""

    name: str
    count: int
    obs_size: int
    levels: tuple[int, ...]
    """One entry per action part: its number of choices, or 0 for a number in [-1, 1]."""
    policy: str
    """Groups that name the same policy share one network. They have equal `obs_size`, `levels` and `features`."""
    features: Array | None = None
    """A fixed (obs_size, n_features) matrix. Networks take `obs @ features`, which adds differences of observations."""
    state_size: int = 0
    """For a learner's own use: the observation then ends with a recurrent model's state, and a flag for it."""


class Step(NamedTuple):
    """What one step gives. A finished world is not reset: `obs` is its final observation."""

    obs: dict[str, Array]
    """By group, (worlds, count, obs_size), float32."""
    rewards: dict[str, Array]
    """By group, (worlds, count)."""
    terminated: Array
    """(worlds,). Nothing follows this step."""
    truncated: Array
    """(worlds,). The episode was cut off, so a learner bootstraps from `obs`."""


class VectorEnv(Protocol):
    """N worlds. Every array that it returns is new, and the caller may keep it."""

    n: int
    groups: tuple[Group, ...]

    @property
    def t(self) -> Array:
        """(worlds,): the steps taken in each world's episode."""

    def reset(self, seeds: Array, mask: Array | None = None) -> dict[str, Array]:
        """Start an episode in each masked world, from its entry of `seeds` (worlds,), and observe all worlds."""

    def step(self, actions: dict[str, Array]) -> Step:
        """Take actions by group, (worlds, count, parts). A discrete part holds the index of its choice."""

    def get_state(self) -> dict[str, Any]:
        """A copy of everything that changes."""

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue exactly where `get_state` was called."""
