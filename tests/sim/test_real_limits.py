"""Limits that tie a battery to the rest of the site, and loads that are shed by priority."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.deploy.folder import export_run
from marl_grid.deploy.runtime import Agent
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from tests.envs.test_unroll import one_equals_first_of_two
from tests.sites import Steady, battery, day, figures, grid, load, random_policy, source, trace

SERIES = {"pv": {"09:00": 3, "11:00": 12, "15:00": 0}, "buy": {"07:00": 0.4, "22:00": 0.1}}
SERIES["sell"] = {"07:00": 0.39, "09:00": 0.05, "18:00": 0.39, "20:00": 0.05}
LIMITS = {
    "charges_from_grid": False,
    "exports_to_grid": False,
    "reserve_kwh": 8,
    "shared_inverter": {"source": "pv", "max_kw": 5},
}
AGENT = {"agents.ems": {"act": {"component": "battery"}, "observe": {"soc": "battery.soc"}}}


def home(fields=None, **limits):
    store = battery(20, 6, 8, charge_efficiency=0.9, **limits)
    parts = {"load": load(2), "pv": source("pv"), "battery": store, "grid": grid("buy", sell_price="sell")}
    return day(series=SERIES, fields=fields, **parts)


def breaks(steps):
    """The limits that a trace breaks."""
    power, imported = steps["battery.power_kw"], steps["grid.power_kw"]
    excess = {
        "charges_from_grid": np.minimum(-power - np.maximum(steps["pv.power_kw"] - 5, 0), imported),
        "exports_to_grid": np.minimum(power, -imported),
        "reserve_kwh": 8 - steps["battery.stored_kwh"],
        "shared_inverter": abs(power + steps["pv.power_kw"]) - 5,
    }
    return {name for name, values in excess.items() if values.max() > 1e-6}


class Wild(mg.Controller):
    def command(self, sim):
        return mg.Command({"battery": 9 * np.sin(sim.t / 1.7)})


@pytest.mark.parametrize("chosen", [*([name] for name in LIMITS), list(LIMITS)])
def test_the_limits_hold_for_every_controller_and_the_optimisers_plan_with_them(chosen):
    assert breaks(trace(home(), Wild())[0]) == set(LIMITS)
    scenario, costs = home(**{name: LIMITS[name] for name in chosen}), {}
    for controller in (Wild(), "rule", "mpc-perfect", "optimum"):
        steps, found = trace(scenario, controller)
        assert not breaks(steps) & set(chosen)
        assert abs(steps["bus.imbalance_kw"]).max() < 1e-6
        costs[controller] = found["cost"]
    assert found["cost"] == pytest.approx(found["planned_cost"]) == pytest.approx(min(costs.values()))
    assert figures(home(), "optimum", "cost")[0] < found["cost"] - 0.01
    assert costs["mpc-perfect"] < found["cost"] + 0.25


def test_a_shared_inverter_stores_what_it_would_clip():
    steps, found = trace(home(shared_inverter=LIMITS["shared_inverter"]), "idle")
    assert steps["battery.power_kw"][10:15].tolist() == pytest.approx([0, -6, -6, -4 / 3, 0])
    assert found["curtailed_kwh"] == pytest.approx(4 * 7 - 12 / 0.9)


@pytest.mark.parametrize("kind", ["battery", "curve-battery", "twin"])
def test_only_an_outage_uses_the_reserve_and_the_rule_refills_it(kind):
    scenario = day(load=load(2), grid=grid(), battery=battery(20, 6, 12, reserve_kwh=8, type=kind))
    stressor = "outage grid at 6h for 3h"
    steps = mg.stress(scenario, "rule", stressor).trace("rule", stressor)
    assert steps["battery.stored_kwh"][[5, 8, 23]].tolist() == pytest.approx([8, 2, 8], abs=0.15)
    assert steps["bus.unserved_kw"].max() == 0
    assert steps["grid.power_kw"].max() == pytest.approx(4)


@pytest.mark.parametrize("generator", [{}, {"diesel": {"type": "generator", "max_kw": 1, "no_load_cost": 0.5}}])
def test_the_optimum_uses_the_reserve_in_an_outage_alone(generator):
    scenario = home({f"components.{name}": part for name, part in generator.items()}, reserve_kwh=8)
    cost, planned, unserved = figures(scenario, "optimum", "cost planned_cost unserved_kwh", "outage grid at 0h for 3h")
    assert (cost, unserved) == pytest.approx((planned, 0), abs=1e-6)


def clinic(fields=None, **parts):
    loads = {
        "ward": load(1),
        "lab": load(2, critical_share=0, priority=1),
        "laundry": load(4, critical_share=0, priority=2),
    }
    return day(fields=fields, grid=grid(), **loads, **parts)


def test_the_bus_sheds_by_priority():
    scenario = clinic({"components.grid.max_import_kw": 2})
    assert figures(scenario, "idle", "lab_shed_kwh laundry_shed_kwh critical_survived") == [24, 4 * 24, 1]


def test_a_command_sheds_early():
    command = Steady({"shed": {"lab": np.array(0.5)}})
    assert figures(clinic(), command, "lab_shed_kwh laundry_shed_kwh import_kwh unserved_cost") == [24, 0, 6 * 24, 120]
    with pytest.raises(mg.InputError, match="sheds ward, which is no load with a priority"):
        mg.evaluate(clinic(), Steady({"shed": {"ward": np.array(1)}}))


def test_the_rule_sheds_early_to_save_fuel_for_the_critical_load():
    diesel = {
        "type": "generator",
        "max_kw": 10,
        "linear_cost": 1,
        "tank": {"capacity_litres": 100, "litres_per_kwh": 1},
    }
    scenario = clinic({"episode": 72}, diesel=diesel)
    lab, laundry, survived = figures(scenario, "rule", "lab_shed_kwh laundry_shed_kwh critical_survived", "outage grid")
    assert (laundry, survived) == (4 * 72, 1) and 72 < lab < 2 * 72
    assert figures(scenario, "idle", "survival_hours", "outage grid") == [15]


def test_the_optimisers_shed_by_priority():
    scenario = clinic({"bus.shed_price": 1}, battery=battery(48, 10, 48))
    for controller in ("optimum", "mpc"):
        fields = {"components.grid.max_import_kw": 0}
        found = figures(scenario.override(fields), controller, "lab_shed_kwh laundry_shed_kwh critical_survived")
        assert found[1:] == pytest.approx([96, 1]) and found[0] >= 24 - 1e-6
    cheaper_than_the_grid = clinic({"bus.shed_price": 0.1})
    assert figures(cheaper_than_the_grid, "optimum", "cost planned_cost") == pytest.approx([24 * (0.3 + 0.6)] * 2)


def everything_at_once(**fails):
    tank = {"capacity_litres": 3, "curve": [[0.5, 1], [1, 1.5]], "price_per_litre": 1, "deliveries": {"every": "6h"}}
    acts = [{"component": "battery"}, {"component": "diesel"}, {"component": "load", "channel": "shed"}]
    fields = AGENT | {"agents.ems.act": acts, "components.load": load(2, critical_share=0.5, priority=1)}
    return home(fields | {"components.diesel": {"type": "generator", "max_kw": 3, "tank": tank, **fails}}, **LIMITS)


def test_one_world_gives_what_a_batch_gives():
    assert one_equals_first_of_two(everything_at_once())
    assert not one_equals_first_of_two(everything_at_once(start_failure=0.3, mean_hours_to_failure=9))


def test_tensors_give_what_arrays_give():
    from marl_grid.rl.algorithms.gradient.probe import state_signals

    scenario = everything_at_once(start_failure=0.3, mean_hours_to_failure=9)
    assert {("battery", "stored_kwh"), ("diesel", "fuel_litres")} <= set(state_signals(scenario))


def test_a_checkpoint_holds_the_faults():
    worlds = ScenarioVectorEnv(everything_at_once(availability=0.5), 16)
    worlds.reset(np.arange(16))
    state, faults = worlds.get_state(), worlds.sim.signals["diesel"]["in_service"]
    worlds.reset(np.arange(16, 32))
    worlds.set_state(state)
    worlds.step({"ems": np.ones((16, 1, 3))})
    assert (worlds.sim.signals["diesel"]["in_service"] == faults).all() and 0 < faults.mean() < 1


def export(scenario, folder):
    random_policy(scenario).save(folder / "run")
    (folder / "run" / "scenario.yaml").write_text(scenario.to_yaml())
    return export_run(folder / "run", folder / "out")


@pytest.mark.parametrize("name", LIMITS)
def test_an_export_refuses_the_limits_that_it_cannot_carry(name, tmp_path):
    with pytest.raises(mg.InputError, match=f"components.battery.{name}. An export does not carry"):
        export(home(AGENT, **{name: LIMITS[name]}), tmp_path)


def test_an_exported_agent_sheds(tmp_path):
    scenario = clinic(
        {"agents.ems": {"act": {"component": "lab", "channel": "shed"}, "observe": {"x": "clock.day_sin"}}}
    )
    export(scenario, tmp_path)
    expected = trace(scenario, random_policy(scenario))[0]["lab.shed"][0]
    assert Agent(tmp_path / "out", "ems").step({"clock.day_sin": 0.0}).setpoints == pytest.approx(
        {"lab.shed": expected}, abs=1e-6
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"components.battery.reserve_kwh": 21}, "reserve_kwh .* at most capacity_kwh"),
        ({"components.battery.shared_inverter": {"source": "load", "max_kw": 1}}, "unknown source 'load'"),
        ({"components.battery.exports_to_grid": False, "components.grid": None, "bus.order": []}, "has no grid"),
        ({"components.load.priority": 1}, "all of this load is critical"),
    ],
)
def test_wrong_settings_are_refused(fields, message):
    with pytest.raises(mg.InputError, match=message):
        home(fields)
