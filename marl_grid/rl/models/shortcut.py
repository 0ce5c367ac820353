"""Perceptrons with a linear path from input to output."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_grid.core.base import Array
from marl_grid.rl.models.stacked import StackedMLP

_SMALL = 2.0**-14
"""tanh(s * x) / s equals x to single precision, for this s and any x up to 10."""


class ShortcutMLP(StackedMLP):
    """Adds a linear function of the input to the output, which learns a precise feedback gain much sooner.

    It is stored as a plain perceptron, in which further hidden units pass the linear part on.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        k, outputs, _ = self.weights[-1].shape
        self.shortcut = nn.Parameter(torch.zeros(k, outputs, self.weights[0].shape[2]))

    def _linear(self) -> Tensor:
        return self.shortcut if self.features is None else torch.bmm(self.shortcut, self.features)

    def bound(self) -> Callable[[Tensor], Tensor]:
        perceptron, linear = super().bound(), self._linear()
        return lambda x: torch.baddbmm(perceptron(x).mT, linear, x.mT).mT

    def _arrays(self) -> list[tuple[Array, Array]]:
        first, *middle, last = super()._arrays()
        linear = self._linear().numpy(force=True)
        k, n, _ = linear.shape
        eye, zeros = np.broadcast_to(np.eye(n, dtype=np.float32), (k, n, n)), np.zeros((k, n, 1), np.float32)
        layers = [(np.concatenate([first[0], _SMALL * linear], 1), np.concatenate([first[1], zeros], 1))]
        for weight, bias in middle:
            wider = np.pad(weight, ((0, 0), (0, n), (0, n)))
            wider[:, -n:, -n:] = eye
            layers.append((wider, np.concatenate([bias, zeros], 1)))
        return [*layers, (np.concatenate([last[0], eye / _SMALL], 2), last[1])]
