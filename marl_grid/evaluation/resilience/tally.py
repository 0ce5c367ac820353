"""Means, tails and their bootstrap intervals, from sums that do not grow with the number of episodes."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from marl_grid._base import Array, unknown

TAIL, TAIL_PREFIX = 0.05, "worst5_"
TAIL_METRICS = ("objective", "cost", "unserved_kwh", "balance_mae_kw", "dip_area_kwh")
MAX_GROUPS = 1000
FEWEST_FOR_A_VERDICT = 6
"""Of five fair coins, all fall the same way more often than one time in twenty."""
_RESAMPLES = 2000
_THRESHOLDS = 128
_UNDEFINED_IF_ANY_IS = ("inverse_resilience",)


class Estimate(NamedTuple):
    """A figure with its 95% interval, which is NaN where none exists."""

    value: float
    low: float
    high: float
    groups: int
    """The number of groups that were resampled."""
    ties: int = 0
    """Of a difference: the groups in which it is zero."""

    @property
    def differs(self) -> bool | None:
        """Whether a difference is beyond chance, or None if the episodes are too few to tell."""
        if self.groups < FEWEST_FOR_A_VERDICT or math.isnan(self.low):
            return None
        if self.low <= 1e-9 and self.high >= -1e-9:
            return False
        return True if self.groups - self.ties >= FEWEST_FOR_A_VERDICT else None


class Tally:
    """The metrics of a run's episodes. Episodes of one group, such as those on the same day, are resampled together.

    `keep` names the metrics to keep for each episode, in single precision, besides those with a tail. None keeps all.
    """

    def __init__(self, groups: Array, keep: Collection[str] | None = None) -> None:
        labels, group = np.unique(groups, return_inverse=True)
        self.groups, self.episodes = min(len(labels), MAX_GROUPS), 0
        self._group = (group * self.groups // len(labels)).astype(np.int16)
        self._keep = keep
        self._sums: dict[str, Array] = {}
        self.kept: dict[str, Array] = {}

    def add(self, metrics: Mapping[str, Array]) -> Tally:
        """Enter the next episodes."""
        place = slice(self.episodes, self.episodes + len(metrics["cost"]))
        self.episodes, group = place.stop, self._group[place]
        for name, values in metrics.items():
            if self._keep is None or name in self._keep or name in TAIL_METRICS:
                if name not in self.kept:
                    self.kept[name] = np.full(len(self._group), np.nan, float if self._keep is None else np.float32)
                self.kept[name][place] = values
            if name[0] != "_":
                defined = np.isfinite(values)
                sums = [np.bincount(group, part, self.groups) for part in (np.where(defined, values, 0.0), defined)]
                self._sums[name] = self._sums.get(name, 0.0) + np.array(sums)
        return self

    @functools.cached_property
    def means(self) -> dict[str, float]:
        """Each metric's mean over the episodes in which it is defined, and the means of the worst 5%."""
        found = {}
        for name, sums in self._sums.items():
            total, count = sums.sum(axis=1)
            defined = count == self.episodes if name in _UNDEFINED_IF_ANY_IS else count > 0
            found[name] = float(total / count) if defined else math.nan
        return found | {TAIL_PREFIX + name: tail_mean(self.kept[name]) for name in TAIL_METRICS if name in found}

    def estimate(self, metric: str, minus: Tally | None = None) -> Estimate:
        """A metric, or its difference from another run's on the same episodes."""
        for tally in filter(None, (self, minus)):
            if metric not in tally.means:
                raise unknown("metric", metric, tally.means)
        value = self.means[metric] - (minus.means[metric] if minus else 0.0)
        if self.groups < 2 or math.isnan(value):
            return Estimate(value, math.nan, math.nan, self.groups)
        resampled = self._resampled(metric) - (minus._resampled(metric) if minus else 0.0)
        low, high = np.nanquantile(resampled, _levels(self.groups))
        base = metric.removeprefix(TAIL_PREFIX)
        ties = int(np.isclose(self._sums[base][0], minus._sums[base][0], 1e-7, 1e-9).sum()) if minus else 0
        return Estimate(value, float(min(low, value)), float(max(high, value)), self.groups, ties)

    def _resampled(self, metric: str) -> Array:
        weights = _weights(self.groups)
        if metric in self._sums:
            total, count = self._sums[metric] @ weights.T
            return total / np.where(count > 0, count, np.nan)
        # The mean of the worst share a is the least of t + mean((x - t)+) / a over t, which needs only sums by group.
        values = self.kept[metric.removeprefix(TAIL_PREFIX)].astype(float)
        ranks = np.unique(np.geomspace(1, len(values), _THRESHOLDS).round().astype(int))
        thresholds = np.unique(np.sort(values)[-ranks])
        above = np.array([np.bincount(self._group, np.maximum(values - t, 0.0), self.groups) for t in thresholds])
        count = weights @ np.bincount(self._group, minlength=self.groups)
        return (thresholds[:, None] + above @ weights.T / (TAIL * count)).min(axis=0)


def tail_mean(values: Array) -> float:
    """The mean of the highest 5%. A value on the edge counts in part, so of 20 or fewer it is the highest."""
    share = TAIL * len(values)
    highest = np.sort(values)[::-1][: math.ceil(share)].astype(float)
    return float(highest[-1] + (highest - highest[-1]).sum() / share)


@functools.lru_cache(maxsize=4)
def _weights(groups: int) -> Array:
    """How often each resample holds each group. All runs share them, which pairs their differences."""
    return np.random.default_rng(groups).multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES).astype(float)


@functools.cache
def _levels(groups: int) -> tuple[float, float]:
    """Hesterberg's expanded percentiles: the plain 2.5 and 97.5% give too narrow an interval for a small sample."""
    from scipy.special import ndtr, stdtrit

    level = float(ndtr(math.sqrt(groups / (groups - 1)) * stdtrit(groups - 1, 0.025)))
    return level, 1 - level
