"""Several columns of one role: parts of a quantity add up, while other views of the same energy do not."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from marl_grid.meters import vocabulary as say
from marl_grid.meters.notes import Check, Notes, Question
from marl_grid.meters.shapes import two_way
from marl_grid.meters.sheet import quoted, words
from marl_grid.meters.table import SeriesInfo, Table

Weights = dict[str, float]
_OWN_METER = re.compile(r"[0-9]{6,}|^[0-9]+$| \([0-9]+\)$")
"""What marks a column as another meter's: a long number, a bare number, or a name that had to be numbered."""


def signed(table: Table, series: list[SeriesInfo]) -> Weights:
    """Each column with the sign that makes its energy positive. One that flows both ways keeps its sign."""
    return {i.name: -1.0 if (i.energy_kwh or 0) < 0 and not two_way(table.frame[i.name]) else 1.0 for i in series}


def without_overlap(table: Table, role: str, candidates: list[SeriesInfo], notes: Notes) -> Weights:
    """The columns that sum to a role. If another may as well be the one, or belong in the sum, that is a question."""
    families: dict[tuple[object, ...], list[SeriesInfo]] = {}
    for info in candidates:
        marks = *_OWN_METER.findall(info.name), bool(say.PART.search(words(info.name)))
        families.setdefault((_stem(info.name), marks, info.unit, info.running_total), []).append(info)
    if not families:
        return {}
    options = [signed(table, _whole_or_parts(table, family)) for family in families.values()]
    energy = [_energy(table, weights) for weights in options]

    def doubts(weights: Weights) -> tuple[bool, int, int, bool]:
        gaps = int(table.combine(weights).isna().sum())
        return _direct_current(weights), len(weights), gaps, _energy(table, weights) < 0.97 * max(energy)

    chosen = min((own for own, kwh in zip(options, energy, strict=True) if kwh >= 0.9 * max(energy)), key=doubts)
    for weights in options:
        if not weights.keys() & chosen.keys() and take_turns(table, weights, chosen, 0.02):
            chosen = chosen | weights
    others = [weights for weights in options if not weights.keys() & chosen.keys() and _energy(table, weights)]
    unlike = [
        own for own in others if not alike(table, own, chosen) and _direct_current(own) <= _direct_current(chosen)
    ]
    rivals = [weights for weights in unlike if not _part_of(table, weights, chosen, role)]
    if rivals and not alike(table, {name: sign for own in rivals for name, sign in own.items()}, chosen, 0.03):
        flag = "import" if role == "net" else role
        text = f"Several columns with different values could be the {flag.replace('pv', 'PV')}. Which add up to it?"
        notes.append(Question(flag, text, tuple(info.name for info in candidates), (f"--{flag} COLUMN",)))
    elif left := [info.name for info in candidates if info.name not in chosen]:
        text = f"Not added to {quoted(chosen)}, since it may hold the same energy: {quoted(left)}."
        notes.append(Check(text) if unlike else text)
    return chosen


def _direct_current(weights: Weights) -> bool:
    return any(re.search(r"\bdc\b", words(name)) for name in weights)


def _stem(name: str) -> str:
    return " ".join(say.PART.sub("", words(name)).split())


def _energy(table: Table, weights: Weights) -> float:
    return sum(abs(table.info(name).energy_kwh or 0) for name in weights)


def _whole_or_parts(table: Table, family: list[SeriesInfo]) -> list[SeriesInfo]:
    """The one column that is the sum of the others, or else all."""
    whole = max(family, key=lambda info: abs(info.energy_kwh or 0))
    parts = table.frame[[info.name for info in family if info is not whole]].sum(axis=1)
    error = (table.frame[whole.name] - parts).abs().sum()
    return [whole] if len(family) > 2 and error <= 0.03 * parts.abs().sum() else family


def _part_of(table: Table, part: Weights, whole: Weights, role: str) -> bool:
    """Whether names and values both make one a part of the other, as `Load L1` is of `Load` or of `Total load`.

    A second array always stays below a larger one, so `PV garage` beside `PV` may be either.
    """
    own, other = (set(words(min(weights)).split()) - say.FILLERS for weights in (part, whole))
    plainer = other < own and role not in ("pv", "wind")
    total = other & say.TOTALS or re.search(r"\b[12] 8 0\b", words(min(whole)))
    if not (plainer or total) or _OWN_METER.search(min(part)):
        return False
    return bool((table.combine(part) - table.combine(whole)).clip(lower=0).sum() <= 0.1 * table.combine(part).sum())


def alike(table: Table, one: Weights, other: Weights, tolerance: float = 0.15) -> bool:
    """Whether two powers are views of the same energy, such as a counter and its power, or DC and AC."""
    both = pd.concat([table.combine(one), table.combine(other)], axis=1, keys=["a", "b"]).dropna()
    day, energy = both.groupby(pd.DatetimeIndex(both.index).hour).sum(), both.abs().sum().max()
    drift, reshaped = (both.a - both.b).cumsum().abs().max(), (day.a - day.b).abs().sum()
    return bool(drift <= tolerance * energy and reshaped <= 2 * tolerance * energy)


def take_turns(table: Table, one: Weights, other: Weights, tolerance: float) -> bool:
    """Whether two powers take turns, as tariff registers do, or import and export."""
    a, b = table.combine(one).abs(), table.combine(other).abs()
    return bool((least := min(a.sum(), b.sum())) > 0 and np.minimum(a, b).sum() <= tolerance * least)
