"""The stressors that training episodes meet under hardening, as plain data that can be sent to any process."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.profiles.splits import Episodes
from marl_grid.profiles.timeline import Timeline

_JITTER = 0.05
"""How far a replayed stressor moves within its ranges, so that agents cannot learn one episode by heart."""


@dataclass(frozen=True, eq=False)
class Cases:
    """Decides which stressors each training episode meets.

    A worst case is only a point within a stressor's ranges, so a step takes no longer when there are more of them.
    """

    chances: Array
    """The probability of each of the split's combinations of stressors. The remaining episodes are unstressed."""
    parts: int
    """The number of stressors in all those combinations."""
    own_parts: int
    """How many of those are the split's own. The parts of any later combination overlap in time."""
    worst: Episodes | None = None
    """The worst cases so far, with their `choice` and `knobs`."""
    replayed: float = 0.0
    """The share of episodes that replay one of them, whatever they would have drawn."""

    def deal(self, timeline: Timeline, seeds: Array) -> Episodes:
        """One episode for each seed."""
        episodes = timeline.draw(seeds)
        seeds = episodes.seed
        choice = np.searchsorted(self.chances.cumsum(), draws.uniform(seeds, "cases/choice"))
        uniform = draws.uniform(seeds[:, None], "cases/knobs", np.arange(3 * self.parts)).reshape(-1, self.parts, 3)
        knobs = uniform.copy()
        knobs[:, self.own_parts :, 1] = uniform[:, -1:, 1]
        episodes = replace(episodes, choice=np.where(choice < len(self.chances), choice, -1), knobs=knobs)
        if self.worst is None:
            return episodes
        worst = self.worst[(draws.uniform(seeds, "cases/worst") * len(self.worst)).astype(int)]
        worst = worst.with_knobs(np.clip(worst.knobs + _JITTER * (2 * uniform - 1), 0, 1))
        replays = draws.uniform(seeds, "cases/replay") < self.replayed
        return Episodes.joined([episodes, worst])[np.arange(len(seeds)) + replays * len(seeds)]
