"""A run folder in S3-style storage: a local working copy, whose changes are uploaded whenever the run is saved."""

from __future__ import annotations

import json
import logging
import os
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import PurePosixPath

from marl_grid.control.run_record import VERSION
from marl_grid.core.base import InputError
from marl_grid.core.errors import WriteError
from marl_grid.core.locks import LOCK
from marl_grid.runs.folder import SUMS, RunFolder

log = logging.getLogger(__name__)

_BEAT_SECONDS = 3
_SILENT_BEATS = 4


@contextmanager
def opened(out: str | os.PathLike[str] | None, whole: bool) -> Iterator[RunFolder | None]:
    """Hold the run at a path or an `s3://` address. Of a stored run, only the record is fetched unless `whole`."""
    if out is None or not is_url(out):
        local = None if out is None else RunFolder(out)
        with local.locked() if local else nullcontext():
            yield local
        return
    bucket = Bucket(str(out))
    with bucket.reaching():
        names = bucket.names()
    if names - {LOCK} and "run.json" not in names:
        raise InputError(f"{out} holds other files and is not a run folder. Choose a new or empty prefix.")
    folder = BucketFolder(bucket)
    try:
        with bucket.leased():
            folder.fetch(whole)
            yield folder
    finally:
        if not folder.behind:
            shutil.rmtree(folder.path, ignore_errors=True)


def is_url(out: str | os.PathLike[str]) -> bool:
    if isinstance(out, os.PathLike) and os.fspath(out).startswith("s3:/"):
        raise InputError("give an s3:// address as a string, not as a path")
    return "://" in os.fspath(out)


class Bucket:
    """The objects under one prefix. The keys, the region and the endpoint come from AWS's usual variables."""

    def __init__(self, url: str) -> None:
        scheme, _, root = url.rstrip("/").partition("://")
        if scheme != "s3" or "\0" in root or "/" not in root or {"", ".", ".."} & set(root.split("/")):
            raise InputError(f"--out must be a folder or s3://BUCKET/PREFIX, not {url!r}")
        # Or AWS's library asks the instance metadata address for keys and a region, on any machine.
        os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
        from pyarrow import fs

        self.url, self.root, env = f"s3://{root}", root, os.environ.get
        self._owner = uuid.uuid4().hex
        with self.reaching():
            self.fs = fs.S3FileSystem(
                region=env("AWS_REGION") or env("AWS_DEFAULT_REGION") or "us-east-1",
                endpoint_override=env("AWS_ENDPOINT_URL_S3") or env("AWS_ENDPOINT_URL") or None,
                connect_timeout=4,
                request_timeout=8,
                retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=2),
            )
            if self.fs.get_file_info(name := root.partition("/")[0]).type == fs.FileType.NotFound:
                raise InputError(f"cannot use {self.url}: there is no bucket {name}")

    @contextmanager
    def reaching(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, ValueError) as error:
            hint = "Check AWS_ENDPOINT_URL, AWS_REGION, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            raise WriteError(f"cannot use {self.url}: {str(error).rstrip('.')}. {hint}") from None

    def names(self, recursive: bool = False) -> set[str]:
        """What is under the prefix: its files and folders, or else all files at any depth."""
        from pyarrow.fs import FileSelector

        found = self.fs.get_file_info(FileSelector(self.root, allow_not_found=True, recursive=recursive))
        return {info.path.removeprefix(f"{self.root}/") for info in found if info.is_file or not recursive}

    def read(self, name: str) -> bytes | None:
        with suppress(FileNotFoundError), self.fs.open_input_stream(f"{self.root}/{name}", None) as stream:
            return stream.read()
        return None

    def write(self, name: str, data: bytes) -> None:
        """An object appears whole or not at all."""
        with self.fs.open_output_stream(f"{self.root}/{name}", None) as stream:
            stream.write(data)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.fs.delete_file(f"{self.root}/{name}")

    @contextmanager
    def leased(self) -> Iterator[None]:
        """Hold the prefix by rewriting its lock. A lock that has stopped changing is a killed command's."""
        with self.reaching():
            seen = self.read(LOCK)
            for _ in range(_SILENT_BEATS if seen else 0):
                time.sleep(_BEAT_SECONDS)
                if self.read(LOCK) not in (seen, None):
                    raise WriteError(f"{self.url} is being written by another command")
            self._renew()
        ended = threading.Event()

        def beat() -> None:
            while not ended.wait(_BEAT_SECONDS):
                with suppress(OSError):
                    if self.held():
                        self._renew()

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            with suppress(OSError):
                if self.held():
                    self.delete(LOCK)

    def _renew(self) -> None:
        self.write(LOCK, json.dumps({"version": VERSION, "owner": self._owner, "time": time.time()}).encode())

    def held(self) -> bool:
        """Whether the lock on the prefix is this object's."""
        return self._owner.encode() in (self.read(LOCK) or b"")


class BucketFolder(RunFolder):
    """A checkpoint's checksums are uploaded last and deleted first, so a checkpoint that has them is whole."""

    def __init__(self, bucket: Bucket) -> None:
        super().__init__(tempfile.mkdtemp(prefix="marl-grid-run-"))
        self.bucket, self.name = bucket, bucket.url
        self.behind = False
        """The working copy holds work that the bucket lacks."""
        self._stored: dict[str, tuple[int, int] | None] = {}

    def fetch(self, whole: bool) -> None:
        with self.bucket.reaching():
            names = self.bucket.names(recursive=True) - {LOCK}
            for name in names if whole else names & {"run.json"}:
                parts = PurePosixPath(name).parts
                if ".." in parts or name.startswith("/"):
                    continue
                if parts[0] == "checkpoints" and "/".join([*parts[:2], SUMS]) not in names:
                    self._stored[name] = None  # Left by an upload that was cut short.
                    continue
                (path := self.path / name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(self.bucket.read(name) or b"")
        self._stored |= self._files()

    def _files(self) -> dict[str, tuple[int, int]]:
        stats = {path.relative_to(self.path).as_posix(): path.stat() for path in self.path.rglob("*") if path.is_file()}
        return {name: (stat.st_size, stat.st_mtime_ns) for name, stat in stats.items()}

    def publish(self, *, must: bool) -> None:
        was_behind, self.behind, files = self.behind, True, self._files()
        kept = f"The run is kept in {self.path}."
        try:
            if not self.bucket.held():
                raise WriteError(f"another command has taken over {self.name}. {kept}")
            for name in sorted(files, key=lambda name: (name.endswith(SUMS), name != "run.json")):
                if self._stored.get(name) != files[name]:
                    self.bucket.write(name, (self.path / name).read_bytes())
                    self._stored[name] = files[name]
            for name in sorted(self._stored.keys() - files.keys(), key=lambda name: not name.endswith(SUMS)):
                self.bucket.delete(name)
                del self._stored[name]
                folder = name.rpartition("/")[0]
                if folder.startswith("checkpoints/") and not any(key.startswith(folder) for key in self._stored):
                    with suppress(OSError):  # Deleting leaves a marker for the empty folder.
                        self.bucket.fs.delete_dir(f"{self.bucket.root}/{folder}")
            self.behind = False
        except OSError as error:
            if must:
                raise WriteError(f"cannot write to {self.name}: {error}. {kept}") from None
            if not was_behind:
                log.warning("cannot write to %s: %s. Training goes on, and each save tries again.", self.name, error)
