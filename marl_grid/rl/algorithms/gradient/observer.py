"""Observations as tensors, with gradients through the signals' histories."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_grid.core.base import Array
from marl_grid.rl.algorithms.gradient.tensor_array import TensorArray, as_arrays, detached, tensor_of
from marl_grid.sim.simulator import Simulator
from marl_grid.task.agent import AgentSpec
from marl_grid.task.observations import History, Observer
from marl_grid.task.terms import Observation
from marl_grid.task.view import View


class _TensorHistory(History):
    """A history whose ring turns into a list of rows with its first tensor, so that nothing is written in place."""

    def _rows(self, at: Array) -> Any:
        return np.stack([self._ring[row] for row in at]) if isinstance(self._ring, list) else super()._rows(at)

    def reset(self, value: Any, mask: Array | None) -> None:
        if mask is None or not isinstance(self._ring, list):
            self._ring = self._ring if mask is not None else np.empty(0)
            return super().reset(as_arrays(value), mask)
        fresh = value * self._start_weights()[:, None, None]
        ring = np.where(mask[:, None], fresh, np.stack(self._ring))
        self._ring = list(map(TensorArray, ring.tensor.unbind())) if type(ring) is TensorArray else ring

    def push(self, value: Any) -> None:
        if type(value) is TensorArray and not isinstance(self._ring, list):
            self._ring = list(self._ring)  # type: ignore[assignment]
        super().push(value)

    def detach(self) -> None:
        if isinstance(self._ring, list):
            self._ring = [detached(row) for row in self._ring]

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"_ring": np.array([as_arrays(row) for row in self._ring])}


class TensorObserver(Observer):
    """Gives each agent's observation as a float32 tensor (worlds, count, obs_size)."""

    _history_class = _TensorHistory
    _histories: dict[tuple[str, bool], Any]

    def __init__(self, agents: Mapping[str, AgentSpec], sim: View | Simulator, device: torch.device) -> None:
        super().__init__(agents, sim)
        self._device = device
        self._scaling = {
            name: (tensor_of(offset, device), tensor_of(scale, device))
            for name, (_, _, offset, scale) in self._agents.items()
        }

    def _measure(self) -> dict[str, Array]:
        n = self._sim.n
        return {key: x if np.shape(x)[:1] == (n,) else x + self._zero for key, x in super()._measure().items()}

    def _assemble(self, values: Mapping[str, Array]) -> dict[str, Any]:
        observations, read = {}, {}
        for name, (terms, count, _, _) in self._agents.items():
            blocks = []
            for term, source, ages in terms:
                key = source, term.window, term.block, term.lag, term.forecast and (term.method, term.noise), count
                if key not in read:
                    read[key] = self._block(term, ages, values[source], count)
                blocks.append(read[key])
            offset, scale = self._scaling[name]
            observations[name] = ((torch.cat(blocks) - offset) / scale).float().permute(1, 2, 0)
        return observations

    def _block(self, term: Observation, ages: Array | None, value: Array, count: int) -> Tensor:
        """One term, (window, worlds, count)."""
        if ages is not None:
            block = self._histories[term.source, term.block > 1].read(ages, term.block)
        else:
            block = self._foresee(term) if term.forecast else value[None]
        tensor = tensor_of(block, self._device)
        return tensor if tensor.shape[2] == count else tensor.expand(-1, -1, count)

    def detach(self) -> None:
        """Let no later gradient flow back beyond this step."""
        for history in self._histories.values():
            history.detach()

    def current(self) -> dict[str, Any]:
        """The observations of the step to be decided."""
        return self._assemble(self._measure())
