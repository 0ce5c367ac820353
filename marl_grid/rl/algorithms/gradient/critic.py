"""The critic of `gradient`. It estimates the slope of the value, as in dual heuristic programming, and not the value.

Backpropagation gives the slope of the return with respect to the state at the start of each horizon, such as the worth
of one more kWh in a battery. The critic learns that slope, and supplies it at the end of the horizon. A learned value
would be mostly weather, and its slope mostly noise.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from marl_grid.rl.models.stacked import StackedMLP

_RATE = 0.02
"""The weight of a new batch in the running statistics."""
_LIMIT = 10.0
"""Inputs and targets are cut to this many times their usual size."""


class SlopeCritic(nn.Module):
    """A network for each number of like units that have a state. It sees a unit's own inputs, and means of the others.

    `inputs` are tensors (worlds, units, numbers), and `states` has the number of units of each state signal.
    """

    def __init__(self, inputs: Sequence[Tensor], states: Sequence[int], hidden: Sequence[int]) -> None:
        super().__init__()
        self._states, self._counts = list(states), sorted(set(states))
        self.heads = nn.ModuleList(
            _Head(_joined(inputs, count).shape[1], self._states.count(count), hidden) for count in self._counts
        )

    def forward(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The slope for each state signal, (worlds, units)."""
        columns = {
            count: iter(head.slopes(_joined(inputs, count)).unflatten(0, (-1, count)).unbind(2))  # type: ignore[operator]
            for count, head in zip(self._counts, self.heads, strict=True)
        }
        return [next(columns[count]) for count in self._states]

    def loss(self, inputs: Sequence[Tensor], slopes: Sequence[Tensor]) -> Tensor:
        """The mean squared error against observed slopes, each (worlds, units). It updates the running statistics."""
        losses = []
        for count, head in zip(self._counts, self.heads, strict=True):
            targets = torch.stack([slope for slope in slopes if slope.shape[1] == count], 2).flatten(0, 1).float()
            losses.append(head.loss(_joined(inputs, count), targets))  # type: ignore[operator]
        return torch.stack(losses).sum()


def _joined(inputs: Sequence[Tensor], count: int) -> Tensor:
    """One row for each of `count` units in each world."""
    shared = torch.cat([x.mean(1, keepdim=True).float() for x in inputs], 2).expand(-1, count, -1)
    own = [x.float() for x in inputs if x.shape[1] == count > 1]
    return torch.cat([*own, shared], 2).flatten(0, 1)


class _Head(nn.Module):
    moments: Tensor
    squares: Tensor
    batches: Tensor

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.net = StackedMLP(1, [inputs, *hidden, outputs], "relu", out_gain=0.01)
        self.register_buffer("moments", torch.zeros(2, inputs, dtype=torch.float64))
        self.register_buffer("squares", torch.zeros(outputs))
        self.register_buffer("batches", torch.zeros(()))

    def _scaled(self, x: Tensor) -> Tensor:
        mean, square = self.moments
        spread = (square - mean**2).clamp(min=0).sqrt() + 1e-6
        return self.net(((x - mean) / spread).float().clamp(-_LIMIT, _LIMIT)[None])[0]

    def slopes(self, x: Tensor) -> Tensor:
        return self._scaled(x) * self.squares.sqrt()

    def loss(self, x: Tensor, targets: Tensor) -> Tensor:
        self.batches += 1
        rate = (1 / self.batches).clamp(min=_RATE)
        self.moments += rate * (torch.stack([x.double().mean(0), x.double().square().mean(0)]) - self.moments)
        limit = torch.where(self.squares > 0, _LIMIT * self.squares.sqrt(), torch.inf)
        targets = targets.clamp(-limit, limit)
        squares = self.squares.lerp(targets.square().mean(0), rate)
        with torch.no_grad():  # A new scale must not move the estimates, or they would chase each other upward.
            shrink = torch.where(self.squares > 0, self.squares / squares, 1.0).sqrt()[:, None]
            self.net.weights[-1] *= shrink
            self.net.biases[-1] *= shrink
        self.squares.copy_(squares)
        return (self._scaled(x) - targets / self.squares.sqrt().clamp(min=1e-20)).square().mean()
