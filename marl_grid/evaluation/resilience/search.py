"""The worst case within bounds, and the mildest stressor that still fails there."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marl_grid.core.base import Array
from marl_grid.evaluation.metrics import join
from marl_grid.evaluation.pieces import Work, together
from marl_grid.evaluation.resilience.bounds import line
from marl_grid.evaluation.resilience.criterion import Criterion
from marl_grid.evaluation.resilience.starts import Starts
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.resilience.trial import Metrics, PairedRollouts
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.splits import Episodes
from marl_grid.sim.stressors import Stressor

_ROUNDS, _PARENTS, _SHRINK_ROUNDS = 6, 12, 12
_SHARES = np.concatenate([np.arange(8) / 8, [0.92, 0.96, 0.98, 0.99, 0.995, 0.998]])
"""The shares of a value or a duration that `_shrink` tries."""
_BATCH = 20_000


@dataclass(frozen=True)
class Case:
    """The worst case that a search found. Its figures come from running that episode alone, as a replay does."""

    slot: int
    """The index of its episode among the slots of the stressor's `Starts`."""
    tried: Tally
    """What the criterion reads, for each episode that was tried."""
    worst: list[Stressor]
    fails: bool
    fails_unstressed: bool
    mildest: list[Stressor] | None
    """None unless the stressor is what makes the episode fail."""
    metric: str
    mildest_value: float | None
    affected: bool
    """Whether any stressor that was tried changed anything."""

    def record(self) -> dict[str, Any]:
        """As JSON."""
        return {
            "episodes_tried": self.tried.episodes,
            "worst": line(self.worst) or None,
            "fails": self.fails,
            "fails_unstressed": self.fails_unstressed,
            "mildest": line(self.mildest) if self.mildest else None,
            "metric": self.metric,
            "mildest_value": self.mildest_value,
        }


def search(
    trial: PairedRollouts, starts: Starts, criterion: Criterion, budget: int, seed: int
) -> Work[tuple[Case, Metrics, Episodes, Trace | None]]:
    """The case, and the metrics, the episode and the trace of its worst stressor. The trial holds the slots."""
    rng, bounds = np.random.default_rng(seed), starts.bounds
    trial, before = copy.copy(trial), trial.affected  # Other searches share its twins, but not its count.
    slots, points, tried = yield from _explore(trial, starts, criterion, budget, rng, _ROUNDS)
    best = criterion.by_breakage(tried)[0]
    day, point = int(slots[best]), points[best]
    days, length = np.array([day]), min(int(trial.episodes.length[day]), bounds.steps)
    placed = starts.place(days, point[None])
    worst = bounds.pin(placed[0], length)
    found = yield from trial.run_under(worst, days, traced=True)
    trace = trial.trace
    fails = bool(criterion.breaks(found)[0])
    metric = criterion.telling({need: found[need.episode_metric] for need in criterion.requirements}).episode_metric
    anyway = bool(criterion.breaks((yield from trial.run_under([], days)))[0])
    mildest, value = None, None
    if fails and not anyway:
        # The last digits can depend on the size of a batch, so the mildest has to fail alone too.
        for milder in reversed((yield from _shrink(trial, starts, criterion, day, point, budget // 16, rng))):
            mildest = bounds.pin(starts.place(days, milder[None])[0], length)
            if criterion.breaks(alone := (yield from trial.run_under(mildest, days)))[0]:
                break
        assert mildest is not None
        for part in list(mildest):
            rest = [other for other in mildest if other is not part]
            if rest and criterion.breaks(without := (yield from trial.run_under(rest, days)))[0]:
                mildest, alone = rest, without
        value = float(alone[metric][0])
    case = Case(
        day, Tally(np.zeros(budget)).add(tried), worst, fails, anyway, mildest, metric, value, trial.affected > before
    )
    # The trace came from pinned stressors. Its readers have the ranged ones, which only these knobs place alike.
    episodes = trial.episodes[days].with_knobs(bounds.knobs(placed))
    return case, found, episodes, trace and replace(trace, episodes=episodes)


def _score(
    trial: PairedRollouts, starts: Starts, criterion: Criterion, days: Array, points: Array, *, counted: bool = True
) -> Work[Metrics]:
    """The metrics that the criterion reads, at each point."""
    parts, bounds = [], starts.bounds
    for first in range(0, len(days), _BATCH):
        piece = slice(first, first + _BATCH)
        yield from trial.run_twins(days[piece])
        knobs = bounds.knobs(starts.place(days[piece], points[piece]))
        parts.append(trial.run_under(bounds.stressors, days[piece], knobs, keep=criterion.metrics, counted=counted))
    return join((yield from together(parts)))


def explore(
    trial: PairedRollouts,
    starts: Starts,
    criterion: Criterion,
    budget: int,
    rng: np.random.Generator,
    rounds: int = _ROUNDS,
) -> tuple[Array, Array, Metrics]:
    """The slot, the point and the scores of each episode that is tried.

    Half of the budget covers the bounds evenly, which finds narrow weaknesses. The rest breeds from the worst.
    """
    return trial.here(_explore(trial, starts, criterion, budget, rng, rounds))


def _explore(
    trial: PairedRollouts, starts: Starts, criterion: Criterion, budget: int, rng: np.random.Generator, rounds: int
) -> Work[tuple[Array, Array, Metrics]]:
    from scipy.stats import qmc

    pool, first, bounds = len(trial.episodes), budget // 2, starts.bounds
    even = qmc.Sobol(len(bounds.axes) + 1, seed=rng).random_base2(math.ceil(math.log2(first)))[:first]
    days, points = starts.pick(even[:, -1])[0], even[:, :-1]
    scores = yield from _score(trial, starts, criterion, days, points)
    for count in np.diff(np.linspace(first, budget, rounds + 1).astype(int)):
        order = criterion.by_breakage(scores)
        best_of_each_day = order[np.sort(np.unique(days[order], return_index=True)[1])]
        elite = np.concatenate([order[:_PARENTS], best_of_each_day[:_PARENTS]])
        chance = 1 / (1 + np.concatenate([np.arange(len(part[:_PARENTS])) for part in (order, best_of_each_day)]))
        parents = rng.choice(elite, count, p=chance / chance.sum())
        shape = (count, len(bounds.axes))
        moved = points[parents] + _jumps(rng, shape) * (rng.random(shape) < 0.7)
        severe_end = np.where(bounds.mildest % 1, rng.integers(0, 2, shape), 1 - bounds.mildest)
        moved = np.clip(np.where(bounds.is_size & (rng.random(shape) < 0.3), severe_end, moved), 0, 1)
        on = np.where(rng.random(count) < 0.25, rng.integers(0, pool, count), days[parents])
        days, points = np.concatenate([days, on]), np.concatenate([points, moved])
        scores = join([scores, (yield from _score(trial, starts, criterion, on, moved))])
    return days, points, scores


def _shrink(
    trial: PairedRollouts,
    starts: Starts,
    criterion: Criterion,
    day: int,
    worst: Array,
    count: int,
    rng: np.random.Generator,
) -> Work[list[Array]]:
    """A path of ever milder points that still fail. It starts at the worst, which no point exceeds in any size."""

    def weights(points: Array) -> Array:
        return starts.bounds.sizes(starts.place(np.full(len(points), day), points))

    path, mildest, is_size = [worst], starts.bounds.mildest, starts.bounds.is_size
    scale = np.maximum(weights(worst[None])[0], 1e-12)
    along_axes = np.where(np.eye(len(worst), dtype=bool)[is_size, None], _SHARES[:, None], 1.0)
    for _ in range(_SHRINK_ROUNDS * is_size.any()):
        now, shape = path[-1], (count, len(worst))
        single = np.where(is_size, mildest + (now - mildest) * along_axes.reshape(-1, len(worst)), now)
        # Others trade one size against another, and move the start, as a shorter window has to.
        shares = np.where(rng.random(shape) < 0.6, 1 - 10 ** rng.uniform(-2, 0, shape), 1.0)
        sizes = mildest + (np.where(rng.random(shape) < 0.2, worst, now) - mildest) * shares
        moved = np.clip(now + _jumps(rng, shape) * (rng.random(shape) < 0.7), 0, 1)
        points = np.concatenate([single, np.where(is_size, sizes, moved)])
        size = (weights(points) / scale).sum(axis=1)
        milder = size < (weights(now[None]) / scale).sum() - 1e-12
        if not milder.any():
            break
        points, size = points[milder], size[milder]
        scores = yield from _score(trial, starts, criterion, np.full(len(points), day), points, counted=False)
        if not (fails := criterion.breaks(scores)).any():
            break
        path.append(points[fails][size[fails].argmin()])
    return path


def _jumps(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Steps of all sizes, from half a percent of an axis to a third."""
    return rng.normal(size=shape) * 10 ** rng.uniform(-2.3, -0.5, (shape[0], 1))
