"""Running a sitting on Ray Tune, on this machine or on a cluster."""

from __future__ import annotations

import io
import logging
import os
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import ray
from ray import tune

from marl_grid.cluster.connect import cluster, starts_private_ray, within_own_cpus
from marl_grid.cluster.errors import last_line
from marl_grid.core.base import InputError
from marl_grid.core.files import writing
from marl_grid.runs import interrupts
from marl_grid.studies.search.display import shown
from marl_grid.studies.search.scheduler import Events, Scheduler, Suggestions
from marl_grid.studies.search.sitting import Sitting
from marl_grid.studies.search.trainable import TrialWorker

_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",  # Tune's own state is never read.
    "TUNE_RESULT_BUFFER_LENGTH": "1",  # Each validation may be a trial's last.
}
_log = logging.getLogger("marl_grid")


def run_trials(
    sitting: Sitting,
    workers: int | None,
    address: str | None,
    modules: Iterable[str],
    callbacks: Sequence[tune.Callback],
    progress: bool,
) -> None:
    """Run the sitting to its end, and raise what went wrong in it.

    Args:
        sitting: The work.
        workers: The most trials that run at once. By default as many as there are CPUs.
        address: As for `cluster`.
        modules: The user's own modules, which the workers get.
        callbacks: Further callbacks of Tune. A trial's config holds its number and its first settings, and each result
            holds a validation's metrics.
        progress: Show a bar, and a line for each trial.
    """
    if starts_private_ray(address):
        workers = within_own_cpus(workers)
    with ExitStack() as held:
        held.enter_context(cluster(address, modules, workers))
        count = _usable(sitting, workers or max(int(ray.cluster_resources().get("CPU", 0)), 1), workers is not None)
        held.enter_context(interrupts.caught_by(lambda number: setattr(sitting, "signal", number)))
        if progress:
            sitting.on_report = held.enter_context(shown(sitting.method, sitting.deadline))
        _run(Scheduler(sitting, count), count, callbacks)
    if sitting.signal is not None:
        raise interrupts.exception_for(sitting.signal)
    sitting.raise_failures()


def _usable(sitting: Sitting, workers: int, asked_for: bool) -> int:
    """The workers, with a note if the search cannot keep them all busy."""
    method = sitting.method
    if workers > method.at_once and (asked_for or method.limit is None or method.limit > method.at_once):
        limit = "--trials" if method.plan.method == "pbt" else "search.parallel"
        _log.warning("Only %d of the %d workers are used. Raise %s to use more.", method.at_once, workers, limit)
    return min(workers, method.at_once)


def _run(scheduler: Scheduler, workers: int, callbacks: Sequence[tune.Callback]) -> None:
    with ExitStack() as held:
        held.enter_context(patch.dict(os.environ, _SETTINGS, TUNE_MAX_PENDING_TRIALS_PG=str(workers)))
        held.enter_context(redirect_stdout(io.StringIO()))  # Tune prints a banner however quiet it is told to be.
        tune_log = logging.getLogger("ray.tune")  # It logs a traceback for each lost worker.
        held.callback(tune_log.setLevel, tune_log.level)
        tune_log.setLevel(logging.CRITICAL)
        with writing(Path(tempfile.gettempdir())):
            storage = held.enter_context(tempfile.TemporaryDirectory(prefix="marl-grid-tune-"))
        try:
            tune.run(  # `Tuner` would pickle the scheduler, and with it the open search folder.
                TrialWorker,
                name="search",
                num_samples=-1,
                search_alg=Suggestions(scheduler),
                scheduler=scheduler,
                callbacks=[Events(scheduler), *callbacks],
                reuse_actors=True,
                storage_path=storage,
                trial_name_creator=lambda trial: f"trial-{trial.config['trial']}",
                trial_dirname_creator=lambda trial: trial.trial_id,
                raise_on_failed_trial=False,
                verbose=0,
            )
        except RuntimeError as error:
            if not isinstance(error.__cause__, ray.exceptions.RayError):
                raise
            advice = "If memory is short, use fewer workers. Continue with --resume"
            raise InputError(f"Ray has ended the search. {advice}: {last_line(error.__cause__)}") from None
