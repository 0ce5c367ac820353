"""Single values that lie far outside all others of their series."""

from __future__ import annotations

import numpy as np
import pandas as pd

from marl_grid.core.text import counted
from marl_grid.meters.names import named_role
from marl_grid.meters.notes import Check, Notes, Question
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.regular import Track
from marl_grid.meters.sheet import quoted

_FEWEST_VALUES = 24
_TIMES_USUAL = 10
_LEAP = 100
_WEIGHTY = 0.1
"""Spikes that hold more than this share of a series' energy need an answer."""


def treat_spikes(tracks: list[Track], index: pd.DatetimeIndex, options: ReadOptions, notes: Notes) -> None:
    """Name each power's spikes, in place. A generator's negative ones become zero, and dropped ones become gaps."""
    for track in tracks:
        size, name = np.nan_to_num(np.abs(track.values)), track.channel.name
        if track.kind != "power" or np.count_nonzero(size) < _FEWEST_VALUES:
            continue
        usual = _usual(size[size > 0])
        spikes, impossible = size > _TIMES_USUAL * usual, track.values < -usual
        generates = named_role(name, track.channel.labels) in ("pv", "wind") and track.rise_kwh is None
        if generates and impossible.any() and np.nansum(track.values[~impossible]) > 0 and options.spikes != "keep":
            notes.append(
                Check(
                    f"{_named(track, impossible, index)}. A generator cannot draw that much, so it counts as zero. "
                    f"{option('spikes', '--spikes keep')} keeps it."
                )
            )
            track.values[impossible], spikes = 0, spikes & ~impossible
        if not spikes.any():
            continue
        text = f"{_named(track, spikes, index)}, while its usual values are within {usual:.4g} kW."
        if options.spikes == "drop":
            track.values[spikes], track.missing[spikes] = np.nan, True
            if track.rise_kwh is not None:
                track.rise_kwh *= 1 - size[spikes].sum() / size.sum()
            notes.append(Check(f"{text} They count as missing."))
        elif options.spikes is None and size[spikes].sum() > _WEIGHTY * size.sum():
            notes.append(Question("spikes", f"{text} Are they real?", (name,), ("--spikes drop", "--spikes keep")))
        else:
            notes.append(Check(f"{text} They are kept. {option('spikes', '--spikes drop')} drops them."))


def _usual(sizes: np.ndarray) -> float:
    """The 99th percentile, or the value below a hundredfold leap in the top tenth, as to a logger's run of 65535."""
    top = np.sort(sizes[sizes >= np.quantile(sizes, 0.9, method="lower")])
    return float(top[:-1][top[1:] > _LEAP * top[:-1]].min(initial=np.quantile(sizes, 0.99, method="lower")))


def _named(track: Track, where: np.ndarray, index: pd.DatetimeIndex) -> str:
    worst = int(np.argmax(np.where(where, np.abs(track.values), 0)))
    return (
        f"{quoted([track.channel.name])} has {counted(where.sum(), 'spike')}, "
        f"the largest of {track.values[worst]:.6g} kW at {index[worst]:%Y-%m-%d %H:%M}"
    )
