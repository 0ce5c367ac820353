"""The report on a comparison of designs: one HTML page."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence

import pandas as pd

from marl_grid.core.text import counted, listed
from marl_grid.evaluation.comparison import Comparison, Design
from marl_grid.report import bills, figures, site, survival, tariffs
from marl_grid.report.labels import lower
from marl_grid.report.page import render
from marl_grid.report.sizing import tables, words
from marl_grid.report.sizing.cautions import cautions


def report(found: Comparison) -> str:
    """The page."""
    design, today, split = found.featured, found.baseline, found.split
    name, currency = f"Design {design.number}", found.scenario.currency

    def months(of: Design) -> pd.DataFrame:
        return bills.by_month(of.outcome.bills, of.scenario.for_split(split))

    shown = {label: it.outcome for label, it in ((name, design), ("Today", today)) if it}
    outages = {label: (it.survival, it.controller) for label, it in shown.items() if it.survival}
    return render(
        "sizing.html.j2",
        scenario=found.scenario,
        count=counted(len(found.designs), "design"),
        summary=words.summary(found),
        cautions=cautions(found),
        about=words.named(design),
        today=bool(today),
        equipment=site.equipment(design.scenario, split),
        tariffs=tariffs.section(design.scenario, split),
        assumptions=[*site.assumptions(design.scenario, split, found.coverage), *_assumptions(found)],
        prices=tables.prices(found),
        bills=bills.section(months(design), name, months(today) if today else None, "Bill today", currency),
        survival=survival.section(outages, "Site"),
        resilience=lower(words.label(found, found.resilience).name),
        chart=_chart(found) if len(found.designs) > 1 else None,
        has_front=len(found.front) > 1,
        has_failures=any(map(found.unmet, filter(None, (today, *found.designs)))),
        designs=tables.designs(found),
        foresight=words.foresight(found),
        foreseen=tables.foresight(found),
        all_foreseen=len(found.optimum) == len(found.designs),
    )


def _assumptions(found: Comparison) -> Iterator[tuple[str, str]]:
    kinds, control = [design.fitted for design in found.designs], f"{found.controller} runs each design"
    if refined := kinds.count("refined"):
        control += f". It was fitted in full on the training days for {counted(kinds.count('own'), 'design')}"
        control += f", and refined from those for {refined:,} more"
    elif "shared" in kinds:
        control += f". One was fitted on the training days of design {kinds.index('own') + 1}, and serves all"
    elif "own" in kinds:
        control += ", and was fitted to each on the training days"
    if any(design.outcome.controller != found.controller for design in found.designs):
        control += ". A design that lacks a component which it needs is run by the plain rule"
    yield "Control", f"{control}."
    if found.requirements:
        text = words.requirements(found)
        yield "Requirements", f"{text[0].upper()}{text[1:]}."
    if (today := found.baseline) is None:
        return
    terms = found.featured.scenario.economics
    absent = [name for name in found.scenario.components if name not in today.scenario.components]
    settings = [f"{path} at {words.value_text(value)}" for path, value in today.changes.items() if value]
    how = [f"without {listed(absent)}"] * bool(absent) + [f"with {listed(settings)}"] * bool(settings)
    yield "The site today", f"Savings are measured from the site {', '.join(how) or 'as it is'}."
    growth = f"change by {100 * terms.price_growth:+g}% a year" if terms.price_growth else "stay the same"
    yield (
        "Money",
        f"The project lasts {counted(terms.years, 'year')}, at a discount rate of {100 * terms.discount_rate:g}% after "
        f"inflation. Running costs {growth}. Equipment is bought again at the end of its lifetime, and what is left of "
        "that when the project ends is credited. Taxes and subsidies are not counted.",
    )


def _chart(found: Comparison) -> figures.Figure:
    """Cost against resilience. If resilience is the same for all, cost by design."""
    cost = words.label(found, "yearly_total_cost" if found.baseline else "yearly_running_cost")
    resilience = words.label(found, found.resilience)
    scale = 100 if resilience.unit == "%" else 1
    varies = len({round(found.figures(design)[found.resilience], 9) for design in found.designs}) > 1

    def points(designs: Sequence[Design], name: str, mode: str, **marker: object) -> figures.Figure:
        costs = [round(found.figures(design)[cost.key], 2) for design in designs]
        heights = [round(found.figures(design)[found.resilience] * scale, 4) for design in designs]
        place = {"x": costs, "y": heights} if varies else {"x": [design.number for design in designs], "y": costs}
        labels = [html.escape(words.named(design) if design.number else "today") for design in designs]
        look = {"mode": mode, "marker": {"size": 8} | marker, "line": {"color": figures.colour(1), "shape": "hv"}}
        return place | look | {"name": name, "text": labels, "hoverinfo": "text+x+y", "showlegend": True}

    failing = [design for design in found.designs if found.unmet(design)]
    data = [
        points(found.front if len(found.front) > 1 else [], "Front", "lines"),
        points(failing, "Fails a requirement", "markers", color="#8b96a3", symbol="x"),
        points(found.acceptable, "Designs", "markers", color=figures.colour(1)),
        points(
            [found.baseline] if found.baseline and varies else [], "Today", "markers", color="#1c2733", symbol="square"
        ),
        points(
            [found.cheapest] if found.cheapest else [],
            "Cheapest",
            "markers",
            color="#16794c",
            symbol="circle-open",
            size=18,
            line={"width": 3},
        ),
    ]
    if varies:
        axes = {"xaxis": figures.axis(str(cost), tickformat=",~f"), "yaxis": figures.axis(str(resilience))}
    else:
        across = figures.axis("Design", dtick=max(len(found.designs) // 10, 1))
        axes = {"xaxis": across, "yaxis": figures.axis(str(cost), tickformat=",~f")}
    return {"data": [trace for trace in data if trace["x"]], "layout": figures.layout(340, hovermode="closest", **axes)}
