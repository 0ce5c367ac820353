"""Running the trials on Ray Tune."""

from __future__ import annotations

import io
import math
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from types import SimpleNamespace
from typing import Any, ClassVar
from unittest.mock import patch

import optuna
from ray import tune
from ray.tune.schedulers import ASHAScheduler, PopulationBasedTraining
from ray.tune.search.basic_variant import BasicVariantGenerator
from ray.tune.search.optuna import OptunaSearch

from marl_grid.cluster.local import local_ray
from marl_grid.core import errors
from marl_grid.core.base import InputError
from marl_grid.core.errors import WriteError
from marl_grid.core.files import writing
from marl_grid.core.text import counted
from marl_grid.rl.memory import check_memory
from marl_grid.rl.problem import Diverged, Problem
from marl_grid.rl.registry import build
from marl_grid.runs import interrupts
from marl_grid.runs.folder import RunFolder, record_of
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.search.ledger import Ledger, Trial
from marl_grid.studies.search.space import Space, own_point, point_of, settings

_RANKING = {"metric": "score", "mode": "min"}
_QUIET = dict.fromkeys(("TUNE_DISABLE_AUTO_CALLBACK_LOGGERS", "TUNE_DISABLE_SIGINT_HANDLER"), "1")
_DIVERGED = 1e300
_RANDOM_TRIALS = 6
"""Optuna draws this many trials at random before it models the scores."""


def _trial(point: dict[str, Any], **arguments: Any) -> None:
    """Train one point. Bad input and a full disk are reported as a result, since Tune prints an error's traceback."""
    try:
        with writing(arguments["ledger"].path):
            _train(point, **arguments)
    except InputError as error:
        tune.report({"score": _DIVERGED, "rung": 1, "failure": str(error), "kind": type(error).__name__})


def _train(
    point: dict[str, Any], scenario: Scenario, space: Space, seed: int, ledger: Ledger, continued: list[Trial]
) -> None:
    """Keep a trial's run folder current as it learns. Under pbt, Tune calls this again with another's checkpoint."""
    tune_id, cpu_started = tune.get_context().get_trial_id(), time.process_time()
    folder = RunFolder(ledger.claim(tune_id, point, continued))
    problem = Problem.of(scenario.override(settings(space, point)))
    check_memory(problem)
    algo = build(problem, seed)
    try:
        if handed := tune.get_checkpoint():
            with handed.as_directory() as path:
                algo.restore_from_path(path)
            folder.clear()
        elif own := folder.last_checkpoint():
            algo.restore_from_path(own)
        done = False
        while not done:
            try:
                done = algo.train()["done"]
            except Diverged:
                tune.report({"score": _DIVERGED, "rung": 1, "folder": folder.path.name})
                return
            folder.save(algo, record_of(algo, time.process_time() - cpu_started, algo.budget.ending))
            folder.checkpoint(algo)
            curve = [
                (int(row["steps"]), row["score"]) for row in algo.budget.history[1:] if math.isfinite(row["score"])
            ]
            trial = Trial(folder.path, tune_id, point, curve, done)
            ledger.note(trial)
            shared = (
                tune.Checkpoint.from_directory(folder.checkpoints()[-1]) if scenario.search.method == "pbt" else None
            )
            tune.report(
                {"score": min(trial.score, _DIVERGED), "rung": len(curve), "folder": folder.path.name},
                checkpoint=shared,
            )
    finally:
        algo.stop()


class _Progress(tune.Callback):
    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        if "folder" in (result := trial.last_result) and "failure" not in result:
            outcome = "diverged" if result["score"] >= _DIVERGED else f"score {result['score']:.5g}"
            print(f"trial {result['folder']}: {outcome} after {result['rung']} validations", file=sys.stderr)


class _Stop(tune.Stopper):
    """Ends the search at its deadline, after Ctrl-C or SIGTERM, or when a trial cannot write."""

    signal: ClassVar[int | None] = None  # On the class, as Tune copies its stopper.
    failures: ClassVar[list[InputError]] = []

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        if "failure" in result:
            self.failures.append(getattr(errors, result["kind"], InputError)(result["failure"]))
        return False

    def stop_all(self) -> bool:
        unwritable = any(isinstance(failure, WriteError) for failure in self.failures)
        return unwritable or self.signal is not None or time.monotonic() >= self._deadline

    @classmethod
    @contextmanager
    def on_signals(cls) -> Iterator[None]:
        """Let Tune stop its trials first, and raise the signal's exception afterwards."""
        cls.signal, cls.failures = None, []
        with interrupts.caught_by(lambda number: setattr(cls, "signal", number)):
            yield
        if cls.signal is not None:
            raise interrupts.exception_for(cls.signal)


def _domains(space: Space) -> dict[str, Any]:
    return {
        path: tune.choice(list(range(len(c.one_of))))
        if c.one_of
        else (tune.loguniform if c.log else tune.uniform)(c.low, c.high)
        for path, c in space.items()
    }


def _distributions(space: Space) -> dict[str, Any]:
    """The space, as Optuna takes it."""
    kinds = optuna.distributions
    return {
        path: kinds.CategoricalDistribution(range(len(c.one_of)))
        if c.one_of
        else kinds.FloatDistribution(c.low, c.high, c.log)  # type: ignore[arg-type]
        for path, c in space.items()
    }


def _asha(
    scenario: Scenario, space: Space, seed: int, earlier: list[Trial], first: list[dict[str, Any]]
) -> tuple[Any, Any, list[Trial]]:
    """The searcher and scheduler, told of the earlier trials, and those of them that were cut off."""
    rungs = scenario.search.validations
    scheduler = ASHAScheduler("rung", **_RANKING, max_t=rungs + 1, grace_period=max(rungs // 4, 1), reduction_factor=2)
    continued = []
    for trial in sorted(earlier, key=lambda trial: -len(trial.curve)):
        stand_in, scores = SimpleNamespace(trial_id=trial.tune_id), [score for _, score in trial.curve]
        scheduler.on_trial_add(None, stand_in)
        results = [{"rung": rung, "score": min(scores[:rung])} for rung in range(1, len(scores) + 1)]
        verdicts = [scheduler.on_trial_result(None, stand_in, result) for result in results]
        if not trial.finished and scheduler.STOP not in verdicts:
            continued.append(trial)
    sampler = optuna.samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS, seed=seed)
    searcher = OptunaSearch(
        _distributions(space), **_RANKING, sampler=sampler, points_to_evaluate=first + [t.point for t in continued]
    )
    for trial in earlier:
        if trial not in continued and trial.curve:
            searcher.add_evaluated_point(trial.point, trial.score)
    return searcher, scheduler, continued


def _pbt(space: Space, seed: int, earlier: list[Trial], first: list[dict[str, Any]]) -> tuple[Any, Any, list[Trial]]:
    ranges = {path: (c.low, c.high) for path, c in space.items() if c.low is not None and c.high is not None}

    def within_bounds(point: dict[str, Any]) -> dict[str, Any]:
        return point | {path: min(max(point[path], low), high) for path, (low, high) in ranges.items()}

    mutations = _domains(space) | {path: list(range(len(c.one_of))) for path, c in space.items() if c.one_of}
    scheduler = PopulationBasedTraining(
        "rung",
        **_RANKING,
        perturbation_interval=1,
        hyperparam_mutations=mutations,
        custom_explore_fn=within_bounds,
        synch=True,
        log_config=False,
    )
    continued = [trial for trial in earlier if not trial.finished]
    points = first + [trial.point for trial in continued]
    return BasicVariantGenerator(points_to_evaluate=points, random_state=seed), scheduler, continued


def cut_off(scenario: Scenario, space: Space, earlier: list[Trial]) -> list[Trial]:
    """The earlier trials that a resumed search continues."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    pbt = scenario.search.method == "pbt"
    return (_pbt(space, 0, earlier, []) if pbt else _asha(scenario, space, 0, earlier, []))[2]


def run_trials(
    scenario: Scenario,
    space: Space,
    ledger: Ledger,
    trials: int | None,
    deadline: float,
    seed: int,
    progress: bool,
) -> None:
    """Run until the ledger holds `trials` trials, or until `time.monotonic()` reaches the deadline."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    earlier, own = ledger.trials(), own_point(scenario, space)
    first = [point_of(space, own)] if own and not earlier else []
    pbt = scenario.search.method == "pbt"
    search_seed = (seed + len(earlier)) % 2**32  # a resumed search must not draw the same points again
    if pbt:
        searcher, scheduler, continued = _pbt(space, search_seed, earlier, first)
    else:
        searcher, scheduler, continued = _asha(scenario, space, search_seed, earlier, first)
    samples = -1 if trials is None else max(trials - len(earlier), 0) + len(continued)
    if not samples:
        return
    trainable = tune.with_parameters(
        _trial, scenario=scenario, space=space, seed=seed, ledger=ledger, continued=continued
    )
    with ExitStack() as held:
        held.enter_context(patch.dict(os.environ, _QUIET))
        held.enter_context(local_ray())
        held.enter_context(_Stop.on_signals())
        held.enter_context(redirect_stdout(io.StringIO()))  # Tune prints a banner however quiet it is told to be.
        config = tune.TuneConfig(
            search_alg=searcher,
            scheduler=scheduler,
            num_samples=samples,
            reuse_actors=True,
            trial_dirname_creator=lambda trial: trial.trial_id,
        )
        held.enter_context(writing(ledger.path))
        run = tune.RunConfig(
            storage_path=held.enter_context(tempfile.TemporaryDirectory(prefix=".tune-", dir=ledger.path)),
            verbose=0,
            stop=_Stop(deadline),
            callbacks=[_Progress()] if progress else [],
            checkpoint_config=tune.CheckpointConfig(num_to_keep=4),
        )
        domains = _domains(space) if pbt else {}
        errors = tune.Tuner(trainable, param_space=domains, tune_config=config, run_config=run).fit().errors
    if failures := _Stop.failures + [InputError(str(error).strip().splitlines()[-1]) for error in errors]:
        raise type(failures[0])(f"{counted(len(failures), 'trial')} failed. The first: {failures[0]}")
