"""Does a search by a resilience score beat a scenario's built-in settings on the test split?

The search and the choice among its finalists see only validation. Then the best other trial and the defaults
train on fresh seeds with the same budget, and the test split is scored once.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.core.expression import parse

SCENARIO = Path(__file__).with_name("scenario.yaml")
TRIALS, FINALISTS = 72, 3
FINALIST_SEEDS, FRESH_SEEDS = (1, 2), (3, 4, 5)
"""The search itself has seed 0."""
DEFAULTS = "000"
"""The trial with the scenario's own settings."""
FEW_DAYS = {"episode": "5d", "periods": ["2014-01-01", "2014-01-05"]}
QUICK = {
    "training.steps": 3072,
    "training.validations": 1,
    "training.td3.updates_per_step": 0.01,
    "search.validations": 2,
    "splits.in_sample": True,  # A quick run leaves the test year alone.
    "splits.validation": FEW_DAYS,
    "splits.test": FEW_DAYS,
}


def trials_of(search: Path) -> pd.DataFrame:
    """The search's table, with each trial's CPU time and the parts of its best validation."""
    table, more = pd.read_csv(search / "trials.csv", dtype={"trial": str}, index_col="trial"), {}
    for trial in table.index:
        run = search / "trials" / trial
        best = pd.read_csv(run / "progress.csv")[1:].sort_values("score", kind="stable").iloc[0]
        more[trial] = {name: best[name] for name in ("cost", "stressed_cost", "dip_area_kwh", "battery_throughput_kwh")}
        more[trial]["cpu_seconds"] = json.loads((run / "run.json").read_text())["cpu_seconds"]
    return table.join(pd.DataFrame(more).T)


def finals(experiment: Experiment, search: Path, trials: pd.DataFrame) -> pd.DataFrame:
    """The defaults and the best other trials on further seeds, best first. Seed 0 chose them, so it does not count."""
    rows = []
    for trial in [DEFAULTS, *trials.index.drop(DEFAULTS)[:FINALISTS]]:
        site = mg.load(search / "trials" / trial / "scenario.yaml")
        row = {"trial": trial, "seed_0": trials.score[trial], "cpu_seconds": 0.0}
        for seed in FINALIST_SEEDS[: 1 if experiment.quick else None]:
            experiment.train(name := f"trial-{trial}-seed-{seed}", site, seed=seed)
            row[f"seed_{seed}"] = experiment.record(name)["best"]["score"]
            row["cpu_seconds"] += experiment.record(name)["cpu_seconds"]
        rows.append(row)
    table = pd.DataFrame(rows)
    table["mean_of_further_seeds"] = table.filter(regex="seed_[1-9]").mean(axis=1)
    return table.sort_values("mean_of_further_seeds", kind="stable")


def on_test(site: mg.Scenario, controllers: dict[str, mg.Controller | str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each controller, the scenario's score and its parts. And the cost and the lost load under each stressor."""
    table = pd.DataFrame(mg.stress(site, controllers, split="test").records())
    calm, stressed = table[table.stressor.isna()], table[table.stressor.notna()]
    means = stressed.groupby("controller", sort=False)[["cost", "dip_area_kwh"]].mean()
    means = means.rename(columns={"cost": "stressed_cost"})
    means.insert(0, "score", parse(site.score).evaluate({name: column.to_numpy() for name, column in means.items()}))
    means["calm_cost"] = calm.set_index("controller").cost
    return means.reset_index(), table.fillna({"stressor": "none"})[["controller", "stressor", "cost", "unserved_kwh"]]


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    site, search = mg.load(SCENARIO, QUICK if experiment.quick else {}), experiment.runs / "search"
    mg.tune(site, out=search, trials=2 if experiment.quick else TRIALS, resume=search.exists())
    trials = trials_of(search)
    experiment.table("trials", trials.reset_index())
    experiment.table("finalists", finalists := finals(experiment, search, trials))

    policies, runs = {}, []
    challenger = next(trial for trial in finalists.trial if trial != DEFAULTS)
    for arm, trial in {"defaults": DEFAULTS, "searched": challenger}.items():
        chosen = site.override([f"{path}={trials[path][trial]}" for path in site.search.space])
        for seed in FRESH_SEEDS[: 1 if experiment.quick else None]:
            name = f"{arm}-seed-{seed}"
            policies[name] = experiment.train(name, chosen, seed=seed)
            record = experiment.record(name)
            runs.append({"controller": name, "validation_score": record["best"]["score"], "steps": record["steps"]})
    scores, stressors = on_test(site, {**policies, "rule": "rule"})
    experiment.table("test", scores.merge(pd.DataFrame(runs), how="left"))
    experiment.table("stressors", stressors)


if __name__ == "__main__":
    main()
