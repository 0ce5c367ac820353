"""Putting a series on the table's regular steps, in kW, currency per kWh or deg C."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.core.text import counted
from marl_grid.meters import limits, totals, zones
from marl_grid.meters.channels import Channel
from marl_grid.meters.clock import Clock, round_step
from marl_grid.meters.notes import Check, Notes, Question
from marl_grid.meters.options import ReadOptions, option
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


def on_steps(
    channels: list[Channel], clock: Clock, options: ReadOptions, notes: Notes
) -> tuple[pd.DatetimeIndex, float, list[Track]]:
    """The start of each step, the step in seconds, and each series on those steps."""
    readings = _readings(channels, clock, options, notes)
    running = _running_totals(readings, notes)
    step = clock.step if clock.regular else round_step(clock.step)
    step = round(options.step_minutes * 60) if options.step_minutes else step
    longest = max(options.max_gap_minutes * 60, 1.5 * clock.step)
    curves = {c: _curve(c, *readings[c], clock, longest) for c in readings if c not in running}
    edges = _edges(clock, step, [curve[0] for curve in curves.values()], len(readings))
    tracks = []
    for channel, (at, values) in readings.items():
        if channel in curves:
            bounds, curve, _ = curves[channel]
            means = _means(bounds, curve, edges, channel.quantity == "energy")
            tracks.append(Track(channel, means, np.isnan(means)))
        else:
            tracks.append(_from_total(channel, at, values, edges, clock, longest, notes))
    if uneven := [channel.name for channel, (*_, even) in curves.items() if not even]:
        notes.append(f"The step of {quoted(uneven)} is not always {step / 60:g} minutes: it is resampled to that.")
    return zones.as_index(edges[:-1], clock.zone), step, tracks


def _curve(channel: Channel, at: Array, values: Array, clock: Clock, longest: float) -> tuple[Array, Array, bool]:
    """A series as levels between bounds, NaN between its intervals, and whether it keeps to the clock's step."""
    if clock.ends:  # the mirror image of stamps that start their intervals
        at, values = -at[::-1], values[::-1]
    room, even = np.diff(at, append=np.inf), True
    if clock.regular:
        cadence = _cadence(at, clock.step)
        length, even = np.minimum(room, cadence), bool((cadence == clock.step).all())
    else:  # a logger of changes is silent while a value stays at zero
        length = np.where((room <= longest) | ((values == 0) & (room < 86400)), room, np.minimum(room, clock.step))
    if channel.quantity == "energy":
        values = values * 3600 / length
    bounds = np.column_stack([at, at + length]).ravel()
    curve = np.column_stack([values, np.full(len(at), np.nan)]).ravel()[:-1]
    return (-bounds[::-1], curve[::-1], even) if clock.ends else (bounds, curve, even)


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
    return interval_means(np.maximum.accumulate(np.round(bounds, 3)), curve, edges)


def _readings(
    channels: list[Channel], clock: Clock, options: ReadOptions, notes: Notes
) -> dict[Channel, tuple[Array, Array]]:
    """Each series' moments and values, in order, with one value for each moment."""
    readings, copies, conflicts, example = {}, 0, dict[str, int](), None
    for channel in channels:
        at = np.round(clock.at[channel.rows], 3)
        valid = np.flatnonzero(np.isfinite(at) & np.isfinite(channel.values))
        if not len(valid):
            continue
        order = valid[np.argsort(at[valid], kind="stable")]
        at, values = at[order], channel.values[order]
        same = np.diff(at) == 0
        if same.any():
            differ = same & (np.diff(values) != 0)
            if differ.any():
                example = zones.as_index(at[1:][differ][:1], clock.zone)[0]
                conflicts[channel.name] = int(differ.sum())
            if differ.sum() > max(0.2 * len(at), 2) and not options.repeats:
                raise InputError(
                    f"{quoted([channel.name])} has several values for one stamp, such as {example}, and no column "
                    f"tells them apart. If another column has the full time, name it with {option('time_column')}. "
                    f"If not, {option('repeats')} says what counts"
                )
            rule = options.repeats or ("first" if clock.regular else "last")
            copies = max(copies, (same & ~differ).sum() if rule != "sum" else 0)
            merged = pd.Series(values).groupby(at).agg(rule)
            at, values = merged.index.to_numpy(), merged.to_numpy()
        scale, shift = (channel.unit.scale, channel.unit.shift) if channel.unit else (1.0, 0.0)
        readings[channel] = at, values * scale + shift
    if not readings:
        raise InputError("it has no values")
    if copies:
        notes.append(f"Counted once: {counted(copies, 'row')} with the stamp and value of another.")
    if conflicts:
        rows = counted(max(conflicts.values()), "row")
        text = f"In {quoted(conflicts)}, a stamp comes again with another value: {rows}, such as {example}."
        if options.repeats or not clock.regular:  # in a log of events, the later one holds
            notes.append(f"{text} The {options.repeats or 'last'} counts.")
        else:
            flags = ("--repeats first|last|mean|sum", *["--timezone ZONE"] * (clock.zone is None))
            answers = ("first", "last", "mean", "sum")
            notes.append(Question("repeats", f"{text} Which counts? For now, the first does.", answers, flags))
    return readings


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


def _cadence(at: Array, step: float) -> Array:
    """How long each reading lasts: the step, except where another spacing repeats, as when a meter is set anew."""
    gaps = np.diff(at)
    if (gaps == step).all():
        return np.full(len(at), step)
    run = np.cumsum(np.append(True, np.diff(gaps) != 0))
    steady = (np.bincount(run)[run] >= 8) | (gaps == step)
    known = pd.Series(np.append(np.where(steady, gaps, np.nan), np.nan))
    return known.ffill().bfill().fillna(step).to_numpy()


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
    usual = _cadence(at, clock.step)[:-1] if clock.regular else longest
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
