"""Running totals: telling them from energy per interval, and their rise from one reading to the next."""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array
from marl_grid.meters import vocabulary
from marl_grid.meters.sheet import words


def find_totals(energies: dict[str, Array]) -> set[str]:
    """The names of those energy series that are running totals."""
    energies = {name: values * direction(values) for name, values in energies.items()}
    totals = {name for name, values in energies.items() if _climbs(name, values)}
    usual = max((_usual_rise(energies[name]) for name in totals), default=np.inf)
    for name, values in energies.items():  # a register that hardly moves, beside others that do
        still = not (np.diff(values) < 0).any()
        if still and (values[0] > 5 * usual or (totals and not values[0]) or _called_reading(name, values)):
            totals.add(name)
    return totals


def direction(values: Array) -> float:
    """-1 for a meter that counts below zero, else 1."""
    return -1.0 if values.max() <= 0 and values[-1] < values[0] else 1.0


def _called_reading(name: str, values: Array) -> bool:
    return bool(vocabulary.READING.search(words(name))) and (np.ptp(values) > 0 or values[0] > 100)


def _usual_rise(values: Array) -> float:
    moves = np.diff(values)
    return float(np.median(moves[moves > 0])) if (moves > 0).any() else 0.0


def _climbs(name: str, values: Array) -> bool:
    moves = np.diff(values)
    ups, falls = int((moves > 0).sum()), np.flatnonzero(moves < 0)
    if not ups:
        return False
    usual, level = _usual_rise(values), float(np.median(values))
    if not len(falls):
        return ups >= 8 or (ups >= max(2, len(moves) / 2) and level > 10 * usual) or level > 200 * usual
    if level > 200 * np.abs(moves).max() and vocabulary.READING.search(words(name)):
        return True  # a net meter, which also runs backwards
    # A counter that starts again falls to about one step's worth.
    restarts = (values[falls + 1] <= 0.25 * values[falls]) & (values[falls + 1] <= 2 * moves.max())
    others = len(falls) - int(restarts.sum())
    return ups >= 8 and len(falls) <= ups / 4 and others <= ups * (0.1 if level > 100 * usual else 0.01)


def rises(at: Array, values: Array) -> tuple[Array, Array, int, int]:
    """The readings to trust, the rise after each (NaN if unknown), and the counts of false readings and of restarts."""
    moves = np.diff(values)
    if (moves < 0).sum() > 0.3 * (moves > 0).sum() and np.abs(moves).max() < 0.1 * np.abs(values).min():
        return at, moves, 0, 0
    keep, usual = np.ones(len(values), bool), _usual_rise(values)
    for i in np.flatnonzero(moves < 0) + 1:
        fall = values[i - 1] - values[i]
        if not keep[i] or not keep[i - 1]:
            continue
        if i > 1 and values[i] >= values[i - 2] > 0 and fall > 20 * usual:  # a spike
            keep[i - 1] = False
        elif len(back := np.flatnonzero(values[i : i + 3000] >= values[i - 1])):
            end = i + back[0]
            leap = values[end] - values[end - 1] >= 0.9 * fall > 20 * usual  # a dropout, then back at once
            keep[i:end] = not (leap or fall < min(3 * usual, 0.1 * values[i - 1]))
    at, values = at[keep], values[keep]
    moves, seconds = np.diff(values), np.diff(at)
    rates = moves[moves > 0] / seconds[moves > 0]
    plausible = 3 * seconds * (np.quantile(rates, 0.95, method="lower") if len(rates) else 0)
    swapped, falls = (moves > 300 * plausible) & (len(rates) > 20), moves < 0
    moves[swapped] = np.nan
    moves[falls] = _rise_at_restart(values[:-1][falls], values[1:][falls], plausible[falls])
    return at, moves, int((~keep).sum()), int((falls | swapped).sum())


def _rise_at_restart(before: Array, after: Array, plausible: Array) -> Array:
    """What a counter rose while its reading fell, if it rolled over or began again at zero. Otherwise it is NaN."""
    wrapped = after - before + 10 ** np.ceil(np.log10(np.maximum(before, 1)))  # 99999 rolls over to 00000
    fresh = np.where((after <= plausible) & (after >= 0), after, np.nan)
    return np.where((wrapped <= plausible) & (before > 100 * plausible), wrapped, fresh)
