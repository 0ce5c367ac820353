"""The notes that a command prints on standard error, and those of libraries that it holds back."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from marl_grid.core.notes import DETAIL, IN_RESULT
from marl_grid.core.text import wrapped

_EVENTS = "marl_grid.rl."
"""These loggers tell of events, such as a lost worker, which may truly happen twice."""


class Notes(logging.Handler):
    """Prints each note once. The options `--verbose` and `--json` decide which notes there are."""

    def __init__(self) -> None:
        super().__init__()
        self.verbose = self.as_json = False
        self.said: set[str] = set()
        self.cleanup = ExitStack()

    def set_verbose(self, verbose: bool) -> None:
        """Without `verbose`, libraries are kept quiet until the command ends."""
        self.verbose = verbose
        if not verbose and self in logging.getLogger("marl_grid").handlers:
            self.cleanup.enter_context(_quiet_libraries())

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
        with notes.cleanup:
            yield
    finally:
        log.removeHandler(notes)


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """Hold back the warnings and log lines of installed libraries. Those of the user's own files still show."""

    def is_own(file: str) -> bool:
        return not {"site-packages", "dist-packages"} & set(Path(file).parts)

    def show(message: Any, category: Any, file: str, *rest: Any, **options: Any) -> None:
        if is_own(file):
            usual(message, category, file, *rest, **options)

    def passes(record: logging.LogRecord) -> bool:
        return is_own(record.pathname)

    with ExitStack() as undo:
        usual, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
        undo.callback(setattr, warnings, "showwarning", usual)
        if logging.lastResort:
            logging.lastResort.addFilter(passes)
            undo.callback(logging.lastResort.removeFilter, passes)
        yield
