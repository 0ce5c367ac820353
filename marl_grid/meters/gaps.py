"""Gaps: those that mean zero, those short enough to fill, and the days that the others spoil."""

from __future__ import annotations

import datetime as dt

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.core.text import counted
from marl_grid.meters.names import named_flow
from marl_grid.meters.notes import Check, Notes
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.regular import Track
from marl_grid.meters.sheet import quoted


def close_gaps(
    tracks: list[Track], index: pd.DatetimeIndex, step: float, options: ReadOptions, notes: Notes
) -> tuple[dt.date, ...]:
    """Fill what can be filled, in place. Returns the days to leave out."""
    powers = [track for track in tracks if track.kind == "power"]
    if sum(bool(named_flow(track.channel.name)) for track in powers) >= 3 and _zero_without_flow(powers):
        notes.append("The columns are flows from a source to a sink: an empty cell beside a filled one is zero.")
    if taking_turns := _zero_out_of_turn([track for track in powers if track.rise_kwh is None]):
        notes.append(f"{quoted(taking_turns)} take turns, as tariff registers do: each is zero while another counts.")
    if asleep := [track.channel.name for track in powers if _zero_at_night(track.values, step)]:
        notes.append(f"Zero is assumed for the nightly gaps between values near zero in {quoted(asleep)}.")
    filled = {}
    for track in tracks:
        counted_in = int((track.missing & ~np.isnan(track.values)).sum()) if track.rise_kwh is not None else 0
        if count := _fill_short(track.values, int(options.max_gap_minutes * 60 // step)) + counted_in:
            filled[track.channel.name] = count
    longest = f"{options.max_gap_minutes:g} minutes"
    if filled:
        notes.append(
            f"Gaps of up to {longest} are filled from their neighbours, and count towards the energy: "
            f"{'up to ' * (len(filled) > 1)}{counted(max(filled.values()), 'step')} in {quoted(filled)}."
        )
    moving = [track for track in powers if np.nan_to_num(track.values).any()]
    deciding = moving or powers or [track for track in tracks if track.kind == "price"] or tracks
    spoilt = np.logical_or.reduce([np.isnan(track.values) for track in deciding])
    days = tuple(day.date() for day in index[spoilt].tz_localize(None).normalize().unique())
    if days:
        listed = ", ".join(map(str, days[:8])) + (", ..." if len(days) > 8 else "")
        gappy = quoted(track.channel.name for track in deciding if np.isnan(track.values).any())
        text = f"Left out for gaps of over {longest} in {gappy}: {counted(len(days), 'day')} ({listed})."
        notes.append(Check(f"{text} {option('max_gap_minutes')} sets the limit."))
    return days


def _runs(values: Array) -> tuple[Array, Array]:
    """The first step of each gap, and the step after its last."""
    edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
    return edges[::2], edges[1::2]


def _steps_in(starts: Array, ends: Array, length: int) -> Array:
    return np.cumsum(np.bincount(starts, minlength=length + 1) - np.bincount(ends, minlength=length + 1))[:-1] > 0


def _zero_without_flow(tracks: list[Track]) -> bool:
    """A table of flows may leave a cell empty where nothing flows."""
    logged = np.logical_or.reduce([~track.missing for track in tracks])
    sparse = [t for t in tracks if t.rise_kwh is None and (t.missing & logged).any() and (t.values == 0).mean() < 0.5]
    for track in sparse:
        track.values[track.missing & logged], track.missing[logged] = 0, False
    return bool(sparse)


def _zero_out_of_turn(tracks: list[Track]) -> list[str]:
    """Series that never have a value at the same time are zero while the other has one."""
    tracks = [track for track in tracks if track.missing.any()]
    if len(tracks) < 2:
        return []
    present = np.array([~track.missing for track in tracks])
    weights = present.astype(np.float32)
    apart = weights @ weights.T == 0
    changed = []
    for track, partners in zip(tracks, apart, strict=True):
        if (turn := present[partners].any(axis=0)).any():
            track.values[turn], track.missing[turn] = 0, False
            changed.append(track.channel.name)
    return changed


def _zero_at_night(values: Array, step: float) -> bool:
    """An inverter that sleeps logs nothing: on most days, hours of gap between values near zero."""
    starts, ends = _runs(values)
    if not len(starts) or np.isnan(values).all():
        return False
    low = np.r_[True, np.abs(values) <= 0.15 * np.nanmax(np.abs(values)), True]
    hours = (ends - starts) * step / 3600
    inner = (starts > 0) & (ends < len(values))
    night = low[starts] & low[ends + 1] & (hours <= 20) & ((hours >= 4) | ~inner)
    days = (~np.isnan(values)).sum() * step / 86400 + hours[night].sum() / 24
    if (night & (hours >= 4)).sum() < max(0.7 * days - 1, 1) or hours[night].sum() < 4 * days:
        return False
    values[_steps_in(starts[night], ends[night], len(values))] = 0
    return True


def _fill_short(values: Array, most: int) -> int:
    """Fill gaps of up to `most` steps along a line between their neighbours. Returns the number of steps filled."""
    starts, ends = _runs(values)
    short = ends - starts <= most
    if not short.any() or np.isnan(values).all():
        return 0
    steps, known = np.flatnonzero(_steps_in(starts[short], ends[short], len(values))), np.flatnonzero(~np.isnan(values))
    values[steps] = np.interp(steps, known, values[known])
    return len(steps)
