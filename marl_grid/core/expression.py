"""Arithmetic over named arrays, such as `abs(bus.imbalance_kw) / 100`.

The syntax is a whitelist: numbers, names, operators, comparisons and the functions below. An expression cannot call
anything else or reach an attribute, so a scenario that holds one is still only data.
"""

from __future__ import annotations

import ast
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from marl_grid.core.base import InputError, unknown

MAX_LENGTH = 1000

FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "abs": (1, np.abs),
    "sign": (1, np.sign),
    "sqrt": (1, np.sqrt),
    "exp": (1, np.exp),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "pos": (1, lambda x: np.maximum(x, 0.0)),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
    "total": (1, lambda x: np.sum(x, axis=-1, keepdims=True)),
    "mean": (1, lambda x: np.mean(x, axis=-1, keepdims=True)),
}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.USub: "-", ast.UAdd: "+"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "&", ast.Or: "|"},
}


@dataclass(frozen=True)
class Expression:
    """A compiled expression. `evaluate` looks `a.b` up as `values["a"]["b"]`, and `a` as `values["a"]`."""

    evaluate: Callable[[Mapping[str, Any]], Any]
    names: frozenset[str]


def _rewrite(node: ast.expr, names: set[str]) -> str:
    """Python source for a node. A part that reads no name is computed now, and has to give a finite number."""
    own: set[str] = set()
    source = _translate(node, own)
    names |= own
    if own:
        return source
    try:
        with np.errstate(all="ignore"):
            value = float(_compile(source)({}))
    except (ArithmeticError, TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{ast.unparse(node)!r:.80} does not give a finite number")
    return f"({value!r})"


def _compile(source: str) -> Callable[[Mapping[str, Any]], Any]:
    return eval(f"lambda s: {source}", {"__builtins__": {}} | {name: each for name, (_, each) in FUNCTIONS.items()})


def _translate(node: ast.expr, names: set[str]) -> str:
    """Python source for a node, built from nothing but whitelisted parts. Truth values are 0.0 and 1.0."""
    match node:
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
            return repr(float(number))
        case ast.Name(id="pi"):
            return repr(math.pi)
        case ast.Name(id=name):
            names.add(name)
            return f"s[{name!r}]"
        case ast.Attribute(value=ast.Name(id=owner), attr=name):
            names.add(f"{owner}.{name}")
            return f"s[{owner!r}][{name!r}]"
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return f"({_rewrite(left, names)} {_OPERATORS[type(op)]} {_rewrite(right, names)})"
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return f"(({_rewrite(operand, names)} == 0) * 1.0)"
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return f"({_OPERATORS[type(op)]}{_rewrite(operand, names)})"
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
            return f"(({_rewrite(left, names)} {_OPERATORS[type(op)]} {_rewrite(right, names)}) * 1.0)"
        case ast.BoolOp(op=op, values=values):
            return "((" + _OPERATORS[type(op)].join(f"({_rewrite(value, names)} != 0)" for value in values) + ") * 1.0)"
        case ast.Call(func=ast.Name(id=function), args=arguments, keywords=[]):
            if function not in FUNCTIONS:
                raise unknown("function", function, FUNCTIONS)
            if len(arguments) != FUNCTIONS[function][0]:
                raise InputError(f"{function}() takes {FUNCTIONS[function][0]} arguments, not {len(arguments)}")
            return f"{function}({', '.join(_rewrite(argument, names) for argument in arguments)})"
    raise InputError(f"{ast.unparse(node)!r} is not allowed in an expression")


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    """Check and compile an expression."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may hold at most {MAX_LENGTH} characters")
    names: set[str] = set()
    try:
        source = _rewrite(ast.parse(" ".join(text.split()), mode="eval").body, names)
        return Expression(_compile(source), frozenset(names))
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"cannot read the expression {text!r}") from None


def _checked(text: str) -> str:
    parse(text)
    return text


Formula = Annotated[
    str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value), AfterValidator(_checked)
]
"""The type of a settings field that holds an expression."""
