"""The usual values of a series, from the site's own measurements of the last days."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.profiles.next_step import NextStep


class _Means:
    """The mean of some coming times of day over the last days."""

    def __init__(self, entry: Mapping[str, Any], units: int, day: int) -> None:
        self._ages = day * np.arange(1, entry["days"] + 1)[:, None] - entry["ahead"] - np.arange(entry["steps"])
        shape = self._ages.max() + 1, units
        self.state = {"past": np.zeros(shape), "known": np.zeros(shape)}

    def step(self, measured: Any) -> Any:
        for past, newest in zip(self.state.values(), (np.nan_to_num(measured), np.isfinite(measured)), strict=True):
            past[1:], past[0] = past[:-1], newest
        sums, counts = (past.take(self._ages, axis=0).sum(axis=0) for past in self.state.values())
        return np.where(counts, sums / np.maximum(counts, 1), measured).mean(axis=0)


class UsualValues:
    """Computes the manifest's `usual` entries from the measurements that they are made `of`.

    A `day` is a number of steps. A missing measurement is left out. Lists of different lengths have separate pasts.
    """

    def __init__(self, entries: Mapping[str, Mapping[str, Any]], day: int) -> None:
        self._entries, self._day = entries, day
        self._models: dict[tuple[str, int], NextStep | _Means] = {}
        """By entry and number of units."""

    def observe(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Add a step, and give the usual values of the measurements that it has."""
        given = {
            (name, len(values[e["of"]])): values[e["of"]] for name, e in self._entries.items() if e["of"] in values
        }
        for name, units in self._models.keys() - given.keys():
            self._models[name, units].step(np.full(units, np.nan))
        return {key[0]: _adjusted(self._model(*key).step(x), self._entries[key[0]]) for key, x in given.items()}

    def _model(self, name: str, units: int) -> NextStep | _Means:
        if (name, units) not in self._models:
            entry, day = self._entries[name], self._day
            made = NextStep(units, day, entry["days"]) if entry["learned"] else _Means(entry, units, day)
            self._models[name, units] = made
        return self._models[name, units]

    def skip(self, steps: int) -> None:
        """Pass over steps that nobody measured."""
        for _ in range(steps):
            self.observe({})

    def get_state(self) -> list[Any]:
        """All that it remembers, as plain data."""
        return [[*key, {part: x.tolist() for part, x in model.state.items()}] for key, model in self._models.items()]

    def set_state(self, state: list[Any]) -> None:
        """Continue from `get_state`."""
        self._models = {}
        for name, units, parts in state:
            own = self._model(name, units).state
            own |= {part: np.array(parts[part], dtype=float) for part in own}


def _adjusted(value: Any, entry: Mapping[str, Any]) -> Any:
    value = np.maximum(value * entry["scale"] + entry["offset"], entry.get("at_least", -np.inf))
    return np.round(value / entry["round_to"]) * entry["round_to"] if "round_to" in entry else value
