"""How transitions of all agents are packed into the rows that replay holds."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from marl_grid.core.base import Array
from marl_grid.envs.vector import Group
from marl_grid.rl.algorithms.offpolicy.replay import n_step

if TYPE_CHECKING:
    from marl_grid.rl.runner import Rollout

ByGroup = dict[str, Tensor]
"""By group, (rows, count, ...)."""


class Transitions(NamedTuple):
    """One batch. Agents are numbered through the groups in order."""

    obs: ByGroup
    actions: ByGroup
    next_obs: ByGroup
    """What was observed up to `n_step` steps later."""
    returns: Tensor
    """(rows, agents): the normalised, discounted rewards until then."""
    discount: Tensor
    """(rows, 1): the weight of the value of `next_obs`. It is 0 after a termination, but not after a truncation."""


class Layout:
    """A row holds the fields of `Transitions`, in order."""

    def __init__(self, groups: tuple[Group, ...]) -> None:
        self.groups = groups
        self.agents = sum(group.count for group in groups)
        obs = [group.count * group.obs_size for group in groups]
        self.widths = [*obs, *(group.count * len(group.levels) for group in groups), *obs, self.agents, 1]
        self.width = sum(self.widths)

    def pack(self, rollout: Rollout, gamma: float, n: int) -> Array:
        """One row for each step of each world, oldest first. For a recurrent model, a world's steps stand together."""
        names = [group.name for group in self.groups]
        rewards = np.concatenate([rollout.rewards[name] for name in names], axis=-1)
        returns, discount, last = n_step(rewards, rollout.terminated, rollout.truncated, gamma, n)
        next_obs, world = rollout.next_obs(), np.arange(last.shape[1])
        fields = [
            *(rollout.obs[name][:-1] for name in names),
            *(rollout.actions[name] for name in names),
            *(next_obs[name][last, world] for name in names),
            returns,
            discount,
        ]
        if any(group.state_size for group in self.groups):
            fields = [field.swapaxes(0, 1) for field in fields]
        return np.concatenate([field.reshape(last.size, -1) for field in fields], axis=1, dtype=np.float32)

    def outcomes(self, rows: Array) -> tuple[list[Array], Array]:
        """Views of each group's returns (..., count), and of the discounts (..., 1)."""
        starts = np.cumsum([group.count for group in self.groups])
        *returns, discount = np.split(rows[..., -self.agents - 1 :], starts, axis=-1)
        return returns, discount

    def batch(self, rows: Tensor) -> Transitions:
        """Views of the fields in `rows` (rows, width)."""
        *fields, returns, discount = rows.split(self.widths, dim=-1)
        names, n = [group.name for group in self.groups], len(self.groups)
        shaped = [field.unflatten(-1, (g.count, -1)) for field, g in zip(fields, self.groups * 3, strict=True)]
        obs, actions, next_obs = (dict(zip(names, shaped[i * n : (i + 1) * n], strict=True)) for i in range(3))
        return Transitions(obs, actions, next_obs, returns, discount)
