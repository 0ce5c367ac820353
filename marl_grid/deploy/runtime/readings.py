"""Sorting a site's measurements into those that can be used and those that are rejected."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np

LARGEST = 1e12
"""A measurement beyond this is a fault, even if the manifest gives it no range."""
SHARE = (-0.05, 1.05)
"""The plausible range of a share, such as a state of charge."""
ERROR_CODES = (65535, 32767, -32768, -9999, 2**31 - 1, -(2**31), 2**32 - 1)
"""What meters and loggers report in place of a value that they do not have."""
SKEW_SECONDS = 60
"""How far a meter's clock may run ahead of the controller's."""

_MISTAKES = {"kW": (1000, "W"), "kWh": (1000, "Wh"), "kvar": (1000, "var"), "share of capacity": (100, "percent")}

Stamps = datetime | Mapping[str, Any] | None


class Readings(NamedTuple):
    """One step's measurements by name: the usable `values` as flat arrays, and what is wrong with each other one."""

    values: dict[str, Any]
    faults: dict[str, str]
    stamps: dict[str, float]
    """When the usable values were taken, in seconds since 1970, as far as that is known."""
    place: int | None = None
    """Which entry is the agent's own, where a measurement is a list with one for each unit."""

    def number(self, name: str) -> float:
        """The agent's own number of a measurement, or NaN if it has no usable one."""
        return single(self.values.get(name, ()), self.place)

    def problems(self, names: Iterable[str]) -> list[str]:
        """A phrase for each of these measurements that cannot be used."""
        return [f"{name} is {self.faults.get(name, 'missing')}" for name in names if name not in self.values]

    def reject(self, name: str, fault: str) -> None:
        """Move a measurement from the usable ones to the faults."""
        del self.values[name]
        self.stamps.pop(name, None)
        self.faults[name] = fault


class Screen:
    """Rejects a measurement that is no number, is implausible, or has a stamp that does not fit the step."""

    def __init__(self, spec: Mapping[str, Any], step_seconds: float, max_age_seconds: float | None) -> None:
        if max_age_seconds is not None and not max_age_seconds >= 0:
            raise ValueError(f"max_age_seconds must be 0 or more, not {max_age_seconds!r}")
        self._units = {name: about.get("unit") for name, about in spec["inputs"].items()}
        charges = [limits["charge"]["measured"] for limits in spec["outputs"].values() if "charge" in limits]
        self._units |= dict.fromkeys(charges, "share of capacity")
        self._ranges = {name: SHARE for name, unit in self._units.items() if unit == "share of capacity"}
        self._ranges |= {name: (ends["min"], ends["max"]) for name, ends in spec.get("plausible", {}).items()}
        self._step, self._max_age = step_seconds, step_seconds if max_age_seconds is None else max_age_seconds

    def __call__(self, measurements: Mapping[str, Any], time: datetime, measured_at: Stamps) -> Readings:
        """The readings of the step that starts at `time`, with the clock's."""
        readings = Readings({}, {}, {})
        for name, value in {**_clock(time), **measurements}.items():
            taken = measured_at.get(name) if isinstance(measured_at, Mapping) else measured_at
            readings.values[name] = _numbers(value)
            fault = self._value_fault(name, readings.values[name])
            if not fault and taken is not None and not str(name).startswith("clock."):
                readings.stamps[name] = _seconds(taken)
                fault = self._stamp_fault(readings.stamps[name], time.timestamp())
            if fault:
                readings.reject(name, fault)
        return readings

    def compare(self, readings: Readings, earlier: Mapping[str, float], moved_on: bool) -> None:
        """Reject what was taken before its `earlier` stamp, or at the same moment although the steps have `moved_on`.

        A meter that is slower than the steps may repeat itself, if `max_age_seconds` allows for it.
        """
        for name, seconds in list(readings.stamps.items()):
            if seconds < earlier.get(name, -math.inf):
                readings.reject(name, "out of order: it was taken before the last one")
            elif seconds == earlier.get(name) and moved_on and self._max_age <= self._step:
                readings.reject(name, "repeated: it has the same stamp as in the last step")

    def _value_fault(self, name: str, array: Any) -> str | None:
        if not array.size or not (np.abs(array) <= LARGEST).all():
            return "not a usable number"
        for value in array[np.isin(array, ERROR_CODES)]:
            return f"implausible: {value:.0f} is a meter's error code"
        low, high = self._ranges.get(name, (-LARGEST, LARGEST))
        for value in array[(array < low) | (array > high)]:
            factor, unit = _MISTAKES.get(self._units.get(name) or "", (1, ""))
            hint = f" (is it in {unit}?)" if low <= value / factor <= high and abs(value) > 2 * high else ""
            return f"implausible: {value:g} is not within {low:g} to {high:g}{hint}"
        return None

    def _stamp_fault(self, taken: float, start: float) -> str | None:
        now = datetime.now().timestamp()
        latest = now if start <= now < start + self._step else start  # a program may be called late in its step
        if math.isnan(taken):
            return "stamped with no usable time"
        if taken > latest + SKEW_SECONDS:
            return "stamped in the future"
        return "stale" if start - taken > self._max_age else None


def single(values: Any, place: int | None = None) -> float:
    """The only one of some values, or the one at a `place`, or else NaN."""
    if len(values) == 1:
        return float(values[0])
    return float(values[place]) if place is not None and place < len(values) else math.nan


def _numbers(value: Any) -> Any:
    try:
        return np.array(value, dtype=float).ravel()
    except (TypeError, ValueError, OverflowError):
        return np.empty(0)


def _seconds(taken: Any) -> float:
    """As everywhere in Python, a datetime without a zone is in the computer's zone."""
    try:
        return float(taken.timestamp())
    except (AttributeError, ValueError, OverflowError, OSError):
        return math.nan


def _clock(time: datetime) -> dict[str, float]:
    hour, day = time.hour + time.minute / 60 + time.second / 3600, time.timetuple().tm_yday
    clock = {"hour": hour, "weekday": time.weekday(), "weekend": time.weekday() >= 5, "day_of_year": day}
    clock |= {"day": (time.date() - date(1970, 1, 1)).days, "month": 12 * (time.year - 1970) + time.month - 1}
    for name, turn in (("day", hour / 24), ("year", (day - 1 + hour / 24) / 365)):
        clock |= {f"{name}_sin": math.sin(2 * math.pi * turn), f"{name}_cos": math.cos(2 * math.pi * turn)}
    return {f"clock.{name}": value for name, value in clock.items()}
