"""The networks of TD3, SAC and DQN."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from marl_grid.core.base import Array
from marl_grid.envs.vector import Group
from marl_grid.rl.algorithms.offpolicy.transitions import ByGroup
from marl_grid.rl.models.stacked import Stack, StackedMLP

POOLED = 32
"""The width in which a critic sees a group of several agents."""

Net = TypeVar("Net", bound=nn.Module)


def target_of(net: Net) -> Net:
    """A copy that no gradient reaches."""
    return copy.deepcopy(net).requires_grad_(False)


def join(tensors: list[Tensor]) -> Tensor:
    """Concatenate along the last axis, without copying a lone tensor."""
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, dim=-1)


class Policies(nn.Module):
    """One network per policy, on an agent's own observation."""

    def __init__(self, nets: Any, stacks: tuple[Stack, ...]) -> None:
        super().__init__()
        self.nets, self.stacks = nets, stacks

    def forward(self, obs: ByGroup) -> ByGroup:
        return self._run(list(self.nets), obs)

    def frozen(self) -> Callable[[dict[str, Array]], tuple[dict[str, Array], dict[str, Array]]]:
        """The same function in NumPy, which also gives the explorer's columns for each recurrent group's state."""
        nets = [net.frozen() for net in self.nets]
        sizes = {g.name: g.state_size for stack in self.stacks for each in stack.members for g in each if g.state_size}

        def run(obs: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
            outputs = self._run(nets, obs)
            states = {f"state/{name}": outputs[name][..., -size:] for name, size in sizes.items()}
            return outputs | {name: outputs[name][..., :-size] for name, size in sizes.items()}, states

        return run

    def _run(self, nets: list, obs: dict) -> dict:
        outputs = {}
        for stack, net in zip(self.stacks, nets, strict=True):
            if len(stack.members) == len(stack.members[0]) == 1:  # Nothing to stack, so spare the copies.
                name = stack.members[0][0].name
                outputs[name] = net(obs[name].reshape(1, -1, stack.obs_size)).reshape(*obs[name].shape[:-1], -1)
            else:
                x = stack.gather(obs)
                outputs |= stack.scatter(net(x.reshape(len(x), -1, stack.obs_size)).reshape(*x.shape[:-1], -1))
        return outputs


class Twins(StackedMLP):
    """Two critics of the same input, in one batched product."""

    def __init__(self, inputs: int, hidden: tuple[int, ...]) -> None:
        super().__init__(2, (inputs, *hidden, 1), "relu")

    def forward(self, x: Tensor, first_only: bool = False) -> Tensor:
        """(rows, inputs) to (2 or 1, 1, rows). With `first_only` the weights get no gradient."""
        layers = [(w.detach()[:1], b.detach()[:1]) for w, b in self._layers()] if first_only else self._layers()
        x = x.T.expand(1 if first_only else 2, -1, -1)
        for weight, bias in layers[:-1]:
            x = torch.baddbmm(bias, weight, x).relu_()
        return torch.baddbmm(layers[-1][1], layers[-1][0], x)


class Critics(nn.Module):
    """Each agent's action value, given what all agents observe and do.

    An agent sees itself and each lone agent in full, and a group of several as the mean of their embeddings, so the
    cost is linear in a group's size. It is left out of the mean of its own group, and what it sees of others carries no
    gradient to their actions. So every actor climbs its own value, by its own action.
    """

    def __init__(self, groups: tuple[Group, ...], hidden: tuple[int, ...]) -> None:
        super().__init__()
        self.groups = groups
        own = [(g.obs_size if g.features is None else g.features.shape[1]) + len(g.levels) for g in groups]
        seen = sum(POOLED if g.count > 1 else width for g, width in zip(groups, own, strict=True))
        self.twins, self.embeddings = nn.ModuleList(), nn.ModuleDict()
        for i, group in enumerate(groups):
            self.twins.append(Twins(seen + own[i] * (group.count > 1), hidden))
            if group.count > 1:
                self.embeddings[str(i)] = nn.Linear(own[i], POOLED)
            if group.features is not None:
                self.register_buffer(f"features{i}", torch.tensor(group.features.astype(np.float32)), persistent=False)

    def forward(self, obs: ByGroup, actions: ByGroup, first_only: bool = False) -> Tensor:
        """(2, rows, agents), or (1, rows, agents) with `first_only`."""
        own, means = [], []
        for i, group in enumerate(self.groups):
            x = obs[group.name] if group.features is None else obs[group.name] @ self.get_buffer(f"features{i}")
            parts = [torch.cat([x, actions[group.name]], dim=-1)]
            mean = parts[0].detach()
            if group.count > 1:
                each = self.embeddings[str(i)](mean).relu_()
                mean = each.mean(dim=1, keepdim=True)
                parts.append((mean * group.count - each) / (group.count - 1))
            own.append(parts)
            means.append(mean)
        values = []
        for i, (group, twins) in enumerate(zip(self.groups, self.twins, strict=True)):
            others = [mean.expand(-1, group.count, -1) for mean in means[:i] + means[i + 1 :]]
            values.append(twins(join(own[i] + others).flatten(0, 1), first_only).view(-1, len(x), group.count))
        return join(values)
