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
from torch.utils._python_dispatch import TorchDispatchMode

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
            with _Recorder(calls):
                self._recorded = calls, self._function()
        return self._recorded[1]


class _Recorder(TorchDispatchMode):
    def __init__(self, calls: list[Callable[[], Any]]) -> None:
        super().__init__()
        self._calls = calls

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Hiding the mode from torch's compiler would import the compiler, which takes seconds."""
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.inplace_view} & set(op.tags):
            raise NotImplementedError(f"{op} cannot be repeated from a tape")
        call = partial(op._op, *args, **(kwargs or {}))
        result = call()
        if op._schema.is_mutable:
            self._calls.append(call)
        elif not op.is_view and op is not torch.ops.aten._unsafe_view.default:
            results = result if isinstance(result, tuple) else (result,)
            # A loss uses its `out` as scratch space, and warns that it has to resize it.
            if results[0].dim() and (form := _writing_form(op)):
                outputs = dict(zip(form[1], results, strict=True))
                self._calls.append(partial(form[0]._op, *args, **call.keywords, **outputs))
            else:
                self._calls.append(partial(_copy, results, call))
        return result


@cache
def _writing_form(op: Any) -> tuple[Any, list[str]] | None:
    """The overload of `op` that writes into given tensors, and the names of those arguments."""
    inputs = [(a.name, a.type) for a in op._schema.arguments]
    for name in op.overloadpacket.overloads():
        other = getattr(op.overloadpacket, name)
        outputs = [a.name for a in other._schema.arguments if a.is_out]
        if outputs and [(a.name, a.type) for a in other._schema.arguments if not a.is_out] == inputs:
            return other, outputs
    return None


def _copy(results: tuple[Tensor, ...], call: Callable[[], Any]) -> None:
    new = call()
    for result, value in zip(results, new if isinstance(new, tuple) else (new,), strict=True):
        result.copy_(value)
