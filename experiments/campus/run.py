"""The campus of Marinova et al.: SAC on the bill, and the paper's comparison of SAC with a genetic algorithm."""

from __future__ import annotations

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import marl_grid as mg
from experiments.campus import convex, figures
from experiments.campus.rules import NightCharge
from experiments.common import Experiment
from marl_grid.control.genetic import Genetic

DAYS = ("clear", "thin clouds", "overcast", "intermittent dips", "early peak", "late peak", "noisy", "low yield")
DATES = [f"2016-01-{day:02}" for day in range(1, 9)]
STEPS = {"sac": 160_000, "sac-no-forecast": 160_000, "without-day": 40_000, "paper": 80_000}
QUICK = {"training.validations": 1, "training.sac.warmup_steps": 512}
SHAPING_WEIGHT = 3
FORECAST_SEEDS = range(1, 21)
VIOLATIONS = ["power_factor_violation_hours", "voltage_violation_hours"]


class Campus:
    """The studies, which share their trainings and their genetic search."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.trained = experiment, []
        self.days = DAYS[:2] if experiment.quick else DAYS
        changes = QUICK | {"splits.test.periods": DATES[:2]} if experiment.quick else {}
        self.site, self.paper = (
            mg.load(s, changes) for s in (Path(__file__).with_name("scenario.yaml"), "campus-paper")
        )
        self.genetic = Genetic(16, 5) if experiment.quick else Genetic()

    def train(self, name: str, site: mg.Scenario, budget: str) -> mg.Policy:
        self.trained.append(name)
        return self.experiment.train(name, site, 576 if self.experiment.quick else STEPS[budget])

    def search(self, site: mg.Scenario) -> tuple[mg.Result, float]:
        """The genetic algorithm's result, and its CPU seconds a day."""
        began = time.process_time()
        return mg.evaluate(site, {"genetic": self.genetic}), (time.process_time() - began) / len(self.days)

    def held_out(self) -> pd.DataFrame:
        """Each day under a policy that was trained and chosen on the other seven."""
        rows = []
        for day, date in enumerate(DATES[: len(self.days)], 1):
            others = [[other, other] for other in DATES if other != date]
            splits = {
                "train": {"periods": others},
                "validation": {"periods": others},
                "test": {"periods": [date, date]},
            }
            site = self.site.override({"splits": splits, "training.validations": 1 if self.experiment.quick else 10})
            policy = self.train(f"without-day-{day}", site, "without-day")
            rows.append(mg.evaluate(site, {"sac-held-out": policy}).episodes().assign(episode=day - 1))
        return pd.concat(rows)

    def bill(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Every controller on the bill. Returns the genetic algorithm's gaps, and the trace of SAC."""
        site, table = self.site, self.experiment.table
        levels = mg.evaluate(site, {str(kwh): NightCharge(kwh) for kwh in range(135, 451, 15)}, split="validation")
        levels = levels.summary().set_index("controller").cost.rename_axis("morning_kwh")
        table("night_charge", levels.reset_index())
        blind = site.override({"agents.inverter.observe.sun": None})
        controllers = {
            "idle": "idle",
            "rule": "rule",
            "night-charge": NightCharge(float(levels.idxmin())),
            "sac": self.train("sac", site, "sac"),
            "sac-no-forecast": self.train("sac-no-forecast", blind, "sac-no-forecast"),
            "optimum": "optimum",
            **self.experiment.opponents(site),
        }
        result, (searched, seconds) = mg.evaluate(site, controllers), self.search(site)
        days = pd.concat([result.episodes(), self.held_out(), searched.episodes()])
        groups = days.groupby("controller", sort=False)
        table(
            "bill",
            pd.concat([groups.cost.mean(), groups[VIOLATIONS].sum(), groups.end_gap.max()], axis=1).reset_index(),
        )
        costs = days.pivot(index="episode", columns="controller", values="cost")[list(groups.groups)]
        table("bill_by_day", self.by_day(costs))

        draws = pd.concat(
            mg.evaluate(site, {"sac": controllers["sac"]}, seed=seed).episodes() for seed in FORECAST_SEEDS
        )
        summary = {"days": len(draws), "cost": draws.cost.mean(), **draws[[*VIOLATIONS, "excess_kvarh"]].sum()}
        table("other_forecasts", pd.DataFrame([summary | {"end_gap": draws.end_gap.max()}]))
        gaps = pd.DataFrame({"bill_gap": costs.genetic / costs.optimum - 1, "bill_seconds": seconds})
        return gaps, result.trace("sac")

    def paper_reward(self) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """The paper's tables 1, 2, 4 and 5. Returns the genetic algorithm's gaps, and the traces."""
        site, table = self.paper, self.experiment.table
        searched, seconds = self.search(site)
        plan, scores = searched.trace("genetic"), searched.episodes()
        days = plan.groupby("episode")
        columns = ["import_kwh", "export_kwh", "battery_throughput_kwh", *VIOLATIONS, "max_voltage_deviation_pu"]
        flows = {"mean_import_kw": days["grid.power_kw"].mean(), "voltage_std_pu": days["grid.voltage_pu"].std()}
        table("genetic", self.by_day(scores[[*columns, "reward", "trading_cost"]].assign(**flows)))

        policies = {
            "sac": self.train("paper", site, "paper"),
            "sac-shaped": self.train("paper-shaped", shaped(site, plan["battery.stored_kwh"].tolist()), "paper"),
        }
        learned = mg.evaluate(site, policies)
        everyone = pd.concat([mg.evaluate(site, "idle").episodes(), scores, learned.episodes()])
        terms = everyone.filter(regex="^(controller|cost|reward.*)$").groupby("controller", sort=False).mean()
        table("reward_terms", terms.reset_index())
        table("reward_by_day", self.by_day(everyone.pivot(index="episode", columns="controller", values="reward")))
        traces = {name: learned.trace(name) for name in policies}
        table(
            "rmse",
            self.by_day(
                pd.concat([rmse(plan, trace).add_prefix(f"{name}_") for name, trace in traces.items()], axis=1)
            ),
        )

        inputs = ["series.pv", "series.load", "series.price"]
        best = pd.DataFrame([convex.optimum(site, *day[inputs].to_numpy().T) for _, day in days])
        gaps = {"reward": scores.reward, "convex_reward": best.reward, "bound": best.bound}
        gaps |= {"gap_to_bound": scores.reward / best.bound - 1, "reward_seconds": seconds}
        return pd.DataFrame(gaps), {"genetic": plan} | traces

    def by_day(self, table: pd.DataFrame) -> pd.DataFrame:
        """A row for each day with its name, and their mean."""
        named = table.set_axis(self.days)
        return pd.concat([named, named.mean().to_frame("mean").T]).rename_axis(index="day", columns=None).reset_index()


def shaped(site: mg.Scenario, stored_kwh: list[float]) -> mg.Scenario:
    """The site with a further penalty on the distance from a planned charge, which the agent does not see."""
    term = {"signal": "((battery.stored_kwh - series.plan) / 360) ** 2", "weight": -SHAPING_WEIGHT}
    return site.override({"series.plan": {"values": stored_kwh}, "agents.inverter.reward.plan": term})


def rmse(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Between two traces, for each day: the charge as a share of the usable 360 kWh, and the grid's power."""
    gaps = {
        "soc": (one["battery.stored_kwh"] - other["battery.stored_kwh"]) / 360,
        "grid_kw": one["grid.power_kw"] - other["grid.power_kw"],
    }
    return np.sqrt(np.square(pd.DataFrame(gaps)).groupby(one.episode).mean())


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    campus = Campus(experiment)
    bill_gaps, on_the_bill = campus.bill()
    reward_gaps, traces = campus.paper_reward()
    experiment.table("genetic_gap", campus.by_day(reward_gaps.join(bill_gaps)))
    shown = {day: name for day, name in enumerate(campus.days) if name in ("clear", "intermittent dips")}
    figures.schedules(traces | {"sac on the bill": on_the_bill}, shown, experiment.results / "schedules.png")
    experiment.table("trainings", experiment.efforts(campus.trained))


if __name__ == "__main__":
    main()
