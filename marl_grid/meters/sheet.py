"""A table as the file has it: named columns of cells that are not yet understood."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from marl_grid.core.base import InputError

if TYPE_CHECKING:
    from marl_grid.meters.units import Unit


@dataclass(eq=False)
class Column:
    name: str
    cells: pd.Series
    """Stripped text ("" where empty), floats or datetimes."""
    labels: list[str] = field(default_factory=list)
    """What the other header rows say of it, nearest first."""
    unit: Unit | None = None
    """Its unit, where the file's format specifies it."""
    spanning: list[str] = field(default_factory=list)
    """Header cells to its left that may be merged over it."""
    alias: str | None = None
    """Another name by which scenarios may know it."""

    @property
    def is_text(self) -> bool:
        return isinstance(self.cells.dtype, pd.StringDtype)

    def sample(self, size: int = 200) -> list[str]:
        """Cells that are not empty, from all over a column of text."""
        filled = (self.cells != "").to_numpy(bool)
        places = spread(int(np.count_nonzero(filled)), size)
        return self.cells.iloc[places if filled.all() else np.flatnonzero(filled)[places]].tolist()


@dataclass(eq=False)
class Sheet:
    columns: list[Column]
    around: list[list[str]] = field(default_factory=list)
    """The rows above the header and below the data."""
    separator: str | None = None
    weather: bool = False
    """Whether the format is one for weather."""

    def __len__(self) -> int:
        return len(self.columns[0].cells)


def on_one_clock(columns: list[Column]) -> Sheet:
    """A sheet of columns whose cells are indexed by the starts of their intervals. Of equal starts, the last counts."""
    if not columns:
        raise InputError("it has no values")
    cells = [column.cells[~column.cells.index.duplicated(keep="last")] for column in columns]
    frame = pd.concat(cells, axis=1, ignore_index=True, sort=True)
    for i, column in enumerate(columns):
        column.cells = frame[i].reset_index(drop=True)
    return Sheet([Column("start", pd.Series(frame.index)), *columns])


def spread(length: int, size: int) -> np.ndarray:
    """Up to `size` positions, in order and in no rhythm that the rows could share."""
    if length <= size:
        return np.arange(length)
    return np.unique((np.arange(size) * 0.6180339887 % 1 * length).astype(int))


def as_text(values: Iterable[object]) -> pd.Series:
    """Cells of any type, spelt so that they read back as they were."""
    return pd.Series([_spell(value) for value in values], dtype="str")


def _spell(value: object) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | np.floating):
        if value != value:
            return ""
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 might pass for 1234
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, dt.datetime) and value.year <= 1900:  # a spreadsheet's time of day; 24:00 is its day 1
        return "24:00" if (value.year, value.day) == (1900, 1) else value.time().isoformat()
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value)


def words(text: str) -> str:
    """Lower-case words without accents, between single spaces: `Grid_FeedIn (kW)` gives `grid feed in k w`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:300]).casefold().translate(_LETTERS)
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", text))


_LETTERS = str.maketrans("øłæı", "olai")


def quoted(names: Iterable[str], most: int = 4) -> str:
    """Names for a sentence: 'a', 'b' and 3 more."""
    shown = [repr(name if len(name) <= 60 else name[:57] + "...") for name in names]
    if len(shown) > most:
        shown = [*shown[: most - 1], f"{len(shown) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with (2), (3) and so on after those that repeat."""
    taken: dict[str, None] = {}
    for name in names:
        unique, copy = name, 1
        while unique in taken:
            unique = f"{name} ({(copy := copy + 1)})"
        taken[unique] = None
    return list(taken)
