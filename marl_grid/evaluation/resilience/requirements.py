"""Limits on metrics, such as `unserved_kwh<=5` on a mean, or `worst:unserved_kwh<=5` on every episode."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from marl_grid.core.base import InputError, unknown
from marl_grid.evaluation.resilience.tally import TAILS, Tally

_TEXT = re.compile(
    r"(?P<every>worst\s*:\s*)?(?P<metric>[\w.]+)\s*(?P<relation><=|>=|==|<|>)\s*(?P<limit>[^\s%]+)\s*(?P<percent>%)?"
)


@dataclass(frozen=True)
class Requirement:
    """A limit on one metric."""

    metric: str
    relation: str
    limit: float
    every: bool = False
    """Whether it limits every episode, and not their mean."""

    @classmethod
    def parse(cls, text: str, known: Collection[str]) -> Requirement:
        """Read a requirement on one of the known metrics."""
        found = _TEXT.fullmatch(text.strip().replace("≤", "<=").replace("≥", ">="))
        try:
            limit = float(found["limit"]) / (100 if found["percent"] else 1) if found else math.nan
        except ValueError:
            limit = math.nan
        if not found or not math.isfinite(limit):
            raise InputError(
                f"cannot read the requirement {text!r}: write a metric, one of <= < >= > ==, and a number, "
                "in quotes in a shell, such as 'unserved_kwh<=5', or 'worst:unserved_kwh<=5' for every episode"
            )
        if (metric := found["metric"]) not in known:
            raise InputError(f"requirement {text!r}: {unknown('metric', metric, known)}")
        if found["every"] and metric in TAILS:
            raise InputError(f"requirement {text!r}: {metric} is no figure of one episode. Write worst:{TAILS[metric]}")
        if metric.startswith("survival_probability") and limit > 1:
            raise InputError(f"requirement {text!r}: a probability is at most 1. Write {limit / 100:g} or {limit:g}%")
        return cls(metric, found["relation"], limit, bool(found["every"]))

    def __str__(self) -> str:
        return f"{self.label}{self.relation}{self.limit:.10g}"

    @property
    def label(self) -> str:
        """The name of the figure that it limits."""
        return "worst:" * self.every + self.metric

    @property
    def episode_metric(self) -> str:
        """The metric that it limits in a single episode."""
        return TAILS.get(self.metric, self.metric)

    def worst(self, tally: Tally) -> float:
        """The metric in the episode that lies farthest on the wrong side, or NaN if no episode defines it."""
        return max(tally.extremes.get(self.episode_metric, [math.nan]), key=self.excess)

    def figure(self, tally: Tally) -> float:
        """The figure of some episodes that it limits. Infinities of both signs have no mean, so the worse counts."""
        mean, worst = tally.means.get(self.metric, math.nan), self.worst(tally)
        return worst if self.every or (math.isnan(mean) and math.isinf(worst)) else mean

    def excess(self, value: Any) -> Any:
        """How far values lie on the wrong side of the limit, as a share of it if it is above 1."""
        gap = (value - self.limit) / max(abs(self.limit), 1.0)
        return abs(gap) if self.relation == "==" else gap if self.relation[0] == "<" else -gap

    def fails(self, value: Any) -> Any:
        """Whether values break it by more than rounding noise. An undefined one does not."""
        return self.excess(value) > (1e-9 if self.relation.endswith("=") else -1e-9)
