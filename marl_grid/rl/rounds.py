"""What travels between workers in a round of training. Its size follows the networks, and never the batch."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from marl_grid.core.base import Array, InputError
from marl_grid.envs.cases import Cases


class Counts(NamedTuple):
    """How often a training has done each thing. With a worker's index, they seed all that it draws."""

    turns: int
    samples: int
    updates: int


class GradientStep(NamedTuple):
    """How to apply a gradient."""

    optimizers: tuple[int, ...]
    """Positions in the learner's `adams`."""
    max_norm: float | None
    lr: float | None


@dataclass(frozen=True)
class Round:
    """All that a worker needs for one `training_step`. It keeps nothing between rounds but its worlds."""

    state: list[Array]
    """The learner's shared tensors, as from `sharing.packed`."""
    counts: Counts
    steps: int
    progress: float
    cases: Cases | None


@dataclass(frozen=True)
class Share:
    """What some workers found in a round, summed over them."""

    changes: list[Array]
    """Of the round's `state`."""
    gradients: list[Array]
    """One vector for each of `gradient_steps`, which the workers have left to the main process."""
    gradient_steps: list[GradientStep]
    figures: dict[str, tuple[float, int]]
    """The sum of each logged figure, and the number of workers that logged it."""
    steps_by_host: Counter[str]
    counts: Counts
    workers: int = 1

    def __add__(self, other: Share) -> Share:
        if [step.optimizers for step in self.gradient_steps] != [step.optimizers for step in other.gradient_steps]:
            raise InputError("workers: every worker must take the same gradient steps in a round, and these do not")
        figures = dict(self.figures)
        for name, (total, count) in other.figures.items():
            before = figures.get(name, (0.0, 0))
            figures[name] = before[0] + total, before[1] + count
        return replace(
            self,
            changes=[a + b for a, b in zip(self.changes, other.changes, strict=True)],
            gradients=[a + b for a, b in zip(self.gradients, other.gradients, strict=True)],
            figures=figures,
            steps_by_host=self.steps_by_host + other.steps_by_host,
            counts=Counts(*map(max, self.counts, other.counts)),
            workers=self.workers + other.workers,
        )
