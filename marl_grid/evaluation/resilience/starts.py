"""Where in a split a stressor may start, so that sampling and a search reach all its steps evenly."""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array, InputError
from marl_grid.evaluation.resilience.bounds import Bounds, line
from marl_grid.profiles.splits import Episodes
from marl_grid.profiles.timeline import Timeline


def whole(episodes: Episodes) -> Array:
    """Which episodes have the full length. A day that loses an hour to a clock change still counts as whole."""
    return episodes.length >= 0.95 * episodes.length.max()


class Starts:
    """A split as *slots*. A slot is an episode with the steps in which a stressor may start, and slots share no step.

    A slot is one of the split's episodes. But if those were cut from longer ones, and the stressor may start at any
    time, it must also be able to cross a cut. Then each day is a slot, in an episode that begins the day before.
    """

    def __init__(self, timeline: Timeline, episodes: Episodes, bounds: Bounds, cut: bool) -> None:
        self.bounds, self.slide = bounds, cut and bounds.roaming is not None and not bounds.daily
        source = np.arange(len(episodes))
        shift, first, end = np.zeros_like(source), np.zeros_like(source), episodes.length
        if self.slide:
            source, shift, rows = _days(timeline, episodes)
            episodes = timeline.shifted(episodes[source], shift)
            first, end = rows - episodes.start
        self._whole, self._length, self._first, self._end = whole(episodes), episodes.length, first, end
        self._shortest = int(bounds.room(np.zeros((1, len(bounds.axes))), self._length[:1])[0][0])
        self._slots = np.flatnonzero(self._counts(np.arange(len(source)), self._shortest))
        if not len(self._slots):
            raise InputError(f"stressor '{line(bounds.stressors)}' fits in none of the episodes")
        self.episodes = episodes[self._slots]
        self.source, self.shift = source[self._slots], shift[self._slots]
        """Which of the split's episodes each slot lies in, and by how many days its own episode starts later."""

    def pick(self, shares: Array, spans: Array | None = None, order: Array | None = None) -> tuple[Array, Array]:
        """The slots at shares in [0, 1) of all starts, and how far into each slot that is.

        `spans` are the steps that have to fit, if not the fewest. The slots are laid end to end in `order`.
        """
        spans = np.full(len(shares), self._shortest) if spans is None else spans
        order = np.arange(len(self._slots)) if order is None else order
        slots, within = np.zeros(len(shares), dtype=int), np.zeros(len(shares))
        for span in np.unique(spans):
            counts, own = self._counts(self._slots[order], span), spans == span
            counts = counts if counts.any() else np.ones_like(counts)
            at = np.minimum(shares[own], 1 - 1e-12) * counts.sum()
            place = np.searchsorted(counts.cumsum(), at, side="right")
            slots[own], within[own] = order[place], 1 - (counts.cumsum()[place] - at) / counts[place]
        return slots, within

    def place(self, slots: Array, points: Array) -> Array:
        """Convert points whose start is a share of their slot into points within the bounds."""
        if (axis := self.bounds.roaming) is None:
            return points
        own, placed = self._slots[slots], points.copy()
        spans, room = self.bounds.room(points, self._length[own])
        counts = np.maximum(self._counts(own, spans), 1)
        placed[:, axis] = (self._first[own] + np.minimum(np.floor(points[:, axis] * counts), counts - 1) + 0.5) / room
        return placed

    def _counts(self, which: Array, span: Array | int) -> Array:
        """The starts in each slot from which so many steps fit. A stressor with its own times needs a whole episode."""
        bounds, length, is_whole = self.bounds, self._length[which], self._whole[which]
        if bounds.roaming is None:
            return is_whole.astype(int)
        room = np.where(is_whole, np.maximum(length - span + 1, 1), (length - span + 1) * (length >= bounds.others))
        return np.maximum(np.minimum(self._end[which], np.minimum(room, bounds.most_starts)) - self._first[which], 0)


def _days(timeline: Timeline, episodes: Episodes) -> tuple[Array, Array, Array]:
    """For each day: its episode, the shift to one that starts a day before it if there is room, and its rows."""
    edges = timeline.midnights()
    opening, closing = np.searchsorted(edges, [episodes.start, episodes.start + episodes.length])
    source = np.arange(len(episodes)).repeat(closing - opening)
    day = np.concatenate([np.arange(*ends) for ends in zip(opening, closing, strict=True)])
    run = np.searchsorted(timeline.run_end, edges[day])
    earliest, end = np.searchsorted(edges, [timeline.run_start[run], timeline.run_end[run]])
    start = np.maximum(np.minimum(day - 1, end - round(timeline.steps / timeline.day)), earliest)
    return source, start - opening[source], edges[np.array([day, day + 1])]
