"""The shape of a power series: its mean day, whether it flows both ways, and whether it follows the sun."""

from __future__ import annotations

import pandas as pd


def by_hour(power: pd.Series) -> pd.Series:
    """The mean for each hour of the day that has values."""
    return power.groupby(pd.DatetimeIndex(power.index).hour).mean().dropna()


def two_way(power: pd.Series) -> bool:
    """Whether a power flows both ways, as a grid's or a battery's does."""
    less, more = sorted((power.clip(lower=0).sum(), -power.clip(upper=0).sum()))
    return bool(less > 0.05 * more)


def follows_sun(power: pd.Series, any_hours: bool = False) -> bool:
    """Whether the mean day has hours of nothing, and its weight in daylight. In UTC, `any_hours` may be daylight."""
    day = by_hour(power.abs())
    if len(day) < 12 or not day.max() > 0:
        return False
    daylight = any_hours or day.loc[6:19].sum() > 0.85 * day.sum()
    return bool((day < 0.01 * day.max()).sum() >= 5 and daylight)
