"""Traces array code in which every array holds one number, and generates equivalent scalar Python.

With one world, a step is a hundred NumPy calls on one number each, and nearly all of its time is their overhead. So the
step is run once on symbols, which record each operation as a line such as `v7 = v3 * v5`. Those lines are compiled into
a function on floats that gives the same results. No equation is written twice.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from marl_grid.core.base import Array

_ON_FLOATS: dict[Any, str] = {
    **{np.add: "{} + {}", np.subtract: "{} - {}", np.multiply: "{} * {}", np.divide: "{} / {}"},
    **{np.less: "{} < {}", np.less_equal: "{} <= {}", np.greater: "{} > {}", np.greater_equal: "{} >= {}"},
    **{np.equal: "{} == {}", np.not_equal: "{} != {}", np.bitwise_and: "{} & {}", np.bitwise_or: "{} | {}"},
    **{np.negative: "-{}", np.absolute: "abs({})", np.isfinite: "isfinite({})", np.where: "{1} if {0} else {2}"},
    np.maximum: "{0} if {0} > {1} or {0} != {0} else {1}",  # NumPy's passes a NaN on
    np.minimum: "{0} if {0} < {1} or {0} != {0} else {1}",
}
"""Python's own form of an operation. The others stay calls of NumPy, on numbers."""


class _CannotUnroll(Exception):
    """The code does something to a symbol that cannot be traced."""


class _OtherBranch(Exception):
    """An `if` goes another way than it did when the code was traced."""


class _Tape:
    """The source of the generated function. It holds only generated names, and reads all other values from `scope`."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.scope: dict[str, Any] = {"array": np.array, "isfinite": math.isfinite, "OtherBranch": _OtherBranch}
        self.floats: list[str] = []
        """The results that are (1, 1) arrays of floats. They are made in one call."""
        self._names: dict[str, str] = {}
        """The name of each number, and of each piece of code, so that nothing is computed twice."""

    def constant(self, value: Any) -> str:
        self.scope[name := f"c{len(self.scope)}"] = value
        return name

    def assign(self, code: str) -> str:
        if code not in self._names:
            self._names[code] = f"v{len(self.lines)}"
            self.lines.append(f"{self._names[code]} = {code}")
        return self._names[code]

    def number(self, value: Any) -> str:
        if isinstance(value, _Symbol):
            return value.name
        if (text := repr(number := np.asarray(value).item())) not in self._names:
            self._names[text] = self.constant(number)
        return self._names[text]

    def operation(self, function: Any, inputs: tuple[Any, ...]) -> _Symbol:
        result = np.asarray(function(*(x.value if isinstance(x, _Symbol) else x for x in inputs)))
        if result.size != 1:
            raise _CannotUnroll
        names, form = [self.number(x) for x in inputs], _ON_FLOATS.get(function)
        if form is None or (result.dtype == bool and function in (np.add, np.multiply)):  # True + True is True in NumPy
            return _Symbol(self, result, self.assign(f"{self.constant(function)}({', '.join(names)}).item()"))
        return _Symbol(self, result, self.assign(form.format(*names)))

    def symbols(self, given: Any, path: str) -> Any:
        """Arrays, or dictionaries of them, as symbols."""
        if isinstance(given, dict):
            return {key: self.symbols(value, f"{path}[{self.constant(key)}]") for key, value in given.items()}
        if given.size != 1:
            raise _CannotUnroll
        return _Symbol(self, given, path=path)

    def result(self, found: Any) -> str:
        """The code that builds symbols, in tuples and dictionaries, as arrays."""
        if isinstance(found, dict):
            return "{" + ", ".join(f"{self.constant(key)}: {self.result(x)}" for key, x in found.items()) + "}"
        if isinstance(found, tuple):
            return "(" + "".join(f"{self.result(x)}, " for x in found) + ")"
        if isinstance(found, _Symbol) and found.path:
            return found.path
        value = found.value if isinstance(found, _Symbol) else np.asarray(found)
        if value.dtype == float and value.shape == (1, 1):
            self.floats.append(self.number(found))
            return f"r{len(self.floats) - 1}"
        return f"array({self.number(found)}, {self.constant(value.dtype)}, ndmin={value.ndim})"


class _Symbol(NDArrayOperatorsMixin):
    """Stands for an array of one number. `value` is that array in the call that is being traced."""

    def __init__(self, tape: _Tape, value: Array, name: str = "", path: str = "") -> None:
        self.tape, self.value, self.shape, self._name = tape, value, value.shape, name
        self.path = path
        """For an argument, the expression that finds it. The generated function reads it only if it is used."""

    @property
    def name(self) -> str:
        self._name = self._name or self.tape.assign(f"{self.path}.item()")
        return self._name

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> _Symbol:
        if method != "__call__" or options:
            raise _CannotUnroll
        return self.tape.operation(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.zeros_like:
            return np.zeros_like(self.value, **options)
        if function in (np.sum, np.mean):
            return self.sum(**options)
        if function is np.clip and not options:
            return np.minimum(np.maximum(inputs[0], inputs[1]), inputs[2])
        if function is np.where:
            return self.tape.operation(function, inputs)
        raise _CannotUnroll

    def __getitem__(self, index: Any) -> _Symbol:
        return _Symbol(self.tape, np.asarray(self.value[index]), self.name)

    def sum(self, axis: int, keepdims: bool = False) -> _Symbol:
        return _Symbol(self.tape, self.value.sum(axis=axis, keepdims=keepdims), self.name)

    def all(self) -> _Symbol:
        return self != 0

    def astype(self, kind: type[int | float]) -> _Symbol:
        name = self.tape.assign(f"{self.tape.constant(kind)}({self.name})")
        return _Symbol(self.tape, self.value.astype(kind), name)

    def look_up(self, table: Array) -> _Symbol:
        """The entry of a table at this index."""
        return self.tape.operation(table.take, (self,))

    def __bool__(self) -> bool:
        self.tape.lines.append(f"if {'not ' * bool(self.value)}{self.name}: raise OtherBranch")
        return bool(self.value)

    def __array__(self, *args: Any, **options: Any) -> Array:
        raise _CannotUnroll

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("__") else _CannotUnroll


def _unroll(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    tape = _Tape()
    result = tape.result(function(*(tape.symbols(given, f"a[{at}]") for at, given in enumerate(arguments))))
    if tape.floats:
        names = "".join(f"r{at}, " for at in range(len(tape.floats)))
        tape.lines.append(f"{names}= array([{', '.join(tape.floats)}], float).reshape(-1, 1, 1)")
    exec("\n    ".join(["def unrolled(*a):", *_needed([*tape.lines, f"return {result}"])]), tape.scope)
    return tape.scope["unrolled"]


def _needed(lines: list[str]) -> list[str]:
    """The lines of a function without the assignments that nothing reads."""
    kept, read = [], set()
    for line in reversed(lines):
        if not (assigned := re.match(r"(v\d+) = ", line)) or assigned[1] in read:
            kept.append(line)
            read.update(re.findall(r"v\d+", line))
    return kept[::-1]


class Unrolled:
    """Calls a pure function of arrays, or of dictionaries of them, on floats where it can and as it is otherwise.

    The function must read nothing that changes but its arguments, and those must keep their keys and shapes.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.on_floats: Callable[..., Any] | None = None
        self._tried = False

    def __call__(self, *arguments: Any) -> Any:
        if self.on_floats:
            try:
                return self.on_floats(*arguments)
            except (_OtherBranch, ZeroDivisionError):  # NumPy divides by zero
                pass
        result = self._function(*arguments)
        if not self._tried:
            self._tried = True
            with suppress(_CannotUnroll, TypeError):  # Python raises the second for what a symbol lacks.
                self.on_floats = _unroll(self._function, arguments)
        return result
