"""The folder that a command writes its report in."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from marl_grid.core.errors import WriteError
from marl_grid.core.files import staging, write_atomically, writing
from marl_grid.core.progress import waiting
from marl_grid.core.storage import Folder, Place, held_folder, is_url, joined

if TYPE_CHECKING:
    from marl_grid.report.result import Result
    from marl_grid.report.sizing.result import Sizing

_CASES = "worst-*.yaml"
_TABLES = ["episodes.csv", "bills.csv", "survival-*.csv", "seeds-*.csv", "designs.csv"]
_TABLES += ["buses.csv", "contingencies.csv", "reliability.csv"]
"""Those that only some reports have."""
_log = logging.getLogger("marl_grid")


@contextmanager
def report_folder(out: Place, needed: Collection[str] = ()) -> Iterator[Folder]:
    """Hold a folder or a prefix. One that could not take a report is refused before the work starts.

    `needed` are the files in a prefix that the work reads, as patterns.
    """
    with held_folder(out, ["run.json", _CASES, *needed]) as held:
        folder = held.path
        if taken := [name for name in ("report.html", "summary.json", "episodes.csv") if (folder / name).is_dir()]:
            raise WriteError(f"cannot write {folder / taken[0]}: it is a folder")
        if (folder / "search.json").exists():
            raise WriteError(f"{folder} holds a search, whose report.html would be replaced. Choose another --out.")
        if (folder / "run.json").exists():
            from marl_grid.runs.folder import RunFolder

            if "episodes.csv" in RunFolder(folder).tables():
                raise WriteError(f"{folder} holds a run, whose episodes.csv would be replaced. Choose another --out.")
        yield held


def save_report(result: Result, held: Folder, scenario: str) -> str:
    """Replace the report in a held folder, and return its page.

    An earlier report's worst cases go with it, unless they were changed, renamed or read for the `scenario`.
    """
    from marl_grid.scenario.loader import files_of

    with waiting("Writing the report"), staging(folder := held.path) as stage:
        result.save(stage)
        new, others = list(stage.glob(_CASES)), _other_tables(folder, stage)
        for case in new:
            write_atomically(case, _sealed(case.name, case.read_bytes()))
    earlier = sorted(set(folder.glob(_CASES)) - {folder / case.name for case in new})
    with writing(folder):
        for case in earlier:
            if _is_as_written(case) and case.resolve() not in (*files_of(scenario), held.local(scenario)):
                case.unlink()
    return _finish(held, [*earlier, *others])


@contextmanager
def sizing_folder(out: Place, scenario: str, controller: str) -> Iterator[Folder]:
    """Hold a folder for `size`, which replaces or removes the chosen design of an earlier `size` and nothing else."""
    from marl_grid.control.registry import names_in
    from marl_grid.report.sizing.result import CHOSEN, TABLE
    from marl_grid.scenario.loader import files_of

    with report_folder(out) as held:
        folder = held.path
        inputs = {*files_of(scenario), *(held.local(name) for name in names_in(controller) if name)}
        inputs |= {held.local(scenario)} if is_url(scenario) else set()
        if (folder / TABLE).is_dir():
            raise WriteError(f"cannot write {folder / TABLE}: it is a folder")
        for path in (folder / name for name in CHOSEN if (folder / name).exists()):
            if not (folder / TABLE).exists() or path.is_dir() or inputs & {path.resolve(), path.resolve().parent}:
                raise WriteError(f"{path} would be replaced. Move it, or choose another --out.")
        yield held


def save_sizing(result: Sizing, held: Folder) -> str:
    """Replace the report in a held folder, and return its page."""
    from marl_grid.report.sizing.result import CHOSEN

    with waiting("Writing the report"), staging(folder := held.path) as stage:
        result.save(stage)
        stale = [folder / name for name in CHOSEN if not (stage / name).exists()]
        others = _other_tables(folder, stage)
    with writing(folder):
        for path in stale:
            path.unlink(missing_ok=True)
    return _finish(held, others)


def _other_tables(folder: Path, stage: Path) -> list[Path]:
    return sorted(path for pattern in _TABLES for path in folder.glob(pattern) if not (stage / path.name).exists())


def _finish(held: Folder, others: list[Path]) -> str:
    """Publish a report, name the files beside it that are not part of it, and return its page."""
    with waiting("Uploading the report"):
        held.publish(must=True)
    if kept := [path.name for path in others if path.exists()]:
        _log.warning("These files in %s are kept, but are not part of this report: %s.", held.name, ", ".join(kept))
    return joined(held.name, "report.html")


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
