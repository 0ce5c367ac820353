"""Numbers as people write them: either decimal mark, thousands separators, signs of all kinds, units in the cell."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from marl_grid.core.base import Array
from marl_grid.core.text import counted
from marl_grid.meters.blocks import blocks, by_blocks
from marl_grid.meters.notes import Check, Notes
from marl_grid.meters.options import option
from marl_grid.meters.sheet import Column, quoted
from marl_grid.meters.units import Unit, parse_unit

_PLAIN = r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([ '\u2019.,])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]*))?")
_DECORATED = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])? ?(?P<money>[€$£¥])? ?(?P<inner>-)?(?P<digits>[.,]?[0-9](?:[0-9.,'\u2019 ]*[0-9])?)"
    r"(?P<power>[eE][+-]?[0-9]{1,3})?(?P<minus>-)? ?(?P<unit>.*?)(?(open)\))"
)
_NO_VALUE = re.compile(
    r"|[-\u2013\u2014.?/*]+|n/?[ae]|nan|nat|n\.[ad]\.?|null|none|nil|unknown|unavailable|missing|#.*|[+-]?inf.*"
)
_PLACEHOLDERS = (-999, -999.9, -9999, -9999.9, -99999, -999999)


@dataclass(eq=False)
class Numbers:
    values: Array
    units: tuple[Array, list[Unit | None]] | None = None
    """For each cell, its place in a list of the units written in cells."""
    unsure: str | None = None
    """A cell whose mark was read as decimal, though it may separate thousands."""


def is_blank(text: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return bool(_NO_VALUE.fullmatch(text.lower()))


def plain_number(text: str) -> tuple[str, Unit | None] | None:
    """A cell as a sign and digits with at most one mark, and its unit; None if it holds no number."""
    if re.fullmatch(_PLAIN, text):
        return text, None
    text = unicodedata.normalize("NFKC", text).strip("=\"' ").replace("\u2212", "-").replace("\u2013", "-")
    if len(text) > 60 or not (match := _DECORATED.fullmatch(text)):
        return None
    label = (match["money"] or "") + match["unit"]
    unit = parse_unit(label)
    digits = match["digits"]
    if not re.fullmatch(_PLAIN, digits):
        if not (grouped := _GROUPED.fullmatch(digits)):
            return None
        mark = "," if grouped[2] == "." or "," in digits[len(grouped[1]) :] else "."
        digits = grouped[1].replace(grouped[2], "")
        if grouped[3] or grouped[2] in ".,":
            digits += mark + (grouped[3] or "").ljust(4, "0")  # leaves no doubt about the mark
    if label and not unit:
        return None
    negative = match["open"] or match["inner"] or match["minus"] or match["sign"] == "-"
    return "-" * bool(negative) + digits + (match["power"] or ""), unit


def holds_numbers(column: Column) -> bool:
    """Whether a fair share of a column's cells are numbers."""
    if not column.is_text:
        return column.cells.dtype.kind == "f" and bool(column.cells.notna().any())
    cells = [cell for cell in column.sample() if not is_blank(cell)]
    if not cells:
        cells = [cell for cell in column.cells.unique()[:200] if not is_blank(cell)]
    return sum(plain_number(cell) is not None for cell in cells) > 0.3 * len(cells)


def quick_numbers(cells: pd.Series) -> Array:
    """Plain numbers with either decimal mark; NaN for all else."""
    if cells.dtype.kind == "f":
        return cells.to_numpy(float)
    return by_blocks(lambda block: _floats(block.where(block.str.fullmatch(_PLAIN), "")), cells)


def _floats(cells: pd.Series) -> Array:
    """The values of cells that are plain numbers or empty."""
    texts = pa.array(cells)
    if pc.min(pc.binary_length(texts)).as_py() == 0:
        texts = pc.if_else(pc.equal(texts, ""), None, texts)
    if pc.any(pc.match_substring(texts, ",")).as_py():
        texts = pc.replace_substring(texts, ",", ".")
    return np.asarray(pc.cast(texts, pa.float64()))


def read_numbers(columns: list[Column], decimal: str | None, separator: str | None, notes: Notes) -> list[Numbers]:
    """The values of columns. Cells such as 1,234 follow the marks in their column, or else in the other columns."""
    cleaned = [_as_plain_numbers(column, notes) if column.is_text else (column.cells, None) for column in columns]
    marks = [_decimal_marks(cells) if cells.dtype.kind != "f" else {} for cells, _ in cleaned]
    shared = {mark for own in marks for mark, sure in own.items() if sure}
    result, guessed = [], {}
    for column, (cells, units), own in zip(columns, cleaned, marks, strict=True):
        values, unsure = by_blocks(_floats, cells) if column.is_text else cells.to_numpy(float, copy=True), None
        known = {decimal} if decimal else {mark for mark, sure in own.items() if sure} or shared
        for mark in (mark for mark in own if mark not in known):
            if not (where := _in_doubt(cells, mark)).any():
                continue
            thousands = bool(known) or _are_thousands(values, where, mark, separator)
            others = np.abs(values[~where & np.isfinite(values)])
            slip = thousands and not decimal and len(others) > 10 * where.sum() and others.max() < 100
            thousands = thousands and not slip  # among 1.1 and 2.5, a lone 1,234 was typed with the other mark
            if slip or (not known and (thousands or mark == "," or separator == ";")):
                guessed[mark, thousands] = cells[where].iloc[0], column.name
                unsure = None if thousands or slip else cells[where].iloc[0]
            if thousands:
                values[where] = np.round(values[where] * 1000)
        values[~(np.abs(values) < 1e30)] = np.nan
        placeholder = np.isin(values, _PLACEHOLDERS)
        if placeholder.any() and not (values[~placeholder] < -100).any():
            notes.append(f"In {quoted([column.name])}, {values[placeholder][0]:g} is read as a missing value.")
            values[placeholder] = np.nan
        result.append(Numbers(values, units, unsure))
    for (mark, thousands), (cell, name) in guessed.items():
        text = (
            f"In numbers such as {cell} ({quoted([name])}), {mark!r} could mark decimals or thousands: it is read as "
            f"marking {'thousands' if thousands else 'decimals'}. {option('decimal')} settles it."
        )
        notes.append(Check(text))
    if "," in shared and not decimal:
        notes.append("Numbers have a decimal comma.")
    return result


def _as_plain_numbers(column: Column, notes: Notes) -> tuple[pd.Series, tuple[Array, list[Unit | None]] | None]:
    """The column as plain numbers, and the units that stood in its cells."""
    cells = column.cells
    odd = ~cells.str.fullmatch(_PLAIN).to_numpy(bool)
    if not odd.any():
        return cells, None
    codes, uniques = pd.factorize(cells[odd])
    texts = uniques.tolist()
    parsed = [plain_number(text) or ("", None) for text in texts]
    bad = np.array([not number and not is_blank(text) for text, (number, _) in zip(texts, parsed, strict=True)])
    if bad.any():
        text = f"{quoted([column.name])} has {counted(bad[codes].sum(), 'cell')} with no number"
        notes.append(Check(f"{text}, such as {quoted([texts[bad.argmax()]])}: read as missing."))
    cells = cells.copy()
    cells[odd] = pd.array([number for number, _ in parsed], dtype="str").take(codes)
    units = {unit: i for i, unit in enumerate(dict.fromkeys([None, *(unit for _, unit in parsed)]))}
    if len(units) == 1:
        return cells, None
    places = np.zeros(len(cells), int)
    places[odd] = np.array([units[unit] for _, unit in parsed])[codes]
    return cells, (places, list(units))


def _decimal_marks(cells: pd.Series) -> dict[str, bool]:
    """The marks in a column, and for each whether some cell shows that it is decimal."""
    marks: dict[str, bool] = {}
    for rows in blocks(len(cells)):
        for mark in (mark for mark in ".," if not marks.get(mark)):
            if (marked := cells.iloc[rows].str.contains(mark, regex=False).to_numpy(bool)).any():
                marks[mark] = bool((marked & ~_in_doubt(cells.iloc[rows], mark)).any())
    return dict(sorted(marks.items(), reverse=True))


def _in_doubt(cells: pd.Series, mark: str) -> Array:
    """A mask of the cells such as 1.234, which is a little over one, or over a thousand."""
    return cells.str.fullmatch(rf"[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}").to_numpy(bool)


def _are_thousands(values: Array, marked: Array, mark: str, separator: str | None) -> bool:
    """Beside 870 and 955, 1.040 is over a thousand."""
    whole = np.abs(values[~marked & (np.abs(values) > 0)])
    if len(whole) and whole.max() >= 1000:
        return False
    if len(whole) > 0.02 * marked.sum():
        return bool(np.median(whole) > 10 * np.median(np.abs(values[marked])))
    return mark == separator
