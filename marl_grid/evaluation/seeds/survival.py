"""A survival study in which each folder of seeds is one controller."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.control.base import Controller
from marl_grid.control.registry import controller_for
from marl_grid.control.seeds import Seeds
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.seeds import statistics
from marl_grid.evaluation.seeds.statistics import Figure, Margin
from marl_grid.evaluation.seeds.study import Lineup
from marl_grid.evaluation.seeds.tables import CHANCES, IQM, SeedTables, frame, learning_curves
from marl_grid.evaluation.survival import Survival
from marl_grid.evaluation.survival.adequacy import FIGURES
from marl_grid.evaluation.survival.result import PROBABILITY, ranked_causes
from marl_grid.scenario.schema import Scenario


@dataclass(frozen=True)
class SeedSurvival(Survival):
    """Its figures are means over the seeds, with intervals over seeds and outages. `outages` has every seed's."""

    each: pd.DataFrame
    """The `summary` of each `controller` and `seed`."""
    seeds: SeedTables

    def unmet(self) -> list[str]:
        return [
            f"{name}{'' if pd.isna(seed) else f' (seed {seed})'} has {need.metric} {value:.6g}, but {need} is required"
            for name, seed, need, value in self._worst_seeds()
        ]

    def _unmet(self) -> Iterator[tuple[str, Requirement, float]]:
        return ((name, need, value) for name, _, need, value in self._worst_seeds())

    def _worst_seeds(self) -> Iterator[tuple[str, Any, Requirement, float]]:
        """A requirement must hold for every seed."""
        for need in self.requirements:
            for name, rows in self.each.groupby("controller", sort=False):
                if need.fails(values := rows[need.metric].to_numpy()).any():
                    at = int(np.nanargmax(need.excess(values)))
                    yield str(name), rows["seed"].iloc[at], need, float(values[at])


def pooled_survival(found: Survival, lineup: Lineup, scenario: Scenario) -> Survival:
    """The study of a lineup's controllers, under the user's names. The scenario is that of its split."""
    if not lineup.seeds:
        return found
    controllers = {
        name: Seeds({seed: controller_for(lineup.controllers[label], scenario) for seed, label in labels.items()})
        for name, labels in lineup.seeds.items()
    }
    each = lineup.relabelled(found.summary)
    counts = each["controller"].value_counts()
    tables: dict[str, Any] = {
        "summary": _means(each, ["controller"]),
        "curve": _means(lineup.relabelled(found.curve), ["controller", "hours"]),
        "map": _means(lineup.relabelled(found.map), ["controller", "month", "hour"]),
        "causes": _causes(lineup.relabelled(found.causes), counts) if len(found.causes) else found.causes,
        "outages": lineup.relabelled(found.outages),
    }
    same = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    return SeedSurvival(**same | tables, each=each, seeds=_tables(each, controllers))


def _tables(summary: pd.DataFrame, controllers: Mapping[str, Controller]) -> SeedTables:
    """The figures over seeds of the survival probability. The controllers give the learning curves."""
    sides = {str(name): rows for name, rows in summary.groupby("controller", sort=False)}
    iqm, chances = [], []
    for name, rows in sides.items():
        if len(rows) > 1:
            over_seeds = statistics.interquartile_mean([rows[PROBABILITY].to_numpy()])
            figure = Figure.around(over_seeds.value, [over_seeds.margin, _sampling_margin(rows, PROBABILITY)])
            iqm.append((name, None, PROBABILITY, *np.clip(figure, 0, 1)))
        for other, theirs in sides.items():
            if other != name and len(rows) + len(theirs) > 2:
                chances.append((name, None, PROBABILITY, other, *_chance_to_outlast(rows, theirs)))
    each = summary.dropna(subset="seed").reset_index(drop=True)
    each.insert(1, "stressor", None)
    curves = learning_curves(controllers)
    return SeedTables(each, frame(iqm, IQM), frame(chances, CHANCES), curves, "seeds and outages")


def _means(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row for each group of seeds' rows."""
    pooled = []
    for _, rows in table.drop(columns="seed").groupby(keys, sort=False):
        row: dict[Any, Any] = rows.iloc[0].to_dict()
        for name in (name for name in (PROBABILITY, "survival_hours", *FIGURES) if name in row and len(rows) > 1):
            row[name] = round(float(rows[name].mean()), 12)
            if f"{name}_low" in row:
                margins = statistics.mean_margin(rows[name].to_numpy()), _sampling_margin(rows, name)
                ends = Figure.around(row[name], margins)[1:]
                row[f"{name}_low"], row[f"{name}_high"] = np.clip(ends, 0, 1 if name == PROBABILITY else None).round(12)
        pooled.append(row)
    return pd.DataFrame(pooled)


def _causes(table: pd.DataFrame, counts: pd.Series) -> pd.DataFrame:
    """The causes of each controller over all its seeds. `counts` has the number of those."""
    each = {name: ranked_causes(rows, counts[str(name)]) for name, rows in table.groupby("controller", sort=False)}
    return pd.concat(each, names=["controller"]).reset_index("controller").reset_index(drop=True)


def _sampling_margin(rows: pd.DataFrame, name: str) -> Margin:
    """The mean of the seeds' own margins. They meet the same failures, so those errors do not average out."""
    low, value, high = rows[[f"{name}_low", name, f"{name}_high"]].to_numpy().mean(axis=0)
    return Margin(value - low, high - value)


def _chance_to_outlast(own: pd.DataFrame, theirs: pd.DataFrame) -> Figure:
    gap = Figure.around(0.0, [_sampling_margin(own, PROBABILITY).scaled(-1), _sampling_margin(theirs, PROBABILITY)])
    losses, their_losses = (1 - rows[PROBABILITY].to_numpy() for rows in (own, theirs))
    return statistics.probability_of_improvement(losses, their_losses, gap.margin)
