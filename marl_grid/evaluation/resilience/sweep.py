"""Severity against start time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from marl_grid.core.base import Array
from marl_grid.core.times import clock_text
from marl_grid.evaluation.pieces import Work
from marl_grid.evaluation.resilience.bounds import DURATION, START, VALUE, Bounds, line
from marl_grid.evaluation.resilience.criterion import Criterion
from marl_grid.evaluation.resilience.intervals import FEWEST_FOR_A_VERDICT
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.resilience.trial import Metrics, PairedRollouts
from marl_grid.profiles.splits import Episodes
from marl_grid.sim.stressors import NEUTRAL, duration_text

_SEVERITIES, _STARTS = 10, 24
_STRIDES_HOURS = (0, 1 / 60, 1 / 12, 0.25, 0.5, 1, 2, 3, 4, 6, 12, 24)


@dataclass(frozen=True)
class Sweep:
    """A metric's mean or worst over some episodes, (severities, starts), and where that fails."""

    metric: str
    severities: list[str]
    starts: list[str]
    values: Array
    fails: Array
    required: dict[Requirement, Array]
    """The figure that each requirement limits, in each cell."""
    episodes: int
    """In each cell."""
    breaking_point: str | None
    """The mildest stressor whose cell fails, at the start where it does worst."""
    breaking_cell: tuple[int, int] | None

    def record(self) -> dict[str, Any]:
        """As JSON."""
        return {
            "breaking_point": self.breaking_point,
            "metric": self.metric,
            "episodes_per_cell": self.episodes,
            "severities": self.severities,
            "starts": self.starts,
            "values": self.values.tolist(),
            "fails": self.fails.tolist(),
        }


def affordable(episodes: int, budget: int) -> Array:
    """The episodes that every cell runs, evenly spread. A small budget coarsens the map before it leaves too few."""
    count = min(episodes, max(budget // (_SEVERITIES * _STARTS), FEWEST_FOR_A_VERDICT), budget // 4)
    return ((np.arange(count) + 0.5) * episodes / count).astype(int)


def size(bounds: Bounds, budget: int, count: int) -> int:
    """The episodes of a sweep that has `count` in each cell."""
    (_, rows), (_, columns) = _axes(bounds, budget / count)
    return len(rows) * len(columns) * count


def _axes(bounds: Bounds, cells: float) -> tuple[tuple[list[str], Array], tuple[list[str], Array]]:
    shrink = min(math.sqrt(cells / (_SEVERITIES * _STARTS)), 1.0)
    rows = _rows(bounds, max(int(_SEVERITIES * shrink), 2))
    return rows, _columns(bounds, max(min(int(cells / len(rows[1])), _STARTS), 2))


def sweep(
    trial: PairedRollouts, bounds: Bounds, criterion: Criterion, budget: int
) -> Work[tuple[Sweep, Metrics, Episodes, Array]]:
    """The map, and the metrics, the episodes and the days of all its cells."""
    count = len(trial.episodes)
    (severities, rows), (starts, columns) = _axes(bounds, budget / count)
    points = np.where(bounds.is_size, rows[:, None], columns[None, :, None]).reshape(len(rows) * len(columns), -1)
    days = np.tile(np.arange(count), len(points))
    knobs = bounds.knobs(points.repeat(count, axis=0))
    found = yield from trial.run_under(bounds.stressors, days, knobs, counted=True)

    by_cell = [
        Tally(np.zeros(count)).add({name: found[name][first : first + count] for name in criterion.metrics})
        for first in range(0, len(days), count)
    ]
    required = {need: np.array([need.figure(cell) for cell in by_cell]) for need in criterion.requirements}
    means = {name: np.array([cell.mean(name) for cell in by_cell]) for name in criterion.metrics}
    means |= {need.metric: figures for need, figures in required.items() if need.every}
    fails = np.any([need.fails(figures) for need, figures in required.items()], axis=0)
    first, shape = criterion.telling(required), (len(rows), len(columns))
    metric, values = first.label, required[first]
    if not fails.any() and not np.any(values != values[0]):  # a flat map says nothing, so show what it costs
        metric, values = criterion.rise, means[criterion.rise]

    point, cell = None, None
    if fails.any():
        mildness = np.argsort(np.argsort(np.abs(rows - bounds.mildest)[:, bounds.is_size].sum(axis=1)))
        at = min((at for at in criterion.by_breakage(means) if fails[at]), key=lambda at: mildness[at // shape[1]])
        point, cell = line(bounds.pin(points[at])) or "no stressor", divmod(int(at), shape[1])
    result = Sweep(
        metric, severities, starts, values.reshape(shape), fails.reshape(shape), required, count, point, cell
    )
    return result, found, trial.episodes[days].with_knobs(knobs), days


def _rows(bounds: Bounds, count: int) -> tuple[list[str], Array]:
    """Labels and points from mild to severe. A range on both sides of doing nothing runs from low to high."""
    points = np.zeros((count, len(bounds.axes)))
    for axis, ((at, *_), field) in enumerate(bounds.axes):
        part, mildest = bounds.stressors[at], bounds.mildest[axis]
        from_nothing = field == VALUE and NEUTRAL.get(part.kind) in (part.value or ())
        share = np.linspace(1 / count if from_nothing else 0, 1, count)
        points[:, axis] = 1 - share if mildest == 1 else share
    knobs, texts = bounds.knobs(points), []
    for (at, *_), field in bounds.axes:
        value, _, steps = bounds.stressors[at].place(knobs[:, at] * (1, 0, 1), bounds.hours, np.full(count, 2**40))
        if field != START:
            texts.append([duration_text(n * bounds.hours) for n in steps] if field == DURATION else value.tolist())
    labels = [", ".join(f"{x:.10g}" if isinstance(x, float) else x for x in row) for row in zip(*texts, strict=True)]
    distinct = {label: at for at, label in enumerate(labels or ["as stated"]) if bounds.pin(points[at])}
    return list(distinct), points[list(distinct.values())]


def _columns(bounds: Bounds, most: int) -> tuple[list[str], Array]:
    """Labels and knobs of starts a round time apart."""
    part = next((bounds.stressors[at[0]] for at, field in bounds.axes if field == START), bounds.stressors[0])
    first, last = (round(float(hours) / bounds.hours) for hours in part.at)
    least = -(-(last - first + 1) // most)
    strides = (round(hours / bounds.hours) for hours in _STRIDES_HOURS)
    day = round(24 / bounds.hours)
    offsets = np.arange(0, last - first + 1, next((n for n in strides if n >= least), -(-least // day) * day))
    return [clock_text((first + at) * bounds.hours) for at in offsets], (offsets + 0.5) / (last - first + 1)
