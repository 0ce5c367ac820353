"""Designs of one site side by side: their figures, the front of cost against resilience, and the cheapest."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from marl_grid.control.base import Controller
from marl_grid.core.base import Array
from marl_grid.evaluation import money
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.survival import Survival
from marl_grid.evaluation.yearly import Coverage, Year
from marl_grid.scenario.schema import Scenario

SAVINGS = ("investment", "yearly_saving", "npv", "payback_years")
"""The figures that compare a design with the baseline, which is the site as it is today."""
MONEY = ("yearly_bill", "yearly_running_cost", "yearly_upkeep", "yearly_total_cost", *SAVINGS)
SURVIVAL = ("survival_probability", "survival_probability_low", "survival_probability_high", "survival_hours")
FIGURES = (*MONEY, "yearly_unserved_kwh", *SURVIVAL)
"""What a design has besides the metrics of its episodes."""


@dataclass(frozen=True)
class Outcome:
    """What was measured of one design."""

    controller: str
    foresight: str
    year: Year
    tally: Tally
    bills: pd.DataFrame
    """The bill of each episode and month."""
    survival: Survival | None
    gifted_kwh: Array
    """The stored energy that the episodes used up, and their demand. See `yearly.gifted_kwh`."""
    learned: Mapping[str, Controller] = field(default_factory=dict)
    """The controllers that were fitted or trained for the design."""


@dataclass(frozen=True)
class Design:
    """A version of the site."""

    number: int
    """Designs are numbered from 1. The site as it is today has the number 0."""
    changes: Mapping[str, Any]
    scenario: Scenario
    outcome: Outcome
    fitted: Literal["own", "refined", "shared"] | None
    """How its controller was fitted or trained, if it was."""


@dataclass(frozen=True)
class Comparison:
    """Every design on the same days and the same draws."""

    scenario: Scenario
    split: str
    controller: str
    fields: Mapping[str, Sequence[Any]]
    designs: Sequence[Design]
    baseline: Design | None
    requirements: Sequence[Requirement]
    coverage: Coverage
    optimum: Mapping[int, Year] = field(default_factory=dict)
    """The year under `optimum`, by the numbers of the designs that it ran on."""
    no_optimum: str = ""
    """The reason why `optimum` could not run on a design, if there is one."""

    def figures(self, design: Design) -> dict[str, float]:
        """A design's `FIGURES`. NaN means undefined."""
        return self._figures[design.number]

    def foreseen(self, design: Design) -> dict[str, float]:
        """A design's `MONEY` under `optimum`."""
        return self._money(design, self.optimum[design.number])

    def figure(self, design: Design, need: Requirement) -> float:
        """The figure that a requirement limits."""
        return self.figures(design)[need.metric] if need.metric in FIGURES else need.figure(design.outcome.tally)

    def unmet(self, design: Design) -> list[Requirement]:
        """The requirements that a design fails. An undefined figure fails."""
        return [need for need in self.requirements if math.isnan(it := self.figure(design, need)) or need.fails(it)]

    @functools.cached_property
    def acceptable(self) -> list[Design]:
        """The designs that meet every requirement."""
        return [design for design in self.designs if not self.unmet(design)]

    @functools.cached_property
    def cheapest(self) -> Design | None:
        """The acceptable design with the lowest yearly total cost. Of equals it is the most resilient."""
        return min(self.acceptable, key=self._rank, default=None)

    @functools.cached_property
    def featured(self) -> Design:
        """The cheapest, or else the design that misses the requirements by least."""

        def miss(design: Design) -> float:
            excess = (need.excess(self.figure(design, need)) for need in self.unmet(design))
            return round(sum(math.inf if math.isnan(each) else each for each in excess), 9)

        return self.cheapest or min(self.designs, key=lambda design: (miss(design), self._rank(design)))

    @property
    def worth_buying(self) -> bool | None:
        """Whether the cheapest design pays for itself, or meets a requirement that today's site fails."""
        if self.cheapest is None or self.baseline is None:
            return None
        return bool(self.unmet(self.baseline)) or self.figures(self.cheapest)["npv"] > 1e-6

    @property
    def advised(self) -> Design:
        """The featured design, or today's site if that design is not worth buying."""
        return self.baseline if self.baseline and self.worth_buying is False else self.featured

    @property
    def optimum_choice(self) -> Design | None:
        """The acceptable design that is cheapest under `optimum`, of those that it ran on."""
        tried = [design for design in self.acceptable if design.number in self.optimum]
        return min(
            tried,
            key=lambda design: (round(self.foreseen(design)["yearly_total_cost"], 6), self._rank(design)),
            default=None,
        )

    @property
    def regret(self) -> float | None:
        """How much higher the real yearly total cost of `optimum_choice` is than that of the cheapest design."""
        if (choice := self.optimum_choice) is None:
            return None
        return self.figures(choice)["yearly_total_cost"] - self.figures(self.featured)["yearly_total_cost"]

    def saving_margin(self, design: Design) -> float:
        """The share of a design's saving on running costs that it can lose before its net present value is zero."""
        assert self.baseline is not None
        terms, saving = design.scenario.economics, self.baseline.outcome.year.cost - design.outcome.year.cost
        worth = saving * money.present_factor(terms.discount_rate, terms.years, terms.price_growth)
        return self.figures(design)["npv"] / worth if worth > 0 else math.inf

    @functools.cached_property
    def resilience(self) -> str:
        """The figure that measures resilience: the first of these that tells some designs apart."""
        if self.designs[0].outcome.survival is None:
            return "yearly_unserved_kwh"
        names = ("survival_probability", "survival_hours")
        return next((name for name in names if _differ(self.figures(d)[name] for d in self.designs)), names[0])

    @functools.cached_property
    def front(self) -> list[Design]:
        """From cheap to dear, the designs that are more resilient than every cheaper one."""
        found: list[Design] = []
        for design in sorted(self.designs, key=self._rank):
            if not found or self._rank(design)[1] < self._rank(found[-1])[1]:
                found.append(design)
        return found

    def _rank(self, design: Design) -> tuple[float, float]:
        figures, sign = self.figures(design), -1 if self.resilience in SURVIVAL else 1
        return round(figures["yearly_total_cost"], 6), sign * round(figures[self.resilience], 9)

    @functools.cached_property
    def _figures(self) -> dict[int, dict[str, float]]:
        found = {}
        for design in filter(None, (self.baseline, *self.designs)):
            year, survival = design.outcome.year, design.outcome.survival
            found[design.number] = self._money(design, year) | {"yearly_unserved_kwh": year.unserved_kwh}
            found[design.number] |= {key: float(survival.summary[key][0]) if survival else math.nan for key in SURVIVAL}
        return found

    def _money(self, design: Design, year: Year) -> dict[str, float]:
        terms = design.scenario.economics
        own = money.costs(design.scenario, year.cost, terms)
        found = dict.fromkeys(MONEY, math.nan) | {
            "yearly_bill": year.bill,
            "yearly_running_cost": year.cost,
            "yearly_upkeep": own.yearly_upkeep,
            "yearly_total_cost": own.present_cost / money.present_factor(terms.discount_rate, terms.years),
        }
        if self.baseline is None:
            return found
        today = money.costs(self.baseline.scenario, self.baseline.outcome.year.cost, terms)
        investment = own.price - today.price
        saving = self.baseline.outcome.year.cost + today.yearly_upkeep - year.cost - own.yearly_upkeep
        payback = max(investment, 0) / saving if saving > 1e-6 else 0.0 if investment <= 0 <= saving else math.inf
        found |= {"investment": investment, "yearly_saving": saving, "payback_years": payback}
        return found | {"npv": today.present_cost - own.present_cost}


def _differ(values: Iterable[float]) -> bool:
    return len({round(value, 9) for value in values}) > 1
