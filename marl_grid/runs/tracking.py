"""MLflow, Weights & Biases and any other tracker that has a Ray Tune callback.

A search hands the callbacks to Tune. Other runs call them as Tune would, from the main process.
"""

from __future__ import annotations

import logging
import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from marl_grid.cluster.connect import cluster
from marl_grid.cluster.errors import last_line
from marl_grid.core.base import InputError, unknown
from marl_grid.rl import compat
from marl_grid.rl.problem import Problem
from marl_grid.runs.monitor import Update

if TYPE_CHECKING:
    from ray.tune import Callback

Track: TypeAlias = "str | Callback | Sequence[str | Callback]"

PROJECT = "marl-grid"
_QUIET = {
    "mlflow": {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_DISABLE_AGENT_HINT": "1", "MLFLOW_LOGGING_LEVEL": "WARNING"},
    "wandb": {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"},
}
"""The trackers by name, with the variables that keep each on this machine. Those that a user has set are kept."""
_CLOSING_SECONDS = 120
_log = logging.getLogger("marl_grid")


def check_trackers(track: Track) -> list[Any]:
    """The trackers as a list. One that is unknown or not installed is refused, and nothing is imported."""
    given = list(track) if isinstance(track, list | tuple) else [track]
    for each in given:
        if not isinstance(each, str):
            if isinstance(each, type) or not hasattr(each, "on_trial_result"):
                raise InputError(f"track: {each!r:.80} is neither mlflow, wandb nor an instance of ray.tune.Callback")
        elif each not in _QUIET:
            raise unknown("tracker", each, _QUIET)
        elif find_spec(each) is None:
            raise InputError(f"the tracker {each} is not installed. Install it with: pip install 'marl-grid[{each}]'")
    return list(dict.fromkeys(given))


def tune_callbacks(track: Track) -> list[Callback]:
    """Tune's callback for each tracker. A callback that is given is kept as it is."""
    callbacks = []
    for each in check_trackers(track):
        if isinstance(each, str):
            for name, value in _QUIET[each].items():
                os.environ.setdefault(name, value)
            try:
                each = _mlflow() if each == "mlflow" else _wandb()
                each.setup()
            except Exception as error:  # Each tracker, and each store behind it, has errors of its own.
                raise InputError(f"cannot start the tracker: {last_line(error)}") from None
        callbacks.append(each)
    return callbacks


def _mlflow() -> Callback:
    from ray.air.integrations.mlflow import MLflowLoggerCallback

    store = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{Path('mlflow.db').absolute().as_posix()}"
    return MLflowLoggerCallback(store, experiment_name=os.environ.get("MLFLOW_EXPERIMENT_NAME") or PROJECT)


def _wandb() -> Callback:
    folder = Path(os.environ.get("WANDB_DIR", "")).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    variables = {name: value for name, value in os.environ.items() if name.startswith("WANDB_")}
    project = os.environ.get("WANDB_PROJECT") or PROJECT
    return compat.wandb_callback(variables, project=project, dir=str(folder), upload_timeout=_CLOSING_SECONDS)


class TrackedRun:
    """One training, with as much of a Tune trial as the loggers read."""

    def __init__(self, trackers: Trackers, problem: Problem, seed: int, place: str | None) -> None:
        self._trackers, self._name = trackers, place or f"{problem.name} {problem.spec.algo}, seed {seed}"
        self.trial_id, self.local_path = uuid.uuid4().hex[:12], trackers.scratch
        self.experiment_dir_name = f"{problem.name} {problem.spec.algo}"
        spec = problem.spec
        training = spec.model_dump(mode="json", exclude_unset=True) | {
            spec.block: spec.settings.model_dump(mode="json")
        }
        self.config = {"scenario": problem.name, "algo": spec.algo, "seed": seed, "training": training}
        self.last_result: dict[str, Any] = {}
        self.ended = False

    def __str__(self) -> str:
        return self._name

    def log(self, update: Update) -> None:
        """Report the validations that are new. A seed that was lost repeats some."""
        for result in update.results:
            if result["steps"] > self.last_result.get("steps", -1):
                count = self.last_result.get("training_iteration", -1) + 1
                self.last_result = result | {"training_iteration": count, "timesteps_total": result["steps"]}
                self._trackers.call("on_trial_result", trial=self, result=self.last_result)

    def end(self, *, failed: bool = False) -> None:
        if not self.ended:
            self.ended = True
            self._trackers.call("on_trial_error" if failed else "on_trial_complete", trial=self)


class Trackers:
    """The callbacks of some runs. Get one from `tracking`."""

    def __init__(self, callbacks: Sequence[Callback], scratch: str) -> None:
        self._callbacks, self.scratch, self._calls = list(callbacks), scratch, 0
        self._runs: dict[tuple[int, str | None], TrackedRun] = {}
        self._failed: set[int] = set()

    def run(self, problem: Problem, seed: int, place: str | None) -> TrackedRun:
        """The run of a seed in a run folder, or in none. It starts when it is first asked for."""
        if (seed, place) not in self._runs:
            self._runs[seed, place] = run = TrackedRun(self, problem, seed, place)
            self.call("on_trial_start", trial=run)
        return self._runs[seed, place]

    def call(self, method: str, **arguments: Any) -> None:
        """Call each callback. One that fails does not end the training."""
        self._calls += 1
        for at, callback in enumerate(self._callbacks):
            try:
                getattr(callback, method)(iteration=self._calls, trials=list(self._runs.values()), **arguments)
            except Exception as error:
                if at not in self._failed:
                    self._failed.add(at)
                    _log.warning("%s has failed: %s. Training goes on.", type(callback).__name__, last_line(error))

    def close(self) -> None:
        """Runs that have not ended count as failed."""
        for run in self._runs.values():
            run.end(failed=True)
        self.call("on_experiment_end")


@contextmanager
def tracking(track: Track) -> Iterator[Trackers]:
    """Have trackers for the length of the block. Connect to any cluster first, or they may start a private Ray."""
    given = check_trackers(track)
    with ExitStack() as held:
        callbacks = tune_callbacks(given)
        if any(each != "mlflow" for each in given):  # W&B's callback logs through actors, and any other one may.
            held.enter_context(cluster(None))
        for callback in (each for each in given if not isinstance(each, str)):
            callback.setup()
        trackers = Trackers(callbacks, held.enter_context(tempfile.TemporaryDirectory()) if given else "")
        held.callback(trackers.close)
        yield trackers
