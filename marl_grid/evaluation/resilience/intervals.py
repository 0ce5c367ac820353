"""95% intervals for a weighted mean of independent groups.

Both kinds allow for one more group that was not seen, as Gaffke (2005) does: a low one for the lower limit, and a
high one for the upper limit. The bootstrap cannot, and so it misses the mean of what is rare or skewed.
"""

from __future__ import annotations

import math

import numpy as np

from marl_grid.core.base import Array

NO_INTERVAL = (math.nan, math.nan)
FEWEST_FOR_A_VERDICT = 6
"""Of five fair coins, all fall the same way more often than one time in twenty."""
_FEWEST_APART = 3
"""Fewer groups than this that differ from the median say too little about how far a group can differ."""
_CAUTION = 24
"""With this many groups or fewer apart from the median, the unseen one lies at least twice as far beyond them."""


def bounded_interval(
    values: Array, weights: Array, bounds: tuple[float, float], unseen: float, inflation: float = 1.0
) -> tuple[float, float]:
    """The interval for values with known bounds. For equal weights on zeros and ones, it is Clopper and Pearson's.

    The weights add up to 1, and `unseen` is that of the unseen group. `inflation` multiplies the mean's variance.
    """
    values, weights = np.clip(values, *bounds), np.append(weights, unseen) / (1 + unseen)
    return (
        _quantile(np.append(values, bounds[0]), weights, 0.025, inflation),
        _quantile(np.append(values, bounds[1]), weights, 0.975, inflation),
    )


def mean_interval(values: Array, weights: Array, noise: float, inflation: float = 1.0) -> tuple[float, float]:
    """The interval for values without bounds, or NaN if they are too few or differ by no more than `noise`.

    It holds Student's interval. The unseen group is the most extreme one again, or on the side to which the values
    are skewed lies beyond that, and farther if few values show the skew.
    """
    from scipy.special import stdtrit

    median, square = np.median(values), float(weights @ weights)
    apart = int((np.abs(values - median) > noise).sum())
    if len(values) < FEWEST_FOR_A_VERDICT or apart < _FEWEST_APART:
        return NO_INTERVAL
    reach = (values.max() + values.min() - 2 * median) * (1 + _CAUTION / apart)
    bounds = values.min() + min(reach, 0.0), values.max() + max(reach, 0.0)
    low, high = bounded_interval(values, weights, bounds, square, inflation)
    mean = weights @ values
    error = np.linalg.norm(weights * (values - mean)) * math.sqrt(inflation / (1 - square))
    half = stdtrit(max(1 / square - 1, 1), 0.975) * error
    return min(low, float(mean - half)), max(high, float(mean + half))


def _quantile(values: Array, weights: Array, level: float, inflation: float) -> float:
    """A quantile of the mean under Dirichlet weights, from the beta distribution with its range, mean and variance."""
    from scipy.special import betaincinv

    least, span = values.min(), np.ptp(values)
    if span == 0:
        return float(least)
    scaled = (values - least) / span
    mean = weights @ scaled
    variance = np.square(weights * (scaled - mean)).sum() / (1 + weights @ weights) * inflation
    size = mean * (1 - mean) / variance - 1
    return float(least + span * betaincinv(mean * size, (1 - mean) * size, level))
