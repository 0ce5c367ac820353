"""The units of series: comparing them, converting a file's column, and changing its step in the way that suits each."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import InputError
from marl_grid.meters import SeriesInfo, resample
from marl_grid.meters.units import PLAIN, parse_unit

PRICE = "per kWh"
_HELD_AS = {"power": "kW", "temperature": "degC", "price": PRICE}
_SPELLINGS = {r"lit(re|er)s?": "l", r"hours?|hrs?": "h", r"\s*(/| per )\s*": "/", r"\^": "", r"^(°|degrees?)$": "deg"}
_SPELLINGS |= {r"^(knots?|kts?)$": "kn", r"/sqm$| ?m-2$": "/m2"}
_SIZES = {
    "speed": {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600},
    "flow": {"l/h": 1.0, "l/min": 60.0, "l/s": 3600.0, "m3/h": 1e3, "m3/s": 3.6e6},
    "volume": {"l": 1.0, "m3": 1e3},
    "irradiance": {"w/m2": 1.0, "kw/m2": 1e3},
}
"""The units that are converted into each other, each as a multiple of the first of its quantity."""
_AMOUNTS = ("l", "m3", "mm", "kg")
"""The units of what accrues in an interval, so that a longer step holds the sum."""


def canonical(text: str) -> str:
    """One spelling for all that mean the same unit."""
    if (unit := parse_unit(text)) and unit.quantity in _HELD_AS and (unit.scale, unit.shift) == (1, 0):
        return _HELD_AS[unit.quantity]
    if text == PRICE or (unit and unit.quantity != "other"):
        return text
    text = unicodedata.normalize("NFKC", text).strip().lower()
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    return text


def unit_of_column(info: SeriesInfo) -> str | None:
    """The unit in which the reader holds a column, if the file names one.

    A yield per kWp is a shape, and hourly files give irradiance as Wh/m², so those two say nothing certain.
    """
    open_ended = info.unit == PLAIN.text or re.search(r"kwp$|wh/m2$", canonical(info.unit or ""))
    return _HELD_AS.get(info.kind) or (None if open_ended else info.unit)


def is_amount(unit: str | None) -> bool:
    """Whether a unit is of something that accrues in an interval, as litres do."""
    return canonical(unit or "") in _AMOUNTS


def converted(column: pd.Series[Any], unit: str, wanted: str) -> pd.Series[Any] | None:
    """A regular column in another unit, or None if that is no unit of its quantity. A volume also gives its flow."""
    unit, wanted = canonical(unit), canonical(wanted)
    if unit == wanted:
        return column
    if unit in _SIZES["volume"] and wanted in _SIZES["flow"]:
        _refuse_running_total(column, unit)
        column, unit = column * (_SIZES["volume"][unit] * 60 / _minutes(column)), "l/h"
    sizes = next((sizes for sizes in _SIZES.values() if {unit, wanted} <= sizes.keys()), None)
    return column * (sizes[unit] / sizes[wanted]) if sizes else None


def resampled(column: pd.Series[Any], unit: str | None, step_minutes: float) -> pd.Series[Any]:
    """A regular column at another step: the sum of an amount, the mean direction of an angle, and else the mean."""
    means, unit = resample(column, step_minutes), canonical(unit or "")
    if np.isclose(_minutes(column), step_minutes):
        return means
    if is_amount(unit):
        _refuse_running_total(column, unit)
        return means * (step_minutes / _minutes(column))
    if unit == "deg":
        angle = np.radians(column.to_numpy())
        sine, cosine = (resample(pd.Series(part(angle), column.index), step_minutes) for part in (np.sin, np.cos))
        degrees = pd.Series(np.degrees(np.arctan2(sine, cosine)), means.index).round(9)
        return degrees if column.min() < 0 else degrees % 360
    return means


def _minutes(column: pd.Series[Any]) -> float:
    if len(column) < 2:
        raise InputError("a series needs at least two time stamps")
    return (column.index[1] - column.index[0]) / pd.Timedelta(minutes=1)


def _refuse_running_total(column: pd.Series[Any], unit: str) -> None:
    if (values := column.dropna()).is_monotonic_increasing and values.nunique() > 24:
        raise InputError(f"column {column.name!r} only ever rises, as a counter does. Give the {unit} of each interval")
