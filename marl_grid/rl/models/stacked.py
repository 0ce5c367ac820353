"""Networks of equal shape, run side by side in one batched product."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from marl_grid.control.actors import MlpActor
from marl_grid.core.base import Array
from marl_grid.envs.vector import Group
from marl_grid.rl.compat import listed
from marl_grid.rl.models.tanh import array_tanh_, tanh_


@dataclass(frozen=True, eq=False)
class Stack:
    """`k` policies with the same observation size, actions and number `m` of agents."""

    members: tuple[tuple[Group, ...], ...]
    """The groups of each policy."""
    obs_size: int
    levels: tuple[int, ...]
    agents: int

    @property
    def policies(self) -> tuple[str, ...]:
        return tuple(groups[0].policy for groups in self.members)

    @property
    def outputs(self) -> int:
        return sum(levels or 1 for levels in self.levels)

    @cached_property
    def features(self) -> Array | None:
        """(k, obs_size, n): each policy's feature matrix, padded with zeros."""
        given = [groups[0].features for groups in self.members]
        if all(matrix is None for matrix in given):
            return None
        matrices = [np.eye(self.obs_size) if matrix is None else matrix for matrix in given]
        width = max(matrix.shape[1] for matrix in matrices)
        return np.stack([np.pad(m, ((0, 0), (0, width - m.shape[1]))) for m in matrices]).astype(np.float32)

    def of(self, groups: Sequence[Group]) -> Stack:
        """The same stack, made of other groups with the same names."""
        named = {group.name: group for group in groups}
        members = tuple(tuple(named[group.name] for group in each) for each in self.members)
        return Stack(members, members[0][0].obs_size, self.levels, self.agents)

    def gather(self, by_group: Mapping[str, Any]) -> Any:
        """Arrays or tensors by group, (rows, count, ...), as one (k, rows, m, ...)."""
        lib: Any = torch if isinstance(by_group[self.members[0][0].name], Tensor) else np
        parts = [[by_group[group.name] for group in groups] for groups in self.members]
        return lib.stack([part[0] if len(part) == 1 else lib.concatenate(part, axis=1) for part in parts])

    def scatter(self, stacked: Any) -> dict[str, Any]:
        """The inverse of `gather`, as views."""
        by_group = {}
        for policy, groups in enumerate(self.members):
            at = 0
            for group in groups:
                by_group[group.name] = stacked[policy, :, at : at + group.count]
                at += group.count
        return by_group


def stacks(groups: Sequence[Group]) -> tuple[Stack, ...]:
    """Sort the policies of `groups` into as few stacks as their shapes allow."""
    policies: dict[str, list[Group]] = {}
    for group in groups:
        policies.setdefault(group.policy, []).append(group)
    shapes: dict[tuple[int, tuple[int, ...], int], list[tuple[Group, ...]]] = {}
    for members in policies.values():
        shape = (members[0].obs_size, tuple(members[0].levels), sum(group.count for group in members))
        shapes.setdefault(shape, []).append(tuple(members))
    return tuple(Stack(tuple(members), *shape) for shape, members in shapes.items())


class StackedMLP(nn.Module):
    """`k` independent perceptrons: (k, rows, sizes[0]) to (k, rows, sizes[-1]).

    Inside, rows are the last axis, where narrow layers and softmaxes vectorise, so the result is a transposed view.
    `features` (k, sizes[0], n) is multiplied into the first weights, not into every row, and `basis` (sizes[-1], n)
    into the last ones.
    """

    features: Tensor | None
    basis: Tensor | None
    state_size = 0
    quick_tanh = False
    """Whether it takes the quick form of `tanh_`."""

    def __init__(
        self,
        k: int,
        sizes: Sequence[int],
        activation: Literal["tanh", "relu"] = "tanh",
        features: Array | None = None,
        out_gain: float = 1.0,
        basis: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.activation = activation
        fixed = None if features is None else torch.tensor(features, dtype=torch.float32).mT.contiguous()
        self.register_buffer("features", fixed, persistent=False)
        self.register_buffer("basis", basis, persistent=False)
        first = sizes[0] if features is None else features.shape[2]
        shapes = list(pairwise([first, *sizes[1:-1], sizes[-1] if basis is None else basis.shape[1]]))
        gains = [2**0.5] * (len(shapes) - 1) + [out_gain]
        self.weights = nn.ParameterList(
            torch.stack([nn.init.orthogonal_(torch.empty(outputs, inputs), gain) for _ in range(k)])
            for (inputs, outputs), gain in zip(shapes, gains, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(k, outputs, 1) for _, outputs in shapes)

    def _layers(self) -> list[tuple[Tensor, Tensor]]:
        layers: list[Any] = list(zip(listed(self.weights), listed(self.biases), strict=True))
        if self.features is not None:
            layers[0] = (torch.bmm(layers[0][0], self.features), layers[0][1])
        if self.basis is not None:
            layers[-1] = (self.basis @ layers[-1][0], self.basis @ layers[-1][1])
        return layers

    def _arrays(self) -> list[tuple[Array, Array]]:
        with torch.no_grad():
            return [(w.numpy(force=True).copy(), b.numpy(force=True).copy()) for w, b in self._layers()]

    def forward(self, x: Tensor) -> Tensor:
        return self.bound()(x)

    def bound(self) -> Callable[[Tensor], Tensor]:
        """`step` for many calls between two changes of the weights."""
        *hidden, last = self._layers()

        def forward(x: Tensor) -> Tensor:
            x = x.mT
            for weight, bias in hidden:
                x = torch.baddbmm(bias, weight, x)
                x = tanh_(x, self.quick_tanh) if self.activation == "tanh" else x.relu_()
            return torch.baddbmm(last[1], last[0], x).mT

        return forward

    def step(self, x: Tensor) -> Tensor:
        """The outputs. A recurrent model adds its next state to them."""
        return self(x)

    def frozen(self) -> Callable[[Array], Array]:
        """The same function in NumPy, with the weights as they are now."""
        *hidden, last = self._arrays()

        def forward(x: Array) -> Array:
            x = x.mT
            for weight, bias in hidden:
                x = weight @ x
                x += bias
                x = array_tanh_(x, self.quick_tanh) if self.activation == "tanh" else np.maximum(x, 0, out=x)
            return (last[0] @ x + last[1]).mT

        return forward

    def actors(self, stack: Stack, squash: Literal["tanh", "clip"] = "clip") -> dict[str, MlpActor]:
        """Each network as an actor, on its first `stack.outputs` outputs."""
        *hidden, last = self._arrays()
        layers = [*hidden, (last[0][:, : stack.outputs], last[1][:, : stack.outputs])]
        return {
            policy: MlpActor(
                tuple((weight[i].T.copy(), bias[i, :, 0].copy()) for weight, bias in layers),
                stack.levels,
                self.activation,
                squash,
            )
            for i, policy in enumerate(stack.policies)
        }
