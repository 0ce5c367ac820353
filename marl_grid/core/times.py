"""Times and durations as people write them: `10:00`, `90min`, `2h30`, `2d 06:00`, or a number of hours."""

from __future__ import annotations

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from marl_grid.core.base import InputError

_NUMBER = r"\d+(?:\.\d+)?(?:e-?\d+)?"
_UNITS = ("days?|d", "hours?|hrs?|h", "minutes?|mins?", "seconds?|secs?|s")
_AMOUNTS = "".join(rf"(?:({_NUMBER}) ?(?:{unit}) ?)?" for unit in _UNITS)
_DAYS = rf"(?:({_NUMBER}) ?(?:days?|d) ?)?"
_CLOCK = rf"{_DAYS}(\d+)(?::| ?h ?)([0-5]\d)(?::([0-5]\d)| ?m)?"
_BARE = rf"{_DAYS}({_NUMBER})"
FORMS = (_AMOUNTS, _CLOCK, _BARE)
"""`1h 30min`, `10:00` or `2h30`, and a number of hours. Their groups are days, hours, minutes and seconds."""
_LIKE_A_CLOCK = re.compile(r"0?([1-9]|1\d|2[0-3])\.(15|30?|45|[1245]0)")
_MAX_LENGTH = 100


def to_hours(value: Any) -> Any:
    """Read text as hours. Anything else is left for the field's own check."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.lower().split())
    if dotted := _LIKE_A_CLOCK.fullmatch(text):
        raise InputError(
            f"{value!r} could be a time of day or decimal hours: write {dotted[1]}:{dotted[2]:0<2} or {text}h"
        )
    for form in FORMS if 0 < len(text) <= _MAX_LENGTH else ():
        if found := re.fullmatch(form, text):
            days, hours, minutes, seconds = (float(part or 0) for part in (*found.groups(), 0, 0)[:4])
            return days * 24 + hours + minutes / 60 + seconds / 3600
    raise InputError(f"cannot read {value!r:.60} as a time: write 10:00, 90min, 5h, 2h30 or 2d 06:00")


def clock_text(hours: float) -> str:
    """Hours since an episode's start, as `to_hours` reads them."""
    minutes, seconds = divmod(round(hours * 3600), 60)
    days, minutes = divmod(minutes, 1440)
    return (
        (f"{days}d " if days else "") + f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
    )


Hours = Annotated[float, BeforeValidator(to_hours), Field(ge=0)]
