"""Value networks. Each maps one tensor per stack, (k, rows, m, ...), to values (k, rows, m).

Agents that share a policy are pooled by a mean, so the cost of a critic is linear in their number.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_grid.core.base import Array
from marl_grid.rl.models.stacked import Stack, StackedMLP
from marl_grid.rl.models.tanh import tanh_
from marl_grid.scenario.training import PpoSpec

_POOLED = 16
"""The width of what is learned about each pooled agent, and of what the shared trunk tells it."""


def _features(stack: Stack) -> list[Array]:
    return [np.eye(stack.obs_size)] * len(stack.policies) if stack.features is None else list(stack.features)


def _diagonal(blocks: Sequence[Array]) -> Array:
    return torch.block_diag(*(torch.tensor(block, dtype=torch.float32) for block in blocks)).numpy()


def _network(inputs: Sequence[Sequence[Array]], outputs: int, settings: PpoSpec) -> StackedMLP:
    """One perceptron for each entry of `inputs`, which lists the feature matrices of its input's pieces."""
    features = np.stack([_diagonal(blocks) for blocks in inputs])
    size = features.shape[1]
    plain = features.shape[2] == size and (features == np.eye(size)).all()
    sizes = [size, *settings.critic_hidden, outputs]
    return StackedMLP(len(inputs), sizes, settings.activation, None if plain else features, out_gain=0.1)


def _per_agent(network: nn.Module, *pieces: Tensor) -> Tensor:
    """Values (k, rows, m) from pieces of input, which broadcast to the first one's (k, rows, m)."""
    shape = pieces[0].shape[:3]
    joined = torch.cat([piece.expand(*shape, -1) for piece in pieces], -1) if len(pieces) > 1 else pieces[0]
    return network(joined.flatten(1, 2)).reshape(shape)


def _by_row(x: Tensor) -> Tensor:
    """(k, rows, n) as (rows, k * n)."""
    return x.transpose(0, 1).flatten(1)


class _Overview(nn.Module):
    """All observations in one row: a lone agent's as it is, and like agents' as a mean with learned features."""

    def __init__(self, stacks: Sequence[Stack]) -> None:
        super().__init__()
        self.blocks: list[Array] = []
        self.encoders = nn.ModuleDict()
        for i, stack in enumerate(stacks):
            k = len(stack.policies)
            self.blocks += _features(stack)
            if stack.agents > 1:
                self.encoders[str(i)] = StackedMLP(k, [stack.obs_size, _POOLED], features=stack.features)
                self.blocks.append(np.eye(k * _POOLED))

    def forward(self, obs: Sequence[Tensor]) -> Tensor:
        pieces = []
        for i, x in enumerate(obs):
            pieces.append(_by_row(x.mean(2) if x.shape[2] > 1 else x[:, :, 0]))
            if str(i) in self.encoders:
                encoder: Any = self.encoders[str(i)]
                learned = tanh_(encoder(x.flatten(1, 2)).mT.clone(), encoder.quick_tanh)
                pieces.append(_by_row(learned.unflatten(2, x.shape[1:3]).mean(3).mT))
        return torch.cat(pieces, 1) if len(pieces) > 1 else pieces[0]


class IndependentCritic(nn.Module):
    """A network for each policy, on the agent's own observation."""

    def __init__(self, stacks: Sequence[Stack], settings: PpoSpec) -> None:
        super().__init__()
        self.networks = nn.ModuleList(_network([[own] for own in _features(stack)], 1, settings) for stack in stacks)

    def forward(self, obs: Sequence[Tensor], actions: Sequence[Tensor]) -> list[Tensor]:
        return [_per_agent(network, x) for network, x in zip(self.networks, obs, strict=True)]


class SharedCritic(nn.Module):
    """One trunk on all observations. A lone agent's head is linear; a pooled agent's also sees its own observation."""

    def __init__(self, stacks: Sequence[Stack], settings: PpoSpec) -> None:
        super().__init__()
        self.overview = _Overview(stacks)
        self.widths = [len(stack.policies) if stack.agents == 1 else _POOLED for stack in stacks]
        self.trunk = _network([self.overview.blocks], sum(self.widths), settings)
        self.heads = nn.ModuleDict(
            {
                str(i): _network([[own, np.eye(_POOLED)] for own in _features(stack)], 1, settings)
                for i, stack in enumerate(stacks)
                if stack.agents > 1
            }
        )

    def forward(self, obs: Sequence[Tensor], actions: Sequence[Tensor]) -> list[Tensor]:
        joint = self.trunk(self.overview(obs)[None]).squeeze(0)
        outputs = joint.split(self.widths, 1) if len(self.widths) > 1 else [joint]
        return [
            _per_agent(self.heads[str(i)], x, output[:, None]) if str(i) in self.heads else output.T[:, :, None]
            for i, (x, output) in enumerate(zip(obs, outputs, strict=True))
        ]


class ActionCritic(nn.Module):
    """A network for each policy, on the agent's own observation and the other agents' observations and actions."""

    def __init__(self, stacks: Sequence[Stack], settings: PpoSpec) -> None:
        super().__init__()
        self.stacks = stacks
        self.overview = _Overview(stacks)
        common = [*self.overview.blocks, np.eye(sum(len(stack.policies) * stack.outputs for stack in stacks))]
        self.networks = nn.ModuleList(
            _network([[*common, own] if stack.agents > 1 else common for own in _features(stack)], 1, settings)
            for stack in stacks
        )

    def forward(self, obs: Sequence[Tensor], actions: Sequence[Tensor]) -> list[Tensor]:
        overview = self.overview(obs)[:, None]
        shares = [_encode(a, stack.levels) / stack.agents for a, stack in zip(actions, self.stacks, strict=True)]
        everyone = torch.cat([_by_row(share.sum(2)) for share in shares], 1)[:, None]
        values, at = [], 0
        for network, x, share in zip(self.networks, obs, shares, strict=True):
            others = everyone.expand(*x.shape[:3], -1).clone()
            for policy, own in enumerate(share):
                others[policy, :, :, at : at + own.shape[-1]] -= own
                at += own.shape[-1]
            pieces = [overview.expand(*x.shape[:3], -1), others]
            values.append(_per_agent(network, *pieces, *[x] * (x.shape[2] > 1)))
        return values


def _encode(actions: Tensor, levels: Sequence[int]) -> Tensor:
    """Choices one-hot, and numbers as the environment got them."""
    parts = zip(actions.split(1, -1), levels, strict=True)
    return torch.cat([(a == torch.arange(n, device=a.device)).float() if n else a.clamp(-1, 1) for a, n in parts], -1)


CRITICS = {"independent": IndependentCritic, "shared": SharedCritic, "paper": ActionCritic}
