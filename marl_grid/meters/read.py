"""From a file or a DataFrame to a table, stage by stage."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from marl_grid.core.base import Array, InputError
from marl_grid.core.errors import FileError
from marl_grid.core.files import checked_path
from marl_grid.core.progress import Count, counting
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
from marl_grid.meters.stamps import Times, find_times
from marl_grid.meters.table import SeriesInfo, Table
from marl_grid.meters.wide import unfold
from marl_grid.meters.zones import EMPTY, READINGS, ZEROS


def read_table(source: str | Path | pd.DataFrame, options: ReadOptions | None = None) -> Table:
    """Read a file of any supported format, or a DataFrame, onto one regular clock.

    The result's `assumptions` say what was assumed, and its `questions` what is still open.
    Raises `FileError` for a file that cannot be read.
    """
    source, options = source if isinstance(source, pd.DataFrame) else checked_path(source), options or ReadOptions()
    title = f"Reading {source.name}" if isinstance(source, Path) else "Reading the DataFrame"
    try:
        with counting(title, 100, percent=True) as count:
            return _read(source, options, count)
    except InputError as error:
        if isinstance(source, pd.DataFrame):
            raise InputError(f"cannot read the DataFrame: {error}") from None
        raise FileError(f"cannot read {source}: {error}") from None


def _read(source: Path | pd.DataFrame, options: ReadOptions, count: Count) -> Table:
    """Each stage counts its usual percentage of the work, and drops what later stages do not need."""
    notes: Notes = []
    channels, groups, times, weather = _find_series(source, options, notes, count)
    pa.default_memory_pool().release_unused()  # the memory of the cells, which NumPy could not use otherwise
    stated = times.offset is not None or times.local_zone is not None
    clock = make_clock(times, groups, _content(channels, len(groups)), options, notes)
    del times
    count(10)
    index, step, tracks = on_steps(channels, clock, options, notes)
    del clock
    count(10)
    treat_spikes(tracks, index, options, notes)
    left_out = close_gaps(tracks, index, step, options, notes)
    if not any(track.kind == "power" for track in tracks):
        text = "There is no power or energy series: no column has a unit such as W, kW or kWh."
        notes.append(text if weather or any(track.kind == "price" for track in tracks) else Check(text))
    series = tuple(_describe(track, step) for track in tracks)
    frame = pd.DataFrame({track.channel.name: track.values for track in tracks}, index)
    count(5)
    return Table(frame, step / 60, series, sentences(notes), left_out, questions(notes), stated, weather)


def _find_series(
    source: Path | pd.DataFrame, options: ReadOptions, notes: Notes, count: Count
) -> tuple[list[Channel], Array, Times, bool]:
    """The series, each row's group of series, the times, and whether it is weather. The cells are freed."""
    sheet = from_frame(source) if isinstance(source, pd.DataFrame) else _open(source, options, notes)
    if options.pv_kwp is None and (options.tilt, options.azimuth) != (None, None):
        raise InputError(f"--tilt and --azimuth need {option('pv_kwp')}")
    if options.pv_kwp is not None and not sheet.weather:
        raise InputError(f"{option('pv_kwp')} needs a weather file: EPW, TMY3 or PVGIS")
    sheet = unfold(sheet, options, notes)
    count(25)
    times = find_times(sheet, options, notes)
    count(25)
    check_one_clock(sheet, times, options)
    channels, groups = find_channels(sheet, times, options, notes)
    count(25)
    return channels, groups, replace(times, used=[], until=None), sheet.weather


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
        own = np.where(channel.values == 0, np.int8(ZEROS), np.int8(READINGS))
        own[~np.isfinite(channel.values)] = EMPTY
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
