"""Finding the sampled episodes that repeat each other, so that each is run only once.

Every sample has its own seed. But where nothing is drawn from that seed, the samples of one day share their unstressed
twin, and those that also place the stressor alike are the same episode. No setting is trusted to tell whether anything
is drawn: `seed_use` watches each run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.evaluation.controller_kinds import runs_outside_code
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor
from marl_grid.task.view import READER_STREAM


@contextmanager
def seed_use(episodes: Episodes) -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether the block drew from the episodes' seeds, or from a controller's."""
    seeds = np.concatenate([episodes.seed.astype(np.uint64), draws.derive(episodes.seed, READER_STREAM)])
    with draws.watched(seeds) as streams:
        yield lambda: bool(streams - {READER_STREAM})


def may_repeat(
    scenario: Scenario, split: str, controller: Controller, stressors: Sequence[Stressor], episodes: Episodes
) -> bool:
    """Whether to look for repeats. Most sites that draw at all do so as an episode starts, which is quick to see.

    Code from elsewhere may have a random generator of its own, which `seed_use` would not notice.
    """
    users_own = scenario.for_split(split).import_paths() or any(part.function for part in stressors)
    if users_own or runs_outside_code(controller) or episodes.synthetic.any():
        return False
    sim = scenario.simulator(split, 1)
    with seed_use(episodes[:1]) as drew:
        sim.reset(episodes[:1])
    return not drew()


def distinct(episodes: Episodes, stressors: Sequence[Stressor] = (), step_hours: float = 1.0) -> tuple[Array, Array]:
    """The index of one episode of each kind, and each episode's kind. The kinds are in the order of their days.

    Episodes are of one kind if they differ at most in their seeds, and the stressors fall alike in them.
    """
    columns = [episodes.start, episodes.length, episodes.variant]
    for at, part in enumerate(stressors):
        columns += part.place(part.knobs(episodes, at), step_hours, episodes.length)
        columns += [episodes.seed] * (part.kind == "noise")
    order = np.lexsort(columns[::-1])
    differs = np.ones(len(order), dtype=bool)
    differs[1:] = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    kinds = np.empty(len(order), dtype=int)
    kinds[order] = differs.cumsum() - 1
    return order[differs], kinds
