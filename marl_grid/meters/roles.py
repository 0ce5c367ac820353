"""Which columns are PV, wind, load, import, export and price: as their names say, as the user says, or a question."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from marl_grid.core.base import InputError
from marl_grid.meters import vocabulary as say
from marl_grid.meters.directions import ask_for_battery, sign_grid
from marl_grid.meters.names import named_flow, named_role
from marl_grid.meters.notes import Check, Notes, Question, questions, sentences
from marl_grid.meters.overlap import Weights, alike, signed, take_turns, without_overlap
from marl_grid.meters.shapes import by_hour, follows_sun
from marl_grid.meters.sheet import quoted, words
from marl_grid.meters.table import SeriesInfo, Table

POWERS = ("pv", "wind", "load", "import", "export", "charge", "discharge")
Chosen = Mapping[str, Sequence[str]]
"""The columns that the user gives for any of `POWERS`, `buy` and `sell`. An empty list says that there is none."""
_Named = dict[str | None, list[SeriesInfo]]
_ANY_ROLE = tuple(f"--{role} COLUMN" for role in ("load", "pv", "import", "export", "wind"))


@dataclass(frozen=True)
class Roles:
    """Each role maps the columns that sum to it to their signs, ready for `Table.combine`. Empty: not found."""

    pv: Weights = field(default_factory=dict)
    """Its own columns; else load - import + export; else, with no load either, the export."""
    load: Weights = field(default_factory=dict)
    """Its own columns; else import + PV + wind - export (+ discharge - charge); else, with no PV, the import."""
    grid_import: Weights = field(default_factory=dict)
    """Where one signed column holds both directions, it stands here, and is negative while the site exports."""
    grid_export: Weights = field(default_factory=dict)
    price: Weights = field(default_factory=dict)
    export_price: Weights = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
    wind: Weights = field(default_factory=dict)
    questions: tuple[Question, ...] = ()


def find_roles(table: Table, chosen: Chosen | None = None) -> Roles:
    """Tell what the columns are, counting no energy twice."""
    chosen, notes = chosen or {}, Notes()
    taken = {name for names in chosen.values() for name in names}
    free = [info for info in table.series if info.name not in taken]
    named = _by_name(table, [info for info in free if info.kind == "power"])
    found = {role: _given(table, role, chosen[role], notes) for role in POWERS if role in chosen}
    found |= _from_flows(table, named, found)
    for role in (*POWERS, "net"):
        if role not in found:
            skipped = role == "net" and (found["import"] or "import" in chosen)
            found[role] = {} if skipped else without_overlap(table, role, named[role], notes)
    sign_grid(table, found, chosen, notes)
    _place_unnamed(table, named, found, chosen, notes)
    _ask_for_units(table, free, found, chosen, notes)
    if not (any(found.values()) or chosen or questions(notes) or table.weather) and (named["none"] or named["battery"]):
        others = _names(named["none"] + named["battery"])
        notes.append(Question("load", "No column seems to be a site's load or PV.", others, _ANY_ROLE))
    pv, load, bought, sold = _balance(table, found, chosen, notes)
    if bought and any(role.keys() > bought.keys() for role in (pv, load)):
        ask_for_battery(table, named["battery"], named[None], found, chosen, notes)
    price, export_price = _prices(table, free, chosen, notes)
    titles = ("PV", "Wind", "Load", "Import", "Export", "The price", "The export price")
    roles = zip(titles, (pv, found["wind"], load, bought, sold, price, export_price), strict=True)
    notes += [Check(f"{title} is {_formula(role)}.") for title, role in roles if role]
    return Roles(pv, load, bought, sold, price, export_price, sentences(notes), found["wind"], questions(notes))


def _by_name(table: Table, powers: list[SeriesInfo]) -> _Named:
    named: _Named = defaultdict(list)
    for info in powers:
        role = None if info.stacked else named_role(info.name, info.labels)
        if role == "net" and follows_sun(table.frame[info.name]):  # an inverter calls its own output "grid power"
            role = None
        named[role].append(info)
    return named


def _given(table: Table, role: str, names: Sequence[str], notes: Notes) -> Weights:
    infos = [table.info(name) for name in names]
    for info in infos:
        if info.kind != "power" and info.unit:
            raise InputError(f"--{role}: column {info.name!r} is in {info.unit}, which is not a power or an energy")
    if bare := tuple(info.name for info in infos if info.kind != "power"):
        notes.append(_unit_question(bare))
    if names:
        notes.append(f"--{role} chooses {quoted(names)}.")
    return signed(table, [info for info in infos if info.kind == "power"])


def _from_flows(table: Table, named: _Named, given: dict[str, Weights]) -> dict[str, Weights]:
    """The roles that flows such as `PV to battery` add up to, unless a column holds the whole."""
    flows = {info: flow for infos in named.values() for info in infos if (flow := named_flow(info.name))}
    if len(flows) < 3 or len(set(flows.values())) < len(flows):
        return {}
    for infos in named.values():
        infos[:] = [info for info in infos if info not in flows]
    ends = {"pv": ("pv", 0), "wind": ("wind", 0), "import": ("grid", 0), "discharge": ("battery", 0)}
    ends |= {"load": ("load", 1), "export": ("grid", 1), "charge": ("battery", 1)}
    needs = {"pv": ("pv", "load"), "wind": ("wind", "load")}
    if named["import"] or named["net"]:
        needs["load"] = ("grid", "load")
    return {
        role: signed(table, [info for info, flow in flows.items() if flow[side] == end])
        for role, (end, side) in ends.items()
        if role not in given and not named[role] and (role not in needs or needs[role] in flows.values())
    }


def _place_unnamed(table: Table, named: _Named, found: dict[str, Weights], chosen: Chosen, notes: Notes) -> None:
    """Give a role to the one quantity whose name gives none, if its days and the file leave no doubt. Else ask."""
    known = [weights for weights in found.values() if weights]
    unnamed = [i for i in named[None] if i.energy_kwh and not any(alike(table, signed(table, [i]), w) for w in known)]
    sunny = [info for info in unnamed if follows_sun(table.frame[info.name], any_hours=table.zone == "UTC")]
    rest = [info for info in unnamed if info not in sunny]
    drawn = bool(found["load"] or found["import"] or found["net"]) or "load" in chosen
    if sunny and not found["pv"] and "pv" not in chosen and not (found["export"] and "export" in chosen):
        texts = [text for info in table.series for text in (info.name, *info.labels)]
        inverter = any(say.INVERTER.search(words(text)) for text in texts)
        if inverter and all(follows_sun(table.frame[info.name]) and not info.stacked for info in sunny):
            found["pv"] = without_overlap(table, "pv", sunny, notes)
            notes.append(Check("No name says PV, but the file speaks of an inverter, and this power follows the sun."))
        elif drawn or not rest:
            text = "A power is zero for hours of each day, and no name says what it is. Is it PV, an export or a load?"
            notes.append(Question("pv", text, _names(sunny), (*_ANY_ROLE[1::-1], _ANY_ROLE[3], "--pv none")))
        else:
            rest, sunny = unnamed, []
    elif drawn or not rest:  # whatever is left has no use
        rest, drawn = unnamed, True
    if rest and not drawn:
        doubts = Notes()
        weights = without_overlap(table, "load", rest, doubts)
        day = by_hour(table.combine(weights))
        plain = len(weights) == 1 or all(say.REGISTER.search(words(name)) for name in weights)
        steady = not found["pv"] or (table.combine(weights) <= 0).mean() < 0.05  # an import would stop at noon
        if plain and steady and len(day) >= 12 and not questions(doubts) and not any(i.stacked for i in rest):
            found["load"] = weights
            notes += [*doubts, Check("No name says load, so it is taken to be the one power that also runs by night.")]
        else:
            notes.append(Question("load", "The names do not say what these columns are.", _names(rest), _ANY_ROLE))
    elif rest:
        notes.append(Check(f"Not used, since no name gives their role: {quoted(_names(rest))}."))


def _ask_for_units(
    table: Table, free: list[SeriesInfo], found: dict[str, Weights], chosen: Chosen, notes: Notes
) -> None:
    """Ask for a missing unit where the column may hold a role that no other has."""
    bare = {info.name: named_role(info.name) for info in free if info.unit is None}
    wanted = {role for role in POWERS[:5] if not found[role] and role not in chosen}
    if found["load"] and found["pv"]:
        wanted &= {"wind"}
    powers = [info for info in table.series if info.kind == "power" and named_role(info.name) != "none"]
    lost = not (powers or chosen) and not any(info.kind == "price" for info in table.series)
    asked = tuple(name for name, role in bare.items() if role in wanted or (lost and role != "none"))
    if (asked := asked or (tuple(bare) if lost else ())) and not table.weather:
        notes.append(_unit_question(asked))
    elif prices := [name for name in bare if say.PRICE.search(words(name))]:
        notes.append(Check(f"Not used, for want of a unit: {quoted(prices)}. Give one, as in --unit 'NAME=EUR/kWh'."))


def _unit_question(names: tuple[str, ...]) -> Question:
    text = "A column has no unit. Is it a power (W, kW), an energy (Wh, kWh) or a price (EUR/MWh)?"
    return Question("unit", text, names, ("--unit kW", "--unit NAME=UNIT"))


def _balance(table: Table, found: dict[str, Weights], chosen: Chosen, notes: Notes) -> tuple[Weights, ...]:
    """PV, load, import and export, each worked out from the others where it has no column."""
    pv, wind, load, bought, sold = (found[role] for role in POWERS[:5])
    if bought and "import" not in chosen and table.zone != "UTC" and follows_sun(table.combine(bought)):
        other = table.combine(load or sold)
        if other.any() and not follows_sun(other):  # "delivered" may be from either side of the meter
            text = f"The name of {quoted(bought)} says import, but it follows the sun. Which way does each column flow?"
            notes.append(Question("import", text, (*bought, *(load or sold)), ("--import COLUMN", "--export COLUMN")))
    if found["net"]:
        bought = found["net"]
        sold = {} if (table.combine(bought) < 0).any() else sold
    if load and bought and not (pv or wind) and "load" not in chosen and alike(table, load, bought, 0.02):
        load = {}
    if load and sold and not bought and "load" not in chosen and (not pv or take_turns(table, load, sold, 0.2)):
        bought, load = load, {}
        notes.append(Check(f"Beside an export, {quoted(bought)} is taken to be what the site draws from the grid."))
    supplied = _sum(bought, _negated(sold), found["discharge"], _negated(found["charge"]), wind)
    if not load and bought and (pv or wind):
        load = _sum(supplied, pv)
        if not sold and not found["net"]:
            notes.append(Check("There is no export column, so all generation is taken to be used on site."))
    elif not pv and load and bought and (sold or (table.combine(bought) < 0).any()):
        pv = {} if "pv" in chosen or wind else _sum(load, _negated(supplied))
    elif not load and (bought or sold) and not (pv or wind):
        load, pv = bought, sold
        if sold:
            notes.append(Check("The meter shows only import and export, so PV and load both lack the PV used on site."))
    return pv, load, bought, sold


def _prices(table: Table, free: list[SeriesInfo], chosen: Chosen, notes: Notes) -> list[Weights]:
    prices = [info.name for info in free if info.kind == "price"]
    selling = [name for name in prices if say.EXPORT.search(words(name))]
    buying = [name for name in prices if name not in selling]
    buying = [name for name in buying if say.IMPORT.search(words(name))] or buying
    found = []
    for role, names in {"buy": buying, "sell": selling}.items():
        for name in chosen.get(role, ()):
            if table.info(name).kind != "price":
                raise InputError(f"--{role}: column {name!r} is no price. Give its unit, as in --unit 'NAME=EUR/MWh'")
        if role not in chosen and len(table.frame[names].T.drop_duplicates()) > 1:
            text = f"Several columns could be the price at which the site {role}s."
            notes.append(Question(role, text, tuple(names), (f"--{role} COLUMN",)))
        found.append(dict.fromkeys(chosen.get(role, names[:1]), 1.0))
    return found


def _names(series: list[SeriesInfo]) -> tuple[str, ...]:
    return tuple(info.name for info in series)


def _negated(weights: Weights) -> Weights:
    return {name: -weight for name, weight in weights.items()}


def _sum(*parts: Weights) -> Weights:
    total: Weights = defaultdict(float)
    for part in parts:
        for name, weight in part.items():
            total[name] += weight
    return {name: weight for name, weight in total.items() if weight}


def _formula(weights: Weights) -> str:
    terms = [f"{'+' if weight > 0 else '-'} {quoted([name])}" for name, weight in weights.items()]
    return " ".join(terms[:8]).removeprefix("+ ") + (f" and {len(terms) - 8} more" if len(terms) > 8 else "")
