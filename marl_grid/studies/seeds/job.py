"""One seed that is to be trained."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from marl_grid.rl.problem import Problem
from marl_grid.runs.bucket import opened
from marl_grid.runs.folder import RunFolder


@dataclass(frozen=True, eq=False)
class SeedJob:
    """A seed whose run folder has been checked: it is new, may be replaced, or holds a run that can be resumed."""

    problem: Problem
    seed: int
    place: str
    """Its run folder."""
    label: str
    """What messages call it, such as `Seed 3`."""
    resume: bool

    @contextmanager
    def held(self) -> Iterator[RunFolder]:
        """Hold its run folder."""
        with opened(self.place, whole=True) as folder:
            assert folder is not None
            yield folder
