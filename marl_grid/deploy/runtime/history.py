"""An agent's observation, from the manifest's formulas and the past values of each."""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from marl_grid.deploy.runtime.readings import single

_OPERATORS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mult": np.multiply, "div": np.divide, "pow": np.power},
    **{"lt": np.less, "lte": np.less_equal, "gt": np.greater, "gte": np.greater_equal, "eq": np.equal},
    **{"noteq": np.not_equal, "usub": np.negative, "uadd": np.positive, "not": np.logical_not},
    **{"min": np.minimum, "max": np.maximum, "total": np.sum, "pos": lambda x: np.maximum(x, 0.0)},
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "exp", "sin", "cos", "where", "mean")},
    "and": lambda *values: functools.reduce(np.logical_and, values),
    "or": lambda *values: functools.reduce(np.logical_or, values),
}


class History:
    """The past of each observation term, newest first. A term's first value stands for all earlier steps."""

    def __init__(self, terms: Sequence[Mapping[str, Any]]) -> None:
        self._terms = terms
        self.pasts: list[deque[float]] = [deque(maxlen=max(term["steps"]) + term["block"]) for term in terms]

    def observe(self, values: Mapping[str, Any], place: int | None = None) -> Any:
        """Add a step, and give the observation. A term that lacks an input is NaN, and its past repeats its last."""
        observation = []
        for term, past in zip(self._terms, self.pasts, strict=True):
            with np.errstate(all="ignore"):
                try:
                    series = _evaluate(term["formula"], values)
                except (KeyError, ValueError):
                    series = np.array([np.nan])
            depth = past.maxlen or 0
            if not term["ahead"]:
                newest = single(series, place)
                if math.isfinite(newest) or past:
                    past.extendleft([newest if math.isfinite(newest) else past[0]] * (1 if past else depth))
                series = np.array(past if math.isfinite(newest) else [])
            usable = len(series) >= depth
            observation += [
                series[first : first + term["block"]].mean() if usable else np.nan for first in term["steps"]
            ]
        return np.array(observation)

    def problems(self, observation: Any, values: Mapping[str, Any]) -> list[str]:
        """A phrase for each term that is not finite, although its inputs are usable."""
        found, ends = [], np.cumsum([len(term["steps"]) for term in self._terms])
        for term, past, own in zip(self._terms, self.pasts, np.split(observation, ends[:-1]), strict=True):
            if np.isfinite(own).all():
                continue
            if term["ahead"]:
                found.append(f"{term['formula']} is too short: {len(values[term['formula']])} of {past.maxlen} values")
            else:
                found.append(f"the measurements give no finite observation for {term.get('name')!r}")
        return found

    def skip(self, steps: int, day: int) -> None:
        """Pass over steps that nobody measured. Each repeats the value of a day before, or else the last value.

        `day` is the number of steps in a day. A past that is no longer than the gap is forgotten.
        """
        for past in self.pasts:
            if steps >= len(past):
                past.clear()
            for _ in range(steps if past else 0):
                past.appendleft(past[day - 1] if len(past) >= day else past[0])


def _evaluate(formula: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(formula, list):
        formula = _OPERATORS[formula[0]](*(_evaluate(operand, values) for operand in formula[1:]))
    return values[formula] if isinstance(formula, str) else np.atleast_1d(formula).astype(float)
