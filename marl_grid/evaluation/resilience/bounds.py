"""The ranges within which sampling, a sweep or a search may vary stressors. Fixed stressors are given ranges here.

A *combination* is the stressors that happen in one episode, and each of them is a *part*. A *point* places all of a
combination's ranges, with one number from 0 to 1 for each. `docs/reference/stress.md` lists what each mode varies.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from marl_grid.core.base import Array
from marl_grid.sim.stressors import MOST, NEUTRAL, Stressor, varies

Mode = Literal["plain", "samples", "sweep", "search"]
VALUE, START, DURATION = range(3)
LONG_DAYS, LONGEST_CUT_DAYS = 7, 31
_REACH = {"sweep": 2, "search": 1}
"""How many times its stated size a fixed stressor may take."""


def _sized(combination: Sequence[Stressor]) -> bool:
    """Whether the user gave a range for a value or a duration."""
    return any(varies(part.value) or varies(part.duration) for part in combination)


def _start_is_free(combination: Sequence[Stressor], mode: Mode) -> bool:
    """A sweep needs a range of starts. The others free the start only of a stressor that states no range at all."""
    return not any(varies(part.at) for part in combination) and (mode == "sweep" or not _sized(combination))


def cut_days(combinations: Iterable[Sequence[Stressor]], mode: Mode, episode_hours: float) -> int | None:
    """The days to cut long episodes to, so that there are many: the longest stressor, a day before it and two after."""
    needs = []
    for combination in combinations:
        first = min(0.0 if part.at == "random" else part.at[1] for part in combination)
        for part in combination:
            start = 24.0 if part.at == "random" else part.at[1] + (24 - first) * _start_is_free(combination, mode)
            reach = 1 if _sized(combination) or part.kind in NEUTRAL else _REACH.get(mode, 1)
            needs.append(start + (part.duration[1] * reach if part.duration else 24))
    days = math.ceil(max(needs) / 24) + 2
    return days if episode_hours > LONG_DAYS * 24 and days <= min(LONGEST_CUT_DAYS, episode_hours / 48) else None


class Bounds:
    """The ranges of a combination as a unit cube. Each axis is a value, a duration, or starts that move together."""

    def __init__(
        self, combination: Sequence[Stressor], mode: Mode, step_hours: float, steps: int, as_stated: bool = False
    ) -> None:
        """With `as_stated`, a start that is fixed stays so."""
        self.hours, self.steps, self._day = step_hours, steps, round(24 / step_hours)
        parts = list(combination)
        if mode in _REACH and not _sized(combination):
            parts = [self._widen(part, mode) for part in parts]
        together = _start_is_free(combination, mode) and not as_stated
        if together:
            parts = self._free(parts, mode)
        elif mode != "samples":
            parts = [self._free([part], mode, lead=False)[0] if part.at == "random" else part for part in parts]
        self.stressors = parts
        self.widened = parts != list(combination) and (together or not _sized(combination))
        """Whether it has ranges that were not stated."""

        starts = [at for at, part in enumerate(parts) if varies(part.at)]
        self.axes = [(group, START) for group in ([starts] if together else [[at] for at in starts]) if group]
        self.axes += [([at], VALUE) for at, part in enumerate(parts) if varies(part.value)]
        self.axes += [([at], DURATION) for at, part in enumerate(parts) if varies(part.duration)]
        self.is_size = np.array([field != START for _, field in self.axes], dtype=bool)
        self.mildest = np.array([self._mildest(parts[at[0]]) * (field == VALUE) for at, field in self.axes])
        """Where on each axis of size the stressor is mildest."""

        free = [at for at in starts if together or combination[at].at == "random"] * (mode != "sweep")
        self.roaming = next((axis for axis, (group, _) in enumerate(self.axes) if free and free[0] in group), None)
        """The axis of a start that may lie anywhere in the split: one that was freed, or the first `at random`."""
        self._roamers = [] if self.roaming is None else self.axes[self.roaming][0]
        self.daily = together and any(part.daily for part in parts)
        """Whether the roaming start lies in the first day, because the stressor repeats daily."""
        self.others = max(
            (self._end(part, 1) for at, part in enumerate(combination) if at not in self._roamers), default=0
        )
        """The steps that an episode needs to hold the parts whose start does not roam."""
        at = parts[self._roamers[0]].at if self._roamers else "random"
        self.most_starts = 2**40 if at == "random" else round((at[1] - at[0]) / step_hours) + 1
        """The number of starts on the roaming axis. It is unlimited for `at random`, where the episode decides."""

    def _end(self, part: Stressor, side: int) -> int:
        """The step at which a part ends if it is shortest, and starts at the low or the high side of its range."""
        start = 0 if part.at == "random" else round(part.at[side] / self.hours)
        return start + (round(part.duration[0] / self.hours) if part.duration else 1)

    def room(self, points: Array, length: Array) -> tuple[Array, Array]:
        """For each point, the steps that have to fit after the roaming start, and the number of possible starts."""
        spans = np.full(len(points), max((self._end(self.stressors[at], 0) for at in self._roamers), default=1))
        if not self._roamers or (part := self.stressors[self._roamers[0]]).at != "random":
            return spans, np.full(len(points), self.most_starts)
        if part.duration:
            knobs = self.knobs(points)[:, self._roamers[0]] * (1, 0, 1)
            spans = part.place(knobs, self.hours, np.full(len(points), 2**40))[2]
        return spans, np.maximum(length - spans, 0) + 1

    def _widen(self, part: Stressor, mode: Mode) -> Stressor:
        """Give a range from no effect to `_REACH` times its size. A sweep varies only its value, if any."""
        update, reach = {}, _REACH[mode]
        if valued := part.value and part.kind in NEUTRAL:
            neutral, least = NEUTRAL[part.kind], -math.inf if part.kind in ("add", "bias") else 0.0
            farthest = min(max(neutral + reach * (part.value[0] - neutral), least), MOST.get(part.kind, math.inf))
            update["value"] = tuple(sorted((neutral, float(f"{farthest:.10g}"))))
        if not valued or (mode == "search" and part.duration):
            whole = 24 if part.daily else self.steps * self.hours
            update["duration"] = (self.hours, min(part.duration[0] * reach, whole) if part.duration else whole)
        return part.model_copy(update=update)

    def _free(self, parts: list[Stressor], mode: Mode, lead: bool = True) -> list[Stressor]:
        """Let the parts start at any time, as far apart as stated. What lasts the whole episode stays, if it can.

        A sweep takes the times of one day: the second, if there is room, so that the batteries can settle.
        """
        timed = [part for part in parts if part.at != (0, 0) or part.duration] or parts * (mode == "sweep")
        if not timed:
            return parts
        starts = [0 if part.at == "random" else round(part.at[0] / self.hours) for part in timed]
        lengths = [round(part.duration[0] / self.hours) if part.duration else 1 for part in timed]
        latest = self.steps - max(start - min(starts) + steps for start, steps in zip(starts, lengths, strict=True))
        daily = any(part.daily for part in timed)
        earliest = self._day if lead and mode == "sweep" and not daily and latest >= 2 * self._day else 0
        if lead and (daily or mode == "sweep"):
            latest = min(latest, earliest + self._day - 1)

        def moved(part: Stressor) -> Stressor:
            offset = starts[timed.index(part)] - min(starts)
            return part.model_copy(update={"at": ((earliest + offset) * self.hours, (latest + offset) * self.hours)})

        return [moved(part) if part in timed else part for part in parts]

    @staticmethod
    def _mildest(part: Stressor) -> float:
        if not part.value or not varies(part.value) or part.kind not in NEUTRAL:
            return 0.0
        return float(np.clip((NEUTRAL[part.kind] - part.value[0]) / (part.value[1] - part.value[0]), 0, 1))

    def knobs(self, points: Array) -> Array:
        """`Episodes.knobs` for points (n, axes)."""
        knobs = np.zeros((len(points), len(self.stressors), 3))
        for axis, (parts, field) in enumerate(self.axes):
            knobs[:, parts, field] = points[:, axis, None]
        return knobs

    def sizes(self, points: Array) -> Array:
        """The distance of each part's value from doing nothing, times its steps, (n, parts)."""
        knobs, sizes = self.knobs(points), []
        for at, part in enumerate(self.stressors):
            value, _, steps = part.place(knobs[:, at], self.hours, np.full(len(points), self.steps))
            sizes.append(steps * (np.abs(value - NEUTRAL.get(part.kind, 0.0)) if part.value else 1.0))
        return np.column_stack(sizes)

    def pin(self, point: Array, length: int | None = None) -> list[Stressor]:
        """The fixed stressors at a point, in an episode of `length` steps or else a full one."""
        return pin(self.stressors, self.knobs(point[None])[0], self.hours, length or self.steps)


def pin(stressors: Sequence[Stressor], knobs: Array, step_hours: float, length: int) -> list[Stressor]:
    """Ranged stressors as they fall at knobs (parts, 3). A part that then does nothing is left out."""
    pinned = []
    for part, own in zip(stressors, knobs, strict=True):
        value, start, steps = (float(found[0]) for found in part.place(own[None], step_hours, np.array([length])))
        update = {"value": part.value and (value, value), "at": (start * step_hours,) * 2}
        if not part.value or value != NEUTRAL.get(part.kind):
            pinned.append(part.model_copy(update=update | {"duration": part.duration and (steps * step_hours,) * 2}))
    return pinned


def line(stressors: Iterable[Stressor]) -> str:
    """A combination as one line."""
    return " + ".join(map(str, stressors))
