"""Ray Tune's searcher, scheduler and callback for a sitting. They carry out its decisions, and make none of their own.

A trial that waits or has ended keeps its worker idle until another trial needs one. It is only then paused or stopped,
because Tune keeps just one unused worker alive, and a new one takes seconds to import torch. Tune's checkpoints need a
shared disk, so a trial is paused without one, and each start is given its job from the search folder.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import ray
from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from marl_grid.cluster.errors import last_line
from marl_grid.studies.search.ledger import Trial
from marl_grid.studies.search.sitting import Sitting
from marl_grid.studies.search.trainable import REPORT

if TYPE_CHECKING:
    from ray.tune.execution.tune_controller import TuneController

_CRASHES = 3
"""How often in a row a trial may lose its worker, beyond once for each worker that a lost host may have had."""


class Scheduler(FIFOScheduler):
    """Keeps up to `workers` trials running, those with the lowest numbers first."""

    def __init__(self, sitting: Sitting, workers: int) -> None:
        super().__init__()
        self._sitting, self._workers = sitting, workers
        self._live: dict[int, TuneTrial] = {}
        """Tune's trials, by the numbers that the search gives them."""
        self._idle: set[int] = set()
        """The trials that hold a worker and do not use it."""
        self._asking: set[int] = set()
        """The trials that wait for a new worker to start."""

    def _trial_of(self, trial: TuneTrial) -> Trial:
        return self._sitting.method.trials[int(trial.config["trial"])]

    def _busy(self) -> set[int]:
        return {number for number, trial in self._live.items() if trial.status != TuneTrial.PAUSED} - self._idle

    def _next(self) -> Trial | None:
        """The trial to start or continue now, if there is one and there is room for it."""
        busy = self._busy()
        if self._sitting.halted or len(busy) >= self._workers:
            return None
        return next((t for t in self._sitting.method.unended() if t.may_run and t.number not in busy), None)

    def suggestion(self) -> Any:
        """The config of a trial that Tune does not have, or has lost. None if there is none now."""
        if (trial := self._next()) is None:
            return None if self._live else Searcher.FINISHED
        if trial.number in self._live or (self._asking and self._idle):  # One worker changes hands in each step.
            return None
        return {"trial": trial.name, **self._sitting.settings(trial)}

    def on_trial_add(self, tune_controller: TuneController, trial: TuneTrial) -> None:
        self._live[number := self._trial_of(trial).number] = trial
        self._asking.add(number)

    def choose_trial_to_run(self, tune_controller: TuneController) -> TuneTrial | None:
        """Tune calls this in each of its steps, ten times a second or more."""
        self._stop_needless(tune_controller)
        if self._asking and self._idle:
            number = min(self._asking)
        elif (trial := self._next()) and trial.number in self._live:
            self._asking.add(number := trial.number)
        else:
            return None
        if self._idle:
            self._asking.remove(number)
            self._release(tune_controller, number if number in self._idle else min(self._idle, key=self._needed))
        return self._live[number]

    def _needed(self, number: int) -> tuple[bool, bool, int]:
        """How soon an idle trial needs its worker again."""
        trial = self._sitting.method.trials[number]
        return not trial.ended, trial.may_run, -number

    def _release(self, tune_controller: TuneController, number: int) -> None:
        """Take an idle trial's worker. Tune gives it to the trial that is chosen next."""
        self._idle.remove(number)
        if self._sitting.method.trials[number].ended:
            tune_controller.stop_trial(self._live.pop(number))
        else:
            tune_controller.pause_trial(self._live[number], should_checkpoint=False)

    def _stop_needless(self, tune_controller: TuneController) -> None:
        """Stop the paused trials that have ended, and all when the sitting is over."""
        over = self._sitting.halted or not self._sitting.method.unended()
        for number, trial in list(self._live.items()):
            if over or (trial.status == TuneTrial.PAUSED and self._trial_of(trial).ended):
                if worker := trial.temporary_state.ray_actor:
                    ray.kill(worker)  # Or Tune would wait for its next validation.
                self._forget(number)
                tune_controller.stop_trial(trial)

    def _forget(self, number: int) -> None:
        self._live.pop(number, None)
        self._idle.discard(number)
        self._asking.discard(number)

    def started(self, trial: TuneTrial) -> None:
        """Give a trial's worker its job. Ray delivers it before Tune's first call of `train`."""
        self._asking.discard((ours := self._trial_of(trial)).number)
        trial.temporary_state.ray_actor.assign.remote(self._sitting.job(ours))

    def on_trial_result(self, tune_controller: TuneController, trial: TuneTrial, result: dict[str, Any]) -> str:
        if self._sitting.take(ours := self._trial_of(trial), result[REPORT]):
            return self.CONTINUE
        self._idle.add(ours.number)
        return self.NOOP

    def lost(self, trial: TuneTrial) -> None:
        """Tune has given up a trial whose worker died. `suggestion` then offers it again."""
        self._forget((ours := self._trial_of(trial)).number)
        cause = last_line(Path(str(trial.error_file)).read_text(errors="replace"))
        self._sitting.lose(ours, cause, self._workers + _CRASHES)


class Suggestions(Searcher):
    """Gives Tune the trials that the scheduler has room for."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def suggest(self, trial_id: str) -> Any:
        return self._scheduler.suggestion()

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        """The scheduler has seen every result."""

    def save(self, checkpoint_path: str) -> None:
        """The search folder holds all state."""


class Events(tune.Callback):
    """Tells the scheduler of starts and losses. It must be the first callback, so that no other sees the files."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def on_trial_start(self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any) -> None:
        self._scheduler.started(trial)

    def on_trial_result(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, result: dict[str, Any], **info: Any
    ) -> None:
        del result[REPORT]

    def on_trial_error(self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any) -> None:
        self._scheduler.lost(trial)
