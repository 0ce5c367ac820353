"""The recommendation, the saving and the risk of a comparison of designs, in plain words."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from typing import Any

from marl_grid.core.text import counted, listed
from marl_grid.evaluation.comparison import FIGURES, SURVIVAL, Comparison, Design
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.report import survival
from marl_grid.report.labels import Label, field_label, lower, metric_label, money, percent, requirement_text
from marl_grid.report.site import Facts

_LABELS = {
    "investment": "Investment",
    "yearly_bill": "Yearly bill",
    "yearly_running_cost": "Yearly running cost",
    "yearly_upkeep": "Yearly upkeep",
    "yearly_total_cost": "Yearly total cost",
    "yearly_saving": "Yearly saving",
    "npv": "Net present value",
}


def label(found: Comparison, key: str) -> Label:
    """The label of one of a design's figures or metrics."""
    if key not in FIGURES:
        return metric_label(key, found.scenario)
    if key in SURVIVAL:
        return survival.label(outages, key) if (outages := found.featured.outcome.survival) else Label(key, key)
    others = {"payback_years": ("Payback", "years"), "yearly_unserved_kwh": ("Load not served in a year", "kWh")}
    return Label(key, *others.get(key) or (_LABELS[key], found.scenario.currency))


def value_text(value: Any) -> str:
    """A varied field's value."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.10g}"
    return "none" if value is None else value if isinstance(value, str) else json.dumps(value, default=str)


def named(design: Design) -> str:
    """`design 3 (battery capacity 60 kWh)`."""
    settings = []
    for path, value in design.changes.items():
        own = field_label(path)
        absent = value is None or (value == 0 and own.unit.startswith(("kW", "litres")))
        settings.append(
            f"no {lower(own.name)}" if absent else f"{lower(own.name)} {value_text(value)} {own.unit}".strip()
        )
    return f"design {design.number} ({', '.join(settings)})"


def summary(found: Comparison) -> Facts:
    """What a report opens with."""
    parts = {"Recommendation": _recommendation, "Yearly saving": _saving, "Risk": _risk}
    return [(name, " ".join(part(found))) for name, part in parts.items()]


def requirements(found: Comparison, needs: list[Requirement] | None = None) -> str:
    """Some requirements in words. By default all."""
    return listed([requirement_text(need, label(found, need.metric)) for need in needs or found.requirements])


def nearest_miss(found: Comparison) -> str:
    """For a comparison in which no design meets the requirements."""
    design = found.featured
    shown = [(label(found, need.metric), found.figure(design, need)) for need in found.unmet(design)]
    figures = listed([f"{lower(it.name)} {it.with_unit(value)}" for it, value in shown])
    return f"No design meets the requirements: {requirements(found)}. The nearest is {named(design)}, with {figures}."


def _amount(found: Comparison, amount: float) -> str:
    return f"{money(amount)} {found.scenario.currency}"


def _recommendation(found: Comparison) -> Iterator[str]:
    if (design := found.cheapest) is None:
        yield nearest_miss(found)
        return
    figures = found.figures(design)
    count = len(found.acceptable)
    which = f"that met your requirements ({requirements(found)})" if found.requirements else "tried"
    best = f"the cheapest of the {count:,} designs {which}" if count > 1 else f"the only design {which}"
    if found.worth_buying is None:
        yield (
            f"By running cost alone, {named(design)} is {best}. That is no advice to buy it, since no prices were "
            "given."
        )
    elif not found.worth_buying:
        which = "design that meets your requirements" if found.requirements else "design"
        yield f"Keep the site as it is. No {which} pays for itself."
        if figures["npv"] < -0.005:
            yield f"The best is {named(design)}, for {_amount(found, figures['investment'])}."
    else:
        price = (
            f"It takes an investment of {_amount(found, figures['investment'])}"
            if figures["investment"] > 0
            else "It takes no investment"
        )
        yield f"Choose {named(design)}, run by the controller “{design.outcome.controller}”."
        yield f"It is {best}. {price}."


def _saving(found: Comparison) -> Iterator[str]:
    design = found.featured
    figures, years = found.figures(design), counted(design.scenario.economics.years, "year")
    if found.baseline is None:
        yield (
            f"Not known without prices. Design {design.number} costs "
            f"{_amount(found, figures['yearly_running_cost'])} a year to run."
        )
        return
    saving, npv, payback = figures["yearly_saving"], figures["npv"], figures["payback_years"]
    if abs(saving) < 0.005 and abs(npv) < 0.005:
        yield f"None. The site costs {_amount(found, figures['yearly_running_cost'])} a year to run."
        return
    if saving > 0:
        does = "It saves" if found.worth_buying else f"Design {design.number} would save"
        yield f"{does} about {_amount(found, saving)} a year against the site as it is, after upkeep."
    else:
        yield f"None. Design {design.number} costs {_amount(found, -saving)} a year more to run than the site as it is."
    parts = (it.outcome.year.parts.get("unserved_cost", 0.0) for it in (found.baseline, design))
    if (lost := next(parts) - next(parts)) > max(0.05 * abs(saving), 0.005):
        yield f"That counts {_amount(found, lost)} for load that is no longer lost, which is no cash."
    if 0 < payback <= design.scenario.economics.years:
        yield f"That repays the investment in {payback:.1f} years."
    elif payback:
        yield f"The investment is not repaid within {years}."
    balance = f"{_amount(found, abs(npv))} {'better' if npv >= 0 else 'worse'} off"
    yield f"Over {years}, with replacements and interest, you are {balance} in today's money."
    if npv < 0 and found.worth_buying:
        yield "That is the price of meeting the requirements."


def _risk(found: Comparison) -> Iterator[str]:
    design = found.advised
    figures, outages = found.figures(design), design.outcome.survival
    if outages:
        yield from survival.risk(outages, design.outcome.controller, design.scenario)
        if found.baseline and found.baseline is not design:
            yield (
                f"As the site is today, the chance is {percent(found.figures(found.baseline)['survival_probability'])}."
            )
    else:
        yield "Outages were not tested."
    if figures["yearly_unserved_kwh"] >= 0.005:
        yield f"Even without an outage, about {money(figures['yearly_unserved_kwh'])} kWh a year go unserved."
    if found.worth_buying and figures["npv"] > 0 and figures["investment"] > 0:
        margin = found.saving_margin(design)
        if margin < 1:
            yield (
                f"The investment still pays if the savings on running costs are up to {math.floor(100 * margin)}% "
                "lower."
            )


def foresight(found: Comparison) -> str:
    """How far sizing with `optimum` would mislead."""
    design, choice = found.featured, found.optimum_choice
    if design.number not in found.optimum:
        return ""
    real, ideal = found.figures(design), found.foreseen(design)
    gap = real["yearly_running_cost"] - ideal["yearly_running_cost"]
    if abs(gap) < 0.005:
        text = f"Knowing the future would not make design {design.number} cheaper to run."
    elif found.baseline and real["yearly_saving"] > 0 and gap > 0:
        text = (
            "A tool that assumes perfect foresight would promise a yearly saving of "
            f"{_amount(found, ideal['yearly_saving'])} for design {design.number}. {design.outcome.controller} "
            f"achieves {real['yearly_saving'] / ideal['yearly_saving']:.0%} of that."
        )
    else:
        text = (
            f"A tool that assumes perfect foresight would put the yearly running cost of design {design.number} at "
            f"{_amount(found, ideal['yearly_running_cost'])}. Under {design.outcome.controller} it is "
            f"{_amount(found, real['yearly_running_cost'])}."
        )
    if choice is None or len(found.optimum) < min(len(found.acceptable), 2):
        return text
    if choice is design:
        text += " It would pick the same design."
    else:
        text += f" It would pick {named(choice)}, which really costs {_amount(found, found.regret or 0.0)} a year more."
    if found.worth_buying is False and found.foreseen(choice)["npv"] > 0.005:
        text += f" It would call that worth {_amount(found, found.foreseen(choice)['npv'])}, though it does not pay."
    return text
