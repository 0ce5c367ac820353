"""The figures over seeds: as JSON, as tables for the terminal and the page, and in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from marl_grid.core.text import counted
from marl_grid.evaluation.seeds.statistics import Figure
from marl_grid.evaluation.seeds.tables import SeedTables
from marl_grid.report.labels import Label
from marl_grid.report.tables import Column, Table, spreadsheet, text_column

_FIGURES = ("iqm", "probability_of_improvement", "low", "high")
_ALL = ("each", "iqm", "chances", "learning")
_SEARCHED = (
    "A stressed row here has one episode for each seed, the worst that the search found for it. The main table shows "
    "only the seed that the stressor harms most. Each seed has its own day, so that one need not have the highest cost."
)


def files(tables: SeedTables | None) -> dict[str, str]:
    """The text of each CSV file, by name."""
    return {f"seeds-{name}.csv": spreadsheet(getattr(tables, name)) for name in _ALL if tables}


def of_run(table: pd.DataFrame, controller: str, stressor: str | None) -> pd.DataFrame:
    """The rows of a controller under a stressor, or none."""
    under = table["stressor"].isna() if stressor is None else table["stressor"] == stressor
    return table[under & (table["controller"] == controller)]


def figures(table: pd.DataFrame, controller: str, stressor: str | None, *keys: str) -> dict[Any, Figure]:
    """A run's figures in the table `iqm` or `chances`, by the values of some columns."""
    rows = of_run(table, controller, stressor)
    labels = zip(*(rows[key] for key in keys), strict=True) if keys[1:] else rows[keys[0]]
    values = rows[[name for name in _FIGURES if name in rows]].to_numpy(float).tolist()
    return {label: Figure(*row) for label, row in zip(labels, values, strict=True)}


def record(tables: SeedTables, controller: str, stressor: str | None) -> dict[str, Any] | None:
    """The key `seeds` of a run's JSON, or None if the controller has none."""
    if (each := of_run(tables.each, controller, stressor)).empty:
        return None
    metrics = {
        metric: {"iqm": figure.value, "interval": _ends(figure), "values": each[metric].tolist()}
        for metric, figure in figures(tables.iqm, controller, stressor, "metric").items()
    }
    over = "seeds" if tables.searched and stressor is not None else tables.over
    return {"numbers": each["seed"].tolist(), "intervals_over": over, "metrics": metrics}


def add_chances(versus: dict[str, Any], tables: SeedTables, controller: str, stressor: str | None) -> dict[str, Any]:
    """Put a run's chances into its key `versus`, by other controller and then by metric."""
    for (other, metric), chance in figures(tables.chances, controller, stressor, "other", "metric").items():
        found = {"probability_of_improvement": chance.value, "probability_interval": _ends(chance)}
        versus.setdefault(other, {}).setdefault(metric, {}).update(found)
    return versus


def _ends(figure: Figure) -> list[float] | None:
    return None if math.isnan(figure.low) else [figure.low, figure.high]


def with_interval(figure: Figure | None, label: Label) -> str:
    """`3.2 (2.9 to 3.5)`, in a label's unit."""
    if figure is None or math.isnan(figure.value):
        return ""
    ends = "" if math.isnan(figure.low) else f" ({label.show(figure.low)} to {label.show(figure.high)})"
    return label.show(figure.value) + ends


def chance_text(chance: Figure | None) -> str:
    """`80% (28% to 99%)`."""
    if chance is None or math.isnan(chance.value):
        return ""
    return f"{chance.value:.0%}" + ("" if math.isnan(chance.low) else f" ({chance.low:.0%} to {chance.high:.0%})")


def iqm_table(tables: SeedTables, labels: Sequence[Label]) -> Table:
    """The interquartile means of some metrics."""
    runs = list(_runs(tables.iqm))
    found = [figures(tables.iqm, *run, "metric") for run in runs]
    counts = Column(Label("seeds", "Seeds"), [str(len(of_run(tables.each, *run))) for run in runs])
    columns = [Column(label, [with_interval(row.get(label.key), label) for row in found]) for label in labels]
    return Table([*_names(runs), counts, *columns])


def chance_table(tables: SeedTables, metric: str) -> Table | None:
    """On one metric, the chance that each controller with seeds beats each other one."""
    chances = tables.chances[tables.chances["controller"].isin(tables.each["controller"])]
    if (chances := chances[chances["metric"] == metric]).empty:
        return None
    runs = list(_runs(chances))
    found = [figures(chances, *run, "other") for run in runs]
    columns = [
        Column(Label(f"beats {other}", f"Beats {other}"), [chance_text(row.get(other)) for row in found])
        for other in tables.chances["controller"].unique()
    ]
    return Table([*_names(runs), *columns])


def as_text(tables: SeedTables | None, metrics: Sequence[str]) -> str:
    """The interquartile means of some metrics, and the chances on each."""
    if tables is None:
        return ""
    within = f"with 95% intervals over {tables.over}"
    means = iqm_table(tables, [Label(key, key) for key in metrics])
    heading = f"Interquartile mean of the seeds, with 95% intervals over {_over(tables)}"
    blocks = [f"{heading}:\n{_text(means)}" + f"\n{_SEARCHED}" * tables.searched]
    for metric in metrics:
        if table := chance_table(tables, metric):
            blocks.append(f"Chance that a new seed beats another controller on {metric}, {within}:\n{_text(table)}")
    return "\n\n".join(blocks)


def _text(table: Table) -> str:
    return table.text(keys=sum(column.is_text for column in table.columns))


def section(tables: SeedTables | None, labels: Sequence[Label]) -> dict[str, Any] | None:
    """The same for the page."""
    if tables is None:
        return None
    chances = [(label, table) for label in labels if (table := chance_table(tables, label.key))]
    note = _SEARCHED * tables.searched
    return {"over": _over(tables), "note": note, "iqm": iqm_table(tables, labels), "chances": chances}


def _over(tables: SeedTables) -> str:
    return tables.over + ", or under a stressor over seeds alone" * (tables.searched and tables.over != "seeds")


def sentence(tables: SeedTables, controller: str, metric: str) -> str:
    """A controller's interquartile mean without stress, and its chances."""
    label, count = Label(metric, metric), len(of_run(tables.each, controller, None))
    figure = with_interval(figures(tables.iqm, controller, None, "metric")[metric], label) or "undefined"
    text = f"Over {counted(count, 'seed')}, the interquartile mean {metric} of {controller} is {figure}."
    chances = [
        f"{other} with a chance of {chance_text(chance)}"
        for (other, on), chance in figures(tables.chances, controller, None, "other", "metric").items()
        if on == metric and chance_text(chance)
    ]
    return text + f" A new seed beats {', and '.join(chances)}." * bool(chances)


def _runs(table: pd.DataFrame) -> Iterator[tuple[str, str | None]]:
    pairs = zip(table["controller"], table["stressor"], strict=True)
    return iter(dict.fromkeys((name, None if pd.isna(stressor) else stressor) for name, stressor in pairs))


def _names(runs: Sequence[tuple[str, str | None]]) -> list[Column]:
    stressed = any(stressor for _, stressor in runs)
    stressors = text_column("Stressor", [(stressor or "none") * stressed for _, stressor in runs])
    return [text_column("Controller", [name for name, _ in runs]), stressors]
