"""The study of Deshpande et al. on the measured June: single-day against generalised training, its Tables 5 to 12."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.evaluation.metrics import compare_curves

SCENARIO = Path(__file__).with_name("scenario.yaml")
DAYS = {1: "2019-06-26", 2: "2019-06-28", 3: "2019-06-29"}
STEPS = {"mixed": 4_000_000, "synthetic": 3_000_000, "single": 400_000, "shared": 1_200_000, "paper": 750_000}
"""By kind of run. The two critics get about the same CPU time."""
QUICK = {"step_minutes": 60, "training.ppo.worlds": 8, "training.ppo.horizon": 24, "training.validations": 1}
QUICK |= {"splits.test.max_episodes": 3}
QUALITY = [
    *("pv_tracking_mae_kw", "consumer_tracking_mae_kw", "ee_fcp_kwh", "diff_aee_fcp_kwh", "ee_fac_kwh"),
    *("diff_aee_fac_kwh", "storage_illegal_actions", "storage_illegal_kwh", "balance_mae_kw", "objective"),
]
CURVES = ["pv.power_kw", "consumer.power_kw", "fcp.power_kw", "fac.power_kw", "bess.stored_kwh", "bus.imbalance_kw"]

Controllers = Mapping[str, mg.Policy | str]


def on_days(site: mg.Scenario, *days: int) -> mg.Scenario:
    """The scenario with some of the three days as its test split."""
    return site.override({"splits.test.periods": [[DAYS[day]] * 2 for day in days]})


def only_on(site: mg.Scenario, day: int) -> mg.Scenario:
    """The paper's single-day training: one June day is all three splits. It is in-sample by design."""
    splits = {name: {"periods": [DAYS[day]] * 2} for name in ("train", "validation", "test")}
    return site.override({"splits": splits | {"in_sample": True}})


def quality(site: mg.Scenario, controllers: Controllers) -> pd.DataFrame:
    """Tables 5 and 8: each controller on each day."""
    episodes = mg.evaluate(on_days(site, *DAYS), controllers).episodes()
    return episodes.assign(day=episodes.episode + 1)[["controller", "day", *QUALITY]]


def distance_from_optimum(site: mg.Scenario, controllers: Controllers, day: int) -> pd.DataFrame:
    """Tables 6 and 9, with every figure of section 3.5.2. Each is in its curve's unit."""
    result = mg.evaluate(on_days(site, day), {**controllers, "optimum": "optimum"})
    best, rows = result.trace("optimum"), []
    for name in controllers:
        own = result.trace(name)
        for curve in CURVES:
            found = compare_curves(own[[curve]].to_numpy(), best[[curve]].to_numpy(), own[["completed"]].to_numpy())
            rows.append(
                {"controller": name, "day": day, "curve": curve}
                | {k.removesuffix("_kw"): v.item() for k, v in found.items()}
            )
    return pd.DataFrame(rows)


def june(experiment: Experiment, site: mg.Scenario, agents: Mapping[str, mg.Policy]) -> pd.DataFrame:
    """The means over all of June, unstressed and under the harshest stressor."""
    table = mg.stress(
        site, {**agents, **{name: name for name in ("rule", "rule-continuous", "optimum")}}, ["pv-high"]
    ).summary()
    calm = table[table.stressor.isna()].set_index("controller")
    calm = calm[["balance_mae_kw", "objective", "pv_tracking_mae_kw", "consumer_tracking_mae_kw"]]
    calm["pv_high_balance_mae_kw"] = table[table.stressor.notna()].set_index("controller").balance_mae_kw
    for key in ("steps", "cpu_seconds"):
        calm[key] = pd.Series({name: experiment.record(name)[key] for name in agents})
    return calm.reset_index()


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    site = mg.load(SCENARIO)
    if experiment.quick:
        site = site.override(QUICK)

    def train(name: str, scenario: mg.Scenario, seed: int = 0) -> mg.Policy:
        return experiment.train(name, scenario, 192 if experiment.quick else STEPS[name.split("-")[0]], seed)

    seeds = range(1 if experiment.quick else 3)
    agents = {f"mixed-{seed}": train(f"mixed-{seed}", site, seed) for seed in seeds}
    synthetic = site.override({"splits.train.synthetic": 1})
    agents["synthetic"] = train("synthetic", synthetic)
    experiment.table("june", june(experiment, site, agents))

    single = {f"single-{day}": train(f"single-{day}", only_on(site, day)) for day in DAYS}
    general: Controllers = {"generalised": agents["synthetic"], "rule": "rule"}
    experiment.table("table-5-single-day", quality(site, single))
    experiment.table("table-8-generalised", quality(site, general))
    own_day = [distance_from_optimum(site, {name: single[name]}, day) for name, day in zip(single, DAYS, strict=True)]
    experiment.table("table-6-single-day-optimum", pd.concat(own_day))
    experiment.table(
        "table-9-generalised-optimum", pd.concat([distance_from_optimum(site, general, day) for day in DAYS])
    )

    stressed = (
        mg.stress(on_days(site, 1), {"single-1": single["single-1"], **general}).summary().dropna(subset="stressor")
    )
    labels, alone = ["controller", "stressor"], stressed.controller == "single-1"
    experiment.table("table-7-single-day-stressed", stressed[alone][labels + QUALITY])
    experiment.table("table-10-generalised-stressed", stressed[~alone][labels + QUALITY])
    experiment.table("table-11-resilience", stressed[[*labels, "inverse_resilience", "balance_rise_kw"]])
    reliability = quality(site, {**single, **general}).groupby("controller", sort=False).balance_mae_kw.mean()
    experiment.table("table-12-reliability", reliability.rename("inverse_reliability_kw").reset_index())

    critics = {f"{kind}-critic": site.override({"training.ppo.critic": kind}) for kind in ("shared", "paper")}
    table = mg.evaluate(site, {name: train(name, own) for name, own in critics.items()}, split="validation").summary()
    table["cpu_seconds"] = [experiment.record(name)["cpu_seconds"] for name in critics]
    experiment.table("critics", table[["controller", "balance_mae_kw", "objective", "cpu_seconds"]])


if __name__ == "__main__":
    main()
