"""What every experiment shares: its options, its trainings and its tables."""

from __future__ import annotations

import argparse
import json
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import marl_grid as mg
from marl_grid.control import TunedRule
from marl_grid.runs.folder import RunFolder
from marl_grid.runs.resuming import differences


@dataclass(frozen=True)
class Experiment:
    """One invocation of an experiment."""

    quick: bool
    results: Path
    runs: Path

    @classmethod
    def from_arguments(cls, script: str, about: str | None, arguments: Sequence[str] | None) -> Experiment:
        """Read `--quick`, `--out` and `--runs`. A quick run never touches the committed tables."""
        folder = Path(script).parent
        parser = argparse.ArgumentParser(description=about)
        parser.add_argument("--quick", action="store_true", help="tiny budgets, to see that it runs")
        parser.add_argument("--out", type=Path, help="the folder for the tables (default: results/ beside the script)")
        parser.add_argument("--runs", type=Path, help="the folder for the trainings (default: runs/NAME)")
        options = parser.parse_args(arguments)
        results = options.out or (Path(tempfile.mkdtemp()) if options.quick else folder / "results")
        runs = options.runs or (results / "runs" if options.quick else Path("runs", folder.name))
        results.mkdir(parents=True, exist_ok=True)
        return cls(options.quick, results, runs)

    def train(
        self, name: str, scenario: mg.Scenario, steps: int | None = None, seed: int = 0, algo: str | None = None
    ) -> mg.Policy:
        """Train, or continue, the run of this name. A finished one is only loaded, so experiments can restart.

        The budget is the scenario's unless `steps` is given. A stored run that was made with another scenario,
        algorithm, budget, seed or version is refused.
        """
        if (steps := steps or scenario.training.steps) is None:
            raise mg.InputError(f"the run {name} needs a budget of steps, and its scenario has no training.steps")
        folder, algo = RunFolder(self.runs / name), algo or scenario.training.algo
        earlier = folder.record() if folder.holds_run() else None
        if earlier and earlier.steps:
            wanted = scenario.override({"training.algo": algo, "training.steps": steps, "training.minutes": None})
            found = differences(folder, wanted, seed, earlier, free=["training.checkpoint_seconds"])
            if (version := earlier.versions.get("marl-grid")) != mg.__version__:
                found.append(f"its version of marl-grid is {version}, but here it is {mg.__version__}")
            if found:
                raise mg.InputError(
                    f"cannot reuse {folder.name}: {'; '.join(found[:8])}. Move it away, or choose another --runs."
                )
        if not (earlier and earlier.finished and (folder.path / "policy.safetensors").exists()):
            mg.train(scenario, algo, out=folder.path, steps=steps, seed=seed, resume=earlier is not None)
        return mg.load_policy(folder.path)

    def opponents(self, site: mg.Scenario) -> dict[str, str | mg.Controller]:
        """The two strong baselines by name. A quick run fits the rule on the first training day alone."""
        tuned: str | mg.Controller = "rule-tuned"
        if self.quick:
            day = str(site.splits.train.periods[0][0])
            tuned = TunedRule.fit(site.override({"splits.train.periods": [day, day], "splits.train.episode": "1d"}))
        return {"rule-tuned": tuned, "mpc-learned": "mpc-learned"}

    def record(self, name: str) -> Mapping[str, Any]:
        """A run's `run.json`, with its `steps` and `cpu_seconds`."""
        return json.loads((self.runs / name / "run.json").read_text())

    def effort(self, name: str) -> dict[str, float]:
        """The steps and the CPU seconds of a run."""
        record = self.record(name)
        return {"steps": record["steps"], "cpu_seconds": record["cpu_seconds"]}

    def efforts(self, names: Iterable[str]) -> pd.DataFrame:
        """A table of the steps and the CPU seconds of some runs."""
        return pd.DataFrame([{"run": name} | self.effort(name) for name in names])

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Print a table, and save it as CSV."""
        table.to_csv(self.results / f"{name}.csv", index=False, float_format="%.5g")
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.5g}'.format)}")
