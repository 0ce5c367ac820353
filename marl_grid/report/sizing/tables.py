"""The tables of a comparison of designs."""

from __future__ import annotations

import math
from collections.abc import Sequence

from marl_grid.evaluation.comparison import FIGURES, Comparison, Design
from marl_grid.report.labels import Label, field_label, lower, money
from marl_grid.report.sizing.words import label, value_text
from marl_grid.report.tables import Column, Table, text_column

_OWN_METRICS, _BRIEF_DESIGNS = 2, 8


def designs(found: Comparison) -> Table:
    """Today's site and each design, with the figures that tell them apart."""
    rows = [*filter(None, [found.baseline]), *found.designs]
    figures = [found.figures(design) for design in rows]
    keys = ["investment", "yearly_bill"]
    if not all(abs(each["yearly_running_cost"] - each["yearly_bill"]) < 0.005 for each in figures):
        keys.append("yearly_running_cost")
    keys += ["yearly_total_cost", "yearly_saving", "npv", "payback_years"] * bool(found.baseline)
    keys += ["yearly_unserved_kwh"] * any(each["yearly_unserved_kwh"] >= 0.005 for each in figures)
    keys += ["survival_probability", *["survival_hours"] * (found.resilience == "survival_hours")]
    keys += [need.metric for need in found.requirements if need.metric in FIGURES]
    columns = _names(found, rows)
    if len({design.outcome.controller for design in found.designs}) > 1:
        columns.append(text_column("Controller", [design.outcome.controller for design in rows]))
    columns += [_column(label(found, key), [each[key] for each in figures], found) for key in dict.fromkeys(keys)]
    required = {need.label: need for need in found.requirements if need.metric not in FIGURES}
    for key, need in required.items():
        own = label(found, need.metric)
        heading = Label(key, f"{own.name}, {'worst episode' if need.every else 'per episode'}", own.unit)
        columns.append(_column(heading, [found.figure(design, need) for design in rows], found))
    for key in [key for key in found.scenario.metrics if key not in required][:_OWN_METRICS]:
        own = label(found, key)
        values = [design.outcome.tally.means.get(key, math.nan) for design in rows]
        columns.append(_column(own._replace(name=f"{own.name}, per episode"), values, found))
    marked = [at for at, design in enumerate(rows) if design is found.cheapest]
    return Table(columns, [_tag(found, design) for design in rows], marked)


def brief(found: Comparison) -> str:
    """Today's site and the best designs, with the figures that decide among them."""
    whole, first = designs(found), int(bool(found.baseline))
    keys = {"design", *found.fields, "survival_probability", *(need.label for need in found.requirements)}
    keys |= {"investment", "npv", "payback_years"} if found.baseline else {"yearly_bill", "yearly_running_cost"}
    table = Table([column for column in whole.columns if column.label.key in keys], whole.tags)

    def rank(at: int) -> tuple[bool, bool, float]:
        design = found.designs[at]
        return design is not found.featured, bool(found.unmet(design)), found.figures(design)["yearly_total_cost"]

    best = sorted(sorted(range(len(found.designs)), key=rank)[:_BRIEF_DESIGNS])
    text = table.only([*range(first), *(first + at for at in best)]).text(in_words=True)
    if len(best) < len(found.designs):
        text += f"\nThese are the best {len(best)} of the {len(found.designs):,} designs."
    return text


def foresight(found: Comparison) -> Table:
    """The designs that `optimum` ran on, under it and under their own controllers, if that makes a difference."""
    rows = [design for design in found.designs if design.number in found.optimum]
    if all(abs(found.optimum[design.number].cost - design.outcome.year.cost) < 0.005 for design in rows):
        return Table([])
    columns = _names(found, rows)
    for key in ("yearly_saving", "npv") if found.baseline else ("yearly_running_cost",):
        own = label(found, key)
        for name, figures in (f"Real {lower(own.name)}", found.figures), (f"{own.name} with foresight", found.foreseen):
            columns.append(_column(own._replace(name=name), [figures(design)[key] for design in rows], found))
    tags = ["pick with foresight" * (design is found.optimum_choice) for design in rows]
    return Table(columns, tags, [at for at, design in enumerate(rows) if design is found.cheapest])


def prices(found: Comparison) -> Table:
    """What the equipment costs, and how long it lasts."""
    economics, currency, own = found.scenario.economics, found.scenario.currency, found.featured.scenario
    terms = []
    for item in economics.capital.values():
        each = [f"{value_text(price)} {currency} {_per(path)}" for path, price in item.per.items()]
        terms.append(", ".join(each + [f"{value_text(item.fixed)} {currency} once"] * bool(item.fixed)))
    paid, items = own.economics.prices(own), economics.capital.values()
    return Table(
        [
            text_column("Equipment", list(economics.capital)),
            text_column("Price", terms),
            Column(
                Label("lifetime_years", "Lifetime", "years"),
                [f"{it.lifetime_years or economics.years:g}" for it in items],
            ),
            Column(Label("upkeep", "Yearly upkeep", "% of its price"), [f"{100 * it.upkeep:g}" for it in items]),
            Column(
                Label("price", f"In design {found.featured.number}", currency),
                [money(paid.get(name, 0.0)) for name in economics.capital],
            ),
        ]
    )


def _per(path: str) -> str:
    if path == "count":
        return "per unit"
    size = field_label(path)
    return f"per {size.unit.removesuffix('s')}" if size.unit else f"per unit of {lower(size.name)}"


def _names(found: Comparison, rows: Sequence[Design]) -> list[Column]:
    columns = [text_column("Design", [str(design.number or "Today") for design in rows])]
    for path in found.fields:
        cells = [value_text(design.changes[path]) if design.number else "" for design in rows]
        columns.append(Column(field_label(path), cells))
    return columns


def _column(heading: Label, values: Sequence[float], found: Comparison) -> Column:
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)

    def shown(value: float) -> str:
        if heading.key == "payback_years":
            return "never" if math.isinf(value) else f"{value:,.1f}" if value else ""
        return money(value, largest) if heading.unit == found.scenario.currency else heading.show(value)

    return Column(heading, ["" if math.isnan(value) else shown(value) for value in values])


def _tag(found: Comparison, design: Design) -> str:
    on_front = len(found.front) > 1 and any(other is design for other in found.front)
    tags = ["chosen"] * (design is found.cheapest) + ["front"] * on_front + ["fails"] * bool(found.unmet(design))
    return ", ".join(tags)
