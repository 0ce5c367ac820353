"""Tunes both sides of `td3_time_vs_sb3` and `sac_time_vs_sb3`, with the same space and number of trials.

Each trial has a seed of its own, and the benchmark uses none of them. A side's fastest trials and the other side's
fastest then run on further seeds. The winners of those finals are the settings in the benchmark's `races.yaml`.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import optuna
import pandas as pd
import torch
from optuna.storages.journal import JournalFileBackend, JournalStorage

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.training.bench.race import RACES, Lap

SIDES = ("sb3", "ours")
TRIALS, FINALISTS, FINAL_SEEDS = 40, 3, (200, 201, 202, 203)
LIMIT = 60.0
"""The most CPU seconds of a run. A trial is also cut off at three times the fastest so far."""


def suggest(trial: optuna.Trial, algo: str, side: str) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "lr": trial.suggest_float("lr", 5e-4, 1e-2, log=True),
        "tau": trial.suggest_float("tau", 0.005, 0.2, log=True),
        "n_step": trial.suggest_int("n_step", 1, 3),
        "batch_size": 2 ** trial.suggest_int("log2_batch", 6, 9),
        "hidden": [2 ** trial.suggest_int("log2_width", 5, 7)] * 2,
        "updates_per_step": 2.0 ** trial.suggest_int("log2_updates_per_step", -6, -1),
    }
    settings["steps"] = round(trial.suggest_int("updates", 1000, 20_000, log=True) / settings["updates_per_step"])
    if algo == "sac":
        settings["target_entropy"] = trial.suggest_float("target_entropy", -4, -1)
    if side == "sb3":
        settings["normalise"] = trial.suggest_categorical("normalise", [True, False])
    return {key: float(f"{x:.2g}") if key in ("lr", "tau", "target_entropy") else x for key, x in settings.items()}


def first_guess(algo: str) -> dict[str, Any]:
    """The scenario's own settings."""
    own = mg.load(RACES[algo]["scenario"]).training.settings
    guess = {"lr": own.lr, "tau": own.tau, "n_step": own.n_step, "log2_batch": 8, "log2_width": 6}
    entropy = {"target_entropy": own.target_entropy} if algo == "sac" else {}
    return guess | {"log2_updates_per_step": -3, "updates": 8000} | entropy


def time_taken(algo: str, side: str, settings: dict[str, Any], seed: int, limit: float) -> tuple[float, bool]:
    """CPU seconds to the target, and whether it was reached. A miss counts as the limit, and more the wider it is."""
    target = RACES[algo]["target"]
    lap = Lap(algo, settings, target, limit)
    getattr(lap, side)(seed)
    return lap.seconds if lap.reached else limit * min(1 + 20 * (lap.best / target - 1), 5), lap.reached


def study_of(experiment: Experiment, name: str) -> optuna.Study:
    """A study that carries on where it was stopped."""
    experiment.runs.mkdir(parents=True, exist_ok=True)
    storage = JournalStorage(JournalFileBackend(str(experiment.runs / f"{name}.log")))
    sampler = optuna.samplers.TPESampler(n_startup_trials=8, multivariate=True, seed=0)
    return optuna.create_study(study_name=name, storage=storage, sampler=sampler, load_if_exists=True)


def finished(study: optuna.Study) -> pd.DataFrame:
    trials = study.get_trials(states=[optuna.trial.TrialState.COMPLETE])
    return pd.DataFrame([{**trial.user_attrs, "seconds": trial.value} for trial in trials])


def search(experiment: Experiment, algo: str, side: str) -> pd.DataFrame:
    study, limit = study_of(experiment, f"{algo}-{side}"), 0.3 if experiment.quick else LIMIT
    for extra in [{"normalise": True}, {"normalise": False}] if side == "sb3" else [{}]:
        study.enqueue_trial(first_guess(algo) | extra, skip_if_exists=True)

    def objective(trial: optuna.Trial) -> float:
        settings, earlier = suggest(trial, algo, side), finished(study)
        cut_off = min(limit, 3 * earlier.seconds.min()) if len(earlier) else limit
        seconds, reached = time_taken(algo, side, settings, 100 + trial.number, cut_off)
        trial.set_user_attr("settings", json.dumps(settings))
        trial.set_user_attr("reached", reached)
        return seconds

    study.optimize(objective, n_trials=(1 if experiment.quick else TRIALS) - len(finished(study)))
    return finished(study).assign(algo=algo, side=side)


def finals(experiment: Experiment, trials: pd.DataFrame, algo: str, side: str) -> pd.DataFrame:
    ranked = trials[trials.algo == algo].sort_values(["reached", "seconds"], ascending=[False, True])
    own, other = (list(map(json.loads, ranked[mask].settings)) for mask in (ranked.side == side, ranked.side != side))
    borrowed = other[0] | {"normalise": own[0]["normalise"]} if side == "sb3" else other[0]
    if side == "ours":
        del borrowed["normalise"]
    study = study_of(experiment, f"{algo}-{side}-finals")
    seeds, limit = (FINAL_SEEDS[:1], 0.3) if experiment.quick else (FINAL_SEEDS, LIMIT)
    runs = [(settings, seed) for settings in [*own[:FINALISTS], borrowed] for seed in seeds]
    for settings, seed in runs[len(finished(study)) :]:
        seconds, reached = time_taken(algo, side, settings, seed, limit)
        about = {"settings": json.dumps(settings), "reached": reached}
        study.add_trial(optuna.create_trial(value=seconds, user_attrs=about))
    table = finished(study).groupby("settings").agg(reached=("reached", "sum"), mean_seconds=("seconds", "mean"))
    return table.sort_values("mean_seconds").reset_index().assign(algo=algo, side=side)


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    pairs = [(algo, side) for algo in RACES for side in SIDES]
    trials = pd.concat([search(experiment, *pair) for pair in pairs])
    experiment.table("trials", trials[["algo", "side", "seconds", "reached", "settings"]])
    table = pd.concat([finals(experiment, trials, *pair) for pair in pairs])
    experiment.table("finals", table[["algo", "side", "mean_seconds", "reached", "settings"]])


if __name__ == "__main__":
    main()
