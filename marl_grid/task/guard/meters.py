"""Checking the meters against each other: the components' powers add up to the bus's imbalance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.task.guard.columns import TINY, UNBOUNDED, Array, Columns, State, row_any, row_sum

IMBALANCE = "bus.imbalance_kw"
TOTALS = (IMBALANCE, "bus.production_kw", "bus.consumption_kw", "bus.net_load_kw")


class Meters:
    """Rebuilds a wrong meter from the others, and from sound meters the bus's totals and the `copies` of a power.

    A copy is a reading that equals a meter times a `factor`, as the series of a load does.
    """

    def __init__(self, site: Mapping[str, Any], readings: Columns, parts: Columns) -> None:
        self._site, self._spans = site, list(parts.spans.values())
        self._meters, self._passive = parts.lookup("meter", readings), parts.field("passive", False)
        self._known_totals = [at for at, name in enumerate(TOTALS) if name in readings.spans]
        self._totals = [readings.spans[TOTALS[at]].start for at in self._known_totals]
        copied = readings.lookup("copies", parts)
        self._copies = np.flatnonzero(copied >= 0)
        self._copied, self._factor = copied[self._copies], readings.field("factor")[self._copies]
        self._cap = np.where(self._passive, parts.field("high"), UNBOUNDED)[self._copied]

    def tolerance_kw(self, value: Array) -> Array:
        """How far readings may disagree: a share of the power that flows, and of a tenth of the usual flow."""
        flow_kw = row_sum(np.abs(value[:, self._meters])) / 2
        return self._site["settings"]["meter_tolerance"] * (flow_kw + self._site["scale_kw"] / 10)

    def rebuild(self, value: Array, bad: Array, witness_kw: Array, state: State) -> Array:
        """What the other readings say that each reading should be, or NaN if they do not tell.

        `bad` marks the readings that are known to be wrong. `witness_kw` is each unit's power by other evidence than
        any meter, or NaN.
        """
        power, unread = value[:, self._meters], bad[:, self._meters]
        error = np.where(bad[:, self._totals[:1]], 0.0, row_sum(power) - value[:, self._totals[:1]])
        tolerance_kw, rebuilt = self.tolerance_kw(value), np.full(value.shape, np.nan)
        sound = ~row_any(unread) & (np.abs(error) <= tolerance_kw)
        if not sound.all():
            mended, settled = self._mend(value, bad, error, witness_kw, tolerance_kw, state)
            rebuilt[:, self._meters] = mended = np.where(sound, np.nan, mended)
            power, unread, sound = np.where(np.isnan(mended), power, mended), unread & np.isnan(mended), sound | settled
        rebuilt[:, self._totals] = np.where(sound, self._totals_of(power), np.nan)
        rebuilt[:, self._copies] = np.where(unread[:, self._copied], np.nan, self._copies_of(power, state))
        return rebuilt

    def _totals_of(self, power: Array) -> Array:
        imbalance, production = row_sum(power), row_sum(np.maximum(power, 0.0))
        totals = imbalance, production, production - imbalance, -row_sum(power * self._passive)
        return np.hstack([totals[at] for at in self._known_totals])

    def _copies_of(self, power: Array, state: State) -> Array:
        """A source's series equals its power only while neither its rating, a command nor the bus holds it back."""
        power = power[:, self._copied]
        held_back = (state["moved"] * self._passive)[:, self._copied] + (power >= self._cap - TINY) * (self._cap > 0)
        return np.where((held_back > 0) | (state["steps"] == 0), np.nan, power * self._factor)

    def _mend(
        self, value: Array, bad: Array, error: Array, witness_kw: Array, tolerance_kw: Array, state: State
    ) -> tuple[Array, Array]:
        """The powers of the one component whose meter is wrong, and whether the meters are sound after that.

        Each meter in turn, and the imbalance's, is supposed to be wrong by the whole `error`. The blame falls on the
        one that leaves the fewest other readings in disagreement, unless there is a tie.
        """
        power, unread = value[:, self._meters], bad[:, self._meters]
        others = np.where(bad, np.nan, value)[:, [*self._totals, *self._copies]]

        def disagreements(supposed: Array) -> Array:
            implied = np.hstack([self._totals_of(supposed), self._copies_of(supposed, state)])
            gaps = np.hstack([(implied - others)[:, 1:], supposed - witness_kw])
            return row_sum(np.abs(gaps) > tolerance_kw)

        lone = row_sum(unread) == 1
        counts = [np.where(row_any(unread), UNBOUNDED, disagreements(power) + (not self._site["floats"]))]
        suspects = [np.full(power.shape, np.nan)]
        for span in self._spans:
            suspect = np.full(power.shape, np.nan)
            units = np.where(lone, unread[:, span], 1 / (span.stop - span.start))
            suspect[:, span] = np.where(units > 0, power[:, span] - error * units, np.nan)
            count = disagreements(np.where(np.isnan(suspect), power, suspect))
            counts.append(np.where(row_any(unread) & ~(lone & row_any(unread[:, span])), UNBOUNDED, count))
            suspects.append(suspect)
        scores = np.hstack(counts)
        fewest = scores.min(axis=1, keepdims=True)
        settled = (row_sum(scores == fewest) == 1) & (fewest < UNBOUNDED) & ~bad[:, self._totals[:1]]
        blamed = np.array(suspects)[scores.argmin(axis=1), np.arange(len(power))]
        return np.where(settled, blamed, np.nan), settled
