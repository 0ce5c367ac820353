"""A search on the factory from deliberately poor settings, beside the tuned ones. All figures are on validation."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import marl_grid as mg
from experiments.common import Experiment
from experiments.factory.run import SCENARIO, STEPS

TRIALS = 36


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    small = {"training.ppo.worlds": 8, "search.steps": 1536, "search.validations": 2} if experiment.quick else {}
    poor, out = mg.load(Path(__file__).with_name("poor.yaml"), small), experiment.runs / "search"
    found = mg.tune(poor, out=out, trials=2 if experiment.quick else TRIALS, minutes=20, resume=out.exists())
    scenarios = {"retrained": mg.load(out / "best.yaml"), "tuned": mg.load(SCENARIO, small)}
    full = {
        name: experiment.train(name, site, 768 if experiment.quick else STEPS["mixed"])
        for name, site in scenarios.items()
    }

    trials = {file.parent: json.loads(file.read_text()) for file in sorted(out.glob("trials/*/trial.json"))}
    own = next(folder for folder, trial in trials.items() if trial["point"]["training.ppo.lr"] == poor.training.ppo.lr)
    table = mg.evaluate(poor, {"poor": own, "search": found, **full}, split="validation").summary()
    records = {folder: json.loads((folder / "run.json").read_text()) for folder in trials}
    for key in ("steps", "cpu_seconds"):
        table[key] = [
            records[own][key],
            sum(run[key] for run in records.values()),
            *(experiment.record(name)[key] for name in full),
        ]
    experiment.table("search", table[["controller", "objective", "balance_mae_kw", "steps", "cpu_seconds"]])


if __name__ == "__main__":
    main()
