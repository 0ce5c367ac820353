"""What `train` and `tune` print when they end."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from marl_grid.control.run_record import RunRecord
from marl_grid.core.columns import TextColumn, aligned
from marl_grid.core.text import counted
from marl_grid.evaluation.resilience.scores import main_metric, supply_metric
from marl_grid.report.labels import metric_label
from marl_grid.report.page import number
from marl_grid.scenario.schema import Scenario

_BRIEF_TRIALS = 5


def of_run(record: RunRecord, validations: Sequence[Mapping[str, float]], scenario: Scenario, verbose: bool) -> str:
    """The untrained, the best and the last validation, or with `verbose` all of them."""
    names = {record.steps: "last", 0: "untrained", record.best.steps: "best"}
    rows = [row for row in validations if verbose or row["steps"] in names]
    columns = [
        TextColumn("Policy", [names.get(int(row["steps"]), "") for row in rows], is_text=True),
        TextColumn("Steps", [f"{row['steps']:,.0f}" for row in rows]),
        TextColumn("Seconds", [f"{row['seconds']:,.0f}" for row in rows]),
        TextColumn("Score", [f"{row['score']:.5g}" for row in rows]),
    ]
    for label in (metric_label(metric, scenario) for metric in (main_metric(scenario), supply_metric(scenario))):
        columns.append(TextColumn(str(label), [number(row.get(label.key)) for row in rows]))
    return (
        f"Trained with the algorithm {record.algo} for {record.steps:,} steps in {record.wall_seconds:.0f} s. "
        f"The best policy is from step {record.best.steps:,}.\n"
        "These figures are from the validation split. Lower is better, and the score selects the best policy."
        f"\n\n{aligned(columns, compact=True)}"
    )


def of_seeds(summary: Mapping[str, Any], scenario: Scenario, verbose: bool) -> str:
    """The main validation metrics of the seeds' best policies, or with `verbose` all of them."""
    main = ("score", main_metric(scenario), supply_metric(scenario))
    shown = {name: it for name, it in summary["metrics"].items() if it["interval"] and (verbose or name in main)}
    figures = ["{:.5g} ({:.5g} to {:.5g})".format(it["mean"], *it["interval"]) for it in shown.values()]
    table = aligned([TextColumn("Metric", list(shown), is_text=True), TextColumn("Mean (95% interval)", figures)])
    return f"Trained {counted(len(summary['seeds']), 'seed')}. These are their best policies on validation.\n\n{table}"


def of_search(trials: Sequence[Mapping[str, str]], verbose: bool) -> str:
    """The rows of `trials.csv`, which come best first. Only the best trial's settings are shown, unless `verbose`."""
    best, shown = trials[0], trials if verbose else trials[:_BRIEF_TRIALS]
    paths = [key for key in best if key not in ("trial", "score", "steps", "state")]
    columns = [
        TextColumn("Trial", [row["trial"] for row in shown], is_text=True),
        TextColumn("Score", [f"{float(row['score']):.5g}" for row in shown]),
        TextColumn("Steps", [f"{float(row['steps']):,.0f}" for row in shown]),
        TextColumn("State", [row["state"] for row in shown], is_text=True),
        *(TextColumn(path, [_setting(row[path]) for row in shown]) for path in paths if verbose),
    ]
    settings = ", ".join(f"{path}={_setting(best[path])}" for path in paths)
    return (
        f"The best score of {counted(len(trials), 'trial')} is {float(best['score']):.5g}, on validation.\n"
        f"Its settings: {settings}.\n\n{aligned(columns)}"
    )


def _setting(text: str) -> str:
    """A value in JSON, with a fraction rounded to four digits."""
    try:
        value = float(text)
    except ValueError:
        return text
    return text if not math.isfinite(value) or value.is_integer() else f"{value:.4g}"
