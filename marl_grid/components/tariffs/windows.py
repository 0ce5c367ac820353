"""The times at which a part of a tariff applies: months, kinds of day, and hours."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from marl_grid.core.base import Array, InputError, Spec
from marl_grid.core.times import clock_text, to_hours

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
DAYS = "monday tuesday wednesday thursday friday saturday sunday holidays".split()  # noqa: SIM905
HOLIDAY = DAYS.index("holidays")
_GROUPS_OF_DAYS = {"weekdays": range(5), "weekends": range(5, 8), "holidays": [HOLIDAY]}
_RANGE = re.compile(r"\s*(?:-|\u2013|\.\.|\bto\b)\s*")


class Window(Spec):
    """A time window of a tariff, in the site's local time. A field that is left out does not restrict the window."""

    months: int | str | list[int | str] | None = None
    """The months of the window, singly or as ranges, such as `jun-sep` or `[12, 1, 2]`."""
    days: str | list[str] | None = None
    """The days of the window: `weekdays`, `weekends`, `holidays`, or days and ranges such as `mon-sat`. Holidays count
    as `weekends`, and not as their day of the week."""
    hours: str | list[str] | None = None
    """The hours of the window, as ranges such as `12:00-18:00`. A range such as `22:00-06:00` covers both ends of the
    day."""

    @model_validator(mode="after")
    def _readable(self) -> Self:
        for name in ("months", "days", "hours"):
            if getattr(self, name) == []:
                raise InputError(f"{name} is empty. Leave it out to mean all {name}")
        self.mask(1440)
        return self

    def minutes(self) -> list[tuple[int, int]]:
        """The first minute of each range of hours, and the first one after it."""
        return [_minutes(text) for text in _items(self.hours)] or [(0, 1440)]

    def mask(self, slot_minutes: int) -> Array:
        """Whether it covers each month, kind of day and slot of the day, (12, 8, slots)."""
        months = [at for text in _items(self.months) for at in _span(text, MONTHS, "months: jun-sep, or [12, 1, 2]")]
        days = [
            at
            for text in _items(self.days)
            for at in _GROUPS_OF_DAYS.get(text)
            or _span(text, DAYS[:7], "days: weekdays, weekends, holidays or mon-sat")
        ]
        minute = np.arange(0, 1440, slot_minutes)
        slots = np.any([(minute - first) % 1440 <= (end - first - 1) % 1440 for first, end in self.minutes()], axis=0)
        mask = np.zeros((12, len(DAYS), len(minute)), dtype=bool)
        mask[np.ix_(months or range(12), days or range(len(DAYS)))] = slots
        return mask


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


Windows = Annotated[
    list[Window],
    Field(min_length=1, max_length=200),
    BeforeValidator(_listed, json_schema_input_type=Window | list[Window]),
]


def union(windows: Sequence[Window] | None, slot_minutes: int) -> Array:
    """The mask of the times in any of some windows. None stands for all times."""
    return np.any([window.mask(slot_minutes) for window in windows or [Window()]], axis=0)


def first_time(mask: Array) -> str:
    """The first time in a mask, in words."""
    month, day, slot = np.argwhere(mask)[0]
    days = DAYS[day] if day == HOLIDAY else f"{DAYS[day].title()}s"
    return f"{clock_text(24 * slot / mask.shape[2])} on {days} in {MONTHS[month].title()}"


def _items(given: int | str | Sequence[int | str] | None) -> list[str]:
    listed = [] if given is None else [given] if isinstance(given, int | str) else given
    return [part.strip().lower() for item in listed for part in str(item).split(",")]


def _span(text: str, names: list[str], example: str) -> list[int]:
    """The places of a name or of a range of names, which may run on past the last. Months also have numbers."""
    known = {name[:length]: at for at, name in enumerate(names) for length in range(3, 10)}
    if names is MONTHS:
        known |= {number: at for at in range(12) for number in (f"{at + 1}", f"{at + 1:02}")}
    ends = _RANGE.split(text)
    if len(ends) > 2 or not known.keys() >= set(ends):
        raise InputError(f"cannot read {text!r:.60}. Write it as in {example}")
    first, last = known[ends[0]], known[ends[-1]]
    return [(first + step) % len(names) for step in range((last - first) % len(names) + 1)]


def _minutes(text: str) -> tuple[int, int]:
    ends = [60 * to_hours(end) for end in _RANGE.split(text)]
    if len(ends) != 2 or ends[0] == ends[1] or ends[0] >= 1440 or ends[1] > 1440:
        raise InputError(f"cannot read {text!r:.60}. Write two different times of day, as in hours: 12:00-18:00")
    if any(abs(end - round(end)) > 1e-6 for end in ends):
        raise InputError(f"the hours {text!r:.60} must start and end at whole minutes")
    return round(ends[0]), round(ends[1])
