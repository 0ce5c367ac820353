"""Tracking a PV array's maximum power point: SAC against perturb-and-observe, on unseen weather."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.control.perturb import PerturbAndObserve
from marl_grid.control.rules import Idle

STEPS = 60_000
DUTY_STEPS = (0.001, 0.002, 0.0025, 0.003, 0.004, 0.006, 0.01)
QUICK = {"step_minutes": 60, "splits.train.episode": "24h", "training.validations": 1, "training.sac.warmup_steps": 512}


def captured(result: mg.Result) -> pd.DataFrame:
    """The energy missed in a day, and the share of the available energy that was taken."""
    table = result.summary()[["controller", "stressor", "available_kwh", "missed_kwh"]].fillna({"stressor": "none"})
    return table.assign(captured_percent=100 * (1 - table.missed_kwh / table.available_kwh))


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    site = mg.load("tracker", QUICK if experiment.quick else {})
    rules = {str(step): PerturbAndObserve(Idle(), step) for step in DUTY_STEPS}
    steps = captured(mg.evaluate(site, rules, split="validation")).drop(columns="stressor")
    experiment.table("rule_steps", steps.rename(columns={"controller": "step"}))

    rivals = {"rule": "rule", "sac": experiment.train("sac", site, 1024 if experiment.quick else STEPS)}
    experiment.table("test", captured(mg.evaluate(site, {"idle": "idle", **rivals, "optimum": "optimum"})))
    experiment.table("stress", captured(mg.stress(site, rivals)))
    experiment.table("trainings", pd.DataFrame([experiment.effort("sac")]))


if __name__ == "__main__":
    main()
