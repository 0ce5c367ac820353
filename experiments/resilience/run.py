"""Does training under random stressors help, also against kinds that training never showed?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment

HERE = Path(__file__).parent
PLAIN = {"splits.train.stressors": None, "splits.validation.stressors": None}
STEPS = {"factory": 4_000_000, "island": 60_000}
QUICK_STEPS = 192
QUICK = {"step_minutes": 60, "training.validations": 1, "training.ppo.worlds": 8, "training.ppo.horizon": 24}
QUICK |= {"splits.test.max_episodes": 2, "splits.validation.max_episodes": 2}
QUICK_ISLAND = {"splits.test.episode": "4d", "splits.validation.episode": "6d"}
SEEDS = {"factory": 1, "island": 2}
SEARCHED, SEARCH_EPISODES = "scale pv 0..1 at random for {shortest}..5h", 500

HELD_OUT = {
    "factory": [
        "trip bess at random for 3h",
        "trip fac at random for 3h",
        "capacity bess 0.3",
        "noise bus.production_kw 15",
        "delay bus.net_load_kw 2 at random for 5h",
        "silent bess at random for 3h",
    ],
    "island": [
        "trip diesel at random for 1d",
        "derate diesel 0.6 at random for 3d",
        "capacity battery 0.5",
        "noise battery.soc 0.2",
        "freeze battery.soc at random for 3d",
        "silent ems at random for 1d",
    ],
}
TRAINED_KINDS = {"island": ["scale pv 0.3 at random for 3d", "scale load 1.3 at random for 3d"]}


def train(experiment: Experiment, case: str, site: mg.Scenario) -> dict[str, mg.Policy]:
    """Agents with and without stressors, from the same seeds and with the same budget."""
    steps, seeds = (QUICK_STEPS, 1) if experiment.quick else (STEPS[case], SEEDS[case])
    return {
        f"{arm}-{seed}": experiment.train(f"{case}-{arm}-{seed}", scenario, steps, seed)
        for arm, scenario in (("plain", site.override(PLAIN)), ("stressed", site))
        for seed in range(seeds)
    }


def compare(case: str, site: mg.Scenario, agents: Mapping[str, mg.Policy], metrics: Sequence[str]) -> pd.DataFrame:
    """Each arm's mean over its seeds, and in how many seeds stress training is better or worse beyond chance."""
    trained = TRAINED_KINDS.get(case, list(site.stressors))
    result = mg.stress(site, {**agents, "rule": "rule"}, [*trained, *HELD_OUT[case]])
    summary = result.summary().fillna({"stressor": "none"})
    summary["arm"] = summary.controller.str.split("-").str[0]
    tables = []
    for metric in metrics:
        table = summary.pivot_table(metric, "stressor", "arm", sort=False)
        gaps = pd.concat(result.compare(f"stressed-{n}", f"plain-{n}", metric) for n in range(len(agents) // 2))
        signs = (gaps.difference * gaps.differs.eq(True)).groupby(gaps.stressor.fillna("none").to_numpy())
        table["seeds_better"], table["seeds_worse"] = signs.agg(lambda x: sum(x < 0)), signs.agg(lambda x: sum(x > 0))
        tables.append(table.assign(metric=metric, held_out=table.index.isin(HELD_OUT[case])).reset_index())
    columns = ["metric", "stressor", "held_out", "rule", "plain", "stressed", "seeds_better", "seeds_worse"]
    return pd.concat(tables)[columns]


def june(site: mg.Scenario, agents: Mapping[str, mg.Policy]) -> pd.DataFrame:
    """Each run's objective unstressed, and its balance under each of the paper's stressors."""
    summary = mg.stress(site, {**agents, "rule": "rule"}).summary().fillna({"stressor": "none"})
    table = summary.pivot_table("balance_mae_kw", "controller", "stressor", sort=False)
    table.insert(0, "objective", summary[summary.stressor == "none"].set_index("controller").objective)
    return table.reset_index()


def search_against_sampling(site: mg.Scenario, agents: mg.Policy, episodes: int, seeds: int) -> pd.DataFrame:
    """The largest dip that each finds in the same number of episodes."""
    rows, line = [], SEARCHED.format(shortest=f"{site.step_minutes:g}min")
    for seed in range(seeds):
        searched, sampled = (
            mg.stress(site, agents, line, samples=episodes, search=search, seed=seed).episodes().dip_area_kwh.max()
            for search in (True, False)
        )
        rows.append({"seed": seed, "episodes": episodes, "search_kwh": searched, "sampling_kwh": sampled})
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    island, factory, balance = (
        mg.load(HERE / f"{name}.yaml", QUICK | own if experiment.quick else {})
        for name, own in (("island", QUICK_ISLAND), ("scenario", {}), ("balance", {}))
    )

    on_island = train(experiment, "island", island)
    experiment.table("island", compare("island", island, on_island, ["cost", "unserved_kwh"]))
    agents = train(experiment, "factory", factory)
    experiment.table("factory", compare("factory", factory, agents, ["balance_mae_kw", "objective"]))
    agents["balance-0"] = experiment.train(
        "factory-balance-0", balance, QUICK_STEPS if experiment.quick else STEPS["factory"]
    )
    experiment.table("june", june(factory, agents))
    budget = (16, 1) if experiment.quick else (SEARCH_EPISODES, 10)
    experiment.table("search", search_against_sampling(factory, agents["plain-0"], *budget))

    names = [f"{case}-{name}" for case, runs in (("island", on_island), ("factory", agents)) for name in runs]
    experiment.table("runs", experiment.efforts(names))


if __name__ == "__main__":
    main()
