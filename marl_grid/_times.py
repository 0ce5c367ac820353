"""Times and durations as people write them: `10:00`, `90min`, `2d 06:00`, or a number of hours."""

from __future__ import annotations

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from marl_grid._base import InputError

_PART = re.compile(r"\s*(?:(\d+):([0-5]\d)(?::([0-5]\d))?|(\d+(?:\.\d+)?(?:e-?\d+)?)\s*(d|h|min|s|))")
_HOURS = {"d": 24.0, "h": 1.0, "": 1.0, "min": 1 / 60, "s": 1 / 3600}


def to_hours(value: Any) -> Any:
    """Read text as hours. Anything else is left for the field's own check."""
    if not isinstance(value, str):
        return value
    hours, at, text = 0.0, 0, value.strip()
    while at < len(text) and (part := _PART.match(text, at)):
        hour, minute, second, number, unit = part.groups()
        hours += float(number) * _HOURS[unit] if number else int(hour) + int(minute) / 60 + int(second or 0) / 3600
        at = part.end()
    if not text or at < len(text):
        raise InputError(f"cannot read {value!r} as a time: write 10:00, 90min, 5h or 2d 06:00")
    return hours


def clock_text(hours: float) -> str:
    """Hours since an episode's start, as `to_hours` reads them."""
    minutes, seconds = divmod(round(hours * 3600), 60)
    days, minutes = divmod(minutes, 1440)
    return (
        (f"{days}d " if days else "") + f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
    )


Hours = Annotated[float, BeforeValidator(to_hours), Field(ge=0)]
