"""A limit that learning can come back from."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

_PULL = 0.03
"""The pull toward a limit from far beyond it, as a share of the batch's mean gradient."""


class _SoftClip(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wanted: Tensor, clipped: Tensor, width: float) -> Tensor:
        ctx.excess = (wanted - clipped).mul_(1 / width)
        return clipped.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        passed = ctx.excess.abs().neg_().exp_().mul_(grad)
        return torch.addcmul(passed, ctx.excess.clamp(-1, 1), grad.abs().mean(), value=_PULL), grad - passed, None


def soft_clip(wanted: Tensor, clipped: Tensor, width: float) -> Tensor:
    """The `clipped` value, with a gradient toward `wanted` that fades as exp(-distance / width) beyond the limit.

    The true gradient there is zero, so an agent that asks for too much would never learn when less is better. A weak
    pull toward the limit keeps requests where that gradient can still be felt. It is in proportion to the other
    gradients, so it needs no unit, and it takes them for those of a loss.
    """
    return _SoftClip.apply(wanted, clipped, width)
