"""One set of equations for NumPy arrays and torch tensors. Torch is imported only by whoever makes the tensors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from marl_grid.core.base import Array


def namespace(*values: Any) -> Any:
    """The array functions that suit some values: `numpy` itself, unless one of the values is a tensor."""
    for value in values:
        if type(value) is not np.ndarray and array_api_compat.is_torch_array(value):
            return _TensorFunctions(value)
    return np


def to_numpy(value: Any) -> Array:
    """The values of a tensor without their gradient, or any other value as it is."""
    if array_api_compat.is_torch_array(value):
        return value.detach().cpu().numpy()
    return value.numpy() if hasattr(value, "numpy") else value  # the wrapper that `gradient` trains with


def wright_omega(x: Array) -> Array:
    """Lambert's W(exp(x)), which cannot overflow. Torch lacks it, so a tensor gets its derivative, W / (1 + W)."""
    from scipy.special import wrightomega

    if (xp := namespace(x)) is np:
        return wrightomega(x)
    omega = xp.asarray(wrightomega(to_numpy(x)))
    return omega + omega / (1 + omega) * (x - xp.asarray(to_numpy(x)))


class _TensorFunctions:
    """The array API's functions for torch. Like NumPy's, they also take numbers and NumPy arrays as operands."""

    def __init__(self, like: Any) -> None:
        self._like, self._xp = like, array_api_compat.array_namespace(like)

    def asarray(self, value: Any) -> Any:
        """A tensor on the same device. Numbers get the same precision, and masks stay masks."""
        if array_api_compat.is_torch_array(value):
            return value
        value = np.array(value)
        dtype = None if value.dtype == bool else self._like.dtype
        return self._xp.asarray(value, dtype=dtype, device=self._like.device)

    def sqrt(self, x: Any) -> Any:
        """The root, with a gradient of 0 at 0. An infinite one would turn every gradient before it into NaN."""
        zero = (x := self.asarray(x)) == 0
        return self.where(zero, 0.0, self._xp.sqrt(self.where(zero, 1.0, x)))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = getattr(self._xp, name)
        return lambda *operands, **options: function(*map(self.asarray, operands), **options)
