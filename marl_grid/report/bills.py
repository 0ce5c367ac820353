"""Monthly bills, as a table and a figure."""

from __future__ import annotations

import html
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.evaluation.bills import LABELS, QUANTITIES, title
from marl_grid.evaluation.yearly import monthly_charges
from marl_grid.report import figures
from marl_grid.report.labels import Label, money
from marl_grid.report.tables import Column, Table, text_column
from marl_grid.scenario.schema import Scenario

_QUANTITIES = (
    Label("days", "Days"),
    Label("import_kwh", "Imported", "kWh"),
    Label("export_kwh", "Exported", "kWh"),
    Label("peak_kw", "Highest import", "kW"),
)


def by_month(bills: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """One bill for each calendar month, from those of its episodes.

    Their demand charges are averaged, as they are for a year. Episodes that repeat days are scaled down to one month.
    """
    if bills.empty:
        return pd.DataFrame()
    groups = bills.drop(columns=[key for key in LABELS if key in bills and key != "month"]).groupby("month")
    months = groups.sum()
    months = months.mul(np.minimum(pd.to_datetime(months.index).days_in_month / months["days"].round(), 1), axis=0)
    items = [key for key in months.columns if key not in (*QUANTITIES, "total")]
    for key in (key for key in items if key.startswith("demand") and monthly_charges(scenario)):
        months[key] = groups[key].mean()
    return months.assign(peak_kw=groups["peak_kw"].max(), total=months[items].sum(axis=1))


def section(own: pd.DataFrame, name: str, other: pd.DataFrame | None, other_name: str, currency: str) -> Any:
    """The table and the figure of some `by_month` bills beside others. None if nothing is billed."""
    totals = {name: own["total"]} if len(own) else {}
    if totals and other is not None and len(other):
        totals = {other_name: other["total"].reindex(own.index)} | totals
    if not any(total.abs().max() >= 0.005 for total in totals.values()):
        return None
    months = list(pd.to_datetime(own.index).strftime("%b %Y"))
    whole = len(months) > 1

    def column(label: Label, values: pd.Series[float], how: str = "sum") -> Column:
        shown = [*values, *[values.agg(how)] * whole]
        style = "{:,.1f}" if max(map(abs, shown)) < 100 and label.key != "days" else "{:,.0f}"
        cells = [
            money(value, max(map(abs, shown))) if label.unit == currency else style.format(value) for value in shown
        ]
        return Column(label, cells if values.abs().max() >= 0.005 or label.key == "total" else [""] * len(cells))

    columns = [text_column("Month", [*months, *["All"] * whole])]
    columns += [column(_QUANTITIES[0], own["days"]), column(Label("total", "Bill", currency), own["total"])]
    if len(totals) > 1:
        columns.append(column(Label("before", other_name, currency), totals[other_name]))
        columns.append(column(Label("saving", "Saving", currency), totals[other_name] - own["total"]))
    items = [key for key in own.columns if key not in (*QUANTITIES, "total") and own[key].abs().max() >= 0.005]
    columns += [column(Label(key, title(key), currency), own[key]) for key in items if len(items) > 1]
    columns += [column(label, own[label.key], "max" if label.unit == "kW" else "sum") for label in _QUANTITIES[1:]]
    bars = [
        {"type": "bar", "name": html.escape(label), "x": months, "y": figures.plotted(total.to_numpy())}
        | {"marker": {"color": figures.colour(1) if label == name else "#aab4c0"}, "showlegend": True}
        for label, total in totals.items()
    ]
    layout = figures.layout(260, xaxis=figures.axis(type="category"), yaxis=figures.axis(f"Bill ({currency})"))
    table = Table(columns, marked=[len(months)] * whole)
    return {"table": table, "figure": {"data": bars, "layout": layout} if whole else None}
