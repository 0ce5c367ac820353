"""Repeats the tensor operations of one call, without the Python and the autograd that led to them.

On small networks, half of an update's time goes to those two and to making views. So one update is recorded, with its
backward pass and its optimiser's step. Playing it runs the same kernels on the same memory, as a CUDA graph does, and
gives the same numbers. A view is not made again, because it still looks at that memory.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from marl_grid.rl.compat import is_view, kernel, recording, schema

Result = TypeVar("Result")


class Tape(Generic[Result]):
    """Calls `function` the first time, and repeats its operations after that.

    The function must compute in torch alone, take the same path each time, and read only tensors that are changed in
    place. Each call returns the same tensors, with new values.
    """

    def __init__(self, function: Callable[[], Result]) -> None:
        self._function = function
        self._recorded: tuple[list[Callable[[], Any]], Result] | None = None

    def __call__(self) -> Result:
        if self._recorded:
            with torch.inference_mode():
                for call in self._recorded[0]:
                    call()
        else:
            calls: list[Callable[[], Any]] = []
            with recording(partial(_record, calls)):
                self._recorded = calls, self._function()
        return self._recorded[1]


def _record(calls: list[Callable[[], Any]], op: Any, args: Any, kwargs: Any) -> Any:
    """Run an operation, and add the call that repeats it on the same memory."""
    if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.inplace_view} & set(op.tags):
        raise NotImplementedError(f"{op} cannot be repeated from a tape")
    call = partial(kernel(op), *args, **kwargs)
    result = call()
    if schema(op).is_mutable:
        calls.append(call)
    elif not is_view(op):
        results = result if isinstance(result, tuple) else (result,)
        # A loss uses its `out` as scratch space, and warns that it has to resize it.
        if results[0].dim() and (form := _writing_form(op)):
            calls.append(partial(kernel(form[0]), *args, **kwargs, **dict(zip(form[1], results, strict=True))))
        else:
            calls.append(partial(_copy, results, call))
    return result


@cache
def _writing_form(op: Any) -> tuple[Any, list[str]] | None:
    """The overload of `op` that writes into given tensors, and the names of those arguments."""
    inputs = [(a.name, a.type) for a in schema(op).arguments]
    for name in op.overloadpacket.overloads():
        other = getattr(op.overloadpacket, name)
        outputs = [a.name for a in schema(other).arguments if a.is_out]
        if outputs and [(a.name, a.type) for a in schema(other).arguments if not a.is_out] == inputs:
            return other, outputs
    return None


def _copy(results: tuple[Tensor, ...], call: Callable[[], Any]) -> None:
    new = call()
    for result, value in zip(results, new if isinstance(new, tuple) else (new,), strict=True):
        result.copy_(value)
