"""A trained network in NumPy, so that acting needs neither torch nor ray."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from marl_grid.core.base import Array


@dataclass(frozen=True, eq=False)
class Actor:
    """A multilayer perceptron from observations to actions.

    The last layer holds, for each action part in turn, one score per choice or one number.
    """

    layers: tuple[tuple[Array, Array], ...]
    """Weights (inputs, outputs) and biases, float32. The first weights include the group's `features`."""
    levels: tuple[int, ...]
    activation: Literal["tanh", "relu"] = "tanh"
    squash: Literal["tanh", "clip"] = "clip"
    """How a number is brought into [-1, 1]."""

    def __call__(self, obs: Array) -> Array:
        """The greedy actions (..., parts) for observations (..., obs_size)."""
        x = np.asarray(obs, dtype=np.float32).reshape(-1, obs.shape[-1])
        for weight, bias in self.layers[:-1]:
            x = x @ weight + bias
            x = np.tanh(x, out=x) if self.activation == "tanh" else np.maximum(x, 0, out=x)
        x = x @ self.layers[-1][0] + self.layers[-1][1]
        actions = np.empty((len(x), len(self.levels)), dtype=np.float32)
        at = 0
        for part, levels in enumerate(self.levels):
            if levels:
                actions[:, part] = x[:, at : at + levels].argmax(axis=1)
            else:
                actions[:, part] = np.tanh(x[:, at]) if self.squash == "tanh" else x[:, at].clip(-1, 1)
            at += levels or 1
        return actions.reshape(*obs.shape[:-1], -1)
