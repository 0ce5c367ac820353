"""Standard output and standard error that can fail: on a full disk, or as a pipe that its reader has closed."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from marl_grid.core.errors import WriteError

_CLOSED_PIPE = 141
"""The status that a shell gives a command which SIGPIPE ended."""


class _Guarded:
    """A stream that hands a failure to `failed`, and drops what is written from then on."""

    def __init__(self, stream: TextIO, failed: Callable[[OSError], None]) -> None:
        self._stream, self._failed = stream, failed

    def write(self, text: str) -> int:
        with self._guard():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._guard():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._stream, name)
        return _Guarded(found, self._failed) if name == "buffer" else found

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())  # Or Python fails again when it flushes at exit.
            self._failed(error)


@contextmanager
def guarded_errors() -> Iterator[None]:
    """Let the work go on when its notes and its progress cannot be shown."""
    stream: Any = sys.stderr and _Guarded(sys.stderr, lambda error: None)
    with redirect_stderr(stream):
        yield


@contextmanager
def guarded_output() -> Iterator[None]:
    """Report a failure of standard output when the block ends, so that the command still writes its files."""
    failures: list[OSError] = []
    stream: Any = sys.stdout and _Guarded(sys.stdout, failures.append)
    try:
        with redirect_stdout(stream):
            yield
    except SystemExit as stop:
        if stream:
            stream.flush()
        if failures and not isinstance(failures[0], BrokenPipeError):
            raise WriteError(f"cannot write to standard output: {failures[0].strerror}") from None
        sys.exit(stop.code or (_CLOSED_PIPE if failures else 0))
