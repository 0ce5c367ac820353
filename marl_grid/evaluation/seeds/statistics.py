"""Figures over training seeds, with 95% intervals that hold for few seeds.

The figures are those of Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical Precipice". The
intervals are not their bootstrap, which is too narrow for a handful of seeds. A seed's *score* is its mean over the
episodes. Seeds and days are independent sources of error, so the margins of their intervals add in squares, as in Zou
and Donner's method of variance estimates recovery.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from marl_grid.core.base import Array

_TAIL, _SHIFTS = 0.025, 200


class Margin(NamedTuple):
    """How far a 95% interval reaches below and above its figure. NaN means that there is no interval."""

    below: float = 0.0
    above: float = 0.0

    def scaled(self, factor: float) -> Margin:
        """That of the figure times a factor."""
        below, above = self if factor >= 0 else self[::-1]
        return Margin(abs(factor) * below, abs(factor) * above)


class Figure(NamedTuple):
    """A value and the ends of its 95% interval, which are NaN if it has none."""

    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, margins: Iterable[Margin]) -> Figure:
        """A value with independent sources of error."""
        below, above = np.linalg.norm(list(margins), axis=0).tolist()
        return cls(value, value - below, value + above)

    @property
    def margin(self) -> Margin:
        return Margin(self.value - self.low, self.high - self.value)


def mean_margin(scores: Array) -> Margin:
    """Student's margin for the mean of K seeds' scores: t(K - 1) s / sqrt(K). One score is a fixed controller's."""
    if len(scores) < 2:
        return Margin()
    half = _student(len(scores) - 1) * _deviation(scores) / math.sqrt(len(scores))
    return Margin(half, half)


def middle(scores: Array) -> Array:
    """The places of the scores that are left without the lowest and the highest quarter, each rounded down."""
    cut = len(scores) // 4
    return np.argsort(scores, kind="stable")[cut : len(scores) - cut]


def interquartile_mean(tasks: Sequence[Array]) -> Figure:
    """The mean of the `middle` of all tasks' scores together, with its interval over seeds.

    For one task it is Tukey and McLaughlin's interval, in Yuen's form. The scores are clipped to the range of the
    middle. If h of K scores are in it, and S is the clipped ones' sum of squares about their mean, the margin is
    t(h - 1) sqrt(S / (h (h - 1))). Each task adds such a margin, weighted by its share of the scores. A task of
    fewer than four scores is not clipped, since that could leave it no spread at all.
    """
    every = np.concatenate(tasks)
    kept, margins = every[middle(every)], []
    for scores in tasks:
        count, inner = len(scores), len(middle(scores))
        if inner < 2:
            return Figure(float(kept.mean()), math.nan, math.nan)
        clipped = np.clip(scores, kept[0], kept[-1]) if inner < count else scores
        error = _deviation(clipped) * math.sqrt((count - 1) / (inner * (inner - 1)))
        half = _student(inner - 1) * error * inner / len(kept)
        margins.append(Margin(half, half))
    return Figure.around(float(kept.mean()), margins)


def probability_of_improvement(own: Array, theirs: Array, days: Margin) -> Figure:
    """The share of all pairs of seeds in which our score is the lower one. A tie counts half.

    The interval is Clopper and Pearson's for `_trials` pairs. Other days would shift the gap between the two, by as
    much as `days` says, so its ends are quantiles of a mixture over that shift.
    """
    from scipy.special import ndtri

    gaps = own[:, None] - theirs
    noise = 1e-9 + 1e-7 * float(np.abs(theirs).max())
    wins = (gaps < -noise) + 0.5 * (np.abs(gaps) <= noise)
    if math.isnan(days.below):
        return Figure(float(wins.mean()), math.nan, math.nan)
    normal = ndtri((np.arange(_SHIFTS) + 0.5) / _SHIFTS) / ndtri(1 - _TAIL)
    shifts, ranked = normal * np.where(normal < 0, *days), np.sort(gaps, axis=None)
    shares = (ranked.searchsorted(-shifts - noise) + ranked.searchsorted(noise - shifts, "right")) / (2 * ranked.size)
    value, trials = float(wins.mean()), _trials(wins)
    return Figure(value, min(_least(shares, trials), value), max(1 - _least(1 - shares, trials), value))


def _trials(wins: Array) -> float:
    """The number of independent pairs that would give a share with the same variance as all m by n pairs.

    That variance is estimated as DeLong et al. do. The number is never below min(m, n), whatever the distributions,
    and it is kept from rising above 3 m n / (m + n + 1), which it is for equal ones.
    """
    counts = [count for count in wins.shape if count > 1]
    if len(counts) < 2:
        return max(wins.shape)
    (m, n), share = counts, wins.mean()
    variance = wins.mean(axis=1).var(ddof=1) / m + wins.mean(axis=0).var(ddof=1) / n
    estimated = share * (1 - share) / variance if variance > 0 else 0.0
    return max(min(estimated, 3 * m * n / (m + n + 1)), min(m, n))


def _least(shares: Array, trials: float) -> float:
    """The lower end of Clopper and Pearson's interval, where each of these shares of the trials is equally likely."""
    from scipy.optimize import brentq
    from scipy.special import betainc

    won = shares[shares > 0] * trials

    def excess(chance: float) -> float:
        return 1 - _TAIL - (1 - betainc(won, trials - won + 1, chance)).sum() / len(shares)

    return 0.0 if excess(0.0) >= 0 else float(brentq(excess, 0.0, 1.0))


def _student(degrees: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees, 1 - _TAIL))


def _deviation(scores: Array) -> float:
    return float(scores.std(ddof=1)) if np.isfinite(scores).all() else math.nan
