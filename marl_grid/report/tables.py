"""Tables of text, for a page or a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from marl_grid.core.text import printable
from marl_grid.report.labels import Label


@dataclass(frozen=True)
class Column:
    """A heading and its cells. An empty cell is undefined."""

    label: Label
    cells: Sequence[str]
    is_text: bool = False


@dataclass(frozen=True)
class Table:
    """Columns of equal length. It is false if it has nothing but the names of its rows."""

    given: Sequence[Column]
    tags: Sequence[str] = ()
    """A remark on each row, or none."""
    marked: Sequence[int] = field(default_factory=list)
    """The rows that stand out."""

    @property
    def columns(self) -> list[Column]:
        """Those that have something in them."""
        return [column for column in self.given if any(column.cells)]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """The cells, row by row."""
        return list(zip(*(column.cells for column in self.columns), strict=True))

    def head(self, rows: int) -> Table:
        """Its first rows."""
        return replace(self, given=[replace(column, cells=column.cells[:rows]) for column in self.given])

    def __bool__(self) -> bool:
        return len(self.columns) > 1

    def __str__(self) -> str:
        """Aligned columns under their keys."""
        columns = [*self.columns, *[Column(Label("", ""), self.tags, True)] * any(self.tags)]
        padded = []
        for column in columns:
            cells = [printable(cell) for cell in (column.label.key, *column.cells)]
            width = max(map(len, cells))
            padded.append([cell.ljust(width) if column.is_text else cell.rjust(width) for cell in cells])
        return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def text_column(name: str, cells: Sequence[str]) -> Column:
    """A column of words."""
    return Column(Label(name.lower(), name), cells, is_text=True)


def spreadsheet(table: pd.DataFrame) -> str:
    """A table as CSV, in which a spreadsheet takes no text for a formula."""

    def defused(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    texts = {str(name): table[name].map(defused) for name in table.select_dtypes(["object", "string"])}
    return table.assign(**texts).rename(columns=defused).to_csv(index=False)
