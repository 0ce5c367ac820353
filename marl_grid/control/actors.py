"""A trained network, in a form that needs neither torch nor ray: a perceptron's weights, or an ONNX graph."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from marl_grid.core.base import Array

Squash = Literal["tanh", "clip"]
"""How a number is brought into [-1, 1]."""


def greedy(scores: Array, levels: tuple[int, ...], squash: Squash) -> Array:
    """The actions (..., parts) for scores that hold, for each part in turn, one score per choice or one number."""
    actions, at = np.empty((*scores.shape[:-1], len(levels)), dtype=np.float32), 0
    for part, choices in enumerate(levels):
        if choices:
            actions[..., part] = scores[..., at : at + choices].argmax(axis=-1)
        else:
            actions[..., part] = np.tanh(scores[..., at]) if squash == "tanh" else scores[..., at].clip(-1, 1)
        at += choices or 1
    return actions


def onnx_session(model: bytes | os.PathLike[str]) -> Any:
    """An onnxruntime session on one CPU thread, which logs nothing and reports to no one."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


@dataclass(frozen=True, eq=False)
class MlpActor:
    """A multilayer perceptron from observations to scores, run with NumPy."""

    layers: tuple[tuple[Array, Array], ...]
    """Weights (inputs, outputs) and biases, float32. The first weights include the group's `features`."""
    levels: tuple[int, ...]
    activation: Literal["tanh", "relu"] = "tanh"
    squash: Squash = "clip"

    state_size = 0
    joint = False

    def __call__(self, obs: Array) -> Array:
        """The greedy actions (..., parts) for observations (..., obs_size)."""
        x = np.asarray(obs, dtype=np.float32).reshape(-1, obs.shape[-1])
        for weight, bias in self.layers[:-1]:
            x = x @ weight
            x += bias
            x = np.tanh(x, out=x) if self.activation == "tanh" else np.maximum(x, 0, out=x)
        x = x @ self.layers[-1][0] + self.layers[-1][1]
        return greedy(x, self.levels, self.squash).reshape(*obs.shape[:-1], -1)

    def step(self, obs: Array, state: Array | None) -> tuple[Array, None]:
        """The greedy actions. A perceptron has no state."""
        return self(obs), None

    def check(self, obs_size: int) -> None:
        """Raise `ValueError` if it could not act on such observations."""
        widths = [obs_size, *(bias.size for _, bias in self.layers[:-1]), sum(n or 1 for n in self.levels)]
        shapes = [((inputs, outputs), (outputs,)) for inputs, outputs in pairwise(widths)]
        if shapes != [(weight.shape, bias.shape) for weight, bias in self.layers]:
            raise ValueError("does not fit its observations and actions")
        if not all(array.dtype == np.float32 and np.isfinite(array).all() for layer in self.layers for array in layer):
            raise ValueError("has weights that are not finite 32-bit numbers")


@dataclass(frozen=True, eq=False)
class OnnxActor:
    """Any model, as an ONNX graph that onnxruntime runs.

    The graph takes `obs` and, if it has one, `state`, and gives `scores` and `next_state`. All are float32, with the
    axes (worlds, agents, numbers). The state is zero at the start of an episode.
    """

    graph: bytes
    levels: tuple[int, ...]
    state_size: int = 0
    squash: Squash = "clip"

    def __call__(self, obs: Array) -> Array:
        """The greedy actions in an episode's first step."""
        return self.step(obs, None)[0]

    def step(self, obs: Array, state: Array | None) -> tuple[Array, Array | None]:
        """The greedy actions (worlds, agents, parts) and the next state. None stands for the starting state."""
        scores, *state_after = self.run(obs, state)
        return greedy(scores, self.levels, self.squash), state_after[0] if state_after else None

    def run(self, obs: Array, state: Array | None = None) -> list[Array]:
        """The graph's outputs."""
        feed = {"obs": np.asarray(obs, dtype=np.float32)}
        if self.state_size:
            feed["state"] = np.zeros((*obs.shape[:2], self.state_size), np.float32) if state is None else state
        return self._session.run(None, {given.name: feed[given.name] for given in self._session.get_inputs()})

    def check(self, obs_size: int) -> None:
        """Raise `ValueError` if it could not act on such observations."""
        try:
            shapes = [output.shape for output in self.run(np.zeros((2, 1, obs_size)))]
        except Exception as error:  # onnxruntime's errors have no common base.
            raise ValueError(f"does not run: {error}") from None
        if shapes != [(2, 1, size) for size in (sum(n or 1 for n in self.levels), self.state_size) if size]:
            raise ValueError("does not fit its observations and actions")

    @cached_property
    def joint(self) -> bool:
        """Whether an agent's action depends on what its like agents observe, as found by changing that."""
        obs_size = next(given.shape[-1] for given in self._session.get_inputs() if given.name == "obs")
        rng = np.random.default_rng(0)
        before = [rng.standard_normal((64, 3, size), np.float32) for size in (obs_size, self.state_size)]
        after = [np.concatenate([x[:, :1] + 1, x[:, 1:2], x[:, 2:] - 2], axis=1) for x in before]
        pairs = zip(self.run(*before), self.run(*after), strict=True)
        return not all(np.array_equal(a[:, 1], b[:, 1]) for a, b in pairs)

    @cached_property
    def _session(self) -> Any:
        return onnx_session(self.graph)

    def __reduce__(self) -> tuple[Any, ...]:
        return OnnxActor, tuple(plain(self).values())

    def __deepcopy__(self, memo: Any) -> OnnxActor:
        return self


Actor = MlpActor | OnnxActor


def plain(actor: Actor) -> dict[str, Any]:
    """An actor as plain data, for a checkpoint."""
    return {field.name: getattr(actor, field.name) for field in fields(actor)}


def from_plain(data: Mapping[str, Any] | Actor) -> Actor:
    """The inverse of `plain`. The first release's checkpoints hold the actor itself."""
    if isinstance(data, Mapping):
        return OnnxActor(**data) if "graph" in data else MlpActor(**data)
    return data
