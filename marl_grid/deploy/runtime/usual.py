"""The usual values of a series, from the site's own measurements of the last days."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np


class UsualValues:
    """Remembers the measurements that the manifest's `usual` entries are made `of`. A `day` is a number of steps.

    A missing measurement is left out of the means. Lists of different lengths have separate pasts.
    """

    def __init__(self, entries: Mapping[str, Mapping[str, Any]], day: int) -> None:
        self._entries, self._ages, self._depths = entries, {}, dict[str, int]()
        for name, entry in entries.items():
            ahead = entry["ahead"] + np.arange(entry["steps"])
            self._ages[name] = day * np.arange(1, entry["days"] + 1)[:, None] - ahead
            self._depths[entry["of"]] = max(self._depths.get(entry["of"], 0), day * entry["days"] + 1)
        self._pasts: dict[tuple[str, int], Any] = {}
        """By measurement and its number of units: (steps, units), newest first, and NaN where nothing is known."""

    def observe(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Add a step, and give the usual values of the measurements that it has."""
        self.skip(1)
        for source in self._depths.keys() & values.keys():
            if (key := (source, len(values[source]))) not in self._pasts:
                self._pasts[key] = np.full((self._depths[source], key[1]), np.nan)
            self._pasts[key][0] = values[source]
        known = {name: entry["of"] for name, entry in self._entries.items() if entry["of"] in values}
        return {name: self._value(name, self._pasts[of, len(values[of])]) for name, of in known.items()}

    def _value(self, name: str, past: Any) -> Any:
        entry, days = self._entries[name], past[self._ages[name]]
        counts = np.isfinite(days).sum(axis=0)
        means = np.where(counts, np.nansum(days, axis=0) / np.maximum(counts, 1), past[0])
        value = np.maximum(means.mean(axis=0) * entry["scale"] + entry["offset"], entry.get("at_least", -np.inf))
        return np.round(value / entry["round_to"]) * entry["round_to"] if "round_to" in entry else value

    def skip(self, steps: int) -> None:
        """Pass over steps that nobody measured."""
        for key, past in list(self._pasts.items()):
            past[steps:] = past[:-steps]
            past[:steps] = np.nan
            if np.isnan(past).all():
                del self._pasts[key]

    def get_state(self) -> list[Any]:
        """Each measurement's name and past, with None for what is not known."""
        unknown: Any = None
        return [[name, np.where(np.isnan(past), unknown, past).tolist()] for (name, _), past in self._pasts.items()]

    def set_state(self, state: list[Any]) -> None:
        """Continue from `get_state`."""
        self._pasts = {(name, len(past[0])): np.array(past, dtype=float) for name, past in state}
