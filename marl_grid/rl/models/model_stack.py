"""Any torch model, one for each policy of a stack, behind the interface of `StackedMLP`.

A recurrent model's state travels in the observation, as `[observation, state, carried]`. So rollouts and replay store
it with no further code, and critics see what the actor remembers. `carried` is 1 where the row before it is the same
world's previous step.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor, nn

from marl_grid.control.actors import OnnxActor, Squash
from marl_grid.core.base import Array
from marl_grid.envs.vector import Group
from marl_grid.rl.models.builtin import Gru
from marl_grid.rl.models.factory import Factory, checked
from marl_grid.rl.models.onnx_graph import OnnxGraph
from marl_grid.rl.models.stacked import Stack


def with_state(group: Group, size: int) -> Group:
    """The group as a learner sees it, when its model has a state of that size."""
    if not size:
        return group
    own = np.eye(group.obs_size) if group.features is None else group.features
    features = block_diag(own, np.eye(size + 1, size))
    return replace(group, obs_size=group.obs_size + size + 1, features=features, state_size=size)


class _Network(nn.Module):
    """A model between a policy's fixed `features` and a fixed `basis` for its outputs."""

    features: Tensor | None
    basis: Tensor | None

    def __init__(self, model: nn.Module, features: Array | None, basis: Tensor | None) -> None:
        super().__init__()
        self.model, self.state_size = model, getattr(model, "state_size", 0)
        self.register_buffer("features", None if features is None else torch.tensor(features), persistent=False)
        self.register_buffer("basis", None if basis is None else basis.T.contiguous(), persistent=False)

    def forward(self, obs: Tensor, state: Tensor | None = None) -> tuple[Tensor, ...]:
        """One step: the outputs, and the next state if there is one."""
        outputs, *after = self.model(self._before(obs), state) if self.state_size else [self.model(self._before(obs))]
        return self._after(outputs), *after

    def unroll(self, obs: Tensor, stored: Tensor, carried: Tensor) -> Tensor:
        """The outputs for (steps, sequences, agents, ...). The `stored` state stands where none is carried."""
        model, x, state, results = self.model, self._before(obs), None, []
        if isinstance(model, Gru):  # Its other layers take all steps in one product.
            x, stored, carried = model.encoder(x), stored.flatten(1, 2), carried.flatten(1, 2)
            steps = x.flatten(1, 2).unbind()
        else:
            steps = x.unbind()
        for step, own, goes_on in zip(steps, stored, carried, strict=True):
            state = own if state is None else torch.where(goes_on, state, own)
            result, state = [model.remember(step, state)] * 2 if isinstance(model, Gru) else model(step, state)
            results.append(result)
        joined = torch.stack(results)
        return self._after(model.decide(x, joined.unflatten(1, x.shape[1:3])) if isinstance(model, Gru) else joined)

    def _before(self, obs: Tensor) -> Tensor:
        return obs.contiguous() if self.features is None else obs @ self.features

    def _after(self, outputs: Tensor) -> Tensor:
        return outputs if self.basis is None else outputs @ self.basis


class ModelStack(nn.Module):
    """(k, rows * agents, observation) to (k, rows * agents, outputs).

    With gradients, the rows of a recurrent model are sequences of `sequence` steps, along which its state is computed
    anew. Without them, each row uses its stored state.
    """

    def __init__(
        self, stack: Stack, outputs: int, make: Factory, name: str, sequence: int, basis: Tensor | None = None
    ) -> None:
        super().__init__()
        self.name, self.obs_size, self.agents, self.sequence = name, stack.obs_size, stack.agents, sequence
        inputs = stack.obs_size if stack.features is None else stack.features.shape[2]
        width = outputs if basis is None else basis.shape[1]
        features = [None] * len(stack.policies) if stack.features is None else list(stack.features)
        self.networks: Any = nn.ModuleList(
            _Network(checked(make(inputs, width), name, inputs, width), own, basis) for own in features
        )
        self.state_size = int(self.networks[0].state_size)  # type: ignore[arg-type]
        self._graphs: dict[int, OnnxGraph] = {}

    def forward(self, x: Tensor) -> Tensor:
        if not (self.state_size and torch.is_grad_enabled()):
            return self._step(x)[0]
        sequences = x.unflatten(1, (-1, self.sequence, self.agents)).transpose(1, 2)
        obs, stored, carried = sequences.split([self.obs_size, self.state_size, 1], -1)
        pieces = zip(self.networks, obs, stored.contiguous(), carried > 0, strict=True)
        return torch.stack([network.unroll(*own).transpose(0, 1).flatten(0, 2) for network, *own in pieces])

    def _step(self, x: Tensor) -> list[Tensor]:
        x = x.unflatten(1, (-1, self.agents))
        pieces = zip(self.networks, x[..., : self.obs_size], x[..., self.obs_size : -1].contiguous(), strict=True)
        results = [network(obs, state) for network, obs, state in pieces]
        return [torch.stack(each).flatten(1, 2) for each in zip(*results, strict=True)]

    def step(self, x: Tensor) -> Tensor:
        """One step from the stored state: the outputs, followed by the next state."""
        return torch.cat(self._step(x), -1)

    def bound(self) -> Callable[[Tensor], Tensor]:
        """`step` for many calls between two changes of the weights."""
        return self.step

    def frozen(self) -> Callable[[Array], Array]:
        """`step` on arrays, with the weights as they are now."""
        own = copy.deepcopy(self).cpu()

        def step(x: Array) -> Array:
            with torch.no_grad():
                return own.step(torch.from_numpy(x)).numpy()

        return step

    def actors(self, stack: Stack, squash: Squash = "clip") -> dict[str, OnnxActor]:
        """Each network as a graph, on its first `stack.outputs` outputs."""
        actors = {}
        for at, (policy, network) in enumerate(zip(stack.policies, self.networks, strict=True)):
            if at not in self._graphs:
                self._graphs[at] = OnnxGraph(network, self.obs_size, self.state_size, stack.outputs, self.name)
            actors[policy] = OnnxActor(self._graphs[at].with_weights(network), stack.levels, self.state_size, squash)
        return actors
