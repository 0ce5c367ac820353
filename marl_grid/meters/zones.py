"""Time zones: which one the offsets or the clock changes point to, and the offset of each local stamp."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError, unknown
from marl_grid.meters.blocks import by_blocks
from marl_grid.meters.dates import DAY, offset_seconds

HOUR = 3600
EMPTY, ZEROS, READINGS = range(3)
"""The content of a row: no value, only zeros, or any other value. A skipped hour may be padded with the first two."""
# One zone for each common rule of changing the clock, then the others that share these rules.
RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
NORTH_AMERICA = tuple(
    f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax", "Anchorage")
)
SAME_CHANGES = {NORTH_AMERICA[0]: NORTH_AMERICA, "Australia/Sydney": ("Australia/Sydney", "Australia/Adelaide")}
"""Zones that change their clocks at the same local time, so that local stamps cannot tell them apart."""
_COMMON = (*RULES, *NORTH_AMERICA[1:], "Australia/Adelaide")
_LETTERS = {
    "CES?T|MES?Z": "Europe/Berlin",
    "EES?T": "Europe/Helsinki",
    "BST|WET": "Europe/London",
    "E[SDP]T|Eastern [Tt]ime": "America/New_York",
    "C[DP]T|Central [Tt]ime": "America/Chicago",
    "M[DP]T|Mountain [Tt]ime": "America/Denver",
    "P[SDP]T|Pacific [Tt]ime": "America/Los_Angeles",
    "AEDT": "Australia/Sydney",
    "AEST": "Australia/Brisbane",
    "NZ[SD]T": "Pacific/Auckland",
}


def zone_in(text: str) -> dt.tzinfo | None:
    """The zone that a header names, as in `Time (Europe/Oslo)` or `MTU (CET/CEST)`."""
    for name in re.findall(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)(?:/[\w-]+)+", text):
        with suppress(InputError):
            return named_zone(name)
    text = re.sub(r"(?<=_)[a-z]{3,4}$", lambda match: match[0].upper(), text)
    found = (name for letters, name in _LETTERS.items() if re.search(rf"(?<![A-Za-z])({letters})(?![A-Za-z])", text))
    return next(map(zoneinfo.ZoneInfo, found), None)


def named_zone(name: str) -> dt.tzinfo:
    """The zone called `Europe/Vienna`, `UTC` or `+01:00`."""
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?[0-9])(?::?([0-5][0-9]))?", name):
        return dt.timezone(dt.timedelta(seconds=offset_seconds(*match.groups())))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise unknown("time zone", name, zoneinfo.available_timezones()) from None


def as_index(seconds: Array, zone: dt.tzinfo | None) -> pd.DatetimeIndex:
    """Whole seconds since 1970 as stamps: UTC shown in a zone, or a plain clock."""
    index = pd.DatetimeIndex((np.asarray(seconds).astype(np.int64) * 10**6).view("M8[us]"), name="time", copy=False)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def offsets_at(utc: Array, zone: dt.tzinfo) -> Array:
    """A zone's offset at moments in UTC."""
    return as_index(utc, zone).tz_localize(None).to_numpy("M8[s]").astype(np.int64) - np.asarray(utc).astype(np.int64)


def zone_of_offsets(utc: Array, offset: Array) -> dt.tzinfo | None:
    """A zone that has these offsets at these moments."""
    if np.ptp(offset) == 0:
        if abs(offset[0]) >= DAY:
            raise InputError("the stamps have an impossible offset from UTC")
        return dt.timezone(dt.timedelta(seconds=float(offset[0])))
    order = np.argsort(utc, kind="stable")
    changes = np.flatnonzero(np.diff(offset[order]))[:50]
    # The stamp at the change itself may carry either offset, so the test keeps a few rows away from it.
    probes = order[np.clip(np.concatenate([changes - 1, changes + 2]), 0, len(utc) - 1)]
    moments = [(dt.datetime.fromtimestamp(0, dt.UTC) + dt.timedelta(seconds=utc[i]), offset[i]) for i in probes]

    def names() -> Iterator[str]:
        yield from _COMMON
        yield from sorted(zoneinfo.available_timezones())

    for zone in map(zoneinfo.ZoneInfo, names()):
        if all(moment.astimezone(zone).utcoffset() == dt.timedelta(seconds=ahead) for moment, ahead in moments):
            return zone
    return None


def changes(zone: dt.tzinfo, wall: Array) -> list[tuple[float, float, float]]:
    """The clock changes around some stamps: when (on the old clock), the offset before, and the offset after."""
    days = np.arange(wall.min() // DAY - 2, wall.max() // DAY + 3) * DAY
    found = []
    for day in days[np.flatnonzero(np.diff(offsets_at(days, zone)))]:
        moments = day + np.arange(97) * 900
        ahead = offsets_at(moments, zone)
        i = int(np.argmax(ahead != ahead[0]))
        found.append((float(moments[i] + ahead[0]), float(ahead[0]), float(ahead[i])))
    return found


def near_changes(zones: Iterable[dt.tzinfo], wall: Array) -> Array:
    """A mask of the stamps within five hours of a clock change in any of the zones. Only those can show a change."""
    windows = np.array([sorted((at, at + new - old)) for zone in zones for at, old, new in changes(zone, wall)])
    starts, ends = np.sort(windows.reshape(-1, 2) + np.array([-5, 5]) * HOUR, axis=0).T
    return by_blocks(lambda block: np.searchsorted(starts, block) > np.searchsorted(ends, block), wall, dtype=bool)


def _again(wall: Array, series: Array) -> Array:
    """Rows, in file order, whose series has already been at or past their stamp."""
    reached = pd.Series(wall).groupby(series).cummax().groupby(series).shift()
    return wall <= reached.to_numpy()


def evidence(zone: dt.tzinfo, wall: Array, series: Array, content: Array) -> float:
    """How many of a zone's clock changes show as a skipped or a repeated hour; -1 if a skipped hour has readings."""
    score = 0.0
    for moment, before, after in changes(zone, wall):
        low, high = sorted((moment, moment + after - before))
        near = np.flatnonzero((wall >= low - HOUR) & (wall < high + HOUR))
        at, inside = wall[near], (wall[near] >= low) & (wall[near] < high)
        if after > before:
            if (content[near][inside] == READINGS).any():
                return -1
            valued = at[content[near] != EMPTY]
            if (valued < low).any() and (valued >= high).any() and (content[near][inside] == EMPTY).all():
                score += HOUR / max(HOUR, valued[valued >= high].min() - valued[valued < low].max()) + 0.5
        elif inside.any():
            again = _again(at, series[near])
            score += max(0, 2 * again[inside].mean() - 4 * (again[~inside].mean() if (~inside).any() else 0))
    return round(score, 2)


def evidence_of_day_lengths(zone: dt.tzinfo, wall: Array, midnight: Array, step: float) -> float:
    """How many of a zone's clock changes fall on days that have 23 or 25 hours of numbered periods."""
    score = 0
    for moment, before, after in changes(zone, wall):
        day = wall[midnight == moment - moment % DAY]
        score += bool(len(day)) and day.max() + step - (moment - moment % DAY) == DAY + before - after
    return score


def local_offsets(zone: dt.tzinfo, wall: Array, series: Array) -> Array:
    """The offset of each local stamp: NaN in a skipped hour, and by the order of the rows in a repeated one."""
    found, first = changes(zone, wall), offsets_at(np.array([(wall.min() // DAY - 2) * DAY]), zone)[0]
    bounds = np.array([sorted((moment, moment + after - before)) for moment, before, after in found]).ravel()
    between = np.full(len(bounds) + 1, np.nan)
    between[::2] = [first, *(after for *_, after in found)]
    offset = by_blocks(lambda block: between[np.searchsorted(bounds, block, "right")], wall)
    unclear = np.flatnonzero(np.isnan(offset))
    for moment, before, after in found:
        if after < before:
            inside = unclear[(wall[unclear] >= moment + after - before) & (wall[unclear] < moment)]
            offset[inside] = np.where(_again(wall[inside], series[inside]), after, before)
    return offset
