"""Laying the units of named things side by side, so that one array operation serves them all."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
State = dict[str, Array]
"""Finite arrays with a row for each world. They are replaced, and never changed in place."""

UNBOUNDED = 1e12
"""Stands for no limit, since JSON has no infinity."""
TINY = 1e-6


class Columns:
    """The columns of some entries by name. An entry is plain data, and has as many columns as `units`."""

    def __init__(self, entries: Mapping[str, Mapping[str, Any]]) -> None:
        self._entries, self._units = entries, [entry["units"] for entry in entries.values()]
        self.size, self._starts = sum(self._units), np.cumsum([0, *self._units[:-1]])
        self.spans = {name: slice(at, at + n) for name, at, n in zip(entries, self._starts, self._units, strict=True)}

    def field(self, key: str, default: Any = 0.0) -> Array:
        """A field of the entries, for each column."""
        return np.repeat([entry.get(key, default) for entry in self._entries.values()], self._units, axis=0)

    def among(self, names: Collection[str]) -> Array:
        """Which columns belong to some names."""
        return np.repeat([name in names for name in self.spans], self._units)

    def lookup(self, key: str, other: Columns) -> Array:
        """For each column, the column of `other` that a field of its entry names, or -1."""
        found = np.full(self.size, -1)
        for name, entry in self._entries.items():
            if key in entry:
                found[self.spans[name]] = np.resize(np.r_[other.spans[entry[key]]], entry["units"])
        return found

    def join(self, values: Mapping[str, Any], worlds: int) -> Array:
        """One array of all the values, with NaN for those that are not given."""
        joined = np.full((worlds, self.size), np.nan)
        for name, span in self.spans.items():
            if name in values:
                joined[:, span] = values[name]
        return joined

    def split(self, joined: Array) -> dict[str, Array]:
        """The columns of each name."""
        return {name: joined[:, span] for name, span in self.spans.items()}

    def highest(self, joined: Array) -> Array:
        """The highest value among each name's units, (worlds, names)."""
        return np.maximum.reduceat(joined, self._starts, axis=1)

    def mean(self, joined: Array) -> Array:
        """The mean of each name's units, (worlds, names)."""
        return np.add.reduceat(joined, self._starts, axis=1) / self._units

    def spread(self, by_name: Array) -> Array:
        """Each name's value in all of its columns."""
        return np.repeat(by_name, self._units, axis=1)


def steps_of(site: Mapping[str, Any], setting: str) -> int:
    """A setting in hours as a number of steps. It is at least 2, since one step shows no trend."""
    return max(round(site["settings"][setting] / site["hours"]), 2)


def row_sum(values: Array) -> Array:
    """The sum over all columns, (worlds, 1)."""
    return values.sum(axis=1, keepdims=True)


def row_any(values: Array) -> Array:
    """Whether any column is true, (worlds, 1)."""
    return np.asarray(values.any(axis=1, keepdims=True))
