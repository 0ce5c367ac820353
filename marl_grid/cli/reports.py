"""The folder that a command writes its report in."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from marl_grid.core.errors import WriteError
from marl_grid.core.files import staging, write_atomically, writing
from marl_grid.core.locks import locked_folder

if TYPE_CHECKING:
    from marl_grid.report.result import Result

_CASES, _SURVIVAL = "worst-*.yaml", "survival-*.csv"
_log = logging.getLogger("marl_grid")


@contextmanager
def report_folder(out: Path) -> Iterator[Path]:
    """Hold a folder. One that could not take a report is refused before the work starts."""
    with locked_folder(out) as folder:
        if taken := [name for name in ("report.html", "summary.json", "episodes.csv") if (folder / name).is_dir()]:
            raise WriteError(f"cannot write {folder / taken[0]}: it is a folder")
        if (folder / "search.json").exists():
            raise WriteError(f"{folder} holds a search, whose report.html would be replaced. Choose another --out.")
        if (folder / "run.json").exists():
            from marl_grid.runs.folder import RunFolder

            if "episodes.csv" in RunFolder(folder).tables():
                raise WriteError(f"{folder} holds a run, whose episodes.csv would be replaced. Choose another --out.")
        yield folder


def save_report(result: Result, folder: Path, scenario: str) -> Path:
    """Replace the report in a held folder, and return its page.

    An earlier report's worst cases go with it, unless they were changed, renamed or read for the `scenario`.
    """
    from marl_grid.scenario.loader import files_of

    with staging(folder) as stage:
        page = folder / result.save(stage).name
        new = list(stage.glob(_CASES))
        stale = sorted(table for table in folder.glob(_SURVIVAL) if not (stage / table.name).exists())
        for case in new:
            write_atomically(case, _sealed(case.name, case.read_bytes()))
    earlier = sorted(set(folder.glob(_CASES)) - {folder / case.name for case in new})
    with writing(folder):
        for case in earlier:
            if _is_as_written(case) and case.resolve() not in files_of(scenario):
                case.unlink()
    if kept := [case.name for case in (*earlier, *stale) if case.exists()]:
        _log.warning("These files in %s are kept, but are not part of this report: %s.", folder, ", ".join(kept))
    return page


def _sealed(name: str, text: bytes) -> bytes:
    """The text, and a last line with a checksum of it and of the file's name."""
    checksum = hashlib.sha256(name.encode(errors="replace") + text).hexdigest()[:16]
    return (
        text + f"# The next report in this folder removes this file unless you edit or rename it. {checksum}\n".encode()
    )


def _is_as_written(case: Path) -> bool:
    with suppress(OSError):
        text = case.read_bytes() if case.is_file() else b""
        return text == _sealed(case.name, b"".join(text.splitlines(keepends=True)[:-1]))
    return False
