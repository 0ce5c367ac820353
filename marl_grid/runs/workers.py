"""`train --workers`: the trainings that can have workers, and starting them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from marl_grid.cluster.capacity import require_cpus
from marl_grid.cluster.connect import cluster, starts_private_ray
from marl_grid.cluster.tasks import is_remote
from marl_grid.core.base import InputError
from marl_grid.core.notes import warn_once
from marl_grid.rl.memory import check_memory
from marl_grid.rl.problem import Problem

if TYPE_CHECKING:
    from marl_grid.rl.worker_group import WorkerGroup

_FEW_ROUNDS = 20


def check_workers(problem: Problem, count: int, address: str | None) -> None:
    """Refuse workers beside runners or learners, and for an algorithm that learns from replay. Warn of too many."""
    spec, remote = problem.spec, is_remote(count, address)
    for name in (name for name in ("runners", "learners") if getattr(spec, name)):
        raise InputError(
            f"--workers cannot go with --{name} (training.{name} is {getattr(spec, name)}), since each worker both "
            f"samples and learns. Leave out --workers, or give --{name} 0."
        )
    if remote and spec.block not in ("ppo", "gradient"):
        raise InputError(
            f"--workers is for ppo, mappo and gradient, and {spec.algo} learns from one replay. "
            "Use --runners and --learners, or train several --seeds side by side."
        )
    alone = (spec.steps or 0) / (spec.settings.worlds * spec.settings.horizon) if remote else 0
    if alone / count < _FEW_ROUNDS <= alone:
        warn_once(
            f"{count} workers use up {spec.steps:,} steps in {math.ceil(alone / count)} rounds, which may be too "
            f"few to learn from. Raise --steps, or lower training.{spec.block}.worlds, which is for each worker."
        )


@contextmanager
def started_workers(problem: Problem, count: int, address: str | None) -> Iterator[WorkerGroup]:
    """Have `count` workers for the length of the block. On a Ray that this starts, the main process is one of them.

    Call it before torch is imported, so that the workers import it at the same time as this process.
    """
    from marl_grid.rl.worker_group import WorkerGroup

    private, threads = starts_private_ray(address), problem.spec.threads or 1
    if private:
        check_memory(problem, count)
        if count * threads > (cores := os.cpu_count() or 1):
            warn_once(f"{count} workers need {count * threads} CPUs and this machine has {cores}, so they take turns.")
    with cluster(address, problem.modules(), (count - private) * threads):
        if not private:
            require_cpus(count * threads, [threads] * count)
        group = WorkerGroup(count, threads, main_works=private)
        try:
            yield group
        finally:
            group.stop()
