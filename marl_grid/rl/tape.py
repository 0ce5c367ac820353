"""Repeats the tensor operations of one call, without the Python and the autograd that led to them.

On small networks, half of an update's time goes to those two and to making views. So one update is recorded, with its
backward pass. Playing it runs the same kernels on the same memory, as a CUDA graph does, and gives the same numbers. A
view is not made again, because it still looks at that memory. An operation whose result nothing reads, such as the
value of a loss, is left out.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from inspect import isbuiltin, ismethoddescriptor
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from marl_grid.rl.compat import is_view, kernel, recording, schema

Result = TypeVar("Result")
Call = Callable[[], Any]

_MOST_TAPES = 4
_ARITHMETIC = ("add", "sub", "mul", "div")
_CONSTANTS = ("zeros", "zeros_like", "new_zeros", "ones_like", "scalar_tensor")


class _Operation(NamedTuple):
    """A recorded operation. Memory is named by the address of a tensor's storage."""

    forms: list[Call]
    """The calls that could repeat it on the same memory, the fastest first."""
    reads: set[int]
    gives: set[int] | None = None
    """None if it also changes something else, such as an argument or a random generator."""


class Tape(Generic[Result]):
    """Calls `function` the first time, and repeats its operations after that.

    The function must compute in torch alone, take the same path each time, and read only tensors that are changed in
    place. Each call returns the same tensors, with new values. Other tensors that the function made may be stale.
    """

    def __init__(self, function: Callable[[], Result]) -> None:
        self._function = function
        self._recorded: tuple[list[list[Call]], Result] | None = None
        self._calls: list[Call] = []

    def __call__(self) -> Result:
        if not self._recorded:
            operations: list[_Operation] = []
            with recording(partial(_record, operations)):
                result = self._function()
            self._recorded = _needed(operations, result), result
            return result
        with torch.inference_mode():
            if self._calls:
                for call in self._calls:
                    call()
            else:
                self._calls = [_run_first_that_fits(forms) for forms in self._recorded[0]]
        return self._recorded[1]


class Taped(Generic[Result]):
    """`function(tensors, *constants)`, with a tape for each set of shapes and constants that it has lately had."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self.tapes: dict[Hashable, tuple[list[Tensor], Tape[Result]]] = {}

    def __call__(self, tensors: Sequence[Tensor], *constants: Hashable) -> Result:
        key = (*(x.shape for x in tensors), *constants)
        if key in self.tapes:
            for own, given in zip(self.tapes[key][0], tensors, strict=True):
                own.copy_(given)
        else:
            if len(self.tapes) == _MOST_TAPES:
                del self.tapes[next(iter(self.tapes))]
            inputs = [x.clone() for x in tensors]
            self.tapes[key] = inputs, Tape(partial(self._function, inputs, *constants))
        return self.tapes[key][1]()


def _record(operations: list[_Operation], op: Any, args: Any, kwargs: Any) -> Any:
    """Run an operation, and add it to the record."""
    if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.inplace_view} & set(op.tags):
        raise NotImplementedError(f"{op} cannot be repeated from a tape")
    call = partial(kernel(op), *args, **kwargs)
    result, name, reads = call(), op.overloadpacket.__name__, set(_memory((args, kwargs)))
    if schema(op).is_mutable:
        operations.append(_Operation([*_by_name(name, args, kwargs), call], reads))
    elif name in _CONSTANTS:
        operations.append(_Operation([partial(result.copy_, result.clone())], set(), set(_memory(result))))
    elif not is_view(op):
        results, forms = result if isinstance(result, tuple) else (result,), []
        if not name.endswith("_loss"):  # A loss uses its `out` as scratch space, and warns that it has to resize it.
            forms = _by_name(name, args, kwargs | {"out": result})
            if form := _writing_form(op):
                forms.append(partial(kernel(form[0]), *args, **kwargs, **dict(zip(form[1], results, strict=True))))
        gives = None if torch.Tag.nondeterministic_seeded in op.tags else set(_memory(results))
        operations.append(_Operation([*forms, partial(_copy, results, call)], reads, gives))
    return result


def _memory(value: Any) -> Iterator[int]:
    """The address of each tensor's storage, in a tensor or in nested containers."""
    if isinstance(value, Tensor):
        yield value.untyped_storage().data_ptr()
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _memory(each)


def _needed(operations: Sequence[_Operation], result: Any) -> list[list[Call]]:
    """The forms of the operations that change something, or that lead to such an operation or to the result."""
    wanted, kept = set(_memory(result)), []
    for operation in reversed(operations):
        if operation.gives is None or operation.gives & wanted:
            wanted |= operation.reads
            kept.append(operation.forms)
    return kept[::-1]


def _by_name(name: str, args: Any, kwargs: Any) -> list[Call]:
    """The call of torch's function with an operation's name, if there is one. It parses its arguments faster."""
    function = getattr(torch, name, None) or getattr(Tensor, name, None)
    if not (isbuiltin(function) or ismethoddescriptor(function)):
        return []
    with_number = name.rstrip("_") in _ARITHMETIC and [isinstance(x, Tensor) for x in args] == [True, False]
    if with_number and args[0].is_floating_point():  # Torch would turn the number into a tensor in every call.
        args = args[0], torch.tensor(args[1], dtype=args[0].dtype)
    return [partial(function, *args, **kwargs)]


def _run_first_that_fits(forms: Sequence[Call]) -> Call:
    """Run an operation, and return the form that did so. One whose arguments are refused has changed nothing."""
    for form in forms[:-1]:
        with suppress(TypeError):
            form()
            return form
    forms[-1]()
    return forms[-1]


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


def _copy(results: tuple[Tensor, ...], call: Call) -> None:
    new = call()
    for result, value in zip(results, new if isinstance(new, tuple) else (new,), strict=True):
        result.copy_(value)
