"""NEM12, the interval data of Australian meters (AEMO's Meter Data File Format)."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable

import pandas as pd

from marl_grid.core.base import InputError
from marl_grid.meters.notes import Check, Notes
from marl_grid.meters.sheet import Column, Sheet, on_one_clock
from marl_grid.meters.units import stated

_MARKET_TIME = dt.timezone(dt.timedelta(hours=10))
_DIRECTIONS = {"E": "import", "B": "export"}
"""By the first letter of a channel. The format calls them export and import, as the network sees them."""
_OPTIONAL_FIELDS = [""] * 6


def is_nem(head: list[list[str]]) -> bool:
    """Whether rows begin with the header record, or with a channel's record as some networks send them."""
    starts = [row[0] for row in head]
    if starts[:1] == ["100"]:
        return len(head[0]) > 1 and head[0][1].upper() in ("NEM12", "NEM13")
    return starts[:2] == ["200", "300"] and len(head[0]) >= 9


def read_nem12(rows: Iterable[list[str]], notes: Notes) -> Sheet:
    """One column for each channel. A later record of a day replaces an earlier one."""
    from nemreader.nem_reader import parse_nem12_rows

    records = [row + _OPTIONAL_FIELDS for row in rows if row and row[0].isdigit()]
    if records[0][1].upper() == "NEM13":
        raise InputError("it is a NEM13 file, which has only a reading every few months. Ask for interval data (NEM12)")
    _check_lengths(records)
    meters = parse_nem12_rows([row for row in records if row[0] != "100"]).readings
    columns = []
    for meter, channels in meters.items():
        for channel, readings in channels.items():
            if readings:
                values = [None if each.quality_method == "N" else each.read_value for each in readings]
                starts = pd.DatetimeIndex([each.t_start for each in readings]).tz_localize(_MARKET_TIME)
                unit = stated(readings[0].uom)
                unit = stated("kWh") if unit.quantity == "energy" else unit
                scales = [stated(each.uom).scale / unit.scale for each in readings]
                name = f"{meter} {channel}" if len(meters) > 1 else channel
                if starts.has_duplicates:
                    again = starts[starts.duplicated()][0]
                    notes.append(Check(f"{name!r} has days twice, such as {again:%Y-%m-%d}. The later record counts."))
                labels = [_DIRECTIONS.get(channel[:1].upper(), "")]
                columns.append(Column(name, pd.Series(values, starts, float) * scales, labels, unit))
    if len(columns) == 1:
        columns[0].alias = "value"
    notes.append("It is a NEM12 file: E channels are import, B channels are export, and the clock is UTC+10 all year.")
    return on_one_clock(columns)


def _check_lengths(records: list[list[str]]) -> None:
    """Refuse a day with more or fewer values than its channel's step needs, which the library would cut or skip."""
    count = 0
    for row in records:
        if row[0] == "200":
            row[8] = f"{float(row[8]):g}"  # a spreadsheet may write 30.0
            count = 1440 // int(row[8])
        elif row[0] == "300":
            found = next((i for i, cell in enumerate(row[2:]) if re.fullmatch("[A-Za-z][0-9]*", cell)), len(row) - 8)
            if found != count:
                raise InputError(f"its NEM12 record of {row[1]!r} has {found} values, where its step needs {count}")
