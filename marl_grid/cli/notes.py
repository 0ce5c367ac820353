"""The notes that a command prints on standard error."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from marl_grid.core.notes import DETAIL, IN_RESULT
from marl_grid.core.text import wrapped

_EVENTS = "marl_grid.rl."
"""These loggers tell of events, such as a lost worker, which may truly happen twice."""


class Notes(logging.Handler):
    """Prints each note once. The options `--verbose` and `--json` set `verbose` and `as_json`."""

    def __init__(self) -> None:
        super().__init__()
        self.verbose = self.as_json = False
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text, kind = record.getMessage(), getattr(record, "kind", None)
        if text in self.said and not record.name.startswith(_EVENTS):
            return
        if self.as_json or kind not in (IN_RESULT, DETAIL) or (kind == DETAIL and self.verbose):
            self.said.add(text)
            if sys.stderr:  # While a progress bar is shown, this stream writes above it.
                print(
                    "\n".join(wrapped(line, "  ") for line in f"Note: {text}".split("\n")), file=sys.stderr, flush=True
                )


def current() -> Notes:
    """The notes of the command that is running."""
    return next((each for each in logging.getLogger("marl_grid").handlers if isinstance(each, Notes)), None) or Notes()


@contextmanager
def printing_notes() -> Iterator[None]:
    """Print the notes of the block."""
    log, notes = logging.getLogger("marl_grid"), Notes()
    log.addHandler(notes)
    try:
        yield
    finally:
        log.removeHandler(notes)
