"""How training episodes end: their lengths, how often learning is stuck, and where MemC explores."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from marl_grid.core.base import Array


@dataclass
class EpisodeEndings:
    """Every finished episode, in order. The memory counter of Levent et al. is a window over the last few."""

    window: int
    full_length: int | None = None
    """Where known. An episode of a finite task is terminated at this length too, but has not failed."""
    length: list[int] = field(default_factory=list)
    failed: list[bool] = field(default_factory=list)
    """The episode was terminated before its time ran out."""
    stuck: list[bool] = field(default_factory=list)
    """It failed at the same step as all the others in its window."""

    def record(self, t: Array, terminated: Array, truncated: Array) -> None:
        """Add the episodes that end in a rollout. `t` (steps, worlds) counts each episode's steps from 0."""
        ended = terminated | truncated
        for step, cut_off in zip(t[ended].tolist(), truncated[ended].tolist(), strict=True):
            self.length.append(step + 1)
            self.failed.append(not cut_off and step + 1 != self.full_length)
            self.stuck.append(self._failures()[step] == self.window)

    def failing_steps(self, share: float) -> list[int]:
        """The steps at which more than `share` of the window's episodes failed."""
        return [step for step, count in self._failures().items() if count / self.window > share]

    def _failures(self) -> Counter[int]:
        recent = zip(self.length[-self.window :], self.failed[-self.window :], strict=True)
        return Counter(length - 1 for length, failed in recent if failed)
