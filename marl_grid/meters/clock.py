"""From the stamps of a file to a clock that never jumps: order, step, jitter, zone, and which end a stamp marks."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.core.text import counted
from marl_grid.meters import zones
from marl_grid.meters.blocks import blocks, by_blocks
from marl_grid.meters.dates import DAY
from marl_grid.meters.notes import Check, Notes, Question
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.stamps import Times
from marl_grid.meters.zones import EMPTY, HOUR, READINGS

_STEPS = np.array(
    [1, 2, 5, 10, 15, 20, 30, *(60 * m for m in (1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 360, 720, 1440))]
)


@dataclass(eq=False)
class Clock:
    at: Array
    """The moment of each row, in seconds since 1970 (UTC if there is a zone); NaN for a row to leave out."""
    step: float
    """The usual seconds between rows."""
    regular: bool
    ends: bool
    """Whether a moment ends its interval."""
    zone: dt.tzinfo | None


def make_clock(times: Times, series: Array, content: Array, options: ReadOptions, notes: Notes) -> Clock:
    """Place each row in time. `series` numbers each row's series; `content` is `EMPTY`, `ZEROS` or `READINGS`."""
    rows, wall = _stamped_rows(times.wall, notes)
    series, content = series[rows], content[rows]
    step, phase = _rhythm(wall, series, options)
    regular = phase is not None
    tidy = wall if phase is None else _snap(wall, phase, step)
    marks = (options.stamps, "the options say so") if options.stamps else times.marks or _marked_end(tidy, step, phase)

    site = zones.named_zone(options.timezone) if options.timezone else None
    zone = times.local_zone or site
    given = None if times.offset is None else times.offset[rows]
    if given is not None and np.isfinite(given).mean() > 0.9:
        offset = pd.Series(given).ffill().bfill().to_numpy()
        zone = zone or times.zone or _zone_of_offsets(wall, offset, notes)
    elif times.counted_from is not None:
        zone, offset = _by_day_length(zone, wall, times.counted_from[rows], content, step, notes)
    else:
        lag = evidence = 0.0
        if step <= HOUR:
            lags = [0.0] if not regular or (marks and marks[0] == "start") else [0.0, step]
            zone, lag, evidence = _by_clock_changes(zone, tidy, series, content, lags, bool(marks), notes)
            marks = ("end", "the clock changes show it") if lag and not marks else marks
        offset = np.zeros(len(wall)) if zone is None else zones.local_offsets(zone, tidy - lag if lag else tidy, series)
        if zone and evidence < 0:
            offset[:] = min(min(change[1:]) for change in zones.changes(zone, wall))
            notes.append(Check(f"The stamps ignore the clock changes of {zone}: they are read as its standard time."))
            zone = site or dt.timezone(dt.timedelta(seconds=offset[0]))
    del tidy
    if times.local_zone:
        notes.append(f"The stamps are in {times.local_zone}, as the header says.")
        zone = site or zone
    if zone and step > HOUR:  # a local day may have 23 or 25 hours, so only the local clock is regular
        if options.timezone and given is not None:
            local = wall - offset + zones.offsets_at(wall - offset, zone)
            wall = local if _rhythm(local, series, options)[1] is not None else wall
        zone, offset = None, np.zeros(len(wall))
        phase = _rhythm(wall, series, options)[1]
    elif (
        zone and phase is not None and (given is not None or times.local_zone) and np.isfinite(offset[0])
    ):  # hours in UTC are half hours in India
        lost = zones.offsets_at(wall[:1] - offset[:1], zone)[0] - offset[0]
        wall += lost
        offset, phase = offset + lost, (phase + lost + step / 5) % step - step / 5

    if phase is not None:
        wall = _without_jitter(wall, offset, phase, step, series, notes)
    wall -= offset
    at = np.full(len(times.wall), np.nan)
    at[rows] = wall
    if np.isnan(at).all():
        raise InputError(f"its stamps do not exist in the time zone {zone}")
    if not regular:
        notes.append("The stamps are irregular: each value is taken to hold until the next.")
    if marks:
        notes.append(f"A stamp marks the {marks[0]} of its interval: {marks[1]}.")
    else:
        notes.append(f"A stamp is taken to mark the start of its interval, not the end. {option('stamps')} settles it.")
    return Clock(at, step, regular, bool(marks and marks[0] == "end"), zone)


def _stamped_rows(wall: Array, notes: Notes) -> tuple[Array, Array]:
    """The rows that have a plausible stamp, with the oldest first, and a copy of their stamps."""
    rows = np.flatnonzero(np.isfinite(wall))
    wall = wall[rows]
    if np.count_nonzero(wall[1:] < wall[:-1]) > np.count_nonzero(wall[1:] > wall[:-1]):
        rows, wall = rows[::-1], wall[::-1]
        notes.append("The newest row comes first; the order is reversed.")
    wall = _one_year(wall, notes)
    keep = _not_stray(wall, notes)
    return (rows, wall) if keep.all() else (rows[keep], wall[keep])


def _one_year(wall: Array, notes: Notes) -> Array:
    """A typical year, whose months come from different years, as one year."""
    moves = np.diff(wall)
    if not (moves < -300 * DAY).any() and (moves > 300 * DAY).sum() < 3:
        return wall
    closing = (wall % DAY == 0) & np.r_[False, (moves > 0) & (moves < DAY)]  # 24:00 belongs to the day before
    index = zones.as_index(wall - closing, None)
    month, day = index.month.to_numpy(), index.day.to_numpy() + closing
    moved = (np.datetime64("2023-01") + (month - 1)).astype("M8[s]").astype(float) + (day - 1) * DAY + wall % DAY
    if (np.diff(moved) <= 0).sum() > 2 or len(set(month)) < 12 or index.year.nunique() < 2:
        return wall
    notes.append("The months come from different years, as in a typical year: all are placed in 2023.")
    return moved


def _not_stray(wall: Array, notes: Notes) -> Array:
    """All but a few stamps years from the rest, as a logger writes before its clock is set."""
    low, high = np.quantile(wall, [0.02, 0.98], method="nearest")
    reach = max(366 * DAY, high - low)
    keep = (wall >= low - reach) & (wall <= high + reach)
    if not keep.all():
        example = zones.as_index(wall[~keep][:1], None)[0]
        notes.append(f"Left out: {counted((~keep).sum(), 'row')} dated far from all others, such as {example}.")
    return keep


def _rhythm(wall: Array, series: Array, options: ReadOptions) -> tuple[float, float | None]:
    """The usual step, and how far the stamps lie after its multiples; None if they keep no rhythm."""
    gaps = _gaps(wall, series)
    if not len(gaps):
        if not options.step_minutes:
            raise InputError(f"it has only one time stamp, so its step is unknown. Give {option('step_minutes')}")
        gaps = np.array([options.step_minutes * 60])
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    nearest = _nearest_step(usual)
    exact = np.mean(gaps == usual) > 0.7 and usual >= 1 and usual % 1 == 0
    if exact or abs(nearest / usual - 1) < 0.2:
        step = usual if exact else nearest
        # Stamps that lie whole steps apart all have the phase of the first.
        apart = by_blocks(lambda block: block != wall[0] + np.round((block - wall[0]) / step) * step, wall, dtype=bool)
        stamps = wall if apart.any() else wall[:1]
        mean = sum(np.exp(2j * np.pi * (stamps[rows] % step / step)).sum() for rows in blocks(len(stamps)))
        phase = float(np.angle(mean) / (2 * np.pi) * step)
        residue = by_blocks(lambda block: (block - phase + step / 2) % step - step / 2, stamps)
        phase += float(np.median(residue))
        if step <= 7 * DAY and np.mean(np.abs(residue) <= step / 4) > 0.7:
            phase = round(phase, 3)
            return step, (phase + step / 5) % step - step / 5
    return usual, None


def _gaps(wall: Array, series: Array) -> Array:
    """The seconds between the successive, distinct stamps of each series."""
    if series.any():
        order = np.lexsort((wall, series))
        gaps = np.diff(wall[order])[np.diff(series[order]) == 0]
    else:
        gaps = np.diff(np.sort(wall, kind="stable"))
    return gaps[gaps > 0]


def round_step(seconds: float) -> float:
    """A common step, from a minute to a day, for readings that come about this often."""
    return max(60.0, _nearest_step(seconds))


def _nearest_step(seconds: float) -> float:
    return float(_STEPS[np.argmin(np.abs(np.log(_STEPS / seconds)))])


def _snap(wall: Array, phase: float, step: float) -> Array:
    """Stamps less their phase, each on the nearest multiple of the step if it is close to one."""

    def snapped(block: Array) -> Array:
        nearest = np.round(block / step) * step
        return np.where(np.abs(block - nearest) <= 0.4 * step, nearest, block)

    return by_blocks(lambda block: snapped(block - phase), wall)


def _without_jitter(wall: Array, offset: Array, phase: float, step: float, series: Array, notes: Notes) -> Array:
    """Stamps on the multiples of the step, except where they stand too close for that."""
    snapped = _snap(wall, phase, step)
    if (snapped != wall - phase).any():
        order = np.lexsort((wall - offset, series))
        gaps, merged = np.diff((wall - offset)[order]), np.diff((snapped - offset)[order]) == 0
        close = (np.diff(series[order]) == 0) & (gaps > 0) & (merged | (gaps <= step / 2))
        crowded = order[np.r_[close, False] | np.r_[False, close]]
        snapped[crowded] = wall[crowded] - phase
    if DAY % step:
        return snapped + round(phase)
    if moved := int((snapped != wall).sum()):
        notes.append(
            f"{counted(moved, 'stamp')} moved onto the regular step, by up to {np.abs(snapped - wall).max():g} s."
        )
    return snapped


def _marked_end(wall: Array, step: float, phase: float | None) -> tuple[str, str] | None:
    """`end` and the reason for it, if the stamps themselves show that they end their intervals."""
    if phase is None or step >= DAY:
        return None
    if phase in (-1, -60) and step >= 300:
        return "end", "each falls just before a whole step"
    if wall.min() % DAY == step and wall.max() % DAY == 0:
        return (
            "end",
            f"the first is one step after midnight and the last is at midnight. {option('stamps')} overrides it",
        )
    return None


def _zone_of_offsets(wall: Array, offset: Array, notes: Notes) -> dt.tzinfo:
    zone = zones.zone_of_offsets(wall - offset, offset)
    if zone is None:
        zone = dt.timezone(dt.timedelta(seconds=float(offset.min())))
        notes.append(f"The offsets fit no time zone: times are shown in {zone}. {option('timezone')} sets the site's.")
    elif np.ptp(offset):
        notes.append(f"The offsets from UTC are those of {zone}.")
    else:
        text = f"The stamps are in {zone}, which is taken as the site's clock. {option('timezone')} sets another."
        notes.append(Check(text) if not offset[0] else text)
    return zone


def _by_clock_changes(
    given: dt.tzinfo | None, wall: Array, series: Array, content: Array, lags: list[float], ends: bool, notes: Notes
) -> tuple[dt.tzinfo | None, float, float]:
    """The zone, how far the stamps lag its changes, and the evidence for both.

    Stamps that end their interval may lag a step: the interval before the change is then stamped on the old clock.
    """
    rules = [given] if given else [zones.named_zone(name) for name in zones.RULES]
    pairs = [(zone, lag) for zone in rules for lag in lags]
    if not ends:
        pairs.sort(key=lambda pair: pair[1])
    near = zones.near_changes(rules, wall)
    wall, series, content = wall[near], series[near], content[near]
    scores = [zones.evidence(zone, wall - lag, series, content) if len(wall) else 0.0 for zone, lag in pairs]
    best = int(np.argmax(scores))
    zone, lag = pairs[best]
    if given:
        return (zone, lag, scores[best]) if scores[best] > 0 or ends else (zone, 0, scores[0])
    if scores[best] < 0.6:
        notes.append("The stamps show no clock change and no offset: they are taken as they stand.")
        return None, 0, 0
    notes += _local_time(zone)
    return zone, lag, scores[best]


def _by_day_length(
    zone: dt.tzinfo | None, wall: Array, midnight: Array, content: Array, step: float, notes: Notes
) -> tuple[dt.tzinfo | None, Array]:
    """The zone and offsets of numbered periods, which run on from midnight through a clock change."""
    valued = (content != EMPTY) | (content == EMPTY).all()
    if zone is None:
        rules = [zones.named_zone(name) for name in zones.RULES]
        scores = [zones.evidence_of_day_lengths(rule, wall[valued], midnight[valued], step) for rule in rules]
        if max(scores):
            zone = rules[int(np.argmax(scores))]
            notes += _local_time(zone)
    offset = (
        np.zeros(len(wall)) if zone is None else zones.local_offsets(zone, midnight + HOUR / 2, np.arange(len(wall)))
    )
    if zone:  # on a short day, periods past its end would overlap the next
        after = zones.local_offsets(zone, midnight + DAY + HOUR / 2, np.arange(len(wall)))
        offset[(wall - offset >= midnight + DAY - after) & (content != READINGS)] = np.nan
    else:
        offset[(wall >= midnight + DAY) & (content != READINGS)] = np.nan
    return zone, offset


def _local_time(zone: dt.tzinfo) -> Notes:
    said: Notes = [
        f"The stamps are local time, and the clock changes as in {zone}: every hour counts once. "
        f"{option('timezone')} names the site's own zone."
    ]
    if others := zones.SAME_CHANGES.get(str(zone)):
        text = "Several time zones share these clock changes. Which is it? It matters beside a file in another zone."
        said.append(Question("timezone", text, others, ("--timezone ZONE",)))
    return said
