"""PPO against fixed rules in a home with an ageing battery, and the sweeps of Salaorni et al."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import marl_grid as mg
from experiments.common import Experiment
from experiments.household import figures

HERE = Path(__file__).parent
RULES = ["idle", "20-80", "50-50", "80-20", "rule"]
LEARNERS = {"ppo": "scenario.yaml", "rl-base": "rl-base.yaml", "rl-base+": "rl-base-plus.yaml"}
CEILINGS = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4)
"""The shares of the usable charge that `capped`, which is `rule` under a ceiling, is tried with on validation."""
SWEEPS = {
    "clipping": (0, 0.01, 0.05, 0.1, 0.25, 0.5, 1, 2),
    "price": (0.1, 0.5, 1, 1.5, 2),
    "replacement": (200, 1000, 3000, 5000, 10000),
}
STEPS, SEEDS, SWEEP_STEPS = 2_000_000, 3, 750_000
QUICK = {
    "splits.train.periods": ["2017-06-01", "2017-06-14"],
    "splits.validation.periods": ["2018-06-01", "2018-06-02"],
    "splits.test.periods": ["2019-06-01", "2019-06-02"],
    "training.validations": 1,
    "training.ppo.worlds": 32,
}
COSTS = ["cost", "trading_cost", "ageing_cost"]


def load(experiment: Experiment, file: str = "scenario.yaml", changes: Mapping[str, Any] = {}) -> mg.Scenario:
    return mg.load(HERE / file, {**(QUICK if experiment.quick else {}), **changes})


def score(result: mg.Result, controller: str, stressor: str | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A controller's metrics for each household, and the mean of its costs up to each step."""
    episodes = result.episodes()
    chosen = episodes.stressor.isna() if stressor is None else episodes.stressor == stressor
    trace = result.trace(controller, stressor)
    steps = trace.groupby(trace.groupby("episode").cumcount())[["grid.trading_cost", "battery.ageing_cost"]]
    return episodes[chosen & (episodes.controller == controller)], steps.mean().cumsum().set_axis(COSTS[1:], axis=1)


def compare(experiment: Experiment) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Every controller on the test year: a row for each seed and household, and most running costs."""
    site, tables, curves = load(experiment), [], {}
    tried = mg.stress(site, "rule", [f"capacity battery {share}" for share in CEILINGS], split="validation").summary()
    ceiling = tried.stressor[tried.cost[tried.stressor.notna()].idxmin()]
    experiment.table("ceilings", tried[["stressor", *COSTS]].fillna("none"))

    def add(name: str, table: pd.DataFrame, curve: pd.DataFrame, **facts: float) -> None:
        tables.append(table.assign(controller=name, **facts))
        curves.setdefault(name, []).append(curve)

    for rule in RULES:
        add(rule, *score(mg.evaluate(site, rule), rule))
    add("capped", *score(mg.stress(site, "rule", [ceiling]), "rule", ceiling))
    for name, opponent in experiment.opponents(site).items():
        tables.append(mg.evaluate(site, {name: opponent}).episodes())
    for name, file in LEARNERS.items():
        for seed in range(1 if experiment.quick else SEEDS):
            run = f"{name}-{seed}"
            policy = experiment.train(run, load(experiment, file), 3000 if experiment.quick else STEPS, seed)
            record = experiment.record(run)
            facts = {"seed": seed, "steps": record["steps"], "cpu_minutes": record["cpu_seconds"] / 60}
            add(name, *score(mg.evaluate(site, {name: policy}), name), **facts)
    return pd.concat(tables).fillna({"seed": 0}), {name: sum(own) / len(own) for name, own in curves.items()}


def summarise(episodes: pd.DataFrame) -> pd.DataFrame:
    """Means over seeds and households, with the best and the worst seed."""
    columns = [*COSTS, "battery_throughput_kwh", "battery_health", "steps", "cpu_minutes"]
    seeds = episodes.groupby(["controller", "seed"], sort=False)[columns].mean().groupby("controller", sort=False)
    return seeds.mean().assign(best_seed=seeds.cost.min(), worst_seed=seeds.cost.max()).reset_index()


def paired(costs: pd.DataFrame, ours: str = "ppo") -> pd.DataFrame:
    """What one column of costs saves against each other one: a paired t-test, two-sided, and its 95% interval."""
    rows = []
    for other in costs.columns.drop(ours):
        test = stats.ttest_rel(costs[other], costs[ours])
        saving = np.array([(costs[other] - costs[ours]).mean(), *test.confidence_interval()])
        wins = (costs[ours] < costs[other]).sum()
        rows.append([other, *saving, *(100 * saving / costs[other].mean()), test.pvalue, wins])
    names = ["against", "saving", "low", "high", "percent", "low_percent", "high_percent", "p_value", "households_won"]
    return pd.DataFrame(rows, columns=names)


def sweep_policy(experiment: Experiment, parameter: str, value: float) -> tuple[str, mg.Scenario, mg.Policy]:
    """A short run with one parameter changed. Its name holds all three, so the sweeps share their common point."""
    site = load(experiment, changes={f"parameters.{parameter}": value, "training.validations": 3})
    run = "sweep-" + "-".join(f"{key}-{site.parameters[key]:g}" for key in SWEEPS)
    return run, site, experiment.train(run, site, 1500 if experiment.quick else SWEEP_STEPS)


def sweep(experiment: Experiment, summary: pd.DataFrame) -> pd.DataFrame:
    """The test cost at each point. The rules ignore prices, so their two costs only need scaling."""
    usual, rules = load(experiment).parameters, summary.set_index("controller").loc[RULES]
    rows, tested = [], {}
    for parameter, values in SWEEPS.items():
        for value in values[-1:] if experiment.quick else values:
            run, site, policy = sweep_policy(experiment, parameter, value)
            if run not in tested:
                tested[run] = mg.evaluate(site, policy).records()[0]
            price, replacement = (site.parameters[key] / usual[key] for key in ("price", "replacement"))
            record = experiment.record(run)
            rows.append(
                {"parameter": parameter, "value": value, "ppo": tested[run]["cost"]}
                | dict(rules.trading_cost * price + rules.ageing_cost * replacement)
                | {"ppo_validation": record["best"]["score"], "cpu_minutes": record["cpu_seconds"] / 60}
            )
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    episodes, curves = compare(experiment)
    costs = episodes.pivot_table("cost", "episode", "controller", sort=False)
    costs.index = pd.Index(load(experiment).series["load"].one_of, name="household")
    experiment.table("comparison", summary := summarise(episodes))
    experiment.table("households", costs.reset_index())
    experiment.table("paired", paired(costs))
    figures.running_costs(curves, experiment.results / "costs.png")
    experiment.table("sweeps", sweeps := sweep(experiment, summary))
    figures.sweeps(sweeps, ["ppo", *RULES], experiment.results / "sweeps.png")


if __name__ == "__main__":
    main()
