"""The three commands on sites of several sizes: `init` with nothing edited, training, and the test split."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from marl_grid import cli
from marl_grid.profiles.bundled import bundled
from marl_grid.profiles.datasets import dataset_file

EXAMPLE = Path(__file__).parents[2] / "data" / "example-site.csv"
QUICK = {"splits.validation.episode": "2d", "splits.test.episode": "2d", "splits.test.max_episodes": 4}
QUICK |= {
    "training.steps": 7680,
    "training.gradient.worlds": 16,
    "training.validations": 1,
    "splits.train.synthetic": 0,
}


def household(folder: Path) -> Path:
    """An hourly export of a home with 3 kW of PV."""
    home = pd.DataFrame({"pv_kw": 3 * bundled("pv-1"), "load_kw": 3 * bundled("household-1")})
    home.resample("h").mean().to_csv(path := folder / "household.csv", index_label="time")
    return path


def cases(folder: Path) -> dict[str, tuple[list[object], int]]:
    """The arguments of `init`, and the number of seeds."""
    measured = dataset_file("aew", "B.csv")
    return {
        "aew": ([measured], 3),
        "aew-peak": ([measured, "--peak-price", 10], 3),
        "example": ([EXAMPLE], 1),
        "household": ([household(folder)], 1),
    }


def score(experiment: Experiment, name: str, arguments: Sequence[object], seeds: int) -> pd.DataFrame:
    """Each controller's cost on the test split, and its share of the optimum's saving over `idle`."""
    path = experiment.runs / f"{name}.yaml"
    cli.app(["init", *map(str, arguments), "--out", str(path), "--force"], standalone_mode=False)
    site = mg.load(path, QUICK if experiment.quick else {})
    site = site.override({"metrics.final_kwh": {"signal": "battery.stored_kwh", "reduce": "last"}})
    agents = {f"agent-{seed}": experiment.train(f"{name}-{seed}", site, seed=seed) for seed in range(seeds)}
    plain = {name: name for name in ("idle", "rule", "mpc", "optimum")}
    table = mg.evaluate(site, plain | experiment.opponents(site) | agents).summary().set_index("controller")
    saving = table.cost["idle"] - table.cost
    table = table[["cost", "peak_import_kw", "final_kwh"]].assign(share_of_saving=saving / saving["optimum"])
    for seed, agent in enumerate(agents):
        record = experiment.record(f"{name}-{seed}")
        table.loc[agent, ["steps", "cpu_minutes"]] = record["steps"], record["cpu_seconds"] / 60
    return table.reset_index().assign(site=name)[["site", "controller", *table.columns]]


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    experiment.runs.mkdir(parents=True, exist_ok=True)
    chosen = list(cases(experiment.runs).items())
    tables = [score(experiment, name, *case) for name, case in (chosen[-1:] if experiment.quick else chosen)]
    experiment.table("savings", pd.concat(tables))


if __name__ == "__main__":
    main()
