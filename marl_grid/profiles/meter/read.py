"""From a file to a table."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from marl_grid.profiles.meter.options import ReadOptions
from marl_grid.profiles.meter.table import SeriesInfo, Table


def read_table(source: str | Path | pd.DataFrame, options: ReadOptions | None = None) -> Table:
    """Read a plain CSV file with stamps in its first column and kW in the others."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, index_col=0, parse_dates=True)
    step = frame.index[1] - frame.index[0]
    frame = frame.astype(float).set_axis(pd.date_range(frame.index[0], periods=len(frame), freq=step))
    minutes = step.total_seconds() / 60
    series = tuple(SeriesInfo(str(n), "power", "kW", c.sum() * minutes / 60, 0) for n, c in frame.items())
    return Table(frame, minutes, series, (), ())
