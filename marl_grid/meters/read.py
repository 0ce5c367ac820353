"""From a file or a DataFrame to a table, stage by stage."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.core.errors import FileError
from marl_grid.core.files import checked_path
from marl_grid.meters.channels import Channel, find_channels
from marl_grid.meters.clock import make_clock
from marl_grid.meters.gaps import close_gaps
from marl_grid.meters.notes import Check, Notes, questions, sentences
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.regular import Track, on_steps
from marl_grid.meters.sheet import Sheet
from marl_grid.meters.side_by_side import check_one_clock
from marl_grid.meters.sources import from_frame, join_sheets, open_file
from marl_grid.meters.spikes import treat_spikes
from marl_grid.meters.stamps import find_times
from marl_grid.meters.table import SeriesInfo, Table
from marl_grid.meters.wide import unfold
from marl_grid.meters.zones import EMPTY, READINGS, ZEROS


def read_table(source: str | Path | pd.DataFrame, options: ReadOptions | None = None) -> Table:
    """Read a file of any supported format, or a DataFrame, onto one regular clock.

    The result's `assumptions` say what was assumed, and its `questions` what is still open.
    Raises `FileError` for a file that cannot be read.
    """
    source = source if isinstance(source, pd.DataFrame) else checked_path(source)
    try:
        return _read(source, options or ReadOptions())
    except InputError as error:
        if isinstance(source, pd.DataFrame):
            raise InputError(f"cannot read the DataFrame: {error}") from None
        raise FileError(f"cannot read {source}: {error}") from None


def _read(source: Path | pd.DataFrame, options: ReadOptions) -> Table:
    notes: Notes = []
    sheet = from_frame(source) if isinstance(source, pd.DataFrame) else _open(source, options, notes)
    if options.pv_kwp is None and (options.tilt, options.azimuth) != (None, None):
        raise InputError(f"--tilt and --azimuth need {option('pv_kwp')}")
    if options.pv_kwp is not None and not sheet.weather:
        raise InputError(f"{option('pv_kwp')} needs a weather file: EPW, TMY3 or PVGIS")
    sheet = unfold(sheet, options, notes)
    times = find_times(sheet, options, notes)
    check_one_clock(sheet, times, options)
    channels, groups = find_channels(sheet, times, options, notes)
    clock = make_clock(times, groups, _content(channels, len(sheet)), options, notes)
    index, step, tracks = on_steps(channels, clock, options, notes)
    treat_spikes(tracks, index, options, notes)
    left_out = close_gaps(tracks, index, step, options, notes)
    if not any(track.kind == "power" for track in tracks):
        text = "There is no power or energy series: no column has a unit such as W, kW or kWh."
        notes.append(text if sheet.weather or any(track.kind == "price" for track in tracks) else Check(text))
    frame = pd.DataFrame({track.channel.name: track.values for track in tracks}, index)
    series = tuple(_describe(track, step) for track in tracks)
    stated = times.offset is not None or times.local_zone is not None
    return Table(frame, step / 60, series, sentences(notes), left_out, questions(notes), stated, sheet.weather)


def _open(path: Path, options: ReadOptions, notes: Notes) -> Sheet:
    sheets = {path.name: open_file(path, options, notes)}
    for name in options.join:
        try:
            sheets[name] = open_file(checked_path(path.parent / name), options, notes)
        except InputError as error:
            raise InputError(f"{name}, which joins it: {error}") from None
    return join_sheets(sheets)


def _content(channels: list[Channel], length: int) -> Array:
    """The most that any series has in each row."""
    content = np.full(length, EMPTY, np.int8)
    for channel in channels:
        own = np.where(np.isfinite(channel.values), np.where(channel.values == 0, ZEROS, READINGS), EMPTY)
        content[channel.rows] = np.maximum(content[channel.rows], own)
    return content


def _describe(track: Track, step: float) -> SeriesInfo:
    channel, total = track.channel, track.rise_kwh is not None
    energy = track.rise_kwh if total else float(np.nansum(track.values)) * step / 3600
    return SeriesInfo(
        name=channel.name,
        kind=track.kind,
        unit=channel.unit.text if channel.unit else None,
        energy_kwh=energy if track.kind == "power" else None,
        missing_steps=int(track.missing.sum()),
        filled_steps=int((track.missing & ~np.isnan(track.values)).sum()),
        running_total=total,
        labels=tuple(channel.labels),
        stacked=channel.stacked,
        alias=channel.alias,
    )
