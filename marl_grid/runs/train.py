"""Train a scenario's agents. Everything that can be checked without ray and torch is checked first."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from marl_grid.cluster.connect import cluster
from marl_grid.cluster.tasks import is_remote
from marl_grid.control.policy import Policy
from marl_grid.control.run_record import RunRecord
from marl_grid.core.arguments import naming_arguments
from marl_grid.core.base import InputError
from marl_grid.core.notes import warn_once
from marl_grid.core.progress import waiting
from marl_grid.envs.outside_env import EnvLike
from marl_grid.rl.memory import check_memory
from marl_grid.rl.outside_problem import OutsideProblem
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import check_fit
from marl_grid.runs import interrupts
from marl_grid.runs.bucket import opened
from marl_grid.runs.folder import best_policy
from marl_grid.runs.resuming import check_same_run, earlier_run, kept_on_resume
from marl_grid.runs.session import sitting
from marl_grid.runs.tracking import Track, check_trackers, tracking
from marl_grid.runs.workers import check_workers, started_workers
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.training import TrainingSpec

_REMOTE = ("runners", "learners")


@naming_arguments
def train(
    scenario: ScenarioLike | EnvLike,
    algo: str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    address: str | None = None,
    runners: int | None = None,
    learners: int | None = None,
    progress: bool = True,
    started: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    harden: bool | None = None,
    workers: int | None = None,
    track: Track = (),
) -> Policy:
    """Train the scenario's agents, and return the policy that scored best on the validation split.

    Args:
        scenario: A scenario, a built-in name or a YAML file. Or any PettingZoo parallel environment, or a function
            that makes one: its `score` is then minus the agents' mean return.
        algo: `mappo`, `ppo`, `gradient`, `td3`, `sac`, `dqn`, or your own `module:Class`. By default the scenario's.
        out: The run folder, or `s3://BUCKET/PREFIX`. Without one, nothing is written.
        steps: The budget in environment steps. It and `minutes` replace the scenario's budget.
        minutes: The budget in wall time, start-up and earlier sittings included.
        seed: By default 0.
        resume: Continue the run in `out`. `algo`, `seed` and the budget then default to that run's.
        overwrite: Replace the run in `out`.
        address: A Ray cluster to train on: its head's `HOST:PORT`, or `auto`. With no workers, runners or
            learners, it gets one runner.
        runners: Ray processes that sample. By default the scenario's.
        learners: Ray processes that learn. By default the scenario's.
        progress: Show progress on standard error.
        started: The `time.monotonic()` from which `minutes` counts. By default now.
        overrides: Fields to change, by dotted path, such as `{"training.model": "gru"}`.
        harden: Train under the scenario's stressors, sensor faults and the worst cases that a search finds. By
            default as the scenario's `training.harden`, or as the run to resume.
        workers: Processes that each sample and learn on worlds of their own, for `ppo`, `mappo` and `gradient`. They
            run on this machine's cores, or on the cluster at `address`. They cannot go with runners or learners.
        track: Where each validation is also logged: `mlflow`, `wandb`, a callback of Ray Tune, or a list of those.

    Returns:
        The best policy. Its `warnings` are also logged.

    Raises:
        InputError: A setting is wrong, or `out` cannot be written or resumed.
        KeyboardInterrupt: After Ctrl-C, once a checkpoint is saved. SIGTERM raises `SystemExit` likewise.
    """
    policy, _ = train_with_record(
        scenario,
        algo,
        out=out,
        steps=steps,
        minutes=minutes,
        seed=seed,
        resume=resume,
        overwrite=overwrite,
        address=address,
        runners=runners,
        learners=learners,
        progress=progress,
        started=started,
        overrides=overrides,
        harden=harden,
        workers=workers,
        track=track,
    )
    return policy


def train_with_record(
    scenario: ScenarioLike | EnvLike,
    algo: str | None,
    *,
    out: str | os.PathLike[str] | None,
    seed: int | None,
    resume: bool,
    overwrite: bool,
    address: str | None,
    started: float | None,
    progress: bool = True,
    track: Track = (),
    workers: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    **settings: Any,
) -> tuple[Policy, RunRecord]:
    """`train`, which also gives the run's record.

    `settings` are fields of `training`, or None if not given.
    """
    started, cpu_started = time.monotonic() if started is None else started, time.process_time()
    if algo is not None and not isinstance(algo, str):
        raise InputError(f"algo must be a name, or the import path of a class as module:Class, not {algo!r}")
    if seed is not None and not 0 <= seed < 2**63:
        raise InputError(f"seed must be from 0 to 2^63 - 1, not {seed}")
    if resume and (overwrite or out is None):
        raise InputError("--resume needs a run folder, and cannot go with --overwrite")
    check_trackers(track)

    with waiting("Training", progress), ExitStack() as held:
        folder = held.enter_context(opened(out, whole=resume or overwrite))
        earlier = earlier_run(folder, resume, overwrite) if folder else None
        kept = kept_on_resume(folder) if folder and earlier else {}
        for_runners = address if workers is None else None
        problem = problem_of(scenario, overrides or {}, earlier, for_runners, kept, algo=algo, **settings)
        if workers is not None:
            check_workers(problem, workers, address)
        if seed is None:
            seed = earlier.seed if earlier else 0
        if folder and earlier:
            check_same_run(folder, problem, seed, earlier)
        check_fit(problem)
        check_memory(problem)
        problem.warn_if_loss_is_free()

        checkpoint = folder.last_checkpoint() if folder and resume else None
        if folder and resume and not checkpoint and progress:
            print(f"{folder.name} has no checkpoint yet, so the run starts from the beginning.", file=sys.stderr)
        group = None
        if workers is not None and is_remote(workers, address):
            group = held.enter_context(started_workers(problem, int(workers), address))
        elif problem.spec.remote_cpus:
            held.enter_context(cluster(address, problem.modules(), problem.spec.remote_cpus))
        trackers = held.enter_context(tracking(track))
        cpu_offset = (earlier.cpu_seconds if earlier and checkpoint else 0) - cpu_started
        session = held.enter_context(sitting(problem, seed, folder, checkpoint, started, cpu_offset, group))
        algorithm, tracked = session.algo, trackers.run(problem, seed, folder.name if folder else None)
        session.run(progress, tracked.log)
        if session.signal and folder and progress:
            print(f"Stopped at step {algorithm.steps:,}. Continue {folder.name} with --resume.", file=sys.stderr)
        if session.signal:
            raise interrupts.exception_for(session.signal)
        tracked.end()
        record = session.record()
    policy = best_policy(algorithm, record)
    for sentence in policy.warnings:
        logging.getLogger("marl_grid").warning("%s", sentence)
    return policy, record


def problem_of(
    source: Any,
    overrides: Mapping[str, Any],
    earlier: RunRecord | None,
    address: str | None,
    kept: Mapping[str, Any],
    **settings: Any,
) -> Problem:
    """What to learn on, with the overrides and then the given fields of `training`. `kept` fills in unset ones."""
    for key in "algo", "steps", "minutes":
        if settings.get(key) is None:
            settings[key] = overrides.get(f"training.{key}")
    if isinstance(source, str | os.PathLike | Scenario):
        scenario = load(source, overrides)
        unset = {f"training.{key}": kept[key] for key in kept.keys() - scenario.training.model_fields_set}
        return Problem.of(scenario.override(unset | _settled(scenario.training, earlier, address, **settings)))
    problem = OutsideProblem.of_env(source).override(overrides)
    return problem.override(_settled(problem.spec, earlier, address, **settings))


def _settled(spec: TrainingSpec, earlier: RunRecord | None, address: str | None, **settings: Any) -> dict[str, Any]:
    """The changes for the given training settings. An earlier run's algorithm and budget fill in for the rest."""
    chosen: dict[str, Any] = {"algo": spec.algo}
    if earlier:
        chosen = {"algo": earlier.algo, "steps": earlier.budget.steps, "minutes": earlier.budget.minutes}
    given = {key: value for key, value in settings.items() if value is not None}
    if given.keys() & {"steps", "minutes"}:
        chosen |= {"steps": None, "minutes": None}
    runners, learners = (given.get(key, getattr(spec, key)) for key in _REMOTE)
    algo = (chosen | given)["algo"]  # A misspelt name is refused later, with the nearest right one.
    samples = (spec.model_copy(update={"algo": algo}).block if ":" in str(algo) else algo) != "gradient"
    if address is not None and not (runners or learners):
        given["runners" if samples else "learners"] = 1
    elif runners > 0 and not samples:
        given |= {"runners": 0, "learners": max(runners, learners)}
        warn_once(f"gradient steps its worlds in its learners, so it takes {given['learners']} of them and no runners.")
    return {f"training.{key}": value for key, value in (chosen | given).items()}
