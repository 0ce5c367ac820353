"""Named functions of signals: observations, reward parts and metrics."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from marl_grid.components.base import Signals
from marl_grid.core.base import InputError, Spec
from marl_grid.core.expression import Expression, Formula, parse
from marl_grid.core.plugins import resolve
from marl_grid.core.times import Hours

MAX_HISTORY = 10_000


class Term(Spec):
    """A value computed in each step, by an expression or by your own function. A plain string is short for `signal`."""

    signal: Formula | None = None
    """An expression of signals, such as `abs(bus.imbalance_kw)`."""
    function: str | None = None
    """Your own function in place of `signal`, as `module:function`. It takes the signals, and returns an array of shape
    (worlds, units)."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, data: Any) -> Any:
        return {"signal": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        sources = [key for key in ("signal", "function", "forecast") if key in type(self).model_fields]
        if sum(getattr(self, key) is not None for key in sources) != 1:
            raise InputError(f"give exactly one of {', '.join(sources)}")
        return self

    @property
    def source(self) -> str:
        """The expression or the import path."""
        return self.function or self.signal or ""

    def compile(self) -> Callable[[Mapping[str, Signals]], Any]:
        """The term as a function of the signals."""
        return resolve(self.function) if self.function else parse(self.source).evaluate

    def names(self) -> frozenset[str]:
        """The signals that it is known to read."""
        return frozenset() if self.function else parse(self.source).names


class Observation(Term):
    """One observation: the latest values of a signal, oldest first, or a forecast of a series.

    Give one of `signal`, `function` and `forecast`. The agent sees each value as `(value - offset) / scale`.
    """

    forecast: str | None = None
    """The name of the series to forecast. The forecast begins with the step that is about to be decided."""
    method: Literal["persistence", "noisy", "perfect"] = "persistence"
    """How the forecast is made. `persistence` repeats the day before. `perfect` gives the true future, and `noisy` adds
    noise to that. Those two count as foresight, unless the series is `known_ahead`."""
    noise: float = Field(0.1, ge=0)
    """The standard deviation of a `noisy` forecast's error, as a share of the true value."""
    window: int = Field(1, ge=1, le=1000)
    """The number of past or forecast values that the agent sees."""
    block: int = Field(1, ge=1)
    """The number of steps that are averaged into each value of the window."""
    lag: int = Field(0, ge=0)
    """The number of steps to skip: back from a signal's latest value, or ahead in a forecast."""
    offset: float | None = None
    """The amount that is subtracted from each value. The default is 0 if `scale` is given, and otherwise the signal's
    mean on the training days."""
    scale: float | None = Field(None, gt=0)
    """The number by which each value is divided. The default is the signal's standard deviation on the training days,
    under random actions."""

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        if self.reach > MAX_HISTORY:
            raise InputError(f"lag + window * block is above the limit of {MAX_HISTORY:,} steps")
        return self

    @property
    def source(self) -> str:
        return f"series.{self.forecast}" if self.forecast else super().source

    @property
    def reach(self) -> int:
        """How many steps it spans."""
        return self.lag + self.window * self.block

    @property
    def looks_ahead(self) -> bool:
        """Whether it reads the true future."""
        return self.forecast is not None and self.method != "persistence"


class Difference(Spec):
    """The difference between two observations, as an extra input of the agent's neural networks.

    It holds no new information, but speeds up learning.
    """

    of: str
    """The name of the observation from which `minus` is subtracted."""
    minus: str
    """The name of the observation to subtract: another one with the same `window`, or the same one with a `lag`."""
    lag: int = Field(0, ge=0)
    """The number of places in the window by which `minus` is taken earlier than `of`."""
    last: int | None = Field(None, ge=1)
    """The number of newest differences to keep. By default, all are kept."""
    scale: float = Field(gt=0)
    """The typical size of the difference, by which it is divided."""


class Reward(Term):
    """One term of an agent's reward, which is computed after each step. Give either `signal` or `function`."""

    weight: float = 1
    """The factor by which the term is multiplied. Make it negative for a penalty."""


class Metric(Spec):
    """A metric of your own: one number for each episode, computed from the signals of all its steps.

    The signals of a component with a `count` are first added up or averaged over its units, unless `by_unit` is true.
    """

    signal: Formula | None = None
    """The expression of signals that is evaluated in each step. Give either this or `of`."""
    reduce: Literal["sum", "energy", "mean", "rms", "max", "min", "last", "variation", "peakiness"] = "sum"
    """How the steps' values are combined into one number. `energy` is their sum times the hours of a step. `variation`
    is the sum of the absolute changes between steps. `peakiness` is 1 - mean / max, which is one minus the load
    factor."""
    block: Hours | None = None
    """A duration, such as `1d`. `reduce` then applies to each block of this length, and the metric is the mean over the
    blocks."""
    by_unit: bool = False
    """If true, the expression is evaluated for each unit of a component, and the units are added up afterwards."""
    baseline: Formula | None = None
    """A second expression of signals, which is reduced in the same way. The metric is then `signal` divided by
    `baseline`."""
    of: Formula | None = None
    """An expression of the episode's other metrics. It takes the place of all the other fields."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.signal is None) == (self.of is None):
            raise InputError("give either signal or of")
        for key in ("reduce", "block", "by_unit", "baseline") if self.of else ():
            if getattr(self, key) != Metric.model_fields[key].default:
                raise InputError(f"{key} applies to a signal, and not to an expression of metrics")
        return self

    @property
    def is_plain(self) -> bool:
        """Whether it is one expression of the trace's signals, reduced over the whole episode."""
        return not (self.of or self.block or self.by_unit or self.baseline)

    def names(self) -> frozenset[str]:
        """The signals that it reads."""
        return frozenset(name for text in (self.signal, self.baseline) if text for name in parse(text).names)


def derived_metrics(metrics: Mapping[str, Metric]) -> dict[str, Expression]:
    """The metrics that are made `of` others, each after those that it needs."""
    derived = {name: parse(metric.of) for name, metric in metrics.items() if metric.of}
    try:
        order = list(TopologicalSorter({name: each.names for name, each in derived.items()}).static_order())
    except CycleError as error:
        raise InputError(f"metrics.{error.args[1][0]} is made of itself: {' of '.join(error.args[1][::-1])}") from None
    return {name: derived[name] for name in order if name in derived}
