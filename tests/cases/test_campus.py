from pathlib import Path

import numpy as np
import pytest

import marl_grid as mg

SCENARIO = Path(__file__).parents[2] / "experiments/campus/scenario.yaml"
KVAR_PER_KW = 0.328684  # at a power factor of 0.95
IDLE = [74.432, 72.236, 135.376, 178.324, 97.733, 75.424, 103.242, 164.873]
LEAST = [40.374, 37.713, 113.960, 158.794, 64.288, 50.189, 75.863, 145.343]


class Constant(mg.Controller):
    def __init__(self, kw, kvar=0.0):
        self.kw, self.kvar = np.array(kw), np.array(kvar)

    def command(self, sim):
        return mg.Command(power_kw={"battery": self.kw}, reactive_kvar={"battery": self.kvar})


@pytest.fixture(scope="module")
def baselines():
    return mg.evaluate(SCENARIO, ["idle", "rule", "optimum"]).episodes().groupby("controller")


@pytest.mark.parametrize(("controller", "bills"), [("idle", IDLE), ("optimum", LEAST)])
def test_bills_match_an_independent_implementation(baselines, controller, bills):
    assert baselines.get_group(controller).cost.tolist() == pytest.approx(bills, abs=0.002)


def test_the_rule_holds_the_power_factor_that_the_idle_site_breaks(baselines):
    hours = baselines.power_factor_violation_hours.sum()
    assert hours["rule"] == 0 < hours["idle"]


def test_the_guiding_terms_leave_the_best_reward_at_the_least_bill(baselines):
    best = baselines.get_group("optimum")
    # The shortfall costs just what discharging by day saves, so the optimum may end below half charge.
    assert (best.reward - best.reward_end).tolist() == pytest.approx(np.subtract(IDLE, LEAST).tolist(), abs=0.003)


def test_the_inverter_can_avoid_every_violation_at_full_power():
    site = mg.load(SCENARIO)
    battery, peak_kw = site.components["battery"], site.timeline("test").tables["load"].max()
    assert np.hypot(battery.max_kw, KVAR_PER_KW * peak_kw) < battery.inverter_kva


def test_draining_the_battery_gains_nothing():
    days = mg.evaluate(SCENARIO, Constant(45.0)).episodes()
    assert days.shortfall_cost.tolist() == pytest.approx([135 * 0.124] * 8)
    assert (days.cost > IDLE).all()


def test_reactive_power_and_voltage_follow_the_equations():
    trace = mg.evaluate(SCENARIO, Constant(-45.0, 70.0)).trace("constant")
    kw, kvar = trace["battery.power_kw"], trace["battery.reactive_kvar"]
    assert set(kw) == {-45, 0}
    assert np.allclose(np.hypot(kw, kvar), 70)
    p, q = trace["series.load"] - trace["series.pv"] - kw, KVAR_PER_KW * trace["series.load"] - kvar
    assert np.allclose(trace["grid.voltage_pu"], 1 - (0.08 * p + 0.06 * q) / 250)
    assert np.allclose(trace["grid.excess_kvar"], np.maximum(abs(q) - KVAR_PER_KW * abs(p), 0), atol=1e-4)


def test_the_papers_preset_sees_no_forecast_and_sets_reactive_power_directly():
    agent = mg.load("campus-paper").agents["inverter"]
    assert not any(term.forecast for term in agent.observe.values())
    assert [(part.channel, part.kind) for part in agent.act] == [
        ("power_kw", "setpoint"),
        ("reactive_kvar", "setpoint"),
    ]


def test_every_stressor_changes_the_rules_cost_or_what_the_agent_sees():
    site = mg.load("campus")
    costs = mg.stress(site, "rule").summary().fillna({"stressor": "none"}).set_index("stressor").cost
    assert list(costs.index[costs == costs["none"]]) == ["none", "charge-bias"]
    assert site.stressors["charge-bias"][0].target == site.agents["inverter"].observe["charge"].signal
