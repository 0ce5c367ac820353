"""`optimum` and `mpc` on networks, against values worked by hand and against the AC simulator."""

import highspy
import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import Mpc
from marl_grid.control.optimise.operating_point import FlowReader
from marl_grid.control.optimise.topology import Topology
from marl_grid.control.optimise.window import Window
from marl_grid.evaluation.rollout import rollout
from tests.network.feeders import BATTERY, assert_conserved, street

OHM, BASE_OHM = 0.2, 160.0
"""Each wire of `wires`, and the impedance of 1 pu at 400 V and 1 kVA."""
R = OHM / BASE_OHM
PLANNERS = ["optimum", "mpc-perfect"]
PV = {"type": "source", "bus": "b", "profile": 60}
HEAT = {
    "house": {"type": "heat-pump", "max_kw": 4, "outside_c": 0, "loss_kw_per_k": 0.2, "capacity_kwh_per_k": 8},
    "tank": {"type": "water-heater", "max_kw": 2, "outside_c": 5, "litres": 200, "draw_l_per_h": 15},
    "washer": {"type": "appliance", "cycle": [["2h", 2]], "window": ["00:00", "06:00"], "missed_price": 2},
}


def wires(overrides=None, x_ohm=0.0, **components):
    """Two hours on grid - a - b, with a spur from the grid to c."""
    wire = {"length_km": 1, "r_ohm_per_km": OHM, "x_ohm_per_km": x_ohm}
    ends = {"first": "ga", "second": "ab", "spur": "gc"}
    data = {
        "step_minutes": 60,
        "episode": 2,
        "network": {
            "buses": {name: {"kv": 0.4} for name in "gabc"},
            "lines": {name: {"from_bus": one, "to_bus": other, **wire} for name, (one, other) in ends.items()},
        },
        "components": {"grid": {"type": "grid", "bus": "g", "buy_price": 0.3, "sell_price": 0.1}} | components,
        "bus": {"unserved_price": 5},
        "splits": {"test": {"max_episodes": 1}},
    }
    return mg.Scenario.build(data, overrides or {})


def run(site, controller, stressor=None):
    result = mg.stress(site, controller, [stressor]) if stressor else mg.evaluate(site, controller)
    return result.records()[-1]


def assert_replays(found):
    assert found["replay_gap"] == pytest.approx(found["cost"] - found["planned_cost"], abs=1e-9)
    assert found["cost"] == pytest.approx(found["planned_cost"], rel=2e-4, abs=2e-3)
    assert found["voltage_error_pu"] < 1e-4


def test_at_no_load_the_slopes_are_the_impedances_of_the_shared_paths():
    site = wires(x_ohm=0.1, pv=PV | {"count": 3, "bus": ["a", "b", "c"]})
    sim = site.simulator("test", 1)
    sim.reset(sim.timeline.draw(np.arange(1)))
    window = Window.cut(site, site.ranked(), sim, sim.signals, sim.outlook(1, stressed=True), 0)
    reader = FlowReader(window, Topology(window, window.network), 60.0)
    point, values = reader.solvable(np.zeros((1, 8)))
    wanted = np.zeros(values.shape, dtype=bool)
    wanted[:, reader.at.voltage] = True
    shared = np.array([[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 2, 0], [0, 0, 0, 1]])
    slopes = reader.slopes(point, values, np.arange(8), wanted)
    np.testing.assert_allclose(slopes, np.hstack([shared * R, shared * R / 2]), atol=1e-7)


@pytest.mark.parametrize("name", PLANNERS)
def test_only_the_unit_that_raises_the_voltage_is_curtailed(name):
    """On a resistance r, P = V (V - 1) / r. So b may feed 21 kW at 1.05 pu, and c all its 30 kW."""
    found = run(wires(pv=PV | {"count": 2, "bus": ["b", "c"], "profile": 30}), name)
    assert found["curtailed_kwh"] / 2 == pytest.approx(
        30 - 1.05 * 0.05 / (2 * R), abs=0.1 if name == "optimum" else 0.3
    )
    assert found["violation_hours"] == 0


def test_a_priced_limit_is_broken_where_that_is_cheaper():
    """A kW at b earns about 0.09, and raises it by 0.0022 pu, which costs 0.002 at the lower price."""
    cheap, dear = (run(wires({"network.voltage_price": price}, pv=PV), "optimum") for price in (1, 1000))
    assert (cheap["curtailed_kwh"], cheap["violation_hours"], dear["violation_hours"]) == (0, 2, 0)
    assert cheap["violation_cost"] > 0
    assert_replays(cheap)


def test_a_rating_is_kept_with_the_losses_in_the_bill():
    """20 A at 400 V carry 13.86 kVA. The grid gets that, and the wires lose 2 r I^2 on top."""
    found = run(wires({"network.lines.first.max_a": 20}, pv=PV), "optimum")
    kva = np.sqrt(3) * 0.4 * 20
    assert [found["export_kwh"], found["network_loss_kwh"]] == pytest.approx([2 * kva, 4 * R * kva**2], rel=3e-3)
    assert found["overload_hours"] == 0
    assert_replays(found)


def test_reactive_power_spares_curtailment_within_the_inverters_rating():
    plain, rated = (wires(x_ohm=0.2, pv=PV | {"profile": 40} | own) for own in ({}, {"inverter_kva": 41}))
    result = mg.evaluate(rated, "optimum")
    found, trace = result.records()[0], result.trace("optimum")
    assert 0 < found["curtailed_kwh"] < run(plain, "optimum")["curtailed_kwh"] / 4
    assert np.hypot(trace["pv.power_kw"], trace["pv.reactive_kvar"]).tolist() == pytest.approx([41, 41], rel=0.02)
    assert found["violation_hours"] == 0
    assert_replays(found)


def test_a_battery_spreads_its_energy_so_that_the_losses_are_least():
    """With one price, the losses are least when both hours import the same: 5 kW of the 10 and the 20."""
    load = {"type": "load", "bus": "b", "profile": "demand"}
    battery = BATTERY | {"bus": "b", "start_kwh": 20, "max_kw": 20}
    site = wires({"series.demand": {"daily": {"00:00": 10, "01:00": 20}}}, load=load, battery=battery)
    assert mg.evaluate(site, "optimum").trace("optimum")["battery.power_kw"].tolist() == pytest.approx([5, 15], abs=0.7)


@pytest.mark.parametrize("name", PLANNERS)
def test_of_two_like_batteries_the_one_behind_the_weak_wires_holds_the_voltage(name):
    """The load at b may draw 0.95 * 0.05 / (2 r) = 19 kW through the wires, and wear makes any more a waste."""
    battery = BATTERY | {"count": 2, "bus": ["b", "c"], "wear_price": 1}
    found = run(wires(load={"type": "load", "bus": "b", "profile": 30}, battery=battery), name)
    assert found["battery_throughput_kwh"] / 2 == pytest.approx(11, abs=0.25)
    assert found["violation_hours"] == 0


def test_a_load_that_would_collapse_the_network_is_carried():
    site = wires(load={"type": "load", "bus": "b", "profile": 150}, battery=BATTERY | {"bus": "b", "max_kw": 150})
    assert run(site, "idle")["collapses"] == 2
    assert run(site, "optimum")["violation_hours"] == 0


@pytest.mark.parametrize(("name", "margin"), [("optimum", 0.001), ("mpc-perfect", 0.005), ("mpc", 0.005)])
def test_a_plan_uses_its_margins_before_it_breaks_a_limit(name, margin):
    """The battery holds enough to keep the line within its rating in all six hours, but not clear of the margin."""
    load = {"type": "load", "bus": "a", "profile": 30}
    battery = {"type": "battery", "bus": "a", "capacity_kwh": 100, "max_kw": 30}
    battery |= {"charge_efficiency": 1, "discharge_efficiency": 1}
    changes = {"episode": 6, "network.lines.first.max_a": 20 / 0.4 / 3**0.5, "components.grid.buy_price": "tariff"}
    changes |= {"series.tariff": {"daily": {"00:00": 0.3, "05:00": 0.2}}}
    line_kw = 20 * (1 - 0.6 * margin)
    battery["start_kwh"] = 6 * (30 - line_kw * (1 - R * line_kw))
    assert 1 - margin < run(wires(changes, load=load, battery=battery), name)["max_loading"] < 1 - margin / 4


def test_a_limit_that_cannot_be_kept_leaves_a_plan_that_serves_the_load():
    found = run(wires(load={"type": "load", "bus": "b", "profile": 40}, pv=PV | {"profile": 5}), "optimum")
    assert (found["violation_hours"], found["unserved_kwh"], found["curtailed_kwh"]) == (2, 0, 0)
    assert_replays(found)


@pytest.mark.parametrize(
    "changes",
    [
        {"network.switches.tie.closed": True},
        {"network.transformers.trafo.lv_tap": 1.03},
        {"components.grid.max_export_kw": 10},
        {"components.grid.sell_price": -0.1},
        {"components.grid.buy_price": -0.1, "components.grid.sell_price": -0.2},
        {"components.other": {"type": "grid", "bus": "b", "buy_price": 0.05}},
        {
            "components.other": {
                "type": "grid",
                "bus": "b",
                "buy_price": 0.05,
                "grid_forming": False,
                "max_import_kw": 9,
            }
        },
        {"components.grid.peak_price": 3, "components.battery.exports_to_grid": False},
        {"components.grid": None, "components.set": {"type": "generator", "bus": "a", "max_kw": 80, "min_kw": 20}},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_plans_replay_within_the_limits(changes):
    sun = {"series.sun": {"daily": {"00:00": 0, "01:00": 150, "03:00": 0}}, "components.grid.sell_price": 0.1}
    if "components.grid" in changes:
        del sun["components.grid.sell_price"]
    battery = BATTERY | {"bus": "b", "capacity_kwh": 40, "start_kwh": 20, "max_kw": 30, "charge_efficiency": 0.9}
    site = street(sun | changes, pv=PV | {"bus": "c", "profile": "sun", "inverter_kva": 155}, battery=battery)
    best, receding = mg.evaluate(site, PLANNERS).records()
    assert best["violation_hours"] == best["unserved_kwh"] == 0
    assert_replays(best)
    assert receding["cost"] > best["cost"] - 0.05
    assert receding["max_voltage_pu"] < 1.052


def test_an_export_cap_needs_no_binary_variables(monkeypatch):
    """The battery is nearly full, and wasting the surplus in it would earn no more than curtailing."""
    run_solver, searched = highspy.Highs.run, []
    monkeypatch.setattr(
        highspy.Highs, "run", lambda own: (run_solver(own), searched.append(own.getInfo().mip_node_count >= 0))
    )
    battery = BATTERY | {"bus": "b", "start_kwh": 395, "charge_efficiency": 0.8}
    found = run(wires({"components.grid.max_export_kw": 5}, pv=PV, battery=battery), "optimum")
    assert found["export_kwh"] == pytest.approx(10, abs=1e-2) and searched and not any(searched)


def test_inverters_keep_a_grids_power_factor():
    site = street({"components.grid.min_power_factor": 0.99}, pv=PV | {"profile": 10, "inverter_kva": 30})
    assert run(site, "idle")["power_factor_violation_hours"] == 4
    assert run(site, "optimum")["power_factor_violation_hours"] == 0


def test_a_tie_is_closed_with_the_fault_by_optimum_and_a_step_later_by_mpc():
    """The trip cuts 50 kW off for two hours. It falls between two of mpc's regular plans."""
    site, trip = street({"episode": 6, "network.min_voltage_pu": 0.9}), "trip ab at 2:00 for 2h"
    found = {name: run(site, name, trip) for name in ("idle", "optimum", "mpc")}
    assert [each["unserved_kwh"] for each in found.values()] == pytest.approx([100, 0, 50])
    assert [each["switch_operations"] for each in found.values()] == [0, 2, 2]
    assert_replays(found["optimum"])


def test_optimum_charges_for_an_island_and_leaves_dark_buses_unserved():
    """With both wires out, a is dark, and the battery has to carry the 5 kW at b for an hour."""
    load = {"type": "load", "count": 2, "bus": ["a", "b"], "profile": 5}
    site = wires(load=load, battery=BATTERY | {"bus": "b", "start_kwh": 0})
    found = run(site, "optimum", "trip first at 1:00 + trip second at 1:00")
    assert [found["unserved_kwh"], found["battery_throughput_kwh"]] == pytest.approx([5, 10])
    assert_replays(found)


def test_a_reserve_is_released_in_its_own_island_alone():
    battery = BATTERY | {"count": 2, "bus": ["b", "c"], "start_kwh": 20, "reserve_kwh": 20}
    site = wires(load={"type": "load", "count": 2, "bus": ["b", "c"], "profile": 5}, battery=battery)
    found = run(site, "optimum", "trip first")
    assert [found["unserved_kwh"], found["battery_throughput_kwh"]] == pytest.approx([0, 10], abs=1e-3)
    assert run(site, "mpc-perfect", "trip first")["unserved_kwh"] == 0


def test_mpc_learned_hedges_on_a_network():
    day = ["2016-06-11", "2016-06-11"]
    splits = {"train": {"periods": ["2016-05-01", "2016-05-20"]}, "validation": {"periods": ["2016-06-01"] * 2}}
    site = mg.load("campus-feeder", {"splits": splits | {"test": {"periods": day}}})
    idle, learned = mg.evaluate(site, ["idle", "mpc-learned"]).records()
    assert learned["cost"] < idle["cost"]
    assert 0 < learned["voltage_error_pu"] < 0.1


def test_mpc_plans_for_each_world_as_it_would_alone():
    """A fault in one episode calls for a new plan in that one only."""
    site = mg.load("campus-feeder", {"splits.test.max_episodes": 2})
    episodes, trip = site.timeline("test").episodes(), [site.stressor("trip cable_c at 3:00..20:00 for 3h")]
    both, alone = (rollout(site, Mpc(replan_steps=12), each, stressors=trip) for each in (episodes[:2], episodes[:1]))
    assert both.signals["bus"]["cost"][:, 0] == pytest.approx(alone.signals["bus"]["cost"][:, 0], abs=1e-4)


def test_the_gap_is_shown_and_is_called_no_bound(tmp_path):
    result = mg.stress(wires(pv=PV), ["idle", "mpc", "optimum"], "trip spur")
    result.save(tmp_path)
    for text in str(result), (tmp_path / "report.html").read_text():
        assert "optimum planned a cost of -3.99" in text
        assert "no proven bound" in text
        assert "mpc plans on a linearised power flow, again and again, so it has no planned cost" in text
        assert "pu of the planned ones" in text
        assert "The optimum" not in text
    gaps = result.summary().groupby("controller")[["planned_cost", "replay_gap", "voltage_error_pu"]].count()
    assert gaps.loc["mpc"].tolist() == [0, 0, 2]


def heated(overrides=None):
    prices = {"discomfort_price": 1, "reheat_price": 0.15}
    parts = {
        name: part | {"count": 3, "bus": ["a", "b", "c"], "power_factor": 0.9} | ({} if name == "washer" else prices)
        for name, part in HEAT.items()
    }
    tariff = {"series.tariff": {"daily": {"00:00": 0.4, "02:00": 0.1, "04:00": 0.4}}}
    changes = tariff | {"episode": 6, "components.grid.buy_price": "tariff", "network.switches": None}
    return street(changes | {"network.lines.ca": None, "network.min_voltage_pu": 0.935} | (overrides or {}), **parts)


@pytest.mark.parametrize("keeps_band", [False, True])
@pytest.mark.parametrize("stressor", [None, "trip bc at 1:00 for 2h", "trip house[1] + trip washer[0] + trip tank[2]"])
def test_heat_and_appliances_conserve_energy_and_replay(stressor, keeps_band):
    site = heated({"components.house.keeps_band": keeps_band})
    for name in ("idle", "mpc", "optimum"):
        simulation = mg.control.Simulation(site, name, stressor)
        for _ in range(6):
            simulation.step()
            assert_conserved(site, simulation.signals)
    idle, best = (run(site, name, stressor) for name in ("idle", "optimum"))
    assert best["cost"] < idle["cost"]
    assert (best["violation_hours"], best["appliance_runs"]) == (0, 3)
    assert_replays(best)


def test_one_heat_pump_of_several_trips():
    simulation = mg.control.Simulation(heated(), "idle", "trip house[1]")
    simulation.step()
    assert (simulation.signals["house"]["power_kw"][0] < 0).tolist() == [True, False, True]
