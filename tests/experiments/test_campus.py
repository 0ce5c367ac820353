import json

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from experiments.campus import convex, feeder
from experiments.campus import run as campus
from experiments.tracker import run as tracker

CLEAR_DAY = {"splits.test.periods": ["2016-01-01", "2016-01-01"]}


class Plan(mg.Controller):
    def __init__(self, kw, kvar):
        self.kw, self.kvar = kw, kvar

    def command(self, sim):
        return mg.Command(power_kw={"battery": self.kw[sim.t]}, reactive_kvar={"battery": self.kvar[sim.t]})


@pytest.fixture(scope="module")
def clear_day():
    site = mg.load("campus-paper", CLEAR_DAY)
    inputs = mg.evaluate(site, "idle").trace("idle")[["series.pv", "series.load", "series.price"]]
    return site, convex.optimum(site, *inputs.to_numpy().T)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campus")
    campus.main(["--quick", "--out", str(folder)])
    return folder


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=0)


def test_the_convex_plan_earns_its_reward_in_the_simulator(clear_day):
    site, best = clear_day
    replayed = mg.evaluate(site, Plan(best.battery_kw, best.battery_kvar)).records()[0]
    assert replayed["reward"] == pytest.approx(best.reward)
    assert 1 <= best.reward / best.bound < 1.01


@pytest.mark.slow
def test_genetic_comes_within_two_percent_of_the_convex_bound(clear_day):
    site, best = clear_day
    assert 1 <= mg.evaluate(site, "genetic").records()[0]["reward"] / best.bound < 1.02


def test_shaping_costs_nothing_on_the_plan_and_more_away_from_it():
    site = mg.load("campus-paper")
    plan = mg.evaluate(site, "rule").trace("rule")["battery.stored_kwh"]
    rule, idle = mg.evaluate(campus.shaped(site, plan.tolist()), ["rule", "idle"]).records()
    assert rule["reward_plan"] == 0
    assert idle["reward_plan"] == pytest.approx(-campus.SHAPING_WEIGHT * np.square((plan - 225) / 360).sum() / 8)


@pytest.mark.slow
def test_the_quick_run_gives_the_bills(results):
    bills, summary = table(results, "bill_by_day"), table(results, "bill")
    assert bills.loc["clear", ["idle", "optimum"]].tolist() == pytest.approx([74.432, 40.374], abs=0.002)
    assert (bills.min(axis=1) == bills.optimum).all()
    assert summary.cost.to_dict() == pytest.approx(bills.loc["mean"].to_dict())
    assert summary.loc["night-charge"].drop("cost").tolist() == pytest.approx([0, 0, 0])


@pytest.mark.slow
def test_the_quick_run_gives_the_papers_tables(results):
    flows = table(results, "genetic")
    assert (flows.mean_import_kw * 24).tolist() == pytest.approx(
        (flows.import_kwh - flows.export_kwh).tolist(), abs=0.1
    )
    terms = table(results, "reward_terms")
    assert terms.filter(like="reward_").sum(axis=1).tolist() == pytest.approx(terms.reward.tolist(), abs=1e-3)
    assert table(results, "rmse").gt(0).all(axis=None)
    assert table(results, "genetic_gap")[["gap_to_bound", "bill_gap"]].gt(0).all(axis=None)
    assert (results / "schedules.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_held_out_day_is_neither_trained_nor_validated_on(results):
    splits = mg.load(results / "runs/without-day-2/scenario.yaml").splits
    for split in (splits.train, splits.validation):
        assert [first.day for first, _ in split.periods] == [1, 3, 4, 5, 6, 7, 8]
    assert json.loads((results / "runs/without-day-2/run.json").read_text())["algo"] == "sac"


def test_the_feeders_quick_run(tmp_path):
    feeder.main(["--quick", "--out", str(tmp_path)])
    found = table(tmp_path, "feeder")
    assert found.cost["optimum"] < found.cost["mpc"] < found.cost["idle"]
    assert found.steps["agents"] >= 96
    assert found["unserved_kwh cable-a-fault"]["optimum"] == 0 < found["unserved_kwh cable-a-fault"]["rule"]


def test_the_trackers_quick_run(tmp_path):
    tracker.main(["--quick", "--out", str(tmp_path)])
    captured = table(tmp_path, "test").captured_percent
    assert captured["idle"] < captured["rule"] < captured["optimum"] == 100
    assert 50 < captured["sac"] < 100
    assert set(table(tmp_path, "stress").stressor) == {"none", *mg.load("tracker").stressors}
