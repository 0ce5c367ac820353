"""The ranking of single failures, and what they add up to for the site and for each bus."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.core.text import counted, listed
from marl_grid.evaluation.elements import RELIABILITY
from marl_grid.evaluation.resilience.scores import main_metric
from marl_grid.evaluation.study import Run, Study
from marl_grid.report import buses
from marl_grid.report.labels import Label, metric_label
from marl_grid.report.page import number
from marl_grid.report.tables import Column, Table, text_column

ORDER = "They are ranked by the energy not served, then by any collapses and violations, and then by cost."
_WORDS = {"unserved_kwh": "{} kWh unserved", "saidi_hours": "a SAIDI of {} hours", "saifi": "a SAIFI of {}"}


def ranked(study: Study, controller: str) -> list[Run]:
    """A controller's runs under the failures, the worst first."""
    return sorted(study.runs_of(controller)[1:], key=lambda run: study.ranks[controller][str(run.stressor)])


def labels(study: Study, run: Run) -> dict[str, Any]:
    """What failed in a run, and its place in the ranking."""
    failure = study.contingencies[name := str(run.stressor)]
    found = {"rank": study.ranks[run.controller][name], "element": failure.element, "kind": failure.kind}
    return found | {"alike": failure.alike, "failures_per_year": failure.failures_per_year}


def window(study: Study) -> str:
    """When each failure happens, as in a stressor's line."""
    trip = next(iter(study.contingencies.values())).stressor.model_copy(update={"target": "", "units": None})
    return str(trip).removeprefix("trip").strip() or "for the whole episode"


def metrics(study: Study) -> list[str]:
    """The columns of the ranking."""
    network = [name for name in buses.network_metrics(study) if name not in ("max_voltage_pu", "network_loss_kwh")]
    others = network or ["critical_served", "loss_of_load_hours"]
    return ["unserved_kwh", *others, f"{main_metric(study.scenario)}_rise"]


def _added(study: Study, figures: list[Mapping[str, Any]]) -> dict[str, Any]:
    """What the average failure adds to each figure, and as `yearly_*` what those with a rate add in a year.

    `figures` are those of a controller's unstressed run, and then of its runs under the failures in the study's order.
    """
    calm, *stressed = figures
    added = {name: np.array([each[name] - calm[name] for each in stressed]) for name in calm}
    found: dict[str, Array] = {name: values.mean(axis=0) for name, values in added.items()}
    if _rated(study):
        rates = np.array([each.failures_per_year or 0.0 for each in study.contingencies.values()])
        found |= {f"yearly_{name}": rates @ values for name, values in added.items()}
    return found


def _rated(study: Study) -> int:
    return sum(each.failures_per_year is not None for each in study.contingencies.values())


def totals(study: Study, controller: str) -> dict[str, float]:
    """What the failures add for the whole site."""
    names = RELIABILITY if study.layout else ["unserved_kwh"]
    figures: list[Mapping[str, Any]] = [{name: run.means[name] for name in names} for run in study.runs_of(controller)]
    return {name: float(value) for name, value in _added(study, figures).items()}


def by_bus(study: Study, controller: str) -> pd.DataFrame:
    """What the failures add for each bus."""
    runs = study.runs_of(controller)
    return buses.frame(study, _added(study, [buses.reliability_of(run) for run in runs]) if study.layout else {})


def record(study: Study, controller: str) -> dict[str, Any]:
    """The `totals` and `by_bus` as JSON, with what they rest on."""
    found = {"count": len(study.contingencies), "with_rates": _rated(study), "window": window(study)}
    found |= {"basis": basis(study), **totals(study, controller)}
    return found | ({"by_bus": buses.record(by_bus(study, controller))} if study.layout else {})


def basis(study: Study) -> str:
    """How the failures are weighed."""
    text = "In what the average failure adds to the unstressed run, each failure counts once."
    if not (rated := _rated(study)):
        return f"{text} The scenario gives no failure rates, so there are no yearly figures."
    text += " Yearly figures weigh each by its failures a year, and take it to last as it was simulated."
    missing = len(study.contingencies) - rated
    return text + f" They leave out {counted(missing, 'failure')} without a rate." * bool(missing)


def sentences(study: Study, controller: str) -> Iterator[str]:
    """How many failures cut load, and what they add."""
    calm, *runs = study.runs_of(controller)
    cutting = sum(run.means["unserved_kwh"] > calm.means["unserved_kwh"] + 1e-6 for run in runs)
    yield f"With {controller}, load is lost to {cutting:,} of {counted(len(runs), 'failure')}."
    found = totals(study, controller)
    for prefix, opening in ("", "The average failure adds"), ("yearly_", "In a year, failures add"):
        amounts = [words.format(number(found[prefix + key])) for key, words in _WORDS.items() if prefix + key in found]
        if amounts and cutting:
            yield f"{opening} {listed(amounts)}."


def table(study: Study, runs: list[Run], *, in_words: bool) -> Table:
    """Some rows of a ranking. Only `in_words` are shares in percent."""
    failures = [study.contingencies[str(run.stressor)] for run in runs]
    columns = [
        Column(Label("rank", "Rank"), [str(study.ranks[run.controller][str(run.stressor)]) for run in runs]),
        text_column("Failure", [each.element + f" (1 of {each.alike})" * (each.alike > 1) for each in failures]),
        text_column("Kind", [each.kind for each in failures]),
    ]
    for label in (metric_label(name, study.scenario) for name in metrics(study)):
        columns.append(Column(label, [(label.show if in_words else number)(run.means[label.key]) for run in runs]))
    rates = ["" if each.failures_per_year is None else number(each.failures_per_year) for each in failures]
    return Table([*columns, Column(Label("failures_per_year", "Failures a year"), rates)])


def brief_table(study: Study, controller: str, most: int) -> str:
    """A controller's worst failures, with the few figures that rank them."""
    whole = table(study, ranked(study, controller)[:most], in_words=True)
    keys = ("failure", "kind", "unserved_kwh", "loss_of_load_hours", "violation_hours", metrics(study)[-1])
    shown = Table([column for column in whole.columns if column.label.key in keys])
    return f"The worst failures with {controller}, each {window(study)}:\n{shown.text(in_words=True)}"


def bus_table(study: Study, controller: str, most: int | None = None) -> Table:
    """The buses that the failures hit hardest."""
    hit = buses.interrupted(by_bus(study, controller))[:most]
    return buses.shown(study, hit, list(hit.columns[2:]))


def section(study: Study) -> dict[str, Any] | None:
    """The same for the page."""
    if not study.contingencies:
        return None
    each = [
        {
            "controller": name,
            "text": " ".join(sentences(study, name)),
            "ranking": table(study, ranked(study, name), in_words=True),
            "buses": bus_table(study, name) if study.layout else None,
        }
        for name in study.controllers
    ]
    return {"window": window(study), "order": ORDER, "basis": basis(study), "each": each}
