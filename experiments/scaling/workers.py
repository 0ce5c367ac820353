"""What workers learn from the same steps, beside one process with all of those steps and with one worker's share."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment

TRAININGS = {"factory": 1_000_000, "community": 100_000, "factory-continuous": 500_000}
"""The steps for each scenario, which trains with its own algorithm and settings."""
WORKERS = (2, 4)
SEED = 2
"""The gain of the workers' changes was chosen with another seed."""
QUICK = {"training.ppo.worlds": 4, "training.ppo.horizon": 4, "training.validations": 1}


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    trainings, counts = ({"factory": 64}, WORKERS[:1]) if experiment.quick else (TRAININGS, WORKERS)
    rows = []
    for name, budget in trainings.items():
        site = mg.load(name, QUICK if experiment.quick else {"training.validations": 10})
        runs = [(1, budget), *((count, budget) for count in counts), *((1, budget // count) for count in counts)]
        for workers, steps in runs:
            policy = mg.train(site, steps=steps, seed=SEED, workers=workers, progress=False)
            score = min(row["score"] for row in policy.progress)
            rows.append(
                {"scenario": name, "algo": site.training.algo, "workers": workers, "steps": steps, "score": score}
            )
    experiment.table("workers", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
