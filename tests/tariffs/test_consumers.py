"""Controllers, learners, the guard and exports under an on-peak demand charge."""

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.control import TunedRule
from marl_grid.deploy.folder import export_run
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.evaluation.fitting import fit
from tests.export.test_rule import OnSite
from tests.tariffs.rates import METERING, random_net_kw, random_rate, saved, site

ON_PEAK = {"demand": {"peak": {"price": 20, "when": {"hours": "16:00-20:00"}}}, "energy": {"all": {"price": 0.1}}}
LOAD_KW = np.repeat([5, 30, 12, 10, 5], [8, 4, 4, 4, 4])
"""The day's peak lies outside the window. The battery can carry 6 of the 10 kW within it."""
BATTERY = {"capacity_kwh": 24, "max_kw": 12}


def workshop(fields=None):
    return site(ON_PEAK, LOAD_KW, days=2, battery=BATTERY, fields=fields)


@pytest.fixture(scope="module")
def rule():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "GENERATIONS", (12, 12))
        return TunedRule.fit(workshop({"series.fee": {"daily": {0: 0.02}}, "components.grid.buy_price": "fee"}))


def test_planners_shave_the_peak_within_the_window_alone():
    scenario = site(ON_PEAK, LOAD_KW, days=2, battery=BATTERY, fields={"series.load.known_ahead": True})
    found = mg.evaluate(scenario, ["rule", "optimum", "mpc", "mpc-learned"]).summary()
    assert found.demand_cost.tolist() == pytest.approx([200, 80, 80, 80], rel=0.02)


def test_the_fitted_rule_prepares_for_the_window(rule):
    assert mg.evaluate(workshop(), rule).records()[0]["demand_cost"] < 110
    assert "before that window, fill it from the grid" in str(rule)
    with pytest.raises(mg.InputError, match="the tariff was one with demand charges, and here is none"):
        mg.evaluate(workshop({"components.grid.tariff": None}), rule)


def test_the_exported_rule_runs_up_the_same_bill(rule, tmp_path):
    rule.save(tmp_path / "rule.json")
    export_run(tmp_path / "rule.json", tmp_path / "export")
    scenario = workshop({"series.fee": {"daily": {0: 0.02}}, "components.grid.buy_price": "fee"})
    plant = OnSite(tmp_path / "export")
    plant.present = lambda t: {"present.net_load_kw": LOAD_KW[t % 24]}
    scored, on_site = mg.evaluate(scenario, {"a": rule, "b": plant}).summary().cost
    assert on_site == pytest.approx(scored)


def test_the_guard_judges_by_the_tariffs_prices():
    from marl_grid.task.guard.describe import _prices

    assert _prices(workshop())[0] == {"constant": 0, "series.grid_buy": 1}
    assert mg.evaluate(workshop(), "rule+guard").records()[0]["guard_fallback_hours"] == 0


@pytest.mark.parametrize("metering", METERING)
def test_floats_arrays_and_tensors_give_the_same_rewards_across_the_end_of_a_month(metering, tmp_path):
    import torch

    from marl_grid.rl.algorithms.gradient.worlds import TensorVectorEnv

    rng = np.random.default_rng(3)
    rate = random_rate(rng, 2, kwh=200) | {"lookbackpercent": 0.9, "lookbackrange": 2, "demandwindow": 60}
    agent = {"act": {"component": "battery"}, "observe": {"paid": {"signal": "grid.paid_kw", "scale": 1}}}
    tariff = {"file": saved(tmp_path, rate), "metering": metering}
    scenario = site(tariff, random_net_kw(rng, 96, 48) - 5, "2018-05-31", None, 30, BATTERY, {"agents.ems": agent})
    one, two = ScenarioVectorEnv(scenario, 1), ScenarioVectorEnv(scenario, 2)
    tensors = TensorVectorEnv(scenario, 2, torch.device("cpu"))
    for env in (one, two, tensors):
        env.reset(np.arange(env.n))
    actions = torch.tensor(rng.uniform(-1, 1, (96, 2, 1, 1)), requires_grad=True)
    rewards = []
    for action, plain in zip(actions, actions.detach().numpy(), strict=True):
        expected = two.step({"ems": plain}).rewards["ems"][:, 0]
        rewards.append(tensors.advance({"ems": action}).reward)
        assert one.step({"ems": plain[:1]}).rewards["ems"][0, 0] == pytest.approx(expected[0])
        assert rewards[-1].tolist() == pytest.approx(expected)
    (slope,) = torch.autograd.grad(torch.stack(rewards).sum(), actions)
    assert one._outcome.on_floats and slope.isfinite().all() and slope.any()


@pytest.mark.parametrize("demand", [False, True])
def test_init_writes_a_site_whose_agent_sees_the_rate(demand, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index = pd.date_range("2018-06-01", periods=240, freq="h", name="time")
    pd.DataFrame({"load_kw": np.tile(LOAD_KW, 10)}, index).to_csv("meter.csv")
    schedule = [[0] * 16 + [1] * 4 + [0] * 4] * 12
    rate = {"energyratestructure": [[{"rate": 0.1}], [{"rate": 0.4}]], "energyweekdayschedule": schedule}
    saved(tmp_path, {"items": [rate | {"energyweekendschedule": schedule}]})
    flags = ["--peak-price", 7] * demand
    status, printed, _ = cli("init", "meter.csv", "--tariff", "rate.json", *flags, "--out", "sub/site.yaml")
    assert status == 0 and "2 energy periods" in printed
    assert "../rate.json" in (tmp_path / "sub/site.yaml").read_text()
    scenario = mg.load("sub/site.yaml")
    assert (scenario.currency, scenario.parameters["price"]) == ("USD", 0.15)
    cost = mg.evaluate(scenario, "idle").records()[0]["cost"]
    assert cost == pytest.approx(2 * (0.1 * LOAD_KW.sum() + 0.3 * 40) + 7 * 30 * demand)
    observed = scenario.resolved_agents()["ems"].observe
    assert observed["buy_soon"].forecast == "grid_buy" and ("paid" in observed) == demand
