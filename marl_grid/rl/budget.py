"""How far a run has come, when it validates, and when it ends."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from marl_grid.control.actors import Actor, from_plain, plain
from marl_grid.scenario.training import TrainingSpec

DEFAULT_MINUTES = 5.0
_VALIDATION_SHARE = 0.1
"""The most of a time budget that goes to validation."""


class Best(NamedTuple):
    score: float
    steps: int
    actors: dict[str, Actor]


class Budget:
    """The steps and seconds that a run has used, and its validations."""

    def __init__(self, spec: TrainingSpec) -> None:
        self.spec = spec
        minutes = spec.minutes or (math.inf if spec.steps else DEFAULT_MINUTES)
        self.limit = 60 * minutes
        self.started = time.monotonic()
        self.steps = 0
        self.step_seconds = self.validation_seconds = 0.0
        self._earlier = 0.0
        self._held: float | None = None
        self._rows: list[dict[str, float]] = []
        self._best: Best | None = None
        self._stale = 0
        self._closing: tuple[dict[str, float], Best] | None = None

    @property
    def seconds(self) -> float:
        """Wall time, over all of the run's sittings."""
        return self._earlier + time.monotonic() - self.started

    @property
    def progress(self) -> float:
        """From 0 to 1: by steps if they are given, else by time."""
        return self._share(self.steps, self.seconds) if self._held is None else self._held

    @contextmanager
    def held_at(self, steps: int, progress: float) -> Iterator[None]:
        """For a worker's round: count on from the run's steps, and keep its progress whatever the clock says."""
        self.steps, self._held = steps, progress
        try:
            yield
        finally:
            self._held = None

    def _share(self, steps: float, seconds: float) -> float:
        if self.spec.steps:
            return min(1.0, steps / self.spec.steps)
        return min(1.0, max(seconds - self._start_up, 0) / max(self.limit - self._start_up, 1e-9))

    @property
    def _start_up(self) -> float:
        """The seconds that passed before learning began."""
        return self._rows[0]["seconds"] if self._rows else 0.0

    @property
    def ending(self) -> str | None:
        """Why the run is over: `steps`, `patience` or `minutes`. None while it is not."""
        if self.spec.steps and self.steps >= self.spec.steps:
            return "steps"
        if self.spec.patience and self._stale >= self.spec.patience:
            return "patience"
        closing = 1 + 0.25 * self._start_up  # A machine that was slow to start is slow to save and exit.
        needed = 1.5 * (self.step_seconds + self.validation_seconds) + closing
        return "minutes" if self.steps and self.seconds + needed >= self.limit else None

    @property
    def has_time_to_search(self) -> bool:
        """Whether a search for worst cases, which takes as long as a few validations, would end within the limit."""
        return self.seconds + 1.5 * self.step_seconds + 5 * self.validation_seconds < self.limit

    @property
    def validation_due(self) -> bool:
        if not self._rows:
            return True
        last, count = self._rows[-1], self.spec.validations
        if not self.spec.steps and (self.seconds - last["seconds"]) * _VALIDATION_SHARE < self.validation_seconds:
            return False
        return int(self.progress * count) > int(self._share(last["steps"], last["seconds"]) * count)

    def record(self, metrics: dict[str, float], actors: dict[str, Actor]) -> None:
        """Note a validation.

        When the clock cuts a budget of steps short, the closing one is off the schedule. It stays out of the saved
        state, so that a resumed run still equals an unbroken one.
        """
        score = math.inf if math.isnan(metrics["score"]) else metrics["score"]
        row = {"steps": self.steps, "seconds": round(self.seconds, 3), "score": metrics["score"], **metrics}
        candidate = Best(score, self.steps, actors)
        if self.spec.steps and not self.validation_due:
            self._closing = row, candidate
            return
        self._rows.append(row)
        self._stale += 1
        if self._best is None or score < self._best.score:
            self._best, self._stale = candidate, 0

    @property
    def history(self) -> list[dict[str, float]]:
        """One row for each validation."""
        return self._rows + ([self._closing[0]] if self._closing else [])

    @property
    def best(self) -> Best:
        assert self._best is not None, "nothing has been validated yet"
        return self._closing[1] if self._closing and self._closing[1].score < self._best.score else self._best

    def get_state(self) -> dict[str, Any]:
        actors = {name: plain(actor) for name, actor in self._best.actors.items()} if self._best else {}
        best = (*self._best[:2], actors) if self._best else None
        kept = {"rows": list(self._rows), "best": best, "stale": self._stale}
        return {"steps": self.steps, "seconds": self.seconds, **kept}

    def set_state(self, state: dict[str, Any]) -> None:
        self.steps, self._earlier, self._closing = state["steps"], state["seconds"], None
        self._rows, self._stale, best = list(state["rows"]), state["stale"], state["best"]
        self._best = best and Best(best[0], best[1], {name: from_plain(actor) for name, actor in best[2].items()})
