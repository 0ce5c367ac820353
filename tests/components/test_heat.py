"""Heat pumps, water heaters and appliances, against figures worked out by hand."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import marl_grid as mg
from marl_grid.control.registry import controller_for
from marl_grid.deploy.manifest import manifest
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.evaluation.rollout import rollout
from tests.sites import Steady, battery, day, figures, grid, load, random_policy

PRICES = {"buy": {0: 0.3, 2: 0.1, 6: 0.3, 17: 0.5, 21: 0.3}}
WEATHER = {"outside": {0: 0.0}}
COP = 0.4 * 313.15 / 40
HEAT = {"outside_c": "outside", "discomfort_price": 2, "reheat_price": 0.3}


def house(**fields):
    return {"type": "heat-pump", "max_kw": 3, "loss_kw_per_k": 0.2, "capacity_kwh_per_k": 8} | HEAT | fields


def tank(**fields):
    return {"type": "water-heater", "max_kw": 1.5, "litres": 300, "draw_l_per_h": 10} | HEAT | fields


def washer(**fields):
    return {"type": "appliance", "cycle": [["30min", 2], ["1h", 0.5]], "window": [1, 9], "missed_price": 2} | fields


def site(part, fields=None, **series):
    return day(series=PRICES | WEATHER | series, fields=fields, part=part, load=load(0.5), grid=grid("buy"))


def signals(scenario, controller, **options):
    episodes = scenario.timeline("test").episodes()
    return rollout(scenario, controller_for(controller, scenario), episodes, **options)


@pytest.mark.parametrize("controller", ["idle", "rule"])
def test_the_thermostat_replaces_the_loss(controller):
    found = figures(site(house(count=2)), controller, "heat_moved_kwh heat_pump_kwh discomfort_hours reheat_cost")
    assert found == pytest.approx([2 * 24 * 0.2 * 21.5, 2 * 24 * 0.2 * 21.5 / COP, 0, 0], abs=1e-9)


def test_a_cold_spell_raises_the_loss_and_lowers_the_cop():
    found = figures(site(house()), "idle", "heat_pump_kwh discomfort_hours", "add outside -10")
    assert found == pytest.approx([24 * 0.2 * 31.5 / (COP * 40 / 50), 0])


@pytest.mark.parametrize("minutes", [5, 60, 1440])
def test_the_step_is_exact_at_any_length(minutes):
    own = signals(site(house(capacity_kwh_per_k=2), {"step_minutes": minutes}), Steady(part=-0.5)).signals["part"]
    settled = 0.5 * COP / 0.2
    assert own["temperature_c"][-1, 0] == pytest.approx(settled + (21.5 - settled) * math.exp(-2.4))


def test_a_tank_follows_its_differential_equation():
    def slope(_, temperature):
        heat = 0.1 * 0.4 * 333.15 / 60 - 0.002 * (temperature - 18) - 10 * 4.18 / 3600 * (temperature - 10)
        return heat / (300 * 4.18 / 3600)

    found = signals(site(tank()), Steady(part=-0.1)).signals["part"]["temperature_c"][-1, 0]
    assert found == pytest.approx(solve_ivp(slope, (0, 24), [52.5], rtol=1e-9).y[0, -1])


def test_leaving_the_house_cold_is_priced():
    temperature = 21.5 * np.exp(-np.arange(1, 25) / 40)
    kelvin_hours = np.maximum(20 - temperature, 0).sum()
    names = "discomfort_kelvin_hours discomfort_hours discomfort_cost reheat_cost"
    expected = [kelvin_hours, 22, 2 * kelvin_hours, 0.3 * 8 * (21.5 - temperature[-1])]
    assert figures(site(house(count=3)), Steady(part=0), names) == pytest.approx(3 * np.array(expected))


def test_an_outage_and_an_early_ending_cost_comfort():
    off = figures(site(house(count=2)), Steady(part=0), "discomfort_cost reheat_cost")
    assert figures(
        site(house(count=2)), "rule", "discomfort_cost reheat_cost unserved_kwh", "outage grid"
    ) == pytest.approx([*off, 12])
    ended = site(house(count=2), {"endings.cold": "part.temperature_c < 21"})
    assert figures(ended, Steady(part=0), "discomfort_cost reheat_cost") == pytest.approx(off)
    assert figures(ended, Steady(part=0), "cost")[0] > sum(off)


def test_in_an_outage_the_rule_keeps_the_battery_for_the_critical_load():
    scenario = site(house(), {"components.battery": battery(12, 5, 12)})
    assert figures(scenario, "rule", "unserved_kwh heat_pump_kwh", "outage grid") == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize(("asked", "edge"), [(0, 20), (-3, 23)])
def test_the_safeguard_keeps_the_band_whatever_is_asked(asked, edge):
    own = signals(site(house(keeps_band=True)), Steady(part=asked)).signals["part"]
    assert own["temperature_c"][-1, 0] == pytest.approx(edge) and own["discomfort_k"].max() < 1e-9


@pytest.mark.parametrize(("setting", "held"), [(0, 45), (0.2, 48), (7, 60)])
def test_a_setting_moves_the_thermostat_within_the_band(setting, held):
    own = signals(site(tank()), Steady({"setting": {"part": np.array(setting)}})).signals["part"]
    assert own["temperature_c"][-1, 0] == pytest.approx(held) and own["discomfort_k"].max() < 1e-9


def test_one_world_on_floats_steps_as_many_do():
    act = [{"component": "part"}, {"component": "water", "channel": "setting"}]
    scenario = site(house(cools=True, start_spread_k=1), {"components.water": tank(), "agents.a.act": act})
    one, many = (ScenarioVectorEnv(scenario, n) for n in (1, 2))
    one.reset(np.arange(1)), many.reset(np.arange(2))
    for action in np.random.default_rng(0).uniform(-1, 1, (12, 2, 1, 2)):
        assert one.step({"a": action[:1]}).rewards["a"][0] == pytest.approx(many.step({"a": action}).rewards["a"][0])
    assert one._outcome.on_floats


def test_it_cools_only_if_it_can():
    hot = {"outside": {0: 35.0}}
    assert figures(site(house(), **hot), "idle", "heat_pump_kwh discomfort_hours") == [0, 0]
    found = figures(site(house(cools=True), **hot), "idle", "heat_pump_kwh discomfort_hours")
    assert found == pytest.approx([24 * 0.2 * 13.5 / (0.4 * 280.15 / 38), 0])


def test_start_temperatures_depend_on_the_seed_alone():
    scenario = site(house(count=50, start_spread_k=1))
    starts = []
    for seeds in ([7, 8], [8]):
        sim = scenario.simulator("test", len(seeds))
        sim.reset(sim.timeline.draw(np.array(seeds)))
        starts.append(sim.signals["part"]["temperature_c"])
    assert (starts[0][1] == starts[1][0]).all() and (starts[0][0] != starts[0][1]).all()
    assert 20.5 < starts[0].min() < 20.7 and 22.3 < starts[0].max() < 22.5


PLANNED = {
    "house": house(count=2, start_spread_k=1, min_c="low"),
    "safeguard": house(keeps_band=True, discomfort_price=0.001, reheat_price=0.001),
    "tank": tank(),
    "washer": washer(count=3, window=[0, 12], opening_spread=1),
}


@pytest.mark.parametrize("stressor", [None, "derate part 0.3 at 02:00 for 5h", "outage grid at 03:00 for 6h"])
@pytest.mark.parametrize("name", PLANNED)
def test_plans_replay_and_beat_the_thermostat(name, stressor):
    scenario = site(PLANNED[name], low={0: 18, 6: 20})
    cost, planned = figures(scenario, "optimum", "cost planned_cost", stressor)
    assert cost == pytest.approx(planned, abs=1e-5) and cost <= figures(scenario, "idle", "cost", stressor)[0] + 1e-9
    if not stressor:
        assert cost - 1e-6 <= figures(scenario, "mpc", "cost")[0] < figures(scenario, "idle", "cost")[0]


def test_an_appliance_starts_at_once_or_at_the_latest_moment():
    for controller, first in (("idle", 1), ("rule", 1), (Steady(part=0), 7), ("optimum", 2)):
        power = -signals(site(washer()), controller).signals["part"]["power_kw"][:, 0]
        assert power.tolist() == [0] * first + [1.25, 0.25] + [0] * (22 - first)


@pytest.mark.parametrize("window", [[22, 7], [18, 2], [0, 24], [18, 6], [23, 1]])
@pytest.mark.parametrize("days", [1, 3])
def test_an_appliance_runs_once_a_day_also_over_midnight(window, days):
    scenario = site(washer(window=window, count=2), {"episode": 24 * days, "step_minutes": 30})
    for controller in ("idle", Steady(part=0)):
        assert figures(scenario, controller, "appliance_runs appliance_kwh") == pytest.approx([2 * days, 3 * days])


def test_an_appliance_is_demand_and_its_failure_is_priced():
    assert figures(site(washer()), "idle", "unserved_kwh", "outage grid") == pytest.approx([13.5])
    assert figures(site(washer()), "idle", "appliance_missed_kwh skipped_cost", "trip part") == pytest.approx([1.5, 3])


@pytest.mark.parametrize("part", [house(), tank(), washer()], ids=lambda part: part["type"])
def test_an_agent_needs_only_its_component_and_can_be_guarded_and_exported(part):
    scenario = site(part | {"power_factor": 0.8}, {"agents.a.act": {"component": "part"}, "filters": ["guard"]})
    policy = random_policy(scenario)
    own = signals(scenario, policy).signals["part"]
    assert policy.foresight == "none" and own["power_kw"].min() < 0
    np.testing.assert_allclose(own["reactive_kvar"], 0.75 * own["power_kw"])
    output = manifest(scenario, policy)["agents"]["a"]["outputs"]["part.power_kw"]
    assert output["fallback"] == output["min"] < 0


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (house(min_c=24), "min_c is above max_c"),
        (house(outside_c=275), "temperature in °C"),
        (house(thermostat_c=25), "outside the band"),
        (tank(max_c=70), "supply_c"),
        (tank(draw_l_per_h=-1), "negative"),
        (washer(window=[1, 2]), "lasts 1.5 hours, but the window only 1"),
        (washer(cycle=[[1, 0], [1, 2]]), "power above 0"),
    ],
)
def test_slips_are_named(part, message):
    with pytest.raises(mg.InputError, match=message):
        mg.evaluate(site(part), "idle")
