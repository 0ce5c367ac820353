"""Text for people to read."""

import os
import re
import sys
import unicodedata
from collections.abc import Sequence

WIDTH = 100
"""The columns that printed text may take."""
_NARROWEST = 60
_WORD = re.compile(r"(?:(?<!\w)'[^']{1,70}'(?!\w)|`[^`]{1,70}`|\S)+")
"""A quoted argument counts as one word, so that it can be copied."""


def printable(text: str) -> str:
    """The text without what a terminal or a YAML parser would obey."""
    return "".join(char if char.isprintable() else " " for char in text)


def counted(count: int, thing: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def listed(words: Sequence[str]) -> str:
    """`a, b and c`."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def columns_of(text: str) -> int:
    """The columns that one line takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def line_width() -> int:
    """The columns to print in: `WIDTH`, or those of a narrower terminal."""
    try:
        if not (sys.stdout and sys.stdout.isatty()):
            return WIDTH
        given = os.environ.get("COLUMNS", "")
        columns = int(given) if given.isdecimal() else os.get_terminal_size(sys.stdout.fileno()).columns
    except (OSError, ValueError):
        return WIDTH
    return min(max(columns or WIDTH, _NARROWEST), WIDTH)


def wrapped(text: str, indent: str = "") -> str:
    """One paragraph, made printable and broken at spaces. Each line but the first starts with `indent`.

    No word is broken, so a path that is wider than a line stands whole on a line of its own.
    """
    text, width = printable(text), line_width()
    lines: list[str] = []
    start = end = 0
    for word in _WORD.finditer(text):
        if end > start and columns_of(indent * bool(lines) + text[start : word.end()]) > width:
            lines.append(text[start:end])
            start = word.start()
        end = word.end()
    return f"\n{indent}".join([*lines, text[start:end]])
