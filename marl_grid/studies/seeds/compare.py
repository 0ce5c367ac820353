"""Several algorithms on several scenarios: all their seeds share one set of workers, and are then scored together."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import Any

from marl_grid import _api
from marl_grid.control.registry import ControllerLike, controller_for
from marl_grid.control.seed_folder import MARKS, listed_in, runs_in
from marl_grid.core.base import InputError
from marl_grid.core.storage import fetched, joined
from marl_grid.report.comparison import AlgorithmComparison, left_out_note
from marl_grid.runs.tracking import Track
from marl_grid.scenario.checks import at
from marl_grid.scenario.loader import load
from marl_grid.studies.seeds.folder import SeedFolder, held_seeds
from marl_grid.studies.seeds.training import train_folders

_SEEDS = 5
_log = logging.getLogger("marl_grid")


def compare(
    scenarios: Sequence[str],
    algos: Sequence[str],
    baselines: Sequence[str],
    *,
    out: str,
    seeds: int | None,
    seed: int | None,
    split: str,
    overrides: Sequence[str],
    settings: Mapping[str, Any],
    resume: bool,
    overwrite: bool,
    workers: int | None,
    address: str | None,
    track: Track,
    started: float,
) -> AlgorithmComparison:
    """Train into `out/SCENARIO/ALGO`, and score on a split beside `rule` and the baselines. All is checked first."""
    titles = _folder_names([PurePath(name).stem for name in scenarios], "scenarios")
    places = dict(zip(algos, _folder_names(algos, "algorithms"), strict=True))
    sites = {title: load(name, overrides) for title, name in zip(titles, scenarios, strict=True)}
    fixed: dict[str, ControllerLike] = {name: name for name in ("rule", *baselines)}
    if both := fixed.keys() & places.keys():
        raise InputError(f"{min(both)} names both an algorithm and a controller")
    stored = _stored_seeds(out)
    left_out = [f"{title}/{place}" for title, place in stored if title not in sites or place not in places.values()]
    with ExitStack() as held:
        folders: dict[str, dict[str, SeedFolder]] = {title: {} for title in sites}
        for title, site in sites.items():
            with at(title):
                site.timeline(split)
                for name in fixed:
                    controller_for(name, site.for_split(split))
                for algo, place in places.items():
                    before = stored.get((title, place)) or max(stored.values(), key=len, default=[])
                    count, first = _count_and_first(before if resume else [])
                    folders[title][algo] = SeedFolder(
                        held.enter_context(held_seeds(joined(joined(out, title), place))),
                        site,
                        seeds or count,
                        first if seed is None else seed,
                        resume=resume,
                        overwrite=overwrite,
                        overrides={},
                        settings={**settings, "algo": algo},
                        title=f"{algo} on {title}",
                        list_first=True,
                    )
        if left_out:
            _log.warning("%s", left_out_note(left_out))
        every = [folder for own in folders.values() for folder in own.values()]
        train_folders(every, workers, address, track, progress=True, started=started)
        trained = {title: {algo: it.conclude(warn=False) for algo, it in own.items()} for title, own in folders.items()}
    results = {}
    for title, site in sites.items():
        with _notes_about(title):  # These include the policies' own warnings.
            results[title] = _api.evaluate(site, trained[title] | fixed, split=split)
    return AlgorithmComparison(results, left_out)


@contextmanager
def _notes_about(title: str) -> Iterator[None]:
    """Begin the block's notes with a scenario's name, since several scenarios may give the same one."""

    def named(record: logging.LogRecord) -> bool:
        record.msg, record.args = f"{title}: {record.getMessage()}", ()
        return True

    _log.addFilter(named)
    try:
        yield
    finally:
        _log.removeFilter(named)


def _stored_seeds(out: str) -> dict[tuple[str, str], list[int]]:
    """The seeds that `out` holds or has planned, by the folders of their scenario and algorithm."""
    with fetched(out, [f"*/{mark}" for mark in MARKS[:2]]) as path:
        found = {(it.parent.name, it.name): listed_in(it) or list(runs_in(it)) for it in sorted(path.glob("*/*/"))}
    return {names: seeds for names, seeds in found.items() if seeds}


def _count_and_first(before: Sequence[int]) -> tuple[int, int]:
    """The default count and first seed: those that continue the earlier seeds without adding one, if there are any."""
    if not before:
        return _SEEDS, 0
    first = min(before)
    return max(sum(seed == first + at for at, seed in enumerate(sorted(before))), 2), first


def _folder_names(names: Sequence[str], kind: str) -> list[str]:
    """Names that any file system takes, and that stay apart even where it ignores case."""
    plain = [re.sub(r"[^\w-]", "-", name) for name in names]
    folded = [name.casefold() for name in plain]
    if repeated := [name for name in folded if folded.count(name) > 1]:
        raise InputError(f"two {kind} would share the folder {repeated[0]!r}. Give each once, under a name of its own.")
    return plain
