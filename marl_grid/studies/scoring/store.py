"""The finished pieces of a stress study, kept in its `--out` folder.

Each study has a folder `stress-pieces/CHECKSUM`. In format 1, `study.json` there says what the study is, and the files
`NUMBER.pieces` hold records, one after the other. A record is a piece's key of 16 bytes, the length and the CRC-32 of
its result as little-endian integers of 8 and 4 bytes, and that result as a NumPy `.npz` file without pickles.
"""

from __future__ import annotations

import io
import logging
import os
import shutil
import struct
import threading
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from marl_grid._version import __version__
from marl_grid.core.errors import FileError, InputError, WriteError
from marl_grid.core.files import write_atomically, writing
from marl_grid.core.records import Record, read_record
from marl_grid.core.storage import Folder, joined
from marl_grid.core.text import counted
from marl_grid.evaluation.pieces import Data, Piece
from marl_grid.studies.scoring.fingerprint import CHECKSUM, Fingerprints

FORMAT = 1
FOLDER, FILE = "stress-pieces", "study.json"
PUBLISH_SECONDS = 5.0
"""At this interval, the file of the newest pieces is closed, and uploaded if the folder is in S3."""
_WORTH_KEEPING_SECONDS = 30.0
"""A study that meets bad input sooner than this leaves no pieces behind."""
_HEADER = struct.Struct("<16sQI")
_log = logging.getLogger("marl_grid")


class StudyRecord(Record):
    """`study.json`."""

    format: int
    written_by: str
    study: dict[str, str]
    """The arguments, the controllers and the scenario's settings, as texts or checksums."""


class _Entry(NamedTuple):
    file: Path
    offset: int
    length: int


def needed(resume: bool) -> list[str]:
    """The files that have to be fetched from a prefix in S3."""
    return [f"{FOLDER}/*" if resume else f"{FOLDER}/*/{FILE}"]


@contextmanager
def kept_pieces(folder: Folder | None, resume: bool) -> Iterator[Store | None]:
    """A store for a block that runs a study and saves its report. After that, only a resumed study keeps its pieces."""
    if folder is None:
        if resume:
            raise InputError("--resume continues the study in a folder, so it needs --out")
        yield None
        return
    store, started = Store(folder, resume), time.monotonic()
    try:
        yield store
    except BaseException as error:
        early_refusal = isinstance(error, InputError) and time.monotonic() - started < _WORTH_KEEPING_SECONDS
        store.close(keep=store.inherited or not early_refusal)
        if store.holds_pieces:
            _log.warning("The finished pieces are kept in %s. Add --resume to continue.", store.name)
        raise
    store.close(keep=resume)


class Store:
    """Writes each piece as it ends, so that a process that is killed loses none. Get one from `kept_pieces`."""

    def __init__(self, folder: Folder, resume: bool) -> None:
        self._folder, self._resume, self.name = folder, resume, joined(folder.name, FOLDER)
        self._path: Path | None = None
        self._entries: dict[bytes, _Entry] = {}
        self._open: io.FileIO | None = None
        self._number: int | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._publisher = threading.Thread(target=self._publish, daemon=True)
        self._failure: WriteError | None = None
        self._full = self.inherited = False

    @property
    def holds_pieces(self) -> bool:
        """Whether the folder has any of this study."""
        return bool(self._path and self._path.is_dir())

    def open(self, study: Mapping[str, str]) -> None:
        """Find the earlier pieces of a study. To resume in a folder that holds only another study's is refused."""
        self._record = StudyRecord(format=FORMAT, written_by=__version__, study=dict(study))
        path = self._folder.path / FOLDER / Fingerprints().of(sorted(study.items()))[:12]
        others = sorted(file for file in path.parent.glob(f"*/{FILE}") if file.parent != path)
        self.inherited = (path / FILE).exists()
        if self._resume and self.inherited:
            self._read(path)
        elif self._resume and others:
            clauses = min((_differences(self._stated(file).study, study) for file in others), key=len)
            advice = "Give the same arguments, or leave out --resume to start another study"
            raise InputError(f"cannot resume {self._folder.name}: {'; '.join(clauses[:3])}. {advice}.")
        elif self._resume:
            _log.warning("%s holds no pieces of a study, so this one starts from the beginning.", self._folder.name)
        elif self.inherited:
            _log.warning("%s holds pieces of this study, which are run again. --resume would use them.", self.name)
        elif others:
            _log.warning("%s holds pieces of another study. They are kept until you delete them.", self.name)
        self._path = path
        self._publisher.start()

    def key(self, piece: Piece) -> bytes:
        """A piece's name. Another version of marl-grid might score it otherwise, and so names it otherwise."""
        return bytes.fromhex(Fingerprints().of((__version__, piece)))

    def __contains__(self, key: bytes) -> bool:
        return key in self._entries

    def get(self, key: bytes) -> Data:
        """A result that an earlier command stored."""
        entry = self._entries[key]
        with entry.file.open("rb") as file:
            file.seek(entry.offset)
            try:
                return dict(np.load(io.BytesIO(file.read(entry.length)), allow_pickle=False))
            except ValueError as error:
                raise FileError(f"{entry.file} is damaged: {error}") from None

    def put(self, key: bytes, result: Data) -> None:
        """Store a result. If the disk is full, the study goes on without that."""
        if self._failure:
            raise self._failure
        if self._full:
            return
        np.savez(packed := io.BytesIO(), **result)  # type: ignore[arg-type]
        data = packed.getvalue()
        try:
            with self._lock, writing(Path(self._folder.path, FOLDER)):
                self._open = self._open or self._new_file()
                self._open.write(_HEADER.pack(key, len(data), zlib.crc32(data)) + data)
        except WriteError as error:
            self._full = True
            _log.warning("%s. The study goes on, but no more of it can be resumed.", error)

    def close(self, *, keep: bool) -> None:
        """Stop, and keep or remove this study's pieces. Whoever holds the folder publishes that."""
        if self._path is None:
            return
        self._closed.set()
        self._publisher.join()
        self._seal()
        if not keep:
            shutil.rmtree(self._path, ignore_errors=True)
            with suppress(OSError):
                self._path.parent.rmdir()

    def _stated(self, file: Path) -> StudyRecord:
        record = read_record(StudyRecord, file)
        if record.format > FORMAT:
            raise FileError(f"{file} has format {record.format}, from marl-grid {record.written_by}. Use that version")
        return record

    def _read(self, path: Path) -> None:
        """Index the records. One that a crash cut short, or that is damaged, is left out and so run again."""
        if (version := self._stated(path / FILE).written_by) != __version__:
            _log.warning("marl-grid %s began this study. What it finished is run again by %s.", version, __version__)
        damaged = 0
        for name in sorted(path.glob("*.pieces*")):
            with name.open("rb") as file:
                size = name.stat().st_size
                while len(header := file.read(_HEADER.size)) == _HEADER.size:
                    key, length, checksum = _HEADER.unpack(header)
                    if (entry := _Entry(name, file.tell(), length)).offset + length > size:
                        break
                    if zlib.crc32(file.read(length)) == checksum:
                        self._entries[key] = entry
                    else:
                        damaged += 1
        again = f" {damaged:,} more are damaged, and are run again." * bool(damaged)
        _log.warning("Resuming with %s.%s", counted(len(self._entries), "finished piece"), again)

    def _new_file(self) -> io.FileIO:
        """Open the next file of pieces. Its hidden name keeps it from being uploaded until it is sealed."""
        assert self._path is not None
        if self._number is None:
            write_atomically(self._path / FILE, self._record.model_dump_json(indent=1) + "\n")
            numbers = [file.name.lstrip(".").partition(".")[0] for file in self._path.glob("*.pieces*")]
            self._number = max((int(number) for number in numbers if number.isdecimal()), default=0)
        self._number += 1
        return io.FileIO(self._path / f".{self._number:06}.pieces.partial", "w")

    def _seal(self) -> None:
        with self._lock:
            file, self._open = self._open, None
        if file:
            with suppress(OSError), file:  # It is read under either name.
                os.fsync(file.fileno())
                file.close()
                (path := Path(str(file.name))).rename(path.with_name(path.stem.lstrip(".")))

    def _publish(self) -> None:
        while not self._closed.wait(PUBLISH_SECONDS):
            self._seal()
            try:
                self._folder.publish()
            except WriteError as error:
                self._failure = error
                return


def _differences(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """A clause for each thing in which a stored study differs."""
    clauses = []
    for name in (name for name in {**now, **before} if before.get(name) != now.get(name)):
        was, here = before.get(name, "not set"), now.get(name, "not set")
        if not name.startswith("controller ") or (name in before and name in now):  # `controllers` lists the others.
            hidden = was.startswith(CHECKSUM) or here.startswith(CHECKSUM)
            clauses.append(f"its {name} has changed" if hidden else f"its {name} is {was}, but here it is {here}")
    return clauses
