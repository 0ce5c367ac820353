"""The CityLearn Challenge 2022: learners and baselines, the agents under stress, and CityLearn's own verdict."""

from __future__ import annotations

import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import marl_grid as mg
from experiments.citylearn.foresight import PerfectForesight
from experiments.citylearn.rule import ChallengeRule
from experiments.citylearn.setpoints import SetPointsOnly
from experiments.common import Experiment
from marl_grid.control import Filtered, LearnedMpc
from marl_grid.deploy.folder import export_run
from marl_grid.profiles.datasets import dataset_file

HERE = Path(__file__).parent
PARTS = ["challenge_score", "cost_ratio", "carbon_ratio", "grid_ratio"]
PUBLISHED = {"rule": 0.944, "MPC": 0.906, "PPO": 0.887, "winning method": 0.862}
"""Jiang et al. (arXiv 2309.08642) on the test homes, as a third party's notes on that paper give them."""
QUICK_DAYS = 4
QUICK = {f"splits.{split}.periods": ["2016-08-01", f"2016-08-0{QUICK_DAYS}"] for split in ("validation", "test")}
QUICK |= {"splits.train.periods": ["2016-08-01", "2016-08-14"], "splits.train.episode": "2d"}
QUICK |= {"training.validations": 1, "training.gradient.worlds": 8, "training.ppo.worlds": 8}


class Learner(NamedTuple):
    """A way to train. Without `steps` it has the scenario's budget."""

    file: str
    algo: str
    seeds: int = 1
    steps: int | None = None


LEARNERS = {
    "gradient": Learner("scenario", "gradient", seeds=3),
    "gradient-weather": Learner("weather", "gradient", seeds=3),
    "gradient-short": Learner("scenario", "gradient", steps=1_500_000),
    "gradient-own-meter": Learner("own-meter", "gradient", steps=1_500_000),
    "gradient-own-bill": Learner("own-bill", "gradient", steps=1_500_000),
    "ppo": Learner("model-free", "ppo"),
    "mappo": Learner("model-free", "mappo"),
    "sac": Learner("model-free", "sac", steps=80_000),
}


def scenario_of(experiment: Experiment, file: str = "scenario") -> mg.Scenario:
    return mg.load(HERE / f"{file}.yaml", QUICK if experiment.quick else {})


def trained(experiment: Experiment, name: str, seed: int = 0) -> mg.Policy:
    learner = LEARNERS[name]
    scenario = scenario_of(experiment, learner.file)
    steps = 512 if experiment.quick else learner.steps
    return experiment.train(f"{name}-{seed}", scenario, steps, seed, learner.algo)


def scored(name: str, scenario: mg.Scenario, make: Callable[[], Any]) -> dict[str, Any]:
    """A controller's row for the test homes. The time includes making it, and any fitting that it does itself."""
    began = time.process_time()
    (found,) = mg.evaluate(scenario, {name: make()}).records()
    scores = {key: found[key] for key in ("controller", "foresight", *PARTS, "ramping_ratio", "peakiness_ratio")}
    return scores | {"scoring_cpu_seconds": time.process_time() - began}


def learners(experiment: Experiment) -> Iterator[dict[str, Any]]:
    for name, learner in LEARNERS.items():
        for seed in range(1 if experiment.quick else learner.seeds):
            policy, record = trained(experiment, name, seed), experiment.record(f"{name}-{seed}")
            row = scored(name, scenario_of(experiment, learner.file), lambda policy=policy: policy)
            row |= {"seed": seed, "validation_score": record["best"]["score"], "steps": record["steps"]}
            yield row | {"training_cpu_seconds": record["cpu_seconds"]}


def baselines(experiment: Experiment) -> Iterator[dict[str, Any]]:
    """All but `rule` keep to the challenge's terms, and command the batteries before the hour's load is known."""
    site = scenario_of(experiment)
    blind = site.override({"filters": ["experiments.citylearn.setpoints:SetPointsOnly"]})
    best_efficiency = max(efficiency for _, efficiency in site.components["battery"].efficiency_curve)
    ideal = site.override({"components.battery.efficiency_curve": [[0, best_efficiency]]})
    yield scored("challenge's rule", site, ChallengeRule)
    yield scored("rule on set-points", site, lambda: Filtered("rule", SetPointsOnly()))
    yield scored("rule-tuned on set-points", blind, lambda: experiment.opponents(blind)["rule-tuned"])
    yield scored("mpc-learned on set-points", site, lambda: LearnedMpc(replan_steps=1, balancing=False))
    yield scored("rule, seeing the hour's load", site, lambda: "rule") | {"foresight": "present"}
    yield scored("perfect foresight", site, PerfectForesight)
    yield scored("perfect foresight, at the best efficiency", ideal, PerfectForesight)


def comparison(runs: pd.DataFrame) -> pd.DataFrame:
    """The means over the seeds, with the published figures."""
    groups = runs.drop(columns="seed").groupby(["controller", "foresight"], sort=False)
    scores = groups["challenge_score"].agg(runs="size", lowest="min", highest="max")
    published = pd.DataFrame({"controller": [f"published: {name}" for name in PUBLISHED], PARTS[0]: PUBLISHED.values()})
    return pd.concat([groups.mean().join(scores).reset_index(), published])


def under_stress(experiment: Experiment) -> pd.DataFrame:
    """The first seed's agents on the test homes, under each of the scenario's stressors."""
    controllers = {"agents": trained(experiment, "gradient"), "challenge's rule": ChallengeRule(), "idle": "idle"}
    summary = mg.stress(scenario_of(experiment), controllers).summary()
    return summary[["stressor", "controller", *PARTS, "unserved_kwh", "loss_of_load_hours"]]


def in_citylearn(experiment: Experiment, python: Path, runs: pd.DataFrame) -> pd.DataFrame:
    """CityLearn's own figures for the first seed's exported agents on the test homes, beside ours."""
    phase, rows = dataset_file("citylearn2022", "citylearn_challenge_2022_phase_3/schema.json").parent, []
    for name in "gradient", "gradient-weather":
        export_run(experiment.runs / f"{name}-0", export := experiment.runs / f"{name}-export", overwrite=True)
        command = [python, HERE / "judge.py", export, phase, *[f"--hours={24 * QUICK_DAYS}"] * experiment.quick]
        theirs = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        ours = runs[runs["controller"] == name].iloc[0][PARTS]
        rows += [{"agents": name, "judge": "marl-grid", **ours}, {"agents": name, "judge": "CityLearn", **theirs}]
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    runs = pd.DataFrame([*learners(experiment), *baselines(experiment)])
    experiment.table("runs", runs.dropna(subset="seed"))
    experiment.table("comparison", comparison(runs))
    experiment.table("stress", under_stress(experiment))
    if (python := Path(os.environ.get("MARL_GRID_PEERS", ".peers"), "citylearn-2022", "bin", "python")).exists():
        experiment.table("in-citylearn", in_citylearn(experiment, python, runs))
    else:
        print(f"\nThe agents were not run inside CityLearn, because {python} is missing. Run `make citylearn`.")


if __name__ == "__main__":
    main()
