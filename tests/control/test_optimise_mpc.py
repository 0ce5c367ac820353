"""Model predictive control: what it may know, and how it copes with being wrong."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.optimise.mpc import Mpc, PerfectMpc
from marl_grid.evaluation.rollout import rollout

SUN = np.maximum(np.sin((np.arange(24) - 6) / 12 * np.pi), 0).round(2) * 6
EVENING = np.where(np.arange(24) >= 18, 3.0, 1.0)
DIESEL = {"type": "generator", "min_kw": 1, "max_kw": 4, "no_load_cost": 0.2, "quadratic_cost": 0.1}
OFF_GRID = {"components.grid": None, "components.diesel": DIESEL, "bus.order": ["battery", "diesel"]}
UNBALANCED = OFF_GRID | {"bus.order": [], "objective": {"imbalance": 1, "control": 0.5}}


def home(changes=None, pv=SUN, load=EVENING):
    """Three days, whose values repeat where they are shorter."""
    battery = {"capacity_kwh": 12, "max_kw": 4, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    source = {
        "step_minutes": 60,
        "episode": 72,
        "series": {
            "pv": {"values": np.resize(pv, 72).tolist()},
            "load": {"values": np.resize(load, 72).tolist()},
            "buy": {"daily": {"07:00": 0.3, "21:00": 0.2}},
        },
        "components": {
            "pv": {"type": "source", "profile": "pv"},
            "load": {"type": "load", "profile": "load"},
            "battery": {"type": "battery", **battery},
            "grid": {"type": "grid", "buy_price": "buy", "sell_price": 0.05},
        },
        "bus": {"order": ["grid"], "unserved_price": 5},
        "splits": {"test": {"max_episodes": 1}},
    }
    return mg.Scenario.build(source, changes or {})


def costs(scenario, *controllers):
    return [record["cost"] for record in mg.evaluate(scenario, list(controllers)).records()]


def commands(scenario, controller, stressors=()):
    """Everything that the controller asks for in each step."""
    sim, asked = scenario.simulator("test", 1, [scenario.stressor(text) for text in stressors]), []
    sim.reset(sim.timeline.episodes())
    controller.start(scenario, sim)
    for _ in range(48):
        command = controller.command(sim)
        asked.append(repr(command))
        sim.step(command)
    return asked


@pytest.mark.parametrize("changes", [{}, OFF_GRID, UNBALANCED], ids=["grid", "off grid", "unbalanced"])
def test_it_reads_no_future_value(changes):
    pv, load = np.tile(SUN, 3), np.tile(EVENING, 3)
    plain = commands(home(changes, pv, load), Mpc(1))
    later = np.arange(72) >= 34
    other = commands(home(changes, pv * np.where(later, 0.1, 1), load + later), Mpc(1))
    assert plain[:35] == other[:35]
    assert plain[35:] != other[35:]


@pytest.mark.parametrize("kind", [Mpc, PerfectMpc])
@pytest.mark.parametrize("stressor", ["scale pv 0.1", "scale buy 0.1", "trip battery", "bias battery.stored_kwh -3"])
def test_it_learns_of_no_stressor_early(kind, stressor):
    plain, stressed = commands(home(), kind(1)), commands(home(), kind(1), [f"{stressor} at 34h"])
    same = 34 if "bias" in stressor else 35
    assert plain[:same] == stressed[:same]
    assert plain[same:] != stressed[same:]


@pytest.mark.parametrize("changes", [{}, {"components.grid.peak_price": 1}, OFF_GRID], ids=["grid", "peak", "off grid"])
def test_a_perfect_forecast_comes_close_to_the_optimum(changes):
    best, perfect, rule = costs(home(changes, pv=SUN / 2), "optimum", "mpc-perfect", "rule")
    assert perfect - best < 0.1 * (rule - best)


def test_an_episode_starts_with_the_day_before_it():
    """The days are alike, so yesterday is a perfect forecast. The split's first day has no yesterday."""
    scenario = home({"episode": 24, "splits.test.max_episodes": 2}, pv=SUN / 2)
    episodes = scenario.timeline("test").episodes()
    causal, perfect = (rollout(scenario, kind(), episodes).signals["bus"]["cost"].sum(0) for kind in (Mpc, PerfectMpc))
    assert causal[0] > perfect[0] + 0.01
    assert causal[1] == pytest.approx(perfect[1])


def test_the_battery_stores_a_surplus_that_was_not_forecast():
    scenario = home({"components.battery.start_kwh": 0}, pv=np.concatenate([0 * SUN, SUN, 0 * SUN]))
    signals = rollout(scenario, Mpc(24), scenario.timeline("test").episodes()).signals
    assert signals["battery"]["soc"][24:48].max() == pytest.approx(1)
    exporting = signals["grid"]["export_kw"] > 1e-6
    assert exporting.any()
    assert ((signals["battery"]["soc"] > 0.999) | (signals["battery"]["power_kw"] < -3.999))[exporting].all()


def test_without_balancing_the_battery_cannot_answer_a_surplus_in_its_first_step():
    power_kw = {}
    for surplus_kw in 0, 5:
        scenario = home({"components.battery.start_kwh": 0}, pv=surplus_kw * (np.arange(72) == 36))
        signals = rollout(scenario, Mpc(1, balancing=False), scenario.timeline("test").episodes()).signals
        power_kw[surplus_kw] = signals["battery"]["power_kw"][:37]
    np.testing.assert_array_equal(power_kw[0], power_kw[5])
    assert np.abs(power_kw[5]).max() > 0.5 and signals["grid"]["export_kw"][36] > 3
    with pytest.raises(mg.InputError, match="this site has none"):
        mg.evaluate(home(UNBALANCED), Mpc(balancing=False))


def test_energy_is_kept_for_after_the_horizon():
    """No load is in sight during the first day, and selling would earn a little."""
    scenario = home({"components.battery.start_kwh": 12}, pv=[0], load=np.repeat([0, 0, 1], 24))
    assert costs(scenario, "mpc-perfect") == pytest.approx(costs(scenario, "optimum"))


def test_many_like_batteries_act_as_one():
    small = {
        "components.battery.count": 500,
        "components.battery.capacity_kwh": 0.024,
        "components.battery.max_kw": 0.008,
    }
    assert costs(home(small), "mpc", "optimum") == pytest.approx(costs(home(), "mpc", "optimum"), rel=1e-4)


def test_it_refuses_a_choice_of_modes():
    with pytest.raises(mg.InputError, match="picks a balancing mode"):
        mg.evaluate("village", "mpc")


def test_it_says_that_it_cannot_keep_to_a_plan_for_over_a_day(caplog):
    costs(home(), Mpc(36))
    assert "plans again after 24 steps, and not 36" in caplog.text
