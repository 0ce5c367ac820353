"""Reading and writing a *place*: a path, or an `s3://` address. Other code sees a local path in both cases.

| To | Use |
|---|---|
| Read a file or a folder | `fetched` |
| Write during long work, and keep other commands out | `held_folder`, `held_file` |
| Write a file, or a few files in a folder, at once | `written_file`, `written_folder` |

Keep an address as a string: `Path` drops one of its slashes. Within these blocks, the message of an `InputError` names
the address instead of its local copy.
"""

from __future__ import annotations

import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path

from marl_grid.core.errors import FileError, InputError, WriteError
from marl_grid.core.files import checked_path, writing
from marl_grid.core.locks import LOCK, locked_file, locked_folder
from marl_grid.core.s3 import Bucket, RefusedError
from marl_grid.core.s3 import is_url as is_url

Place = str | os.PathLike[str]
ALL = ("*",)
_PATIENCE_SECONDS, _PAUSE_SECONDS = 60.0, 2.0
_log = logging.getLogger("marl_grid")


def joined(place: Place, name: str) -> str:
    """The place of something in a folder or under a prefix."""
    return f"{os.fspath(place).rstrip('/')}/{name}" if is_url(place) else str(Path(place, name))


def exists(place: Place) -> bool:
    """Whether there is a file, a folder, an object or a prefix."""
    if not is_url(place):
        return checked_path(place).exists()
    bucket = Bucket(os.fspath(place), FileError)
    with bucket.reaching():
        try:
            return bool(bucket.names()) or bucket.has("")
        except RefusedError:
            if "+" not in bucket.url:  # A controller such as RUN+guard lies outside keys that are limited to RUN.
                raise
    return False


@contextmanager
def fetched(place: Place, only: Collection[str] = ALL) -> Iterator[Path]:
    """A path to read during the block. If the place holds nothing, the path does not exist.

    Args:
        place: A path, which is given as it is, or the address of an object or a prefix, which is copied.
        only: The files to copy from a prefix, as patterns such as `seed-*/run.json`. A `*` also matches a slash.
    """
    if not is_url(place):
        yield checked_path(place)
        return
    bucket = Bucket(os.fspath(place), FileError)
    with _scratch(bucket.url) as path:
        with bucket.reaching():
            if names := bucket.names(recursive=True):
                path.mkdir()
            for name in [name for name in names if _matches(name, only)] if names else [""]:
                _download(bucket, name, path / name)
        yield path


class Folder:
    """A folder that this process holds. Get one from `held_folder`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        """Where to read and write."""
        self.name = str(path)
        """The place, as the user knows it."""

    def local(self, place: str) -> Path:
        """The resolved path of a place, to compare with those under `path`. An address in this folder has one there."""
        if is_url(place) and f"{place}/".startswith(f"{self.name}/"):
            return self.path / place[len(self.name) + 1 :]
        return checked_path(place).resolve()

    def publish(self, *, must: bool = False) -> None:
        """Upload what has changed, and delete what has gone, if the place is an address.

        If it `must`, it tries for a minute and then raises `WriteError`. Otherwise a failure is a warning, and the next
        call catches up.
        """


class _Mirror(Folder):
    """The working copy of a prefix."""

    def __init__(self, path: Path, bucket: Bucket, order: Callable[[str], int]) -> None:
        self.path, self.name, self._bucket, self._order = path, bucket.url, bucket, order
        self._stored: dict[str, tuple[int, ...]] = {}
        self.behind = False
        """The working copy holds work that the bucket lacks."""
        self.given_up = False

    def fetch(self, only: Collection[str]) -> None:
        with self._bucket.reaching():
            self.path.mkdir()
            for name in filter(_is_content, self._bucket.names(recursive=True)):
                if _matches(name, only):
                    _download(self._bucket, name, self.path / name)
                else:
                    with suppress(OSError):  # Not every key can be a file's name.
                        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                        (self.path / name).touch()
                        os.utime(self.path / name, (0, 0))
        self._stored = self._files()

    def _files(self) -> dict[str, tuple[int, ...]]:
        names = (Path(folder, name) for folder, _, files in os.walk(self.path) for name in files)
        stamps = {file.relative_to(self.path).as_posix(): _stamp(file) for file in names}
        return {name: stamp for name, stamp in stamps.items() if stamp and _is_content(name)}

    def publish(self, *, must: bool = False) -> None:
        was_behind, self.behind = self.behind, True
        try:
            _patiently(self._send, _PATIENCE_SECONDS if must else 0)
            self.behind = False
        except OSError as error:
            failure = f"cannot write to {self.name}: {str(error).rstrip('.')}"
            if must:
                raise self._give_up(failure) from None
            if not was_behind:
                _log.warning("%s. The work goes on, and each save tries again.", failure)

    def _send(self) -> None:
        files, stored = self._files(), self._stored
        if files == stored:
            return
        if not self._bucket.held():
            raise self._give_up(f"another command has taken over {self.name}")
        for name in sorted(files, key=lambda name: (self._order(name), files[name])):
            if stored.get(name) != files[name] and (self.path / name).exists():
                self._bucket.upload(name, self.path / name)
                stored[name] = files[name]
        for name in sorted(stored.keys() - files.keys(), key=lambda name: (self._order(name), stored[name]))[::-1]:
            self._bucket.delete(name)
            del stored[name]

    def _give_up(self, failure: str) -> WriteError:
        self.given_up = True
        return _KeptError(f"{failure}. The work is kept in {self.path}.")


class _KeptError(WriteError):
    """An upload has failed. The message names the local copy, which is not removed."""


@contextmanager
def held_folder(
    place: Place, only: Collection[str] = ALL, order: Callable[[str], int] = lambda name: 0
) -> Iterator[Folder]:
    """Hold a folder or a prefix for the block. A second command that asks for it gets a `WriteError`.

    A prefix gets a working copy, which is published on demand and however the block ends. If that last upload fails,
    the copy stays and the error names it. Locks and files that end in `.partial` are never uploaded.

    Args:
        place: A folder or `s3://BUCKET/PREFIX`. It need not exist.
        only: The files whose content is needed, as for `fetched`. The others are empty in the working copy, so that
            they can still be noticed, replaced and removed.
        order: Files with a higher number are uploaded later and deleted sooner. Those with the same number are uploaded
            in the order in which they were written.
    """
    if not is_url(place):
        with locked_folder(place) as path:
            yield Folder(path)
        return
    bucket = Bucket(os.fspath(place))
    with bucket.leased(), _scratch(bucket.url, keep=lambda: mirror.behind) as path:
        mirror = _Mirror(path, bucket, order)
        mirror.fetch(only)
        try:
            yield mirror
        except BaseException:
            if not mirror.given_up:
                try:
                    mirror.publish(must=True)
                except WriteError as error:
                    _log.warning("%s", error)
            raise
        mirror.publish(must=True)


@contextmanager
def written_folder(place: Place) -> Iterator[Path]:
    """A folder to add files to. Those for an address are uploaded when the block ends."""
    if is_url(place):
        with held_folder(place, only=()) as folder:
            yield folder.path
    else:
        yield checked_path(place, WriteError)


@contextmanager
def written_file(place: Place) -> Iterator[Path]:
    """A file to write. For an address it starts as a copy of the object, if any, and is uploaded if it changes."""
    if not is_url(place):
        yield checked_path(place, WriteError)
        return
    bucket, behind = Bucket(os.fspath(place)), False
    with _scratch(bucket.url, keep=lambda: behind) as path:
        with bucket.reaching():
            if os.fspath(place).endswith("/") or bucket.names():
                raise WriteError(f"cannot write {bucket.url}: it is a folder")
            _download(bucket, "", path)
        before = _stamp(path)
        yield path
        if behind := _stamp(path) not in (before, None):
            try:
                _patiently(lambda: bucket.upload("", path), _PATIENCE_SECONDS)
            except OSError as error:
                cause = str(error).rstrip(".")
                raise _KeptError(f"cannot write {bucket.url}: {cause}. The work is kept in {path}.") from None
            behind = False


def held_file(place: Place) -> AbstractContextManager[Path]:
    """`written_file`, with a lock on a local file. An object needs none, as it is replaced in one step."""
    return written_file(place) if is_url(place) else locked_file(place)


def as_given(place: Place, name: str = "") -> Path | str:
    """A place, or something in it, to hand back to the caller: a `Path`, or an address as a string."""
    return (joined(place, name) if name else os.fspath(place)) if is_url(place) else Path(place, name)


@contextmanager
def _scratch(url: str, keep: Callable[[], bool] = lambda: False) -> Iterator[Path]:
    """A free path for the copy of an address. It has the same last name, since a suffix may tell the format."""
    with writing(Path(tempfile.gettempdir())):
        path = Path(tempfile.mkdtemp(prefix="marl-grid-")).resolve() / url.rpartition("/")[2][-100:]
    try:
        yield path
    except InputError as error:
        if not isinstance(error, _KeptError):
            error.args = (str(error).replace(str(path), url).replace(str(path.parent), url.rpartition("/")[0]),)
        raise
    finally:
        if not keep():
            shutil.rmtree(path.parent, ignore_errors=True)


def _patiently(send: Callable[[], None], seconds: float) -> None:
    """Try again for this long, unless the store has refused for good."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return send()
        except OSError as error:
            if isinstance(error, RefusedError) or time.monotonic() + _PAUSE_SECONDS > deadline:
                raise
        time.sleep(_PAUSE_SECONDS)


def _download(bucket: Bucket, name: str, file: Path) -> None:
    if (data := bucket.read(name)) is not None:
        with writing(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)


def _matches(name: str, patterns: Collection[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _is_content(name: str) -> bool:
    return not any(part.startswith(".") and part.endswith((LOCK, ".partial")) for part in name.split("/"))


def _stamp(file: Path) -> tuple[int, ...] | None:
    """What changes when a file is written, with the time first. None if the file has gone."""
    with suppress(FileNotFoundError):
        found = file.stat()
        return found.st_mtime_ns, found.st_size, found.st_ino
    return None
