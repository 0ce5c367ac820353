"""Tunes both sides of `td3_time_vs_sb3` and `sac_time_vs_sb3`, with the same ranges and number of trials.

Each trial has a seed of its own, and the benchmark uses none of them. A side's fastest trials, the other side's fastest
and the settings in the benchmark's `races.yaml` then run on further seeds. The winners go into that file. Last, our
SAC alone tries some variants of its winner.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Sequence
from typing import Any

import optuna
import pandas as pd
import torch
from optuna.storages.journal import JournalFileBackend, JournalStorage

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.bench.race import RACES, Lap

SIDES = ("sb3", "ours")
TRIAL_SEEDS, FINALISTS = range(100, 140), 3
FINAL_SEEDS = {"td3": range(200, 204), "sac": range(200, 208)}
"""SAC's times vary more from seed to seed."""
REFINING_SEEDS, BEST_VARIANTS = (range(100, 106), range(106, 114)), 2
"""For our SAC's variants. Only the best ones and the unchanged settings go on to the second range."""
CHEAPER = {"hidden": [48, 48], "policy_delay": 3, "steps": 46_000}
VARIANTS: list[dict[str, Any]] = [
    {},
    {"averaged_share": 0.2, "steps": 46_000},
    {"hidden": [32, 32], "steps": 46_000, "target_entropy": -5.0},
    CHEAPER | {"target_entropy": -5.5},
    CHEAPER | {"target_entropy": -4.5, "updates_per_step": 0.125, "steps": 92_000},
    CHEAPER | {"averaged_share": 0.15},
    CHEAPER | {"averaged_share": 0.15, "target_entropy": -3.2},
    CHEAPER | {"averaged_share": 0.15, "n_step": 2},
    CHEAPER | {"averaged_share": 0.15, "lr": 0.016},
]
"""The changes to our SAC's winner of the finals that are tried."""
LIMIT = 60.0
"""The most CPU seconds of a run. A trial is also cut off at three times the fastest of its search so far."""

SHARED: dict[str, dict[str, Any]] = {
    "td3": {"lr": (5e-4, 1e-2), "tau": (0.005, 0.2), "n_step": (1, 3), "updates": (1000, 20_000)}
    | {"log2_batch": (6, 9), "log2_width": (5, 7), "log2_updates_per_step": (-6, -1)},
    # In TD3's wider ranges, few trials of SAC reach the target. These lie around those that do, on either side.
    "sac": {"lr": (2e-3, 1e-2), "tau": (0.02, 0.12), "n_step": (1, 1), "updates": (3000, 12_000)}
    | {"log2_batch": (6, 8), "log2_width": (6, 7), "log2_updates_per_step": (-4, -2)}
    | {"target_entropy": (-6, -3), "entropy_weight": (1e-3, 2e-2)},
}
"""The ranges that both sides search."""
OWN: dict[tuple[str, str], dict[str, list[Any]]] = {
    ("td3", "sb3"): {"normalise": [True, False]},
    ("td3", "ours"): {},
    ("sac", "sb3"): {"normalise": [True, False]},
    ("sac", "ours"): {"policy_delay": [1, 2, 3], "averaged_share": [0.0, 0.1, 0.2]},
}
"""The choices that only one side has."""


def suggest(trial: optuna.Trial, algo: str, side: str) -> dict[str, Any]:
    space = SHARED[algo]

    def whole(name: str, log: bool = False) -> int:
        return trial.suggest_int(name, *space[name], log=log)

    def real(name: str) -> float:
        return float(f"{trial.suggest_float(name, *space[name], log=space[name][0] > 0):.2g}")

    settings: dict[str, Any] = {"lr": real("lr"), "tau": real("tau"), "n_step": whole("n_step")}
    settings |= {"batch_size": 2 ** whole("log2_batch"), "hidden": [2 ** whole("log2_width")] * 2}
    settings["updates_per_step"] = 2.0 ** whole("log2_updates_per_step")
    settings["steps"] = round(whole("updates", log=True) / settings["updates_per_step"])
    settings |= {name: real(name) for name in ("target_entropy", "entropy_weight") if name in space}
    return settings | {name: trial.suggest_categorical(name, choices) for name, choices in OWN[algo, side].items()}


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
        seconds, reached = time_taken(algo, side, settings, TRIAL_SEEDS.start + trial.number, cut_off)
        trial.set_user_attr("settings", json.dumps(settings))
        trial.set_user_attr("reached", reached)
        return seconds

    study.optimize(objective, n_trials=(1 if experiment.quick else len(TRIAL_SEEDS)) - len(finished(study)))
    return finished(study).assign(algo=algo, side=side)


def finals(experiment: Experiment, trials: pd.DataFrame, algo: str, side: str) -> pd.DataFrame:
    ranked = trials[trials.algo == algo].sort_values(["reached", "seconds"], ascending=[False, True])
    own, other = (list(map(json.loads, ranked[mask].settings)) for mask in (ranked.side == side, ranked.side != side))
    borrowed = {name: other[0].get(name, value) for name, value in own[0].items()}
    finalists = [*own[: 0 if experiment.quick else FINALISTS], borrowed]
    finalists += [RACES[algo][side]] * (RACES[algo][side] not in finalists)
    study = study_of(experiment, f"{algo}-{side}-finals")
    seeds, limit = (FINAL_SEEDS[algo][:1], 0.3) if experiment.quick else (FINAL_SEEDS[algo], LIMIT)
    runs = [(settings, seed) for settings in finalists for seed in seeds]
    for settings, seed in runs[len(finished(study)) :]:
        seconds, reached = time_taken(algo, side, settings, seed, limit)
        about = {"settings": json.dumps(settings), "reached": reached}
        study.add_trial(optuna.create_trial(value=seconds, user_attrs=about))
    table = finished(study).groupby("settings").agg(reached=("reached", "sum"), mean_seconds=("seconds", "mean"))
    return table.sort_values("mean_seconds").reset_index().assign(algo=algo, side=side)


def refined(experiment: Experiment, winner: dict[str, Any]) -> pd.DataFrame:
    """Our SAC's variants, the best first. A miss counts three times, since the race adds a lap of twice the steps."""
    study, target = study_of(experiment, "sac-ours-refined"), RACES["sac"]["target"]
    variants = [json.dumps(winner | changes) for changes in VARIANTS[: 2 if experiment.quick else None]]
    racing, limit = variants, 0.3 if experiment.quick else LIMIT
    for seeds in REFINING_SEEDS:
        done = {(run.settings, run.seed) for run in finished(study).itertuples()}
        for seed, settings in itertools.product(seeds[: 1 if experiment.quick else None], racing):
            if (settings, seed) not in done:
                (lap := Lap("sac", json.loads(settings), target, limit)).ours(seed)
                about = {"settings": settings, "seed": seed, "reached": lap.reached}
                study.add_trial(optuna.create_trial(value=lap.seconds * (1 if lap.reached else 3), user_attrs=about))
        means = finished(study).query("seed < @seeds.stop").groupby("settings").seconds.mean()
        racing = list(dict.fromkeys([*means.nsmallest(BEST_VARIANTS).index, variants[0]]))
    runs = finished(study).groupby("settings")
    table = runs.agg(seeds=("seed", "size"), reached=("reached", "sum"), mean_seconds=("seconds", "mean"))
    table["median_seconds"] = runs.seconds.median()
    return table.sort_values(["seeds", "mean_seconds"], ascending=[False, True]).reset_index()


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    trials = pd.concat([search(experiment, algo, side) for algo in RACES for side in SIDES])
    experiment.table("trials", trials[["algo", "side", "seconds", "reached", "settings"]])
    table = pd.concat([finals(experiment, trials, algo, side) for algo in RACES for side in SIDES])
    experiment.table("finals", table[["algo", "side", "mean_seconds", "reached", "settings"]])
    winner = table.query("algo == 'sac' and side == 'ours'").settings.iloc[0]
    experiment.table("sac-refined", refined(experiment, json.loads(winner)))


if __name__ == "__main__":
    main()
