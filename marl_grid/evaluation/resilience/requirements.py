"""Limits on metrics, such as `unserved_kwh<=5`."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marl_grid._base import Array, InputError, unknown
from marl_grid.evaluation.resilience.scores import breaking_kwh, main_metric
from marl_grid.evaluation.resilience.tally import TAIL_PREFIX
from marl_grid.scenario.schema import Scenario

_TEXT = re.compile(r"\s*([\w.]+)\s*(<=|>=|==|<|>)\s*(\S+?)\s*(%?)\s*")


@dataclass(frozen=True)
class Requirement:
    """A limit on one metric."""

    metric: str
    relation: str
    limit: float

    @classmethod
    def parse(cls, text: str, known: Collection[str]) -> Requirement:
        """Read a requirement on one of the known metrics."""
        found = _TEXT.fullmatch(text.replace("≤", "<=").replace("≥", ">="))
        try:
            limit = float(found[3]) / (100 if found[4] else 1) if found else math.nan
        except ValueError:
            limit = math.nan
        if not found or not math.isfinite(limit):
            raise InputError(
                f"cannot read the requirement {text!r}: write a metric, one of <= < >= > ==, and a number, "
                "in quotes in a shell, such as 'unserved_kwh<=5'"
            )
        if found[1] not in known:
            raise InputError(f"requirement {text!r}: {unknown('metric', found[1], known)}")
        return cls(found[1], found[2], limit)

    def __str__(self) -> str:
        return f"{self.metric}{self.relation}{self.limit:.10g}"

    @property
    def episode_metric(self) -> str:
        """The metric that it limits in a single episode."""
        return self.metric.removeprefix(TAIL_PREFIX)

    def excess(self, value: Any) -> Any:
        """How far values lie on the wrong side of the limit, as a share of it if it is above 1."""
        gap = (value - self.limit) / max(abs(self.limit), 1.0)
        return abs(gap) if self.relation == "==" else gap if self.relation[0] == "<" else -gap

    def fails(self, value: Any) -> Any:
        """Whether values break it by more than rounding noise. An undefined one does not."""
        return self.excess(value) > (1e-9 if self.relation.endswith("=") else -1e-9)


class Criterion:
    """What counts as broken, and which of two episodes is worse: the requirements, or else the scenario's own limit."""

    def __init__(self, scenario: Scenario, requirements: Sequence[Requirement]) -> None:
        self.requirements = list(requirements) or [Requirement("dip_area_kwh", "<=", breaking_kwh(scenario))]
        self._ties = ["dip_area_kwh", f"{main_metric(scenario)}_rise"]
        self.metrics = list(dict.fromkeys([need.episode_metric for need in self.requirements] + self._ties))
        """What it reads, the weightiest first."""

    def __str__(self) -> str:
        return " and ".join(map(str, self.requirements))

    def fails(self, metrics: Mapping[str, Array]) -> Array:
        """Whether each episode fails any requirement."""
        return np.any([need.fails(metrics[need.episode_metric]) for need in self.requirements], axis=0)

    def ranking(self, metrics: Mapping[str, Array]) -> Array:
        """The episodes from worst to best: by the excess over a limit, then the dip's area, then the rise in cost."""
        excess = np.fmax.reduce([need.excess(metrics[need.episode_metric]) for need in self.requirements])
        keys = [np.nan_to_num(excess, nan=-np.inf), *(metrics[name] for name in self._ties)]
        return np.lexsort([-np.round(key, 9) for key in reversed(keys)])
