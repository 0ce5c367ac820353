"""Train a scenario's agents. Everything that can be checked without ray and torch is checked first."""

from __future__ import annotations

import os
import sys
import time
from contextlib import ExitStack
from typing import Any

from threadpoolctl import threadpool_limits

from marl_grid._base import InputError, unknown
from marl_grid.control.policy import Policy
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.yaml_file import parse_yaml, read_text
from marl_grid.training import interrupts
from marl_grid.training.bucket import opened
from marl_grid.training.cluster import cluster
from marl_grid.training.folder import RunFolder
from marl_grid.training.problem import Problem
from marl_grid.training.registry import ALGORITHMS, build, check_fit
from marl_grid.training.session import Session

_REMOTE = ("runners", "learners")
_FREE_ON_RESUME = ("steps", "minutes", "patience", "checkpoint_seconds", "threads", *_REMOTE)


def train(
    scenario: ScenarioLike,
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
) -> Policy:
    """Train the scenario's agents, and return the policy that scored best on the validation split.

    Args:
        scenario: A scenario, a built-in name or a YAML file.
        algo: `mappo`, `ppo`, `td3`, `sac` or `dqn`. By default the scenario's.
        out: The run folder, or `s3://BUCKET/PREFIX`. Without one, nothing is written.
        steps: The budget in environment steps. It and `minutes` replace the scenario's budget.
        minutes: The budget in wall time, start-up and earlier sittings included.
        seed: By default 0.
        resume: Continue the run in `out`. `algo`, `seed` and the budget then default to that run's.
        overwrite: Replace the run in `out`.
        address: A Ray cluster to train on: its head's `HOST:PORT`, or `auto`. With neither runners nor learners,
            it gets one runner.
        runners: Ray processes that sample. By default the scenario's.
        learners: Ray processes that learn. By default the scenario's.
        progress: Show progress on standard error.
        started: The `time.monotonic()` from which `minutes` counts. By default now.

    Ctrl-C and SIGTERM save a checkpoint, then raise `KeyboardInterrupt` and `SystemExit`.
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
    )
    return policy


def train_with_record(
    scenario: ScenarioLike,
    algo: str | None,
    *,
    out: str | os.PathLike[str] | None,
    seed: int | None,
    resume: bool,
    overwrite: bool,
    address: str | None,
    started: float | None,
    progress: bool = True,
    **settings: Any,
) -> tuple[Policy, dict[str, Any]]:
    """`train`, which also gives the run's record. `settings` are fields of `training`, or None if not given."""
    started, cpu_started = time.monotonic() if started is None else started, time.process_time()
    if algo is not None and algo not in ALGORITHMS:
        raise unknown("algorithm", algo, ALGORITHMS)
    if seed is not None and not 0 <= seed < 2**63:
        raise InputError(f"seed must be from 0 to 2^63 - 1, not {seed}")
    if resume and (overwrite or out is None):
        raise InputError("--resume needs a run folder, and cannot go with --overwrite")
    scenario = load(scenario)

    with ExitStack() as held:
        folder = held.enter_context(opened(out, whole=resume or overwrite))
        earlier = _earlier_run(folder, resume, overwrite)
        scenario = _settled(scenario, earlier, address, algo=algo, **settings)
        seed = earlier.get("seed", 0) if seed is None else seed
        if folder and earlier:
            _check_same_run(folder, scenario, seed, earlier)
        problem = Problem.of(scenario)
        check_fit(problem.spec.algo, problem.groups)

        checkpoint = None
        if folder:
            held.enter_context(folder.locked())
            earlier = _earlier_run(folder, resume, overwrite)  # Another command may have run since the first look.
            checkpoint = folder.last_checkpoint() if resume else None
            if resume and not checkpoint and progress:
                print(f"{folder.name} has no checkpoint yet, so the run starts from the beginning.", file=sys.stderr)
        if problem.spec.remote_cpus:
            held.enter_context(cluster(address, scenario.modules(), problem.spec.remote_cpus))
        held.enter_context(threadpool_limits(1, "blas"))  # NumPy's products are too small to gain from threads.
        algorithm = build(problem, seed)
        held.callback(algorithm.stop)
        algorithm.budget.started = started
        if checkpoint:
            algorithm.restore_from_path(checkpoint)
        else:
            algorithm.validate()  # If the scenario fails here, an earlier run is still whole.
            if folder:
                folder.clear()
                folder.publish(must=True)
        session = Session(algorithm, folder, (earlier.get("cpu_seconds", 0) if checkpoint else 0) - cpu_started)
        session.run(progress)
        record = (folder.record() if folder else None) or {}
    if session.signal and folder and progress:
        print(f"Stopped at step {algorithm.steps:,}. Continue {folder.name} with --resume.", file=sys.stderr)
    if session.signal:
        raise interrupts.exception_for(session.signal)
    policy = Policy(scenario, algorithm.best.actors)
    policy.progress = algorithm.budget.history
    return policy, record


def _settled(scenario: Scenario, earlier: dict[str, Any], address: str | None, **settings: Any) -> Scenario:
    """The scenario with the given training settings. An earlier run's algorithm and budget fill in for the rest."""
    chosen = {"algo": earlier.get("algo", scenario.training.algo), **earlier.get("budget", {})}
    given = {key: value for key, value in settings.items() if value is not None}
    if given.keys() & {"steps", "minutes"}:
        chosen |= {"steps": None, "minutes": None}
    if address is not None and not any(given.get(key, getattr(scenario.training, key)) for key in _REMOTE):
        given["runners"] = 1
    return scenario.override({f"training.{key}": value for key, value in (chosen | given).items()})


def _earlier_run(folder: RunFolder | None, resume: bool, overwrite: bool) -> dict[str, Any]:
    """The record of the run to continue. Empty for a new run."""
    if folder is None:
        return {}
    with folder.writing():
        record = folder.record()
    if record and not (resume or overwrite):
        raise InputError(f"{folder.name} already holds a run. Continue it with --resume, or use --overwrite.")
    return record if record and resume else {}


def _check_same_run(folder: RunFolder, scenario: Scenario, seed: int, earlier: dict[str, Any]) -> None:
    if not folder.checkpoints():
        return
    path = folder.path / "scenario.yaml"
    try:
        before = _fields(parse_yaml(read_text(path))) | {"seed": earlier.get("seed")}
    except InputError:
        raise InputError(f"cannot resume {folder.name}: {path.name} is missing or damaged") from None
    now = _fields(parse_yaml(scenario.to_yaml())) | {"seed": seed}
    free = {f"training.{key}" for key in _FREE_ON_RESUME}
    for field in now | before:
        if field not in free and before.get(field) != now.get(field):
            was, given = (repr(fields[field]) if field in fields else "not set" for fields in (before, now))
            raise InputError(f"cannot resume {folder.name}: its {field} is {was:.80}, but here it is {given:.80}")


def _fields(data: Any, path: str = "") -> dict[str, Any]:
    """Nested settings by dotted path."""
    if not isinstance(data, dict):
        return {path[:-1]: data}
    return {field: value for key, inner in data.items() for field, value in _fields(inner, f"{path}{key}.").items()}
