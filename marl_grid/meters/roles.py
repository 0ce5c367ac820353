"""Which columns are PV, load, import, export and price: from their names, and else from the shape of their days."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from marl_grid.meters import vocabulary as say
from marl_grid.meters.sheet import quoted, words
from marl_grid.meters.table import SeriesInfo, Table

Weights = dict[str, float]
_NAMES = {
    "none": say.NO_ROLE,
    "discharge": say.DISCHARGE,
    "charge": say.CHARGE,
    "battery": say.BATTERY,
    "export": say.EXPORT,
    "import": say.IMPORT,
    "pv": say.PV,
    "load": say.LOAD,
    "net": say.NET,
}


@dataclass(frozen=True)
class Roles:
    """Each role maps the columns that sum to it to their signs, ready for `Table.combine`. Empty: not found."""

    pv: Weights = field(default_factory=dict)
    """Its own columns; else load - import + export; else, with no load either, the export."""
    load: Weights = field(default_factory=dict)
    """Its own columns; else import + PV - export (+ discharge - charge of a battery); else, with no PV, the import."""
    grid_import: Weights = field(default_factory=dict)
    """Where one signed column holds both directions, it stands here, and is negative while the site exports."""
    grid_export: Weights = field(default_factory=dict)
    price: Weights = field(default_factory=dict)
    export_price: Weights = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()


def find_roles(table: Table) -> Roles:
    """Tell what the columns are, counting no energy twice."""
    notes: list[str] = []
    named: dict[str | None, list[SeriesInfo]] = {role: [] for role in (*_NAMES, None)}
    for info in table.series:
        if info.kind == "power":
            role = _named_role(info)  # an inverter calls its own output "grid power"
            named[None if role == "net" and _follows_sun(table.frame[info.name]) else role].append(info)
    sunny = [info for info in named[None] if _follows_sun(table.frame[info.name])]
    if sunny and not named["pv"]:
        named["pv"] = sunny
        notes.append("No name speaks of PV, so it is told by its shape: nothing by night, most around noon.")
    rest = [info for info in named[None] if info not in sunny and info.energy_kwh]
    if rest and not (named["load"] or named["import"] or named["net"]):
        named["load"] = rest
        notes.append("No name speaks of load, so it is taken to be the power that does not follow the sun.")
    found = {role: _without_overlap(table, named[role], notes) for role in list(_NAMES)[1:]}
    pv, load, bought, sold = found["pv"], found["load"], found["import"], found["export"]

    if found["net"] and not bought:
        signed = _signed(table, found["net"], notes)
        both_ways = (table.combine(signed) < 0).any()
        bought, sold = signed, {} if both_ways else sold
    if load and sold and not bought and (not pv or _exclusive(table, load, sold, 0.2)):
        bought, load = load, {}
        notes.append(f"Beside an export, {quoted(bought)} is taken to be what the site draws from the grid.")
    supplied = _sum(bought, _negated(sold), found["discharge"], _negated(found["charge"]))
    if not load and bought and pv:
        load = _sum(supplied, pv)
        if not sold and not found["net"]:
            notes.append("There is no export column, so all PV is taken to be used on site.")
        if found["battery"]:
            notes.append(f"The direction of {quoted(found['battery'])} is unknown, so the load includes the battery.")
    elif not pv and load and bought and (sold or (table.combine(bought) < 0).any()):
        pv = _sum(load, _negated(supplied))
    elif not load and (bought or sold) and not pv:
        load, pv = bought, sold
        if sold:
            notes.append("The meter shows only import and export, so PV and load both lack the PV used on site.")

    prices = [info.name for info in table.series if info.kind == "price"]
    selling = [name for name in prices if say.EXPORT.search(words(name))]
    buying = sorted((name for name in prices if name not in selling), key=lambda n: not say.IMPORT.search(words(n)))
    price, export_price = dict.fromkeys(buying[:1], 1.0), dict.fromkeys(selling[:1], 1.0)
    titles = ("PV", "Load", "Import", "Export", "The price", "The export price")
    roles = pv, load, bought, sold, price, export_price
    notes += [f"{title} is {_formula(role)}." for title, role in zip(titles, roles, strict=True) if role]
    return Roles(*roles, tuple(notes))


def _named_role(info: SeriesInfo) -> str | None:
    for text in (info.name, *info.labels):
        plain = words(re.sub(r"(?<![A-Za-z])(?:[AP]([+-])|([+-])[AP])(?![A-Za-z])", _signed_name, text))
        for role in _NAMES if text == info.name else ("export", "import", "pv", "load"):
            if _NAMES[role].search(plain):
                return "net" if role == "load" and re.search(r"\bnet\b", plain) else role
    return None


def _signed_name(match: re.Match[str]) -> str:
    return " a plus " if "+" in match[0] else " a minus "


def _by_hour(power: pd.Series) -> pd.Series:
    return power.groupby(pd.DatetimeIndex(power.index).hour).mean()


def _follows_sun(power: pd.Series) -> bool:
    """Whether the mean day has hours of nothing, and its weight in daylight."""
    day = _by_hour(power.abs()).dropna()
    if len(day) < 12 or not day.max() > 0:
        return False
    return bool((day < 0.01 * day.max()).sum() >= 5 and day.loc[6:19].sum() > 0.85 * day.sum())


def _without_overlap(table: Table, candidates: list[SeriesInfo], notes: list[str]) -> Weights:
    """The columns that sum to a role: parts of one quantity add up, while other views of the same energy do not."""
    families: dict[tuple[object, ...], list[SeriesInfo]] = {}
    for info in candidates:
        stem = " ".join(say.PART.sub("", words(info.name)).split())
        families.setdefault((stem, info.unit, info.running_total), []).append(info)
    options = []
    for family in families.values():
        whole = max(family, key=lambda info: abs(info.energy_kwh or 0))
        parts = table.frame[[info.name for info in family if info is not whole]].sum(axis=1)
        error = (table.frame[whole.name] - parts).abs().sum()
        family = [whole] if len(family) > 2 and error <= 0.03 * parts.abs().sum() else family
        options.append({info.name: -1.0 if (info.energy_kwh or 0) < 0 else 1.0 for info in family})
    if not options:
        return {}
    energy = [sum(abs(table.info(name).energy_kwh or 0) for name in weights) for weights in options]
    full = [weights for weights, kwh in zip(options, energy, strict=True) if kwh >= 0.9 * max(energy)]

    def doubts(weights: Weights) -> tuple[bool, int, int]:
        direct_current = any(re.search(r"\bdc\b", words(name)) for name in weights)
        return direct_current, len(weights), int(table.combine(weights).isna().sum())

    chosen = min(full, key=doubts)
    for weights in options:
        if not weights.keys() & chosen.keys() and _exclusive(table, weights, chosen, 0.02):
            chosen = chosen | weights
    if left := [info.name for info in candidates if info.name not in chosen]:
        notes.append(f"Not added to {quoted(chosen)}, since it may hold the same energy: {quoted(left)}.")
    return chosen


def _exclusive(table: Table, one: Weights, other: Weights, tolerance: float) -> bool:
    """Whether two powers take turns, as tariff registers do, or import and export."""
    a, b = table.combine(one).abs(), table.combine(other).abs()
    return bool((least := min(a.sum(), b.sum())) > 0 and np.minimum(a, b).sum() <= tolerance * least)


def _signed(table: Table, columns: Weights, notes: list[str]) -> Weights:
    """A grid column with the sign that makes import positive: by night, a site draws power."""
    weights = dict.fromkeys(columns, 1.0)
    day = _by_hour(table.combine(weights))
    sign = -1.0 if day[(day.index < 5) | (day.index > 21)].sum() < 0 else 1.0
    notes.append(f"{quoted(columns)} is taken to be {'positive' if sign > 0 else 'negative'} while the site imports.")
    return dict.fromkeys(columns, sign)


def _negated(weights: Weights) -> Weights:
    return {name: -weight for name, weight in weights.items()}


def _sum(*parts: Weights) -> Weights:
    return {name: weight for part in parts for name, weight in part.items()}


def _formula(weights: Weights) -> str:
    terms = [f"{'+' if weight > 0 else '-'} {quoted([name])}" for name, weight in weights.items()]
    return " ".join(terms[:8]).removeprefix("+ ") + (f" and {len(terms) - 8} more" if len(terms) > 8 else "")
