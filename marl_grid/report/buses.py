"""A network's metrics, and its reliability and voltages bus by bus."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError
from marl_grid.evaluation.elements import HIGHEST, LOWEST, RELIABILITY
from marl_grid.evaluation.study import Run, Study
from marl_grid.network.layout import Layout
from marl_grid.report.labels import metric_label
from marl_grid.report.page import number
from marl_grid.report.tables import Column, Table, text_column

NETWORK_METRICS = (
    *("min_voltage_pu", "max_voltage_pu", "max_loading", "violation_hours", "collapses"),
    *("network_loss_kwh", "saidi_hours", "saifi"),
)
"""Those that the tables show."""
DEFINITIONS = (
    "SAIDI is the hours for which the average customer is interrupted, and SAIFI how often that happens. "
    "A bus that is short of supply has the share of its customers interrupted that its unserved demand is."
)


def network_metrics(study: Study) -> list[str]:
    """None without a network. The loading is left out where no branch has a rating."""
    if not study.layout:
        return []
    rated = any(run.means["max_loading"] for run in study.runs)
    return [name for name in NETWORK_METRICS if rated or name != "max_loading"]


def reliability_of(run: Run) -> dict[str, Array]:
    """Each bus's SAIDI, SAIFI and energy not served, as means per episode."""
    return {name: run.tally.elements[key][0] / run.tally.episodes for name, key in RELIABILITY.items()}


def voltages_of(run: Run) -> dict[str, Array]:
    """Each bus's lowest and highest voltage in any episode. They are NaN for a bus that is never supplied."""
    return {"min_voltage_pu": run.tally.elements[LOWEST][1], "max_voltage_pu": run.tally.elements[HIGHEST][2]}


def breaches(layout: Layout, lowest: Array, highest: Array, loading: Array) -> list[str]:
    """A clause for the bus that is farthest below its limit, the one farthest above, and the most overloaded branch."""
    found = []
    for words, voltage, limit, sign in (
        ("as low as", lowest, layout.min_voltage_pu, -1),
        ("as high as", highest, layout.max_voltage_pu, 1),
    ):
        if (beyond := np.nan_to_num(sign * (voltage - limit))).max() > 1e-9:
            at = int(beyond.argmax())
            found.append(f"{layout.buses[at]} goes {words} {voltage[at]:.3f} pu (limit {limit[at]:g})")
    if (beyond := loading - [branch.max_loading for branch in layout.branches[: len(loading)]]).max(initial=0) > 1e-9:
        branch = layout.branches[at := int(beyond.argmax())]
        found.append(f"{branch.name} is loaded up to {loading[at]:.0%} (limit {branch.max_loading:.0%})")
    return found


def frame(study: Study, figures: Mapping[str, Array]) -> pd.DataFrame:
    """Figures with a row for each bus."""
    if not (layout := study.layout):
        raise InputError("the scenario has no network, so there are no figures by bus")
    return pd.DataFrame({"bus": layout.buses, "customers": layout.customers, **figures})


def of_run(study: Study, run: Run) -> pd.DataFrame:
    """A run's reliability and voltages."""
    return frame(study, reliability_of(run) | voltages_of(run) if study.layout else {})


def of_runs(study: Study, runs: Iterable[Run]) -> pd.DataFrame:
    """The same for several runs, with their labels and the mean length of their episodes."""
    tables = []
    for run in runs:
        tables.append(table := of_run(study, run))
        table.insert(0, "controller", run.controller)
        table.insert(1, "stressor", run.stressor)
        table["episode_hours"] = run.episodes.length.mean() * study.scenario.hours
    return pd.concat(tables, ignore_index=True)


def record(table: pd.DataFrame) -> dict[str, dict[str, float]]:
    """A `frame` as JSON, by bus."""
    return table.set_index("bus").to_dict("index")  # type: ignore[return-value]


def interrupted(table: pd.DataFrame) -> pd.DataFrame:
    """The rows whose customers lose supply, those with the longest interruptions first."""
    hit = table[(table["unserved_kwh"] > 1e-6) | (table["saidi_hours"] * table["customers"] > 1e-9)]
    return hit.iloc[np.lexsort([-hit[name].round(6) for name in ("unserved_kwh", "saidi_hours")])]


def shown(study: Study, table: pd.DataFrame, names: Sequence[str]) -> Table:
    """Some columns of a `frame`, to be read."""
    columns = [text_column("Bus", list(table["bus"]))]
    for label in (metric_label(name, study.scenario) for name in ("customers", *names)):
        write = "{:,.10g}".format if label.key == "customers" else number
        columns.append(Column(label, [write(value) for value in table[label.key]]))
    return Table(columns)
