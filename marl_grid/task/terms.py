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
    """An expression of signals, or a function of your own. A plain string is short for `signal`."""

    signal: Formula | None = None
    """An expression such as `abs(bus.imbalance_kw)`."""
    function: str | None = None
    """The import path of `function(signals)`, which returns an array (worlds, units)."""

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
    """`window` values of a signal's past, oldest first, or of a series' future, seen as `(value - offset) / scale`."""

    forecast: str | None = None
    """The series to forecast, from the step to be decided on."""
    method: Literal["persistence", "noisy", "perfect"] = "persistence"
    """`persistence` repeats the day before. The other two are foresight, unless the series is `known_ahead`."""
    noise: float = Field(0.1, ge=0)
    """The standard deviation of a noisy forecast, as a share of the true value."""
    window: int = Field(1, ge=1, le=1000)
    """The number of values."""
    block: int = Field(1, ge=1)
    """Each value is the mean of this many steps."""
    lag: int = Field(0, ge=0)
    """Steps to skip: back from the latest value, or ahead in a forecast."""
    offset: float | None = None
    """Is subtracted. The default is 0 with a `scale`, and otherwise the signal's mean on training days."""
    scale: float | None = Field(None, gt=0)
    """Divides. The default is the signal's standard deviation on training days, under random actions."""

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
    """The gap between two observations, which networks get as well. It adds nothing new, but speeds up learning."""

    of: str
    """An observation."""
    minus: str
    """Another with the same window, or the same one."""
    lag: int = Field(0, ge=0)
    """Takes `minus` this many values earlier."""
    last: int | None = Field(None, ge=1)
    """Keeps only this many of the newest differences."""
    scale: float = Field(gt=0)
    """The typical size of the gap."""


class Reward(Term):
    """One part of an agent's reward, taken after the step."""

    weight: float = 1
    """Multiplies the term. Make it negative for a penalty."""


class Metric(Spec):
    """One number for each episode, computed from its trace. It sees a component's units added up, or averaged."""

    signal: Formula | None = None
    """An expression of signals."""
    reduce: Literal["sum", "energy", "mean", "rms", "max", "min", "last", "variation", "peakiness"] = "sum"
    """How the steps are combined. `energy` is the sum times the hours of a step. `variation` is the sum of the
    changes between steps, either way. `peakiness` is 1 - mean / max, which is one minus the load factor."""
    block: Hours | None = None
    """Reduces each block of this length by itself, and takes the mean over the blocks."""
    by_unit: bool = False
    """Evaluates the expression for each unit, and adds up the units after that."""
    baseline: Formula | None = None
    """Another expression, reduced in the same way. The metric is then the ratio of the first to this one."""
    of: Formula | None = None
    """In place of all the above: an expression of other metrics of the episode."""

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
