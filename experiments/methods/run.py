"""Models and outside environments: what memory gains, what each model costs in speed, and MPE's simple_spread."""

from __future__ import annotations

import time
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import marl_grid as mg
from examples import outside_environment
from experiments.common import Experiment

ANNOUNCEMENT = Path(__file__).parents[2] / "examples" / "announcement.yaml"
STEPS = {"ppo": 30_000, "dqn": 12_000, "sac": 25_000, "td3": 60_000}
SPEEDS = {"factory": ("mlp", "gru"), "community": ("mlp", "gru", "attention", "attention, 3 neighbours")}


def memory(experiment: Experiment) -> pd.DataFrame:
    """The test cost of each algorithm with and without memory."""
    rows = []
    for algo, steps in ({"ppo": 768} if experiment.quick else STEPS).items():
        site = mg.load(ANNOUNCEMENT, {"agents.ems.act.levels": 2} if algo == "dqn" else {})
        for model in "mlp", "gru":
            for seed in range(1 if experiment.quick else 3):
                policy = mg.train(
                    site, algo, steps=steps, seed=seed, overrides={"training.model": model}, progress=False
                )
                rows.append((algo, model, seed, steps, mg.evaluate(site, policy).records()[0]["cost"]))
    return pd.DataFrame(rows, columns=["algo", "model", "seed", "steps", "cost"])


def speed(experiment: Experiment) -> pd.DataFrame:
    """PPO's environment steps per CPU second, with each scenario's own settings. The first round warms up."""
    rows = []
    for name, models in ({"community": SPEEDS["community"][-1:]} if experiment.quick else SPEEDS).items():
        for model in models:
            changes = {"training.model": model.partition(",")[0], "training.steps": 10**9}
            changes |= {"training.model_options.neighbours": 3} if "," in model else {}
            changes |= {"training.ppo.worlds": 2} if experiment.quick else {}
            algo = mg.rllib_config(mg.load(name, changes)).build_algo()
            algo.advance()
            started, before = time.process_time(), algo.steps
            for _ in range(1 if experiment.quick else 4):
                algo.advance()
            rows.append((name, model, round((algo.steps - before) / (time.process_time() - started))))
            algo.stop()
    return pd.DataFrame(rows, columns=["scenario", "model", "steps_per_cpu_second"])


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    experiment.table("memory", memory(experiment))
    experiment.table("speed", speed(experiment))
    trained, still = outside_environment.main(1600, 2) if experiment.quick else outside_environment.main()
    experiment.table("simple_spread", pd.DataFrame({"policy": ["mappo", "standing still"], "return": [trained, still]}))


if __name__ == "__main__":
    main()
