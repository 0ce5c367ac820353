"""Each series' readings in the order of time, with one value for each moment."""

from __future__ import annotations

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.core.text import counted
from marl_grid.meters import zones
from marl_grid.meters.channels import Channel
from marl_grid.meters.clock import Clock
from marl_grid.meters.notes import Notes, Question
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import quoted


def find_readings(
    channels: list[Channel], clock: Clock, options: ReadOptions, notes: Notes
) -> dict[Channel, tuple[Array, Array]]:
    """Each series' moments and values, in kW, kWh, currency per kWh or deg C. Rows that share a moment are merged."""
    readings, copies, conflicts, example = {}, 0, dict[str, int](), None
    for channel in channels:
        at, values = _in_order(np.round(clock.at[channel.rows], 3), channel.values)
        if not len(at):
            continue
        same = at[1:] == at[:-1]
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
            first, shared = np.append(True, ~same), np.append(False, same) | np.append(same, False)
            merged = pd.Series(values[shared]).groupby(at[shared]).agg(rule)
            at, values = at[first], values[first]
            values[shared[first]] = merged
        scale, shift = (channel.unit.scale, channel.unit.shift) if channel.unit else (1.0, 0.0)
        readings[channel] = at, values if (scale, shift) == (1, 0) else values * scale + shift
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


def _in_order(at: Array, values: Array) -> tuple[Array, Array]:
    """The readings that have a moment and a value, oldest first."""
    if not (valid := np.isfinite(at) & np.isfinite(values)).all():
        at, values = at[valid], values[valid]
    if (at[1:] >= at[:-1]).all():
        return at, values
    order = np.argsort(at, kind="stable")
    return at[order], values[order]
