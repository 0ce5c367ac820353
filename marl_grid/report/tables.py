"""Tables of text, for a page or a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from marl_grid.core.columns import TextColumn, aligned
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
        return self.only(range(min(rows, len(self.rows))))

    def only(self, rows: Sequence[int]) -> Table:
        """Some of its rows, by position."""
        columns = [replace(column, cells=[column.cells[at] for at in rows]) for column in self.given]
        return Table(columns, [self.tags[at] for at in rows] if self.tags else ())

    def __bool__(self) -> bool:
        return len(self.columns) > 1

    def text(self, *, in_words: bool = False, keys: int = 1) -> str:
        """Aligned columns that fit the terminal, under their keys or `in_words`. The first `keys` name the rows."""
        columns = [TextColumn(str(it.label) if in_words else it.label.key, it.cells, it.is_text) for it in self.columns]
        columns += [TextColumn("", self.tags, True)] * any(self.tags)
        return aligned(columns, keys, compact=in_words)

    def __str__(self) -> str:
        return self.text()


def text_column(name: str, cells: Sequence[str]) -> Column:
    """A column of words."""
    return Column(Label(name.lower(), name), cells, is_text=True)


def paragraphs(*blocks: str) -> str:
    """The blocks of text that are not empty, with a blank line between them."""
    return "\n\n".join(filter(None, blocks))


def spreadsheet(table: pd.DataFrame) -> str:
    """A table as CSV, in which a spreadsheet takes no text for a formula."""

    def defused(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    texts = {str(name): table[name].map(defused) for name in table.select_dtypes(["object", "string"])}
    return table.assign(**texts).rename(columns=defused).to_csv(index=False)
