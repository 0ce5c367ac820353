"""Several algorithms on several scenarios: all their seeds share one set of workers, and are then scored together."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import PurePath
from typing import Any

from marl_grid import _api
from marl_grid.control.registry import ControllerLike, controller_for
from marl_grid.core.base import InputError
from marl_grid.core.storage import joined
from marl_grid.report.comparison import AlgorithmComparison
from marl_grid.runs.tracking import Track
from marl_grid.scenario.checks import at
from marl_grid.scenario.loader import load
from marl_grid.studies.seeds.folder import SeedFolder, held_seeds
from marl_grid.studies.seeds.training import train_folders


def compare(
    scenarios: Sequence[str],
    algos: Sequence[str],
    baselines: Sequence[str],
    *,
    out: str,
    seeds: int,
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
    with ExitStack() as held:
        folders: dict[str, dict[str, SeedFolder]] = {title: {} for title in sites}
        for title, site in sites.items():
            with at(title):
                site.timeline(split)
                for name in fixed:
                    controller_for(name, site.for_split(split))
                for algo, place in places.items():
                    folders[title][algo] = SeedFolder(
                        held.enter_context(held_seeds(joined(joined(out, title), place))),
                        site,
                        seeds,
                        seed,
                        resume=resume,
                        overwrite=overwrite,
                        overrides={},
                        settings={**settings, "algo": algo},
                        title=f"{algo} on {title}",
                    )
        every = [folder for own in folders.values() for folder in own.values()]
        train_folders(every, workers, address, track, progress=True, started=started)
        trained = {title: {algo: it.conclude() for algo, it in own.items()} for title, own in folders.items()}
    return AlgorithmComparison(
        {title: _api.evaluate(sites[title], trained[title] | fixed, split=split) for title in sites}
    )


def _folder_names(names: Sequence[str], kind: str) -> list[str]:
    """Names that any file system takes, and that stay apart even where it ignores case."""
    plain = [re.sub(r"[^\w-]", "-", name) for name in names]
    folded = [name.casefold() for name in plain]
    if repeated := [name for name in folded if folded.count(name) > 1]:
        raise InputError(f"two {kind} would share the folder {repeated[0]!r}. Give each once, under a name of its own.")
    return plain
