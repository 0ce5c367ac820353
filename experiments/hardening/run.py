"""The measured factory against the best simple controllers: calm, and under twelve stressors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from experiments.resilience.run import HELD_OUT
from marl_grid.control import Filtered, Guard

FACTORY = Path(__file__).parents[1] / "factory"
SEEDS, PPO_STEPS, QUICK_STEPS = 3, 4_000_000, 192
QUICK = {"step_minutes": 60, "training.validations": 1, "training.imitation_steps": 192}
QUICK |= {"training.hardening.searches": 1, "splits.test.max_episodes": 2, "splits.validation.max_episodes": 2}
QUICK |= {"training.ppo.worlds": 8, "training.ppo.horizon": 24, "training.gradient.worlds": 8}
METRICS = ["balance_mae_kw", "objective", "beyond_tolerance_kwh"]


def scores(site: mg.Scenario, controllers: Mapping[str, Any], stressors: list[str]) -> pd.DataFrame:
    """A row for each controller and stressor. A name such as `mappo/2` is split into a controller and a seed."""
    summary = mg.stress(site, controllers, stressors).summary()
    names = summary.controller.str.partition("/")
    table = summary.assign(controller=names[0], seed=names[2], stressor=summary.stressor.fillna("none"))
    return table[["controller", "seed", "stressor", *METRICS]]


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    free, paper = (
        mg.load(FACTORY / name, QUICK if experiment.quick else {}) for name in ("continuous.yaml", "scenario.yaml")
    )
    hard = {"training.harden": True}
    arms = {
        "gradient": (free, None),
        "gradient-hardened": (free.override(hard), None),
        "mappo-hardened": (paper.override(hard), PPO_STEPS),
    }
    agents: dict[str, Any] = {}
    runs = []
    for arm, (site, steps) in arms.items():
        for seed in range(1 if experiment.quick else SEEDS):
            budget = QUICK_STEPS if experiment.quick else steps
            agents[f"{arm}/{seed}"] = policy = experiment.train(name := f"{arm}-{seed}", site, budget, seed)
            if arm == "gradient-hardened":
                agents[f"{arm}+guard/{seed}"] = Filtered(policy, Guard())
            runs.append(name)
    experiment.table("runs", experiment.efforts(runs))

    rules: dict[str, Any] = {name: name for name in ("rule", "rule-continuous", "rule-continuous+guard")}
    opponents, stressors = experiment.opponents(paper), [*paper.stressors, *HELD_OUT["factory"]]
    slow = {"mpc-learned": opponents.pop("mpc-learned")}
    table = pd.concat([scores(paper, agents | rules | opponents, stressors), scores(paper, slow, ["pv-high"])])
    experiment.table("seeds", table[table.seed.ne("") & table.stressor.isin(["none", "pv-high"])])
    experiment.table("means", table.groupby(["controller", "stressor"], sort=False)[METRICS].mean().reset_index())


if __name__ == "__main__":
    main()
