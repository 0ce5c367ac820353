from pathlib import Path

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.envs.scenario_env import ScenarioVectorEnv

EXPERIMENT = Path(__file__).parents[2] / "experiments" / "household"
WEEK = {"splits.test.periods": ["2016-06-03", "2016-06-09"]}


def test_an_idle_year_has_the_reference_costs(public_data):
    years = mg.evaluate(EXPERIMENT / "scenario.yaml", "idle").episodes()
    assert len(years) == 8
    assert years.trading_cost.mean() == pytest.approx(191.68, abs=0.005)
    assert list(years.trading_cost[[0, 6]]) == pytest.approx([336.53, -46.62], abs=0.005)
    assert years.ageing_cost.mean() == pytest.approx(241.1, abs=0.05)
    assert list(years.cost) == pytest.approx(list(years.trading_cost + years.ageing_cost))


def test_the_splits_share_no_household():
    site = mg.load(EXPERIMENT / "scenario.yaml")
    homes = [site.for_split(split).series["load"].one_of for split in ("train", "validation", "test")]
    assert homes == [[f"household-{n}" for n in range(*span)] for span in ((370, 386), (386, 390), (390, 398))]


@pytest.mark.parametrize(
    ("file", "fixed"), [("rl-base.yaml", {"temperature", "buy", "sell"}), ("rl-base-plus.yaml", {"temperature"})]
)
def test_the_baselines_simplify_their_training_alone(public_data, file, fixed):
    site, true = mg.load(EXPERIMENT / file), mg.load(EXPERIMENT / "scenario.yaml")
    tables = site.timeline("train").tables
    assert {name for name, table in tables.items() if np.ptp(table) == 0} == fixed
    assert tables["temperature"][0, 0] == 25
    for price in ("buy", "sell"):
        assert tables[price].mean() == pytest.approx(true.timeline("train").tables[price].mean(), abs=1e-4)
    assert site.for_split("test").series == true.for_split("test").series


def test_the_more_a_rule_uses_the_battery_the_less_it_pays_the_grid():
    rules = mg.evaluate(mg.load("household", WEEK), ["idle", "20-80", "50-50", "80-20", "rule"]).summary()
    assert rules.import_kwh.is_monotonic_decreasing and rules.battery_throughput_kwh.is_monotonic_increasing
    assert rules.battery_throughput_kwh[0] == 0 and rules.ageing_cost.idxmin() == 0
    assert rules.unserved_kwh.max() < 1e-9


def test_the_action_is_a_share_of_a_net_load_that_the_agent_has_not_seen():
    site = mg.load("household", WEEK | {"parameters.clipping": 0.1})
    worlds, clipped = ScenarioVectorEnv(site, 4, "test"), 0
    worlds.reset(np.arange(4))
    terms = site.resolved_agents()["home"].observe
    for share in np.random.default_rng(0).uniform(size=(48, 4, 1)):
        step = worlds.step({"home": 2 * share[..., None] - 1})
        signals = worlds.sim.signals
        battery, past = signals["battery"], signals["series"]
        np.testing.assert_allclose(battery["power_kw"] + battery["clipped_kw"], share * (past["load"] - past["pv"]))
        costs = signals["grid"]["trading_cost"] + battery["ageing_cost"] + 0.1 * abs(battery["clipped_kw"])
        np.testing.assert_allclose(step.rewards["home"], -costs, atol=1e-6)
        seen = dict(zip(terms, np.moveaxis(step.obs["home"], 2, 0), strict=True))
        for name, truth in {"demand": past["load"], "generation": past["pv"], "buy": signals["now"]["buy"]}.items():
            np.testing.assert_allclose(seen[name] * terms[name].scale + terms[name].offset, truth, atol=1e-5)
        clipped += abs(battery["clipped_kw"]).sum()
    assert len(terms) == 10 and clipped > 0


def test_every_stressor_but_the_sensor_fault_changes_the_rules_cost():
    site = mg.load("household", {"splits.test.periods": ["2016-03-04", "2016-03-13"]})
    cost = mg.stress(site, "rule").summary().fillna({"stressor": "none"}).set_index("stressor").cost
    assert (cost[["dull-week", "guests", "price-spike", "heat-wave"]] > cost["none"]).all()
    assert cost["capacity-loss"] != cost["none"] == cost["charge-sensor"]
