"""The defaults of `gradient`, `--harden` and both strong baselines, on a site that was written by hand."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment

SEEDS, STEPS, QUICK_STEPS = 3, 3_000_000, 384
QUICK = {"splits.validation.periods": ["2016-03-01", "2016-03-04"], "splits.test.periods": ["2016-12-01", "2016-12-04"]}
QUICK |= {f"stressors.{name}": None for name in ("lull", "blackout", "fuel-cell-trip", "stuck-wind-meter")}
QUICK |= {"training.validations": 1, "training.gradient.worlds": 8, "training.hardening.searches": 1}


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    site = mg.load(Path(__file__).with_name("scenario.yaml"), QUICK if experiment.quick else {})
    steps, seeds = (QUICK_STEPS, 1) if experiment.quick else (STEPS, SEEDS)
    agents = {
        f"{arm}-{seed}": experiment.train(f"{arm}-{seed}", scenario, steps, seed, "gradient")
        for arm, scenario in (("gradient", site), ("hardened", site.override({"training.harden": True})))
        for seed in range(seeds)
    }
    others: dict[str, Any] = {name: name for name in ("idle", "rule", *["mpc", "optimum"] * (not experiment.quick))}
    summary = mg.stress(site, agents | others | experiment.opponents(site)).summary().fillna({"stressor": "none"})
    table = summary.pivot_table("cost", "controller", "stressor", sort=False)
    table["cpu_seconds"] = pd.Series({name: experiment.record(name)["cpu_seconds"] for name in agents})
    experiment.table("costs", table.reset_index())


if __name__ == "__main__":
    main()
