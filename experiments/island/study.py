"""The paper's study: TD3 trained on the linear and on the nonlinear battery, both judged on the nonlinear one."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import marl_grid as mg
from experiments.common import Experiment
from experiments.island.sites import QUICK_STEPS, all_years, on_deer

TRIALS, STEPS = 3, 100_000
MOVING = 0.01
"""The battery counts as working above this share of its rating."""


def systems(quick: bool) -> dict[str, dict[str, mg.Scenario]]:
    """Each system with each battery, set up for training as in the paper."""
    house = on_deer("island-paper", quick)
    observe = {name: term.model_dump(exclude_unset=True) for name, term in house.agents["ems"].observe.items()}
    cigre = on_deer("island-cigre", quick).override(
        {
            "splits.train.set": house.splits.train.set,
            "agents.ems.observe": observe | {"wind": observe["pv"] | {"signal": "series.wind"}},
        }
    )
    found = {}
    for name, site, cells in (("residential", house, 1), ("cigre", cigre, 10)):
        site = site.override({"training.validations": 1 if quick else 4})
        found[name] = {"linear": site, "nonlinear": site.override({"components.battery.nonlinear": {"cells": cells}})}
    return found


def working_hours(trace: pd.DataFrame, site: mg.Scenario) -> pd.DataFrame:
    """Power, starting charge and efficiency of each hour in which the battery works, by the paper's (18, 19)."""
    battery = site.components["battery"]
    hours = trace[trace["battery.power_kw"].abs() > MOVING * battery.max_kw]
    power, storing = hours["battery.power_kw"], hours["battery.storing_kw"]
    return pd.DataFrame(
        {
            "direction": np.where(power > 0, "discharge", "charge"),
            "power_kw": power.abs(),
            "soc": hours["battery.soc"] - storing * site.hours / battery.capacity_kwh,
            "efficiency": (-storing / power).where(power < 0, -power / storing),
        }
    )


def draw(hours: dict[str, pd.DataFrame]) -> Figure:
    """For each direction: the histogram of efficiency, and where on power and charge each policy works."""
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    for (histogram, *maps), direction in zip(figure.subplots(2, 3), ("charge", "discharge"), strict=True):
        maps[1].sharex(maps[0])
        for axes, (model, own) in zip(maps, hours.items(), strict=True):
            own = own[own["direction"] == direction]
            label = f"{model}: mean {own['efficiency'].mean():.3f}"
            histogram.hist(own["efficiency"], np.linspace(0.3, 1, 50), histtype="step", label=label)
            dots = axes.scatter(own["power_kw"], own["soc"], c=own["efficiency"], s=3, vmin=0.5, vmax=1)
            axes.set(
                title=f"Trained {model}", xlabel=f"Power of {direction}, kW", ylabel="State of charge", ylim=(0, 1.02)
            )
        histogram.set(xlabel=f"Efficiency of {direction}", ylabel="Hours")
        histogram.legend(loc="upper left")
        figure.colorbar(dots, ax=maps, label="Efficiency")
    return figure


def run(experiment: Experiment) -> None:
    """Write every trial's figures by year, their summary, and the plots of the first trial's test year."""
    quick, rows = experiment.quick, []
    for system, sites in systems(quick).items():
        test_site, plotted = all_years(sites["nonlinear"], quick), {}
        for model, site in sites.items():
            for trial in range(1 if quick else TRIALS):
                policy = experiment.train(
                    name := f"{system}-{model}-{trial}", site, QUICK_STEPS if quick else STEPS, trial
                )
                result = mg.evaluate(test_site, {model: policy})
                for (year, trace), scores in zip(
                    result.trace(model).groupby("episode"), result.episodes().to_dict("records"), strict=True
                ):
                    hours = working_hours(trace, test_site)
                    rows.append(
                        {"system": system, "trained_on": model, "trial": trial, "year": year + 1}
                        | {key: scores[key] for key in ("cost", "battery_loss_kwh")}
                        | hours.groupby("direction")["efficiency"].mean().add_suffix("_efficiency").to_dict()
                        | experiment.effort(name)
                    )
                plotted.setdefault(model, hours)
        draw(plotted).savefig(experiment.results / f"efficiency-{system}.png", dpi=70)
    trials = pd.DataFrame(rows)
    experiment.table("study-trials", trials)
    groups = trials.drop(columns="trial").groupby(["system", "trained_on", "year"], sort=False)
    summary = groups.mean()
    summary.insert(1, "cost_std", groups["cost"].std())
    experiment.table("study", summary.reset_index())
