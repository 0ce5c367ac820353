"""Keeping a second command from writing the same folder or file.

The system lets go of a lock however its process ends, so a lock file that a killed command left stops nobody.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from marl_grid.core.errors import WriteError
from marl_grid.core.files import checked_path, hidden_beside, writing

LOCK = ".lock"


@contextmanager
def locked_folder(given: str | os.PathLike[str]) -> Iterator[Path]:
    """Hold a folder for the block, and give its path. If it is new and stays empty, it is removed again."""
    folder = checked_path(given, WriteError)
    with _holding(folder / LOCK, folder):
        yield folder


@contextmanager
def locked_file(given: str | os.PathLike[str]) -> Iterator[Path]:
    """Hold the name of a file for the block, and give its path."""
    file = checked_path(given, WriteError)
    with _holding(hidden_beside(file, "lock"), file):
        yield file


@contextmanager
def _holding(file: Path, target: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    with ExitStack() as held:
        with writing(target):
            for folder in reversed(file.parents):
                if not folder.exists():
                    folder.mkdir(exist_ok=True)
                    held.callback(_remove_if_empty, folder)
                elif not folder.is_dir():
                    raise WriteError(f"cannot write in {file.parent}: {folder} is a file, not a folder")
            checked_path(target, WriteError)  # The system notices a long name only once its folder exists.
            try:
                held.enter_context(FileLock(file, timeout=0))
            except Timeout:
                raise WriteError(f"{target} is being written by another command") from None
        # The file goes while it is still held. Whoever opened it meanwhile finds it unlinked, and does not get it.
        held.callback(_remove_if_empty, file.absolute())
        yield


def _remove_if_empty(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            path.rmdir()
        elif not path.stat().st_size:
            path.unlink()
