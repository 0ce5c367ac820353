"""The folder that `train --seeds` writes: a run folder for each seed, and `seeds.json`."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydantic import NonNegativeInt

from marl_grid.control import policy_file, run_record
from marl_grid.control.run_record import RunRecord
from marl_grid.core.errors import FileError
from marl_grid.core.records import Record, read_record
from marl_grid.core.storage import Place, fetched, joined

FILE, FORMAT, VERSION = "seeds.json", "marl-grid seeds", 1
MARKS = (FILE, f"seed-*/{run_record.FILE}", f"seed-*/{policy_file.FILE}")
"""The files by which it is known."""
_log = logging.getLogger("marl_grid")


class _Summary(Record):
    format: str
    version: int
    seeds: list[NonNegativeInt]


def run_name(seed: int) -> str:
    """The name of a seed's run folder."""
    return f"seed-{seed}"


def runs_in(folder: Path) -> dict[int, Path]:
    """The seeds' folders in a local folder, in the order of the seeds."""
    found = ((re.fullmatch(r"seed-(0|[1-9][0-9]*)", path.name), path) for path in folder.glob("seed-*"))
    return dict(sorted((int(name[1]), path) for name, path in found if name and path.is_dir()))


def listed_in(folder: Path) -> list[int] | None:
    """The seeds that `seeds.json` lists. It is written once all of them have ended, so there may be none."""
    if not (folder / FILE).exists():
        return None
    summary = read_record(_Summary, folder / FILE)
    if (summary.format, summary.version) != (FORMAT, VERSION):
        raise FileError(f"{folder / FILE} is not a file of version {VERSION} of {FORMAT}, which this marl-grid reads")
    return summary.seeds


def trained_seeds(place: Place) -> dict[int, str]:
    """The run folders of a folder of seeds, by seed. There are none if the place is anything else."""
    with fetched(place, [policy_file.FILE, *MARKS]) as folder:
        if (folder / policy_file.FILE).exists() or not (runs := runs_in(folder)):
            return {}
        wanted = listed_in(folder) or list(runs)
        ready = {seed: runs[seed] for seed in wanted if seed in runs and (runs[seed] / policy_file.FILE).exists()}
        if len(ready) < 2:
            instead = "".join(f", or give {joined(place, run_name(seed))}" for seed in ready)
            raise FileError(f"{place} has fewer than two trained seeds. Go on with `train --seeds --resume`{instead}.")
        if missing := sorted(set(wanted) - set(ready)):
            _log.warning("%s: these seeds have no policy, and are left out: %s.", place, _numbers(missing))
        if others := sorted(set(runs) - set(wanted)):
            _log.warning("%s: these seeds are not in %s, and are left out: %s.", place, FILE, _numbers(others))
        _check_alike(place, _records(ready))
    return {seed: joined(place, run_name(seed)) for seed in ready}


def refuse_as_one_run(place: Place, folder: Path) -> None:
    """If a place is a folder of seeds, say which of them to give instead. `folder` is its local copy."""
    if runs := {seed: path for seed, path in runs_in(folder).items() if (path / policy_file.FILE).exists()}:
        scores = {seed: record.best.score for seed, record in _records(runs).items() if record.best.score is not None}
        best = min(runs, key=lambda seed: scores.get(seed, math.inf))
        why = ", which scored best on validation" * bool(scores)
        raise FileError(
            f"{place} is a folder of seeds, and this needs one run. Give {joined(place, run_name(best))}{why}, or "
            "another seed's folder."
        )


def _records(runs: dict[int, Path]) -> dict[int, RunRecord]:
    """A policy works without its run's record, and then has a warning of its own."""
    found = {}
    for seed, path in runs.items():
        with suppress(FileError):
            found[seed] = read_record(RunRecord, path / run_record.FILE)
    return found


def _check_alike(place: Place, records: dict[int, RunRecord]) -> None:
    for field in "scenario", "algo", "model", "budget":
        values = {str(getattr(record, field)): seed for seed, record in records.items()}
        if len(values) > 1:
            which = " and ".join(f"{value} for seed {seed}" for value, seed in list(values.items())[:2])
            _log.warning("%s: its seeds were not trained alike. Their %s is %s.", place, field, which)


def _numbers(seeds: Iterable[int]) -> str:
    return ", ".join(map(str, seeds))
