"""Means, tails and extremes with their intervals, from sums that do not grow with the number of episodes."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from marl_grid.core.base import Array, unknown
from marl_grid.evaluation.pieces import Data, filed, within
from marl_grid.evaluation.resilience.intervals import FEWEST_FOR_A_VERDICT, NO_INTERVAL, bounded_interval, mean_interval
from marl_grid.evaluation.resilience.scores import SHARES

TAIL, TAIL_PREFIX = 0.05, "worst5_"
TAIL_METRICS = ("objective", "cost", "unserved_kwh", "balance_mae_kw", "dip_area_kwh")
TAILS = {TAIL_PREFIX + name: name for name in TAIL_METRICS}
MAX_GROUPS = 1000
FEWEST_FOR_A_TAIL = 100
"""With fewer groups, the worst 5% may come from fewer than five of them."""
_OVERLAP = 1.5
"""Episodes that slide over the edges of their groups share days. That can raise a mean's variance by this factor."""
_UNDEFINED_IF_ANY_IS = ("inverse_resilience",)


class Estimate(NamedTuple):
    """A figure with its 95% interval, which is NaN where none exists."""

    value: float
    low: float
    high: float
    groups: int
    """The number of independent groups of episodes."""
    ties: int = 0
    """Of a difference: the groups in which it is zero."""
    unanimous: bool = False
    """Of a difference: whether it has the same sign in all other groups."""

    @property
    def differs(self) -> bool | None:
        """Whether a difference is beyond chance, or None if the episodes are too few to tell.

        One that varies too little to have an interval is judged by the sign test.
        """
        if self.groups < FEWEST_FOR_A_VERDICT or math.isnan(self.value):
            return None
        if self.ties == self.groups or (self.low <= 1e-9 and self.high >= -1e-9):
            return False
        one_sided = self.unanimous or not math.isnan(self.low)
        return True if one_sided and self.groups - self.ties >= FEWEST_FOR_A_VERDICT else None


class Sheet(NamedTuple):
    """The groups of some of a tally's episodes, and the metrics to keep. With it, any process can add those up."""

    group: Array
    keep: Collection[str] | None
    exact: Collection[str]

    def subtotal(self, metrics: Mapping[str, Array], which: Array | slice = np.s_[:]) -> Data:
        """What `Tally.merge` takes: each metric's sum and count by group, its extremes, and the values to keep.

        If episodes repeat each other, `which` gives the row of the metrics for each of the sheet's episodes.
        """
        elements = {name: _summed(values[which]) for name, values in metrics.items() if values.ndim > 1}
        metrics = {name: values for name, values in metrics.items() if name not in elements}
        first, kept = int(self.group.min()), {}
        group, groups = (self.group - first).astype(np.intp), int(self.group.max()) + 1 - first
        sums, extremes = np.zeros((len(metrics), 2, groups)), np.zeros((len(metrics), 2))
        for row, name in enumerate(metrics):
            values, exact = metrics[name][which], self.keep is None or name in self.exact
            if exact or name in (self.keep or ()) or name in TAIL_METRICS:
                kept[name] = np.asarray(values, float if exact else np.float32)
            defined = ~np.isnan(values)
            sums[row] = [np.bincount(group, part) for part in (np.where(defined, values, 0.0), defined)]
            extremes[row] = np.fmin.reduce(values), np.fmax.reduce(values)
        place = np.array([first, len(group)])
        return {
            **filed("kept", kept),
            **filed("elements", elements),
            "names": np.array(list(metrics)),
            "sums": sums,
            "extremes": extremes,
            "place": place,
        }


class Tally:
    """The metrics of a run's episodes. Episodes of one group, such as those on the same day, are not independent.

    `keep` names the metrics to keep for each episode, besides those with a tail. None keeps all. Otherwise only those
    in `exact` are kept in double precision. `shares` lie between 0 and 1, and `overlap` says that neighbouring groups
    share days. A metric whose name starts with an underscore is not among the `means`.
    """

    def __init__(
        self,
        groups: Array,
        keep: Collection[str] | None = None,
        exact: Collection[str] = (),
        shares: Collection[str] = SHARES,
        overlap: bool = False,
    ) -> None:
        _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        if len(sizes) > MAX_GROUPS:  # small groups are merged, and large ones stay apart
            group = np.unique((sizes.cumsum() - sizes) * MAX_GROUPS // len(group), return_inverse=True)[1][group]
        self.groups, self._group = int(group.max()) + 1, group.astype(np.int16)
        self._grain = np.square(sizes).sum() / np.square(np.bincount(group)).sum()
        """The size of a group before any were merged, over its size now."""
        self._keep, self._exact, self._shares, self._inflation = keep, exact, shares, _OVERLAP if overlap else 1.0
        self._clear()

    def _clear(self) -> None:
        self.episodes = 0
        self.kept: dict[str, Array] = {}
        self.elements: dict[str, Array] = {}
        """Of each figure that a network has by bus or branch: its sum, lowest and highest value, (3, elements)."""
        self._rows: dict[str, int] = {}
        self._table, self._ends = np.zeros((0, 2, self.groups)), np.zeros((0, 2))
        self._sums: dict[str, Array] = {}
        """Each metric's row of the table: the sum and the count of its defined values in each group."""

    def blank(self) -> Tally:
        """An empty tally for the same episodes."""
        other = copy.copy(self)
        other._clear()
        return other

    def sheet(self, place: slice | Array) -> Sheet:
        """The sheet for the episodes at some indices."""
        return Sheet(self._group[place], self._keep, self._exact)

    def add(self, metrics: Mapping[str, Array]) -> Tally:
        """Enter the next episodes."""
        place = slice(self.episodes, self.episodes + len(next(iter(metrics.values()))))
        return self.merge(self.sheet(place).subtotal(metrics))

    def merge(self, subtotal: Data, place: Array | None = None) -> Tally:
        """Enter the subtotal of the episodes at some indices, or else of the next episodes."""
        (first, count), sums = subtotal["place"].tolist(), subtotal["sums"]
        rows = [self._rows.setdefault(name, len(self._rows)) for name in subtotal["names"].tolist()]
        if new := len(self._rows) - len(self._table):
            self._table = np.concatenate([self._table, np.zeros((new, 2, self.groups))])
            self._ends = np.concatenate([self._ends, np.full((new, 2), np.nan)])
            self._sums = dict(zip(self._rows, self._table, strict=True))
        with np.errstate(invalid="ignore"):
            self._table[rows, :, first : first + sums.shape[2]] += sums
        for side, extreme in enumerate((np.fmin, np.fmax)):
            self._ends[rows, side] = extreme(self._ends[rows, side], subtotal["extremes"][:, side])
        for name, values in within("kept", subtotal).items():
            if name not in self.kept:
                self.kept[name] = np.full(len(self._group), np.nan, values.dtype)
            self.kept[name][slice(self.episodes, self.episodes + count) if place is None else place] = values
        for name, values in within("elements", subtotal).items():
            self.elements[name] = combined([self.elements[name], values]) if name in self.elements else values
        self.episodes += count
        return self

    @property
    def extremes(self) -> dict[str, tuple[float, float]]:
        """Each metric's lowest and highest value in any episode."""
        return {name: (low, high) for name, (low, high) in zip(self._rows, self._ends.tolist(), strict=True)}

    @functools.cached_property
    def means(self) -> dict[str, float]:
        """Each metric's mean over the episodes in which it is defined, and the means of the worst 5%."""
        found = {name: self.mean(name) for name in self._sums if name[0] != "_"}
        return found | {tail: tail_mean(self.kept[name]) for tail, name in TAILS.items() if name in found}

    def mean(self, metric: str) -> float:
        """One of the `means`, or that of a metric with an underscore."""
        if metric not in self._sums:
            if metric not in self.means:
                raise unknown("metric", metric, self.means)
            return self.means[metric]
        with np.errstate(invalid="ignore"):
            total, count = self._sums[metric].sum(axis=1)
        defined = count == self.episodes if metric in _UNDEFINED_IF_ANY_IS else count > 0
        return float(total / count) if defined else math.nan

    def estimate(self, metric: str, minus: Tally | None = None) -> Estimate:
        """A metric, or its difference from another run's on the same episodes."""
        value = self.mean(metric) - (minus.mean(metric) if minus else 0.0)
        if self.groups < 2 or not math.isfinite(value):
            return Estimate(value, *NO_INTERVAL, self.groups)
        if minus is self:
            return Estimate(value, value, value, self.groups, self.groups)
        base = TAILS.get(metric, metric)
        ties = int(np.isclose(self._sums[base][0], minus._sums[base][0], 1e-7, 1e-9).sum()) if minus else 0
        if metric in TAILS and self.groups < FEWEST_FOR_A_TAIL:
            return Estimate(value, *NO_INTERVAL, self.groups, ties)

        pull, weights = self._influence(metric)
        if minus:
            other_pull, other_weights = minus._influence(metric)
            pull, weights = pull - other_pull, (weights + other_weights) / 2
        values, weights = value + pull[weights > 0] / weights[weights > 0], weights[weights > 0]
        noise = 1e-6 + 1e-7 * abs(self.mean(metric))
        share = all(tally._is_share(metric) for tally in filter(None, (self, minus)))
        low, high = NO_INTERVAL if share and not minus else mean_interval(values, weights, noise, self._inflation)
        bounds = (-1.0 if minus else 0.0, 1.0) if share else (-math.inf, math.inf)
        if share and math.isnan(low):
            low, high = bounded_interval(values, weights, bounds, self._grain * (weights @ weights), self._inflation)
        least = 0.0 if not minus and self.extremes[base][0] >= 0 else bounds[0]
        low, high = np.clip([np.minimum(low, value), np.maximum(high, value)], least, bounds[1]).tolist()
        unanimous = abs(value) > noise and bool((values * np.sign(value) > -noise).all())
        return Estimate(value, low, high, self.groups, ties, unanimous)

    def _is_share(self, metric: str) -> bool:
        return metric in self._shares and -1e-9 <= self.extremes[metric][0] <= self.extremes[metric][1] <= 1 + 1e-9

    def _influence(self, metric: str) -> tuple[Array, Array]:
        """How far each group pulls the mean, and its share of the episodes."""
        total, count = self._sums[TAILS.get(metric, metric)]
        if metric in TAILS:  # The mean of the worst share a, which starts at t, is the mean of t + (x - t)+ / a.
            values = self.kept[TAILS[metric]].astype(float)
            edge = np.sort(values)[-math.ceil(TAIL * len(values))]
            total = np.bincount(self._group, edge + np.maximum(values - edge, 0.0) / TAIL)
        weights = count / count.sum()
        return (total - total.sum() * weights) / count.sum(), weights


def _summed(values: Array) -> Array:
    return np.stack([values.sum(axis=0), np.fmin.reduce(values), np.fmax.reduce(values)])


def combined(elements: Sequence[Array]) -> Array:
    """Several entries of `Tally.elements` as that of all their episodes."""
    sums, lowest, highest = np.stack(elements, axis=1)
    return np.stack([sums.sum(axis=0), np.fmin.reduce(lowest), np.fmax.reduce(highest)])


def tail_mean(values: Array) -> float:
    """The mean of the highest 5%. A value on the edge counts in part, so of 20 or fewer it is the highest."""
    share = TAIL * len(values)
    highest = np.sort(values)[::-1][: math.ceil(share)].astype(float)
    if np.isinf(highest).any():
        return float(highest[0] if highest[0] == math.inf else highest[-1])
    return float(highest[-1] + (highest - highest[-1]).sum() / share)
