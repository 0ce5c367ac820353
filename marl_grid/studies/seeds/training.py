"""Training seeds: one after another in this process, or side by side on Ray."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from marl_grid.cluster.connect import cluster
from marl_grid.cluster.tasks import is_remote
from marl_grid.cluster.tasks import workers as ray_workers
from marl_grid.control.seeds import Seeds
from marl_grid.core.arguments import naming_arguments
from marl_grid.core.base import InputError
from marl_grid.envs.outside_env import EnvLike
from marl_grid.rl.problem import Diverged
from marl_grid.runs import interrupts
from marl_grid.runs.session import sitting
from marl_grid.runs.tracking import Track, check_trackers, tracking
from marl_grid.scenario.loader import ScenarioLike
from marl_grid.studies.seeds.folder import SeedFolder, held_seeds
from marl_grid.studies.seeds.job import SeedJob
from marl_grid.studies.seeds.overview import Overview, overview


@naming_arguments
def train_seeds(
    scenario: ScenarioLike | EnvLike,
    algo: str | None = None,
    *,
    seeds: int,
    out: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    address: str | None = None,
    runners: int | None = None,
    learners: int | None = None,
    progress: bool = True,
    started: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    harden: bool | None = None,
    track: Track = (),
) -> Seeds:
    """Train one run for each of several seeds. Each gets the whole budget. Other arguments are as for `train`.

    With a budget of steps, each policy is the one that `train` gives for its seed, for any number of workers.

    Args:
        seeds: The number of seeds, from 2 to 1,000.
        out: A folder or `s3://BUCKET/PREFIX`, which gets the run folders `seed-0` and so on, and `seeds.json`.
        seed: The first seed. By default 0, or the lowest in the folder to resume.
        resume: Skip the seeds in `out` that have finished, continue the others, and start those that are missing.
        workers: The seeds that train side by side. By default 1, or as many as a cluster has room for.
        address: A Ray cluster: its head's `HOST:PORT`, or `auto`.
        runners: Ray processes that sample. With runners or learners, the seeds train one after another.

    Returns:
        Each seed's best policy. `evaluate` and `stress` take them together, as one controller.

    Raises:
        InputError: A setting is wrong, `out` cannot be written or resumed, or a seed has diverged.
        KeyboardInterrupt: After Ctrl-C, once each seed has saved a checkpoint. SIGTERM raises `SystemExit` likewise.
    """
    started = time.monotonic() if started is None else started
    if resume and out is None:
        raise InputError("resume needs the folder of the seeds as `out`")
    settings = {"algo": algo, "steps": steps, "minutes": minutes, "harden": harden}
    settings |= {"runners": runners, "learners": learners}
    with ExitStack() as held:
        place = held.enter_context(tempfile.TemporaryDirectory(prefix="marl-grid-")) if out is None else out
        folder = SeedFolder(
            held.enter_context(held_seeds(place)),
            scenario,
            seeds,
            seed,
            resume=resume,
            overwrite=overwrite,
            overrides=overrides or {},
            settings=settings,
        )
        try:
            train_folders([folder], workers, address, track, progress=progress, started=started)
        except (KeyboardInterrupt, SystemExit):
            if progress and out is not None:
                print(f"Stopped. Continue {out} with --resume.", file=sys.stderr)
            raise
        return folder.conclude()


def train_folders(
    folders: Sequence[SeedFolder],
    workers: int | None,
    address: str | None,
    track: Track,
    *,
    progress: bool,
    started: float,
) -> None:
    """Train what is left in some folders. A seed that diverges does not stop the others, and is reported at the end."""
    jobs = [job for folder in folders for job in folder.jobs]
    own_cpus = max(folder.problem.spec.remote_cpus for folder in folders)
    if is_remote(workers, None) and own_cpus:
        raise InputError("workers train seeds side by side, so they cannot go with runners or learners. Choose one.")
    count = min(workers, len(jobs)) if workers and jobs else None
    side_by_side = is_remote(count, address) and not own_cpus
    check_trackers(track)
    total = sum(len(folder.seeds) for folder in folders)
    if progress and len(jobs) < total:
        print(f"{total - len(jobs)} of the {total} seeds had finished before.", file=sys.stderr)
    if not jobs:
        return
    modules = sorted({name for folder in folders for name in folder.problem.modules()})
    with ExitStack() as held:
        if side_by_side:
            threads = max(job.problem.spec.threads or 1 for job in jobs)
            held.enter_context(ray_workers(None, count and count * threads, address, modules))
        elif own_cpus:
            held.enter_context(cluster(address, modules, own_cpus))
        shown = held.enter_context(overview(jobs, held.enter_context(tracking(track)), progress))
        for folder in folders:
            folder.begin()
        if side_by_side:
            from marl_grid.studies.seeds.dispatch import SideBySide

            SideBySide(jobs, count, threads, shown).run()
        else:
            for job in jobs:
                _train_here(job, shown, started if job is jobs[0] else time.monotonic())
    if shown.failures:
        raise Diverged(f"{len(shown.failures)} of the {total} seeds failed. {shown.failures[0]}")


def _train_here(job: SeedJob, shown: Overview, started: float) -> None:
    with job.held() as folder:
        checkpoint = folder.last_checkpoint() if job.resume else None
        cpu_offset = (folder.record().cpu_seconds if checkpoint else 0) - time.process_time()
        try:
            with sitting(job.problem, job.seed, folder, checkpoint, started, cpu_offset) as session:
                session.run(False, partial(shown.update, job))
        except Diverged as error:
            shown.fail(job, error)
            return
        if session.signal:
            raise interrupts.exception_for(session.signal)
        shown.finish(job, folder.record())
