"""tanh in place. Torch's CPU kernel takes longer than the product of a layer of 64 units, so these two replace it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_grid.core.base import Array

EXPONENTIAL_IS_QUICK = torch.backends.cpu.get_cpu_capability() != "AVX512"
"""NumPy's own tanh is the faster with AVX-512. With AVX2 it takes nearly twice as long as the exponential."""
_EXPONENT, _ONE, _MINUS_TWO = (torch.tensor(value) for value in (2 / math.log(2), 1.0, -2.0))
_FEW = 4096
"""On fewer numbers than this, one call of NumPy takes less time than five of torch."""


def _numpy_kernel(x: Tensor) -> None:
    array = x.numpy(force=True)
    np.tanh(array, out=array)


# As an operation of torch, it can be recorded on a tape.
torch.library.define("marl_grid::numpy_tanh_", "(Tensor(a!) x) -> ()")
torch.library.impl("marl_grid::numpy_tanh_", "cpu", _numpy_kernel)
_by_numpy = torch.ops.marl_grid.numpy_tanh_.default


def _by_exponential(x: Tensor) -> None:
    """tanh(x) = 1 - 2 / (1 + e^(2x)), where an overflow gives the right limit."""
    torch.div(_MINUS_TWO, x.mul_(_EXPONENT).exp2_().add_(_ONE), out=x).add_(_ONE)


class _Tanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, compute: Callable[[Tensor], None]) -> Tensor:
        compute(x)
        ctx.mark_dirty(x)
        ctx.save_for_backward(x)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return torch.ops.aten.tanh_backward(grad, *ctx.saved_tensors), None


def tanh_(x: Tensor, quick: bool = False) -> Tensor:
    """tanh in place, through NumPy.

    With `quick` it comes from torch's exponential, whose error is up to 2e-7 however small the result is.
    """
    return _Tanh.apply(x, _by_exponential if quick else _by_numpy) if x.is_cpu else x.tanh_()


def array_tanh_(x: Array, quick: bool = False) -> Array:
    """The same for an array."""
    if quick and x.size >= _FEW:
        _by_exponential(torch.from_numpy(x))
        return x
    return np.tanh(x, out=x)
