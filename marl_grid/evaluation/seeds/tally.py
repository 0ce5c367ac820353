"""The tallies of several seeds as one, with intervals over seeds and days."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from marl_grid.core.base import Array
from marl_grid.evaluation.resilience.intervals import FEWEST_FOR_A_VERDICT
from marl_grid.evaluation.resilience.tally import TAILS, Estimate, Tally, combined
from marl_grid.evaluation.seeds import statistics
from marl_grid.evaluation.seeds.statistics import Figure, Margin

UNDEFINED = Figure(math.nan, math.nan, math.nan)


class SeedTally(Tally):
    """The mean of some seeds' tallies on the same episodes. `episodes` and `kept` hold all seeds', one after another.

    A seed for which a metric is undefined does not count in that metric.
    """

    def __init__(self, each: Sequence[Tally]) -> None:
        self.each, first = each, each[0]
        self.groups, self.episodes = first.groups, sum(tally.episodes for tally in each)
        self._grain, self._shares, self._inflation = first._grain, first._shares, first._inflation

    @functools.cached_property
    def kept(self) -> dict[str, Array]:  # type: ignore[override]
        return {name: np.concatenate([tally.kept[name] for tally in self.each]) for name in self.each[0].kept}

    @functools.cached_property
    def elements(self) -> dict[str, Array]:  # type: ignore[override]
        return {name: combined([tally.elements[name] for tally in self.each]) for name in self.each[0].elements}

    @functools.cached_property
    def extremes(self) -> dict[str, tuple[float, float]]:
        each = [tally.extremes for tally in self.each]
        ends = {name: np.ravel([own[name] for own in each]) for name in each[0]}
        return {name: (float(np.fmin.reduce(seen)), float(np.fmax.reduce(seen))) for name, seen in ends.items()}

    @functools.cached_property
    def _sums(self) -> dict[str, Array]:  # type: ignore[override]
        with np.errstate(invalid="ignore"):
            return {name: np.mean([tally._sums[name] for tally in self.each], axis=0) for name in self.each[0]._sums}

    @functools.cached_property
    def means(self) -> dict[str, float]:
        return {name: self.mean(name) for name in self.each[0].means}

    def mean(self, metric: str) -> float:
        found = scores(self, metric).tolist()
        return sum(found) / len(found) if found else math.nan

    def estimate(self, metric: str, minus: Tally | None = None) -> Estimate:
        return estimate(self, metric, minus)

    def interquartile_mean(self, metric: str) -> Figure:
        """That of the seeds' scores. The days' part of its interval is that of the mean of the middle seeds."""
        if not len(found := scores(self, metric)):
            return UNDEFINED
        over_seeds = statistics.interquartile_mean([found])
        if not math.isfinite(over_seeds.value):
            return UNDEFINED._replace(value=over_seeds.value)
        inner = self.of(statistics.middle(found), metric)
        return self._bounded(metric, _figure(over_seeds.value, over_seeds.margin, day_margin(inner, metric)))

    def of(self, places: Array, metric: str) -> SeedTally:
        """The tally of some of the seeds, by their places in `scores`."""
        defined = self._defining(metric)
        return SeedTally([defined[at] for at in places])

    def _defining(self, metric: str) -> list[Tally]:
        return [tally for tally in self.each if not math.isnan(tally.mean(metric))]

    def _influence(self, metric: str) -> tuple[Array, Array]:
        pull, weights = np.mean([tally._influence(metric) for tally in self._defining(metric)], axis=0)
        return pull, weights

    def _is_share(self, metric: str) -> bool:
        return all(tally._is_share(metric) for tally in self._defining(metric))

    def _bounded(self, metric: str, figure: Figure) -> Figure:
        """The interval, cut to the values that the metric can take."""
        least = 0.0 if self.extremes[TAILS.get(metric, metric)][0] >= 0 else -math.inf
        low, high = np.clip(figure[1:], least, 1.0 if self._is_share(metric) else math.inf).tolist()
        return Figure(figure.value, low, high)


def scores(tally: Tally, metric: str) -> Array:
    """Each seed's mean, where it is defined. A controller without seeds has one."""
    found = np.array([each.mean(metric) for each in (tally.each if isinstance(tally, SeedTally) else [tally])])
    return found[~np.isnan(found)]


def estimate(own: Tally, metric: str, minus: Tally | None = None) -> Estimate:
    """`Tally.estimate`, with the error from the seeds of either side too.

    Each side's seeds add their own margin, as in Banerjee's interval, which holds for unequal spreads and numbers.
    """
    days = Tally.estimate(own, metric, minus)
    sides = [side for side in (own, minus) if isinstance(side, SeedTally)]
    if not sides or minus is own or not math.isfinite(days.value):
        return days
    seeds = Figure.around(days.value, [statistics.mean_margin(scores(side, metric)) for side in sides])
    found = _figure(days.value, seeds.margin, day_margin(own, metric, minus))
    if minus is None:
        found = sides[0]._bounded(metric, found)
    return days._replace(low=found.low, high=found.high, unanimous=days.unanimous and seeds.low * seeds.high > 0)


def probability_of_improvement(own: Tally, other: Tally, metric: str) -> Figure:
    """The chance that a new seed of one has a lower mean than a new seed of the other, or than the other itself."""
    ours, theirs = scores(own, metric), scores(other, metric)
    if not (len(ours) and len(theirs) and np.isfinite([*ours, *theirs]).all()):
        return UNDEFINED
    return statistics.probability_of_improvement(ours, theirs, day_margin(own, metric, other))


def day_margin(own: Tally, metric: str, minus: Tally | None = None) -> Margin:
    """The margin that the choice of days gives a mean or a difference, with the seeds held fixed.

    It is zero where the days are all alike, or too few for an interval: the interval is then over the seeds alone.
    """
    days = Tally.estimate(own, metric, minus)
    if math.isnan(days.low) and math.isfinite(days.value):
        if days.groups < FEWEST_FOR_A_VERDICT:
            return Margin()
        if np.allclose(own._influence(metric)[0], minus._influence(metric)[0] if minus else 0.0, atol=1e-9):
            return Margin()
    return Figure(*days[:3]).margin


def _figure(value: float, seeds: Margin, days: Margin) -> Figure:
    """Where nothing varies, nothing shows how far a rare day or seed may differ. So there is no interval."""
    figure = Figure.around(value, [seeds, days])
    return figure if figure.high - figure.low > 1e-9 else UNDEFINED._replace(value=value)
