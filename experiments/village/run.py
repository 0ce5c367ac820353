"""The village: both action sets against the baselines, and the ablation of MemC and combined replay."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.control.registry import controller_for

ACTION_SETS = {"one-unit": "village", "priority": "village-priority"}
VARIANTS = {"plain": (False, False), "cer": (True, False), "memc": (False, True), "both": (True, True)}
ABLATION_STEPS = 40_000
QUICK = {"training.validations": 1, "splits.validation.episode": "2d", "splits.validation.max_episodes": 1}
QUICK |= {"splits.test.episode": "7d", "splits.test.max_episodes": 1}
PAPER_TRAINING = {
    # Every episode starts at the same hour with the same charge, and runs through the whole train split.
    "splits.train.episode": None,
    "splits.train.start": "midnight",
    "splits.train.set": None,
    "agents.ems.observe.covered": None,
    "training.validations": 1,
    "training.dqn": {
        **{"gamma": 0.5, "n_step": 1, "lr": 0.001, "lr_end_share": 1, "batch_size": 32, "replay_steps": 500},
        **{"epsilon_end": 0.001, "epsilon_decay_share": 0.1, "worlds": 4, "rollout_steps": 8, "warmup_steps": 32},
        "updates_per_step": 1 / 16,
    },
}


class Timed(mg.Controller):
    """Counts the CPU time that a controller takes to prepare, and to decide."""

    def __init__(self, inner: mg.Controller) -> None:
        self.inner, self.foresight = inner, inner.foresight

    def start(self, scenario: mg.Scenario, sim: Any) -> None:
        began = time.process_time()
        self.inner.start(scenario, sim)
        self.preparing, self.deciding = time.process_time() - began, []

    def command(self, sim: Any) -> mg.Command:
        began = time.process_time()
        command = self.inner.command(sim)
        self.deciding.append(time.process_time() - began)
        return command


def action_sets(experiment: Experiment) -> pd.DataFrame:
    """DQN, the tree, the rules and the optimum on the test split, with each action set."""
    rows = []
    for name, built_in in ACTION_SETS.items():
        site = mg.load(built_in, QUICK if experiment.quick else {})
        policy = experiment.train(name, site, 3000 if experiment.quick else None)
        others = {key: key for key in ("tree", "rule", "optimum")}
        others["rule-tuned"] = experiment.opponents(site)["rule-tuned"]  # MPC refuses a site with modes.
        timed = {"dqn": Timed(policy)} | {key: Timed(controller_for(other, site)) for key, other in others.items()}
        for scores in mg.evaluate(site, timed).records():
            key = scores["controller"]
            trained = experiment.record(name) if key == "dqn" else {"cpu_seconds": timed[key].preparing}
            rows.append(
                {"actions": name}
                | {column: scores[column] for column in ("controller", "foresight", "cost", "completed")}
                | {"steps": trained.get("steps"), "prepare_cpu_seconds": trained["cpu_seconds"]}
                | {"decision_ms": 1000 * np.mean(timed[key].deciding)}
            )
    return pd.DataFrame(rows)


def ablation(experiment: Experiment) -> pd.DataFrame:
    """Every training episode of each variant and seed."""
    frames = []
    for variant, (combined, counter) in VARIANTS.items():
        switches = {"training.dqn.combined_replay": combined, "training.dqn.memory_counter": counter}
        site = mg.load("village", PAPER_TRAINING | switches | (QUICK if experiment.quick else {}))
        for seed in range(1 if experiment.quick else 5):
            experiment.train(name := f"{variant}-{seed}", site, 256 if experiment.quick else ABLATION_STEPS, seed)
            episodes = pd.read_csv(experiment.runs / name / "episodes.csv")
            frames.append(episodes.assign(variant=variant, seed=seed, cpu=experiment.record(name)["cpu_seconds"]))
    return pd.concat(frames)


def by_run(episodes: pd.DataFrame) -> pd.DataFrame:
    """What each training of the ablation came to."""
    runs = episodes.groupby(["variant", "seed"], sort=False).agg(
        episodes=("length", "size"),
        stuck_episodes=("stuck", "sum"),
        longest_steps=("length", "max"),
        last_100_mean_steps=("length", lambda lengths: lengths.tail(100).mean()),
        cpu_seconds=("cpu", "first"),
    )
    return runs.reset_index()


def draw(episodes: pd.DataFrame) -> Figure:
    """The longest episode so far against the steps taken, for each run."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for colour, (variant, own) in zip(
        matplotlib.color_sequences["tab10"], episodes.groupby("variant", sort=False), strict=False
    ):
        for seed, run in own.groupby("seed"):
            label = None if seed else variant
            axes.step(run["length"].cumsum(), run["length"].cummax(), where="post", color=colour, lw=1, label=label)
    axes.set(yscale="log", xlabel="Steps in finished episodes", ylabel="Longest episode so far, steps")
    axes.legend()
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    experiment.table("action-sets", action_sets(experiment))
    episodes = ablation(experiment)
    runs = by_run(episodes)
    experiment.table("ablation-runs", runs)
    experiment.table("ablation", runs.drop(columns="seed").groupby("variant", sort=False).mean().reset_index())
    draw(episodes).savefig(experiment.results / "ablation.png", dpi=90)


if __name__ == "__main__":
    main()
