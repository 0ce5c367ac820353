"""A learner's state as two vectors, and how the workers' changes to it become one.

With the state x at the start of a round, and x_i on worker i of n at its end, the next round starts from

    x + gain(n) * mean(x_i - x)    for weights that are trained
    x +           mean(x_i - x)    for normalisers and the optimisers' moments

This is local SGD with an outer learning rate.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from marl_grid.core.base import Array
from marl_grid.rl.learner import BatchedLearner
from marl_grid.rl.rounds import Share

_LARGEST_GAIN = 1.8
"""At 2 or more, a weight that every worker has moved to its best value would never stop swinging about that value."""


def gain(workers: int) -> float:
    """With a gain of n the changes add up, as if one process had made them one after another. It must stay below 2."""
    return min(workers, _LARGEST_GAIN)


def packed(learner: BatchedLearner) -> list[Array]:
    """The shared tensors of single precision in one vector, and all others in one of double precision."""
    return [
        torch.cat([torch.zeros(0, dtype=dtype), *(x.detach().flatten().to(dtype) for x in tensors)]).numpy()
        for dtype, tensors in _by_precision(learner).items()
    ]


@torch.no_grad()
def unpack(learner: BatchedLearner, state: Sequence[Array]) -> None:
    """The inverse of `packed`."""
    for tensors, vector in zip(_by_precision(learner).values(), state, strict=True):
        for tensor, value in zip(tensors, _pieces(vector, tensors), strict=True):
            tensor.copy_(value if tensor.is_floating_point() else value.round())


def changes(learner: BatchedLearner, start: Sequence[Array]) -> list[Array]:
    """How the state has changed. A value that is as it was has changed by 0, even if it is infinite."""
    pairs = zip(packed(learner), start, strict=True)
    return [np.subtract(now, before, out=np.zeros_like(now), where=now != before) for now, before in pairs]


def merge(learner: BatchedLearner, start: Sequence[Array], share: Share) -> None:
    """Bring the learner to the state of the next round, and take the gradient steps that the workers left to it."""
    count, state = share.workers, []
    trained = 1.0 if learner.shares_gradients else gain(count)
    for tensors, before, change in zip(_by_precision(learner).values(), start, share.changes, strict=True):
        gains = np.array([trained if x.requires_grad else 1.0 for x in tensors], change.dtype)
        state.append(before + np.repeat(gains / count, [x.numel() for x in tensors]) * change)
    unpack(learner, state)
    for step, gradient in zip(share.gradient_steps, share.gradients, strict=True):
        optimizers = [learner.adams[at] for at in step.optimizers]
        params = [param for adam in optimizers for param in adam.params]
        means = [mean.to(param.dtype) for mean, param in zip(_pieces(gradient / count, params), params, strict=True)]
        learner.apply_step(means, optimizers, step.max_norm, step.lr)


def _by_precision(learner: BatchedLearner) -> dict[torch.dtype, list[Tensor]]:
    found: dict[torch.dtype, list[Tensor]] = {torch.float32: [], torch.float64: []}
    for tensor in {id(x): x for x in learner.shared_tensors()}.values():
        found[torch.float32 if tensor.dtype == torch.float32 else torch.float64].append(tensor)
    return found


def _pieces(vector: Array, like: Sequence[Tensor]) -> list[Tensor]:
    """Arrays from Ray's object store are read-only, which torch does not support, so this copies."""
    pieces = torch.tensor(vector).split([x.numel() for x in like])
    return [piece.view(x.shape) for piece, x in zip(pieces, like, strict=True)]
