"""The islands: TD3 against the baselines, one agent against two, and linear against nonlinear training."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from experiments.island import study
from experiments.island.sites import QUICK_STEPS, all_years, from_file, on_deer

COLUMNS = ("controller", "foresight", "cost", "unserved_kwh", "battery_loss_kwh", "optimality_gap")


def compare(experiment: Experiment, site: mg.Scenario, learners: dict[str, mg.Scenario]) -> pd.DataFrame:
    """Train each learner with its scenario's defaults, and score it beside the baselines on the site's test year."""
    policies = {
        name: experiment.train(name, own, QUICK_STEPS if experiment.quick else None) for name, own in learners.items()
    }
    baselines = {name: name for name in ("idle", "rule", "mpc", "optimum")} | experiment.opponents(site)
    table = mg.evaluate(site, baselines | policies).summary()[list(COLUMNS)]
    for key in ("steps", "cpu_seconds"):
        table[key] = table["controller"].map({name: experiment.record(name)[key] for name in learners})
    return table


def residential(experiment: Experiment) -> pd.DataFrame:
    """TD3 from past values, and with a perfect forecast."""
    site = from_file("scenario.yaml", experiment.quick)
    return compare(experiment, site, {"td3": site, "td3-forecast": on_deer("island-forecast", experiment.quick)})


def cigre(experiment: Experiment) -> pd.DataFrame:
    """TD3, and PPO with one agent and with one for each generator, on the same budget."""
    site, multi = from_file("cigre.yaml", experiment.quick), on_deer("island-cigre-multi", experiment.quick)
    single = site.override({"training.algo": multi.training.algo, "training.steps": multi.training.steps})
    return compare(experiment, site, {"cigre-td3": site, "cigre-ppo-one-agent": single, "cigre-ppo-two-agents": multi})


def optima(experiment: Experiment) -> pd.DataFrame:
    """The residential optimum of each year on the nonlinear battery, which bounds the study."""
    site = all_years(on_deer("island-nonlinear", experiment.quick), experiment.quick)
    years = mg.evaluate(site, ["rule", "optimum"]).episodes()
    return years.assign(year=years["episode"] + 1)[["controller", "year", "cost", "battery_loss_kwh"]]


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    experiment.table("residential", residential(experiment))
    experiment.table("cigre", cigre(experiment))
    experiment.table("study-baselines", optima(experiment))
    study.run(experiment)


if __name__ == "__main__":
    main()
