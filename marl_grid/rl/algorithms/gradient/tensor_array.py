"""A torch tensor that NumPy code can compute with, so that the simulator's equations are written only once.

NumPy hands each of its calls on a `TensorArray` to this module, which makes the same call in torch. Values that no
action has touched stay NumPy arrays. A call that would drop the gradient raises `NoGradient`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from marl_grid.core.base import Array

_TINY, _HAIR = 1e-9, 1e-14


class NoGradient(TypeError):
    """Code did something to a `TensorArray` that a gradient cannot pass through. The message says what."""


def tensor_of(value: Any, device: torch.device) -> Tensor:
    """An array, a number or a `TensorArray` as a tensor."""
    if type(value) is TensorArray:
        return value.tensor
    array = np.asarray(value)
    if not (array.flags.writeable and array.flags.c_contiguous) or array.dtype.kind == "u":
        array = np.array(array, float if array.dtype.kind == "u" else None, order="C")
    return torch.from_numpy(array).to(device)


def _as_float(tensor: Tensor) -> Tensor:
    """Torch would compute with masks and whole numbers in single precision."""
    return tensor if tensor.dtype is torch.float64 else tensor.double()


def _binary(function: Callable[[Any, Any], Tensor], *, swap: bool = False, masks: bool = False) -> Any:
    def method(self: TensorArray, other: Any) -> TensorArray:
        own = self.tensor if masks else _as_float(self.tensor)
        if type(other) is TensorArray:
            other = other.tensor
        elif type(other) is not float:
            other = tensor_of(other, own.device)
        return TensorArray(function(other, own) if swap else function(own, other))

    return method


def _divide(a: Any, b: Any) -> Tensor:
    """The quotient, with no gradient where `b` is next to zero.

    Code guards a share of nothing with `a / maximum(b, tiny)`. Its gradient there would be rounding error over `tiny`.
    """
    if not (isinstance(b, Tensor) and b.requires_grad):
        return a / b
    usual = b.detach().abs() > _TINY
    return torch.where(usual, a / torch.where(usual, b, 1.0), (a / b).detach())


def _power(x: Tensor, exponent: Any) -> Tensor:
    """A power. A root has no gradient next to zero, where the true one is infinite and would make all others NaN."""
    if not (type(exponent) is float and 0 < exponent < 1):
        return x**exponent
    usual = x.detach() > _TINY
    return torch.where(usual, torch.where(usual, x, 1.0) ** exponent, x.detach() ** exponent)


class TensorArray:
    """Stands for a NumPy array, and records its gradient in `tensor`."""

    __slots__ = ("tensor",)
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    __add__ = __radd__ = _binary(torch.add)
    __mul__ = __rmul__ = _binary(torch.mul)
    __sub__, __rsub__ = _binary(torch.sub), _binary(operator.sub, swap=True)
    __truediv__, __rtruediv__ = _binary(_divide), _binary(_divide, swap=True)
    __floordiv__, __rfloordiv__ = (_binary(lambda a, b: (a // b).detach(), swap=swap) for swap in (False, True))
    __mod__, __rmod__ = _binary(operator.mod), _binary(operator.mod, swap=True)
    __pow__, __rpow__ = _binary(_power), _binary(torch.pow, swap=True)
    __lt__, __le__, __gt__, __ge__ = map(_binary, (torch.lt, torch.le, torch.gt, torch.ge))
    __eq__, __ne__ = _binary(torch.eq), _binary(torch.ne)
    __and__ = __rand__ = _binary(torch.bitwise_and, masks=True)
    __or__ = __ror__ = _binary(torch.bitwise_or, masks=True)
    __xor__ = __rxor__ = _binary(torch.bitwise_xor, masks=True)

    def __neg__(self) -> TensorArray:
        return TensorArray(-self.tensor)

    def __pos__(self) -> TensorArray:
        return self

    def __abs__(self) -> TensorArray:
        return TensorArray(self.tensor.abs())

    def __invert__(self) -> TensorArray:
        return TensorArray(~self.tensor)

    def __bool__(self) -> bool:
        return bool(self.tensor)

    def __len__(self) -> int:
        return len(self.tensor)

    def __getitem__(self, index: Any) -> TensorArray:
        return TensorArray(self.tensor[_unwrapped(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.tensor = self.tensor.clone()
        self.tensor[_unwrapped(index)] = tensor_of(value, self.tensor.device).to(self.tensor.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def ndim(self) -> int:
        return self.tensor.ndim

    @property
    def on_host(self) -> bool:
        """Whether its values can be read without waiting for a GPU."""
        return self.tensor.is_cpu

    def numpy(self) -> Array:
        """Its values without their gradient."""
        return self.tensor.numpy(force=True)

    @property
    def T(self) -> TensorArray:
        return TensorArray(self.tensor.permute(*reversed(range(self.ndim))))

    def astype(self, kind: Any) -> Any:
        """Whole numbers have no gradient and serve as indices, so they are a plain array."""
        if (letter := np.dtype(kind).kind) in "fb":
            return TensorArray(self.tensor.double() if letter == "f" else self.tensor.bool())
        return self.numpy().astype(kind)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self.tensor.requires_grad:
            raise NoGradient("it turns a value into a plain array, as np.array and writing into an array do")
        return np.array(self.numpy(), dtype)

    def __float__(self) -> float:
        raise NoGradient("it turns a value into a plain number, as float and the math module do")

    def __getattr__(self, name: str) -> Any:
        """Methods such as `sum` are NumPy's functions of the same name."""
        if name.startswith("_"):
            raise AttributeError(name)
        function: Any = getattr(np, name, None)
        if function not in _FUNCTIONS:
            raise NoGradient(f"it uses an array's `{name}`")
        if name == "reshape":
            return lambda *shape: np.reshape(self, np.ravel(shape).tolist())
        return lambda *arguments, **options: function(self, *arguments, **options)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> TensorArray:
        # `array += tensor` arrives with `out`. Python then binds the name to the result.
        if method != "__call__" or options or (out and out[0] is not inputs[0]):
            raise NoGradient(f"it calls {ufunc.__name__} with `out`, `where` or one of its methods")
        if names := _OPERATORS.get(ufunc):
            first, second = inputs
            return getattr(first, names[0])(second) if first is self else getattr(second, names[1])(first)
        if (function := _ELEMENTWISE.get(ufunc)) is None:
            raise NoGradient(f"it calls {ufunc.__name__}")
        device = self.tensor.device
        return TensorArray(function(*(_as_float(tensor_of(each, device)) for each in inputs)))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if (form := _FUNCTIONS.get(function)) is None:
            raise NoGradient(f"it calls np.{function.__name__}")
        found = form(self.tensor.device, *arguments, **options)
        return TensorArray(found) if isinstance(found, Tensor) else found


def _unwrapped(index: Any) -> Any:
    if isinstance(index, tuple):
        return tuple(map(_unwrapped, index))
    return index.tensor if type(index) is TensorArray else index


def _wright_omega(x: Tensor) -> Tensor:
    """Torch lacks this function, so its value comes from SciPy. Its derivative is W / (1 + W)."""
    omega = tensor_of(scipy.special.wrightomega(x.numpy(force=True)), x.device)
    return omega + omega / (1 + omega) * (x - x.detach())


def _where(device: torch.device, mask: Any, chosen: Any, other: Any) -> Tensor:
    return torch.where(tensor_of(mask, device).bool(), tensor_of(chosen, device), tensor_of(other, device))


def _clip(device: torch.device, x: Any, low: Any, high: Any) -> Any:
    """A value that is at a bound, but for rounding, keeps its own gradient and lands a hair inside.

    That is how a store gets full or empty. Without its gradient, an empty store would give for free. At the very bound
    its next power would be exactly zero, where the slopes of charging and discharging mix, and their product explodes.
    """
    clipped = x if low is None else np.maximum(x, low)
    clipped = clipped if high is None else np.minimum(clipped, high)
    if type(x) is not TensorArray or low is None or high is None:
        return clipped
    with torch.no_grad():
        low, high = (tensor_of(bound, device) for bound in (low, high))
        hair = ((high - low) * _HAIR).nan_to_num(posinf=0.0)
        within = (clipped.tensor - x.tensor).abs() < _TINY
        value = torch.where(within, clipped.tensor.clamp(low + hair, high - hair), clipped.tensor)
    result = torch.where(within, x.tensor, clipped.tensor)
    result.data = value
    return result


def _interp(device: torch.device, x: Any, knots: Any, values: Any) -> Tensor:
    knots, values = (_as_float(tensor_of(each, device)) for each in (knots, values))
    x = tensor_of(x, device).clamp(knots[0], knots[-1])
    slopes = torch.cat([values.diff() / knots.diff(), values.new_zeros(1)])
    at = torch.searchsorted(knots, x.detach().contiguous(), right=True) - 1
    return values[at] + slopes[at] * (x - knots[at])


def _reduction(function: Any, *, masks: bool = False) -> Any:
    def reduce(device: torch.device, x: TensorArray, axis: Any = None, keepdims: bool = False) -> Tensor:
        tensor = x.tensor if masks else _as_float(x.tensor)
        return function(tensor, dim=tuple(range(x.ndim)) if axis is None else axis, keepdim=keepdims)

    return reduce


def _joining(function: Any) -> Any:
    return lambda device, parts, axis=0: function([_as_float(tensor_of(part, device)) for part in parts], axis)


def _on_tensors(function: Any) -> Any:
    """A function that takes the same arguments in torch, but for `axis`, which is called `dim` there."""

    def call(device: torch.device, x: Any, *arguments: Any, **options: Any) -> Tensor:
        arguments = tuple(tensor_of(a, device) if isinstance(a, TensorArray | np.ndarray) else a for a in arguments)
        return function(
            tensor_of(x, device), *arguments, **{"dim" if k == "axis" else k: v for k, v in options.items()}
        )

    return call


_OPERATORS = {
    getattr(np, ufunc): (f"__{name}__", f"__{swapped}__")
    for ufunc, name, swapped in (
        *[("add", "add", "radd"), ("subtract", "sub", "rsub"), ("multiply", "mul", "rmul"), ("power", "pow", "rpow")],
        *[("divide", "truediv", "rtruediv"), ("floor_divide", "floordiv", "rfloordiv"), ("remainder", "mod", "rmod")],
        *[("less", "lt", "gt"), ("less_equal", "le", "ge"), ("greater", "gt", "lt"), ("greater_equal", "ge", "le")],
        *[("equal", "eq", "eq"), ("not_equal", "ne", "ne")],
        *[("bitwise_and", "and", "rand"), ("bitwise_or", "or", "ror"), ("bitwise_xor", "xor", "rxor")],
    )
}
_ELEMENTWISE: dict[Any, Callable[..., Tensor]] = {
    getattr(np, name): getattr(torch, name)
    for name in (
        *("maximum", "minimum", "fmax", "fmin", "absolute", "negative", "sign", "square", "reciprocal", "hypot"),
        *("exp", "expm1", "log", "log1p", "log2", "log10", "logaddexp", "floor", "ceil", "trunc"),
        *("sin", "cos", "tan", "tanh", "sinh", "cosh", "arcsin", "arccos", "arctan", "arctan2"),
        *("isfinite", "isnan", "isinf", "logical_and", "logical_or", "logical_not", "matmul"),
    )
}
_ELEMENTWISE[np.sqrt] = lambda x: _power(x, 0.5)
_ELEMENTWISE[scipy.special.expit], _ELEMENTWISE[scipy.special.wrightomega] = torch.sigmoid, _wright_omega
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.interp: _interp,
    np.sum: _reduction(torch.sum),
    np.mean: _reduction(torch.mean),
    np.max: _reduction(torch.amax),
    np.min: _reduction(torch.amin),
    np.any: _reduction(torch.any, masks=True),
    np.all: _reduction(torch.all, masks=True),
    np.stack: _joining(torch.stack),
    np.concatenate: _joining(torch.cat),
    np.cumsum: _on_tensors(torch.cumsum),
    np.argsort: _on_tensors(torch.argsort),
    np.take_along_axis: _on_tensors(torch.take_along_dim),
    np.broadcast_to: _on_tensors(torch.broadcast_to),
    np.reshape: _on_tensors(torch.reshape),
    np.ravel: _on_tensors(torch.ravel),
    np.copy: _on_tensors(torch.clone),
    np.round: lambda device, x, decimals=0: x.tensor.round(decimals=decimals),
    np.zeros_like: lambda device, x: torch.zeros_like(x.tensor),
    np.ones_like: lambda device, x: torch.ones_like(x.tensor),
    np.full_like: lambda device, x, value: torch.full_like(x.tensor, value),
    np.flatnonzero: lambda device, x: np.flatnonzero(x.numpy()),
    np.shape: lambda device, x: x.shape,
    np.ndim: lambda device, x: x.ndim,
}


def mapped(values: Any, change: Callable[[TensorArray], Any]) -> Any:
    """Nested dictionaries, with each `TensorArray` in them changed."""
    if isinstance(values, dict):
        return {key: mapped(value, change) for key, value in values.items()}
    return change(values) if type(values) is TensorArray else values


def detached(values: Any) -> Any:
    """The same values on the same device, without their past."""
    return mapped(values, lambda value: TensorArray(value.tensor.detach()))


def as_arrays(values: Any) -> Any:
    """The same values as NumPy arrays."""
    return mapped(values, TensorArray.numpy)
