"""Putting a series on the table's regular steps, in kW, currency per kWh or deg C."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.core.text import counted
from marl_grid.meters import limits, totals, zones
from marl_grid.meters.channels import Channel
from marl_grid.meters.clock import Clock, round_step
from marl_grid.meters.notes import Check, Notes
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.readings import find_readings
from marl_grid.meters.resampling import interval_means
from marl_grid.meters.sheet import quoted
from marl_grid.meters.table import Kind


@dataclass(eq=False)
class Track:
    """A series on the regular steps."""

    channel: Channel
    values: Array
    missing: Array
    """Steps for which the file has no value."""
    rise_kwh: float | None = None
    """For a running total, all that it rose."""

    @property
    def kind(self) -> Kind:
        quantity = self.channel.quantity
        return "power" if quantity == "energy" else quantity


class _Curve(NamedTuple):
    """A series as levels that hold between bounds."""

    bounds: Array
    levels: Array
    """NaN between the series' intervals."""
    even: bool
    """Whether the series keeps to the clock's step."""


def on_steps(
    channels: list[Channel], clock: Clock, options: ReadOptions, notes: Notes
) -> tuple[pd.DatetimeIndex, float, list[Track]]:
    """The start of each step, the step in seconds, and each series on those steps."""
    readings = find_readings(channels, clock, options, notes)
    running = _running_totals(readings, notes)
    step = clock.step if clock.regular else round_step(clock.step)
    step = round(options.step_minutes * 60) if options.step_minutes else step
    longest = max(options.max_gap_minutes * 60, 1.5 * clock.step)
    order = list(readings)
    curves = {c: _curve(c, *readings.pop(c), clock, longest) for c in order if c not in running}
    edges = _edges(clock, step, [curve.bounds for curve in curves.values()], len(order))
    uneven, tracks = [channel.name for channel, curve in curves.items() if not curve.even], []
    for channel in order:  # each is dropped as soon as it is used, to save memory
        if channel in curves:
            means = _means(*curves.pop(channel)[:2], edges, channel.quantity == "energy")
            tracks.append(Track(channel, means, np.isnan(means)))
        else:
            tracks.append(_from_total(channel, *readings.pop(channel), edges, clock, longest, notes))
    if uneven:
        notes.append(f"The step of {quoted(uneven)} is not always {step / 60:g} minutes: it is resampled to that.")
    return zones.as_index(edges[:-1], clock.zone), step, tracks


def _curve(channel: Channel, at: Array, values: Array, clock: Clock, longest: float) -> _Curve:
    if clock.ends:  # the mirror image of stamps that start their intervals
        at, values = -at[::-1], values[::-1]
    length, even = _lengths(at, values, clock, longest)
    if channel.quantity == "energy":
        values = values * 3600 / length
    ends = np.add(at, length, out=length)
    gaps = np.flatnonzero(ends[:-1] != at[1:]) + 1
    bounds = np.insert(at, np.append(gaps, len(at)), np.append(ends[gaps - 1], ends[-1]))
    levels = np.insert(values, gaps, np.nan) if len(gaps) else values
    return _Curve(-bounds[::-1], levels[::-1], even) if clock.ends else _Curve(bounds, levels, even)


def _lengths(at: Array, values: Array, clock: Clock, longest: float) -> tuple[Array, bool]:
    """The seconds for which each reading holds, and whether the readings keep to the clock's step."""
    room = np.diff(at, append=np.inf)
    if clock.regular:
        cadence = _cadence(room[:-1], clock.step)
        return np.minimum(room, cadence, out=room), bool((cadence == clock.step).all())
    holds = (room <= longest) | ((values == 0) & (room < 86400))  # a logger of changes is silent during a zero
    return np.where(holds, room, np.minimum(room, clock.step)), True


def _edges(clock: Clock, step: float, bounds: list[Array], columns: int) -> Array:
    """The edges of steps that cover every row."""
    first, last = np.nanmin(clock.at), np.nanmax(clock.at)
    low, high = min((b[0] for b in bounds), default=first), max((b[-1] for b in bounds), default=last)
    if clock.ends and (bounds or first == last):
        first = low if low < first else first - clock.step
    elif bounds or first == last:
        last = high if high > last else last + clock.step
    if not (clock.regular and step == clock.step) or not 86400 % step:
        ahead = zones.offsets_at(np.array([first]), clock.zone)[0] if clock.zone else 0
        first -= (first + ahead) % 86400 % step
    count = max(1, int(np.ceil((last - np.floor(first)) / step - 1e-6)))
    span = f"at {step / 60:g} minutes, its stamps span"
    limits.check(count, "steps", span)
    limits.check(count * columns, "cells", span)
    if count > 100_000 + 1000 * len(clock.at):
        raise InputError(f"{span} {count:,} steps, but it has only {counted(len(clock.at), 'row')}. Check its dates")
    return np.floor(first) + step * np.arange(count + 1.0)


def _means(bounds: Array, curve: Array, edges: Array, conserve: bool) -> Array:
    """Means over the steps. To conserve energy, the rest of a first or last step that is covered in part is zero."""
    if conserve:
        low = edges[max(np.searchsorted(edges, bounds[0], "right") - 1, 0)]
        high = edges[min(np.searchsorted(edges, bounds[-1]), len(edges) - 1)]
        bounds, curve = np.r_[min(low, bounds[0]), bounds, max(high, bounds[-1])], np.r_[0, curve, 0]
    bounds = np.round(bounds, 3)
    return interval_means(np.maximum.accumulate(bounds, out=bounds), curve, edges)


def _running_totals(readings: dict[Channel, tuple[Array, Array]], notes: Notes) -> list[Channel]:
    energies = {c: c.unit for c in readings if c.unit and c.unit.quantity == "energy"}
    open_ = [c for c, unit in energies.items() if unit.total is None]
    found = totals.find_totals({c.name: readings[c][1] for c in open_})
    for total, reading, other in ((True, "a running total", "interval"), (False, "energy per interval", "total")):
        if chosen := [c for c in open_ if (c.name in found) == total]:
            flag = f"--unit 'NAME={energies[chosen[0]].text} {other}'"
            text = f"Read as {reading}: {quoted(c.name for c in chosen)}. {option('units', flag)} overrides it."
            notes.append(Check(text) if total else text)
    return [c for c, unit in energies.items() if unit.total or c.name in found]


def _cadence(gaps: Array, step: float) -> Array:
    """How long each reading lasts, given the gaps between the readings.

    That is the step, except where another gap comes eight times in a row, as when a meter is set anew.
    """
    firsts = np.flatnonzero(np.append(True, gaps[1:] != gaps[:-1])[: len(gaps)])
    counts = np.diff(firsts, append=len(gaps))
    steady = pd.Series(np.where((counts >= 8) | (gaps[firsts] == step), gaps[firsts], np.nan))
    lengths = steady.ffill().bfill().fillna(step).to_numpy()
    if (lengths == step).all():
        return np.broadcast_to(step, len(gaps) + 1)
    counts[-1] += 1
    return np.repeat(lengths, counts)


def _from_total(
    channel: Channel, at: Array, values: Array, edges: Array, clock: Clock, longest: float, notes: Notes
) -> Track:
    if len(at) < 2:
        return Track(channel, np.full(len(edges) - 1, np.nan), np.ones(len(edges) - 1, bool), 0.0)
    sign = totals.direction(values)
    at, rise, false, restarts = totals.rises(at, sign * values)
    rise = sign * rise
    if false:
        notes.append(Check(f"{quoted([channel.name])} spikes or drops out: {counted(false, 'reading')} ignored."))
    if restarts:
        notes.append(Check(f"{quoted([channel.name])} is reset {counted(restarts, 'time')}, and the count carries on."))
    seconds = np.diff(at)
    usual = _cadence(seconds, clock.step)[:-1] if clock.regular else longest
    size = np.abs(rise)
    little = np.median(size[size > 0]) if (size > 0).any() else 0
    if (short := seconds <= longest).any() and (size == 0).mean() < 0.05:  # logged only when it changes
        little = max(little, np.nansum(size[short]) / seconds[short].sum() * longest)
    idle = size <= little  # too little for its timing to matter
    power = np.where((seconds <= np.maximum(usual, longest + clock.step / 2)) | idle, rise * 3600 / seconds, np.nan)
    means = _means(at, power, edges, True)
    missing = np.isnan(_means(at, np.where(seconds > usual, np.nan, power), edges, True))
    # Beside other series, the step after the last reading (or before the first) has no rise to show.
    end, neighbour = (0, 1) if clock.ends else (-1, -2)
    if len(means) > 1 and np.isnan(means[end]) and at[end] == edges[neighbour]:
        means[end], missing[end] = 0, False
    return Track(channel, means, missing, float(np.nansum(rise)))
