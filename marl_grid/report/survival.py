"""Survival of outages, in plain words, tables and figures."""

from __future__ import annotations

import calendar
import html
import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from marl_grid.core.text import listed
from marl_grid.evaluation.survival import Survival
from marl_grid.evaluation.survival.result import PROBABILITY
from marl_grid.report import figures
from marl_grid.report.labels import Label, percent
from marl_grid.report.tables import Column, Table, text_column
from marl_grid.scenario.schema import Scenario

_MOST_CAUSES = 6
_LOSSES_FOR_A_MAP = 50
"""A map of fewer random losses would show only where chance put them."""
_ADEQUACY = (
    Label("lole_hours_per_year", "Time with lost load in a year, LOLE", "h"),
    Label("eens_kwh_per_year", "Load not served in a year, EENS", "kWh"),
    Label("critical_lole_hours_per_year", "Critical LOLE", "h"),
    Label("critical_eens_kwh_per_year", "Critical EENS", "kWh"),
)


def _of(table: pd.DataFrame, controller: str) -> pd.DataFrame:
    return table[table["controller"] == controller]


def label(found: Survival, key: str) -> Label:
    """The label of a column of a study's summary."""
    name = f"Chance to last {found.hours:g} hours"
    labels = [Label(PROBABILITY, name, "%"), Label("survival_hours", "Mean time survived", "h"), *_ADEQUACY]
    labels += [Label(f"{PROBABILITY}_{end}", f"{name}, {end} estimate", "%") for end in ("low", "high")]
    return next(each for each in labels if each.key == key)


def chance(found: Survival, controller: str) -> float:
    """A controller's survival probability."""
    return float(_of(found.summary, controller)[PROBABILITY].iloc[0])


def risk(found: Survival, controller: str, scenario: Scenario) -> Iterator[str]:
    """The chance of survival, and the main cause of a loss."""
    row, connected = (
        _of(found.summary, controller).iloc[0],
        any(p.bus_role == "grid" for p in scenario.components.values()),
    )
    event = f"If the grid fails for {found.hours:g} hours" if connected else f"In any {found.hours:g} hours"
    low, high = row[f"{PROBABILITY}_low"], row[f"{PROBABILITY}_high"]
    doubt = f" (likely between {percent(low)} and {percent(high)})" if low < high else ""
    yield f"{event}, the chance that the critical load stays on throughout is {percent(row[PROBABILITY])}{doubt}."
    if row[PROBABILITY] < 0.5:
        yield f"On average it lasts {row['survival_hours']:.1f} hours."
    causes = _of(found.causes, controller)
    if len(causes) and row["survival_hours"]:
        yield f"When it is lost, the most common cause is that {listed(causes['cause'].iloc[0].split('; '))}."


def chance_columns(shown: Mapping[str, tuple[Survival, str]], heading: str) -> list[Column]:
    """For some controllers in their studies, by label: the chance to last, its interval, and the time survived."""
    (first, _), *_ = shown.values()
    rows, share = [_of(found.summary, name).iloc[0] for found, name in shown.values()], label(first, PROBABILITY)
    ends = [(row[f"{PROBABILITY}_low"], row[f"{PROBABILITY}_high"]) for row in rows]
    intervals = [" to ".join(map(share.show, pair)) if pair[0] < pair[1] else "" for pair in ends]
    return [
        text_column(heading, list(shown)),
        Column(share, [share.show(row[PROBABILITY]) for row in rows]),
        Column(Label("interval", "95% interval", "%"), intervals),
        Column(label(first, "survival_hours"), [f"{row['survival_hours']:,.1f}" for row in rows]),
    ]


def section(shown: Mapping[str, tuple[Survival, str]], heading: str) -> dict[str, Any] | None:
    """The tables and figures of some controllers in their studies, by label. The first gets the map and the causes."""
    if not shown:
        return None
    (title, (first, controller)), *_ = shown.items()
    rows = [_of(found.summary, name).iloc[0] for found, name in shown.values()]
    columns = chance_columns(shown, heading)
    adequacy = [each for each in _ADEQUACY if any(row.get(each.key, 0) > 0 for row in rows)]
    columns += [Column(each, [each.show(row.get(each.key, math.nan)) for row in rows]) for each in adequacy]
    losses = _of(first.causes, controller)["failures"].sum()
    shows_a_pattern = rows[0][f"{PROBABILITY}_low"] == rows[0][f"{PROBABILITY}_high"] or losses >= _LOSSES_FOR_A_MAP
    return {
        "hours": first.hours,
        "samples": int(rows[0]["samples"]),
        "starts": int(rows[0]["starts"]),
        "label": title,
        "table": Table(columns),
        "has_adequacy": bool(adequacy),
        "curve": _curve(shown) if first.hours > 1 else None,
        "map": _map(_of(first.map, controller)) if 0 < rows[0][PROBABILITY] < 1 and shows_a_pattern else None,
        "causes": _causes(_of(first.causes, controller)),
        "notes": first.notes,
    }


def _curve(shown: Mapping[str, tuple[Survival, str]]) -> figures.Figure:
    data = [
        {
            "x": curve["hours"].tolist(),
            "y": figures.plotted(100 * curve[PROBABILITY].to_numpy()),
            "name": html.escape(title),
        }
        | {"mode": "lines", "showlegend": True, "line": {"color": figures.colour(at + 1)}}
        for at, (title, (found, name)) in enumerate(shown.items())
        for curve in [_of(found.curve, name)]
    ]
    axes = {"xaxis": figures.axis("Length of the outage (hours)"), "yaxis": figures.axis("Chance to last (%)")}
    return {"data": data, "layout": figures.layout(280, **axes)}


def _map(cells: pd.DataFrame) -> figures.Figure:
    grid = 100 * cells.pivot(index="month", columns="hour", values=PROBABILITY)
    heat: figures.Figure = {
        "type": "heatmap",
        "x": grid.columns.tolist(),
        "z": list(map(figures.plotted, grid.to_numpy())),
    }
    heat |= {"y": [calendar.month_abbr[month] for month in grid.index], "xgap": 1, "ygap": 1, "name": ""}
    heat |= {"zmin": min(5 * math.floor(grid.min().min() / 5), 90), "zmax": 100}
    heat |= {"colorscale": [[0, "#c9392f"], [0.5, "#f2b36b"], [1, "#e3f1e9"]]}
    heat |= {"colorbar": {"title": {"text": "Chance to last (%)", "side": "right"}, "thickness": 12}}
    axes = {
        "xaxis": figures.axis("Hour at which the outage starts", showgrid=False, zeroline=False),
        "yaxis": figures.axis(type="category", showgrid=False, autorange="reversed"),
    }
    return {"data": [heat], "layout": figures.layout(max(90 + 20 * len(grid), 190), hovermode="closest", **axes)}


def _causes(causes: pd.DataFrame) -> Table:
    main, rest = causes[:_MOST_CAUSES], causes[_MOST_CAUSES:]
    share, others = Label("share", "Share of the losses", "%"), bool(len(rest))
    return Table(
        [
            text_column("What ended the supply", [*main["cause"], *["other causes"] * others]),
            Column(share, [share.show(value) for value in [*main["share"], *[rest["share"].sum()] * others]]),
            Column(
                Label("survival_hours", "After, on average", "h"),
                [*map("{:,.1f}".format, main["survival_hours"]), *[""] * others],
            ),
        ]
    )
