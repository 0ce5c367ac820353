"""A run folder in S3-style storage: a local working copy, whose changes are uploaded whenever the run is saved."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from marl_grid.control.run_record import FILE
from marl_grid.core.base import InputError
from marl_grid.core.locks import LOCK
from marl_grid.core.s3 import Bucket, is_url
from marl_grid.core.storage import ALL, Folder, held_folder
from marl_grid.runs.folder import SUMS, RunFolder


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
    if names - {LOCK} and FILE not in names:
        raise InputError(f"{out} holds other files and is not a run folder. Choose a new or empty prefix.")
    with held_folder(out, ALL if whole else [FILE], _order) as copy:
        folder = BucketFolder(copy)
        if whole:
            bucket.discard_unfinished()
            for checkpoint in folder.checkpoints():
                if not (checkpoint / SUMS).exists():  # Left by an upload that was cut short.
                    shutil.rmtree(checkpoint)
        yield folder


def _order(name: str) -> int:
    """The record marks a prefix as a run, so it goes first. A checkpoint is whole once it has its checksums."""
    return -1 if name == FILE else int(name.endswith(SUMS))


class BucketFolder(RunFolder):
    """A run in the working copy of a prefix."""

    def __init__(self, copy: Folder) -> None:
        super().__init__(copy.path)
        self._copy, self.name = copy, copy.name

    def publish(self, *, must: bool) -> None:
        self._copy.publish(must=must)
