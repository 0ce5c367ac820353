"""A battery twin's look-up tables over temperature and state of charge, and reading them from files."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from marl_grid.core.base import Array, InputError
from marl_grid.meters import ReadOptions

MAX_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Lookup:
    """Values on a grid of temperature and state of charge. Beyond its edges they stay as at the edge."""

    temperature_c: Array
    soc: Array
    values: Array
    """(quantities, temperatures, states of charge)."""

    def __call__(self, temperature_c: Array, soc: Array) -> Array:
        """Each quantity, by bilinear interpolation: (quantities, ...)."""
        (row, down), (column, right) = _place(temperature_c, self.temperature_c), _place(soc, self.soc)
        flat, width = self.values.reshape(len(self.values), -1), len(self.soc)
        corners = np.add.outer([0, 1, width, width + 1], row * width + column)
        found = flat.take(corners, axis=1, mode="clip")  # a corner past the edge has no weight
        rows = found[:, ::2] + (found[:, 1::2] - found[:, ::2]) * right
        return rows[:, 0] + (rows[:, 1] - rows[:, 0]) * down


def _place(x: Array, axis: Array) -> tuple[Array, Array]:
    """The point of the axis at or below each value, and the share of the way from there to the next."""
    position = np.interp(x, axis, np.arange(len(axis), dtype=float))
    index = position.astype(int)
    return index, position - index


def read_lookup(path: Path) -> Lookup:
    """One quantity from a file. Its rows may be in any order, but must fill the grid."""
    temperature, soc, value = _columns(path)
    if temperature.min() > 150 or temperature.max() > 90:
        unit = "kelvin" if temperature.min() > 150 else "Fahrenheit"
        raise InputError(f"its temperatures reach {temperature.max():g}, which looks like {unit}. Give them in °C")
    if soc.min() < 0 or soc.max() > 100:
        raise InputError(f"its state of charge runs from {soc.min():g} to {soc.max():g}, not 0 to 1 or 0 to 100%")
    (temperatures, rows), (socs, columns) = (np.unique(axis, return_inverse=True) for axis in (temperature, soc))

    def point(row: int, column: int) -> str:
        return f"{temperatures[row]:g} °C and " * (len(temperatures) > 1) + f"state of charge {socs[column]:g}"

    if len(temperatures) * len(socs) > MAX_POINTS:
        raise InputError(f"its points lie on no grid, or on one of more than {MAX_POINTS:,} points")
    values = np.full((len(temperatures), len(socs)), np.nan)
    values[rows, columns] = value
    if len(holes := np.argwhere(~np.isfinite(values))):
        raise InputError(
            f"the table has holes: no value at {len(holes)} of its {values.size} points, first at {point(*holes[0])}"
        )
    for wrong, problem in (values[rows, columns] != value, "two different values"), (value <= 0, "no positive value"):
        if wrong.any():
            raise InputError(f"it has {problem} at {point(rows[wrong][0], columns[wrong][0])}")
    return Lookup(temperatures, socs / 100 if socs[-1] > 2 else socs, values[None])


def _columns(path: Path) -> Array:
    """Temperature, state of charge and value: by the names `temp` and `soc` where they occur, or else in that order."""
    from marl_grid.meters.numerals import quick_numbers
    from marl_grid.meters.sources import open_file

    columns = [(c.name.lower(), quick_numbers(c.cells)) for c in open_file(path, ReadOptions(), []).columns]
    rows = len(columns[0][1])
    if len(columns) > 2 and np.array_equal(columns[0][1] - columns[0][1][0], np.arange(rows)):  # row numbers
        del columns[0]
    if len(columns) not in (2, 3):
        raise InputError(
            f"it has {len(columns)} columns. Give a row for each point: temperature (optional), state of charge, value"
        )
    if len(columns) == 2:
        if any("temp" in name for name, _ in columns):
            raise InputError("it has no column for the state of charge")
        columns.insert(0, ("temp", np.full(rows, 25.0)))
    for place, word in enumerate(("temp", "soc")):
        named = next((at for at, (name, _) in enumerate(columns) if word in name), place)
        columns.insert(place, columns.pop(named))
    table = np.array([values for _, values in columns])
    if len(unplaced := np.flatnonzero(~np.isfinite(table[:2]).all(axis=0))):
        raise InputError(f"the table has holes: data row {unplaced[0] + 1} lacks its temperature or state of charge")
    return table
