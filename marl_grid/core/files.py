"""Checking paths, and writing files so that a crash or a full disk never leaves half of one."""

from __future__ import annotations

import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from marl_grid.core.errors import FileError, InputError, WriteError

_LONG_NAME_BYTES = 200


def checked_path(given: str | os.PathLike[str], error: type[InputError] = FileError) -> Path:
    """A path with `~` expanded. It need not exist, but one that the system cannot look up raises `error`."""
    if error is WriteError and os.fspath(given).startswith(("s3:/", "s3:\\")):  # It would make a folder named s3:.
        raise error(f"cannot write {given}: this must be a local path. Give an s3:// address as a string")
    try:
        path = Path(os.path.expanduser(given))  # noqa: PTH111 - pathlib's refuses a name such as ~meter.csv.
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()
    except (OSError, ValueError) as raised:
        text = os.fspath(given)
        shown = repr(text if len(text) <= 120 else f"{text[:80]}...{text[-30:]}")
        cause = raised.strerror if isinstance(raised, OSError) else "it holds a NUL or another forbidden character"
        raise error(f"cannot {'write' if error is WriteError else 'use the path'} {shown}: {cause}") from None
    return path


def hidden_beside(path: Path, suffix: str) -> Path:
    """`.NAME.SUFFIX` in the folder of a path. A name that leaves no room for the suffix is replaced by its hash."""
    name = os.fsencode(path.name)
    return path.parent / f".{path.name if len(name) < _LONG_NAME_BYTES else zlib.crc32(name)}.{suffix}"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk, or any other failure to write, into a `WriteError` that names the path."""
    try:
        yield
    except (OSError, WriteError) as raised:
        error = raised if isinstance(raised, OSError) else raised.__cause__
        if not isinstance(error, OSError):
            raise
        raise WriteError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` in one step when the block ends. Makes its folder if needed."""
    checked_path(path, WriteError)
    partial = hidden_beside(path, "partial")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, data: str | bytes) -> None:
    """Replace a file in one step. Text is written as UTF-8, with `?` for a byte of a file name that is not."""
    with replacing(path) as file:
        file.write(data.encode(errors="replace") if isinstance(data, str) else data)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A place to write files that belong together. They move into the locked `folder` once all of them are whole."""
    stage = folder / ".marl-grid.partial"
    shutil.rmtree(stage, ignore_errors=True)
    try:
        with writing(folder):
            stage.mkdir()
            yield stage
            files = {file: folder / file.name for file in stage.iterdir()}
            if taken := [target for target in files.values() if target.is_dir()]:
                raise WriteError(f"cannot write {taken[0]}: it is a folder")
            for file, target in files.items():
                file.replace(target)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
