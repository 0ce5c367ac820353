"""Each component on a case worked out on paper. PV gives 0, 6, 6, 0 kW and the load takes 2, 2, 2, 5."""

import numpy as np
import pytest
from pytest import approx

import marl_grid as mg
from tests.sites import Script, site, trace

DIESEL = {"type": "generator", "min_kw": 2.5, "max_kw": 4, "no_load_cost": 1, "linear_cost": 0.5, "quadratic_cost": 0.1}
OFF_GRID = {"components.grid": None, "components.diesel": DIESEL, "bus.order": ["battery", "diesel"]}


def test_idle_trades_the_net_load():
    frame, found = trace(site(), "idle")
    assert list(frame["grid.power_kw"]) == [2, -4, -4, 5]
    assert (found["cost"], found["import_kwh"], found["export_kwh"]) == approx((7 * 0.3 - 8 * 0.1, 7, 8))


def test_the_rule_fills_and_drains_the_battery_first():
    frame, _ = trace(
        site({"components.battery.charge_efficiency": 0.9, "components.battery.discharge_efficiency": 0.5})
    )
    assert list(frame["battery.stored_kwh"]) == approx([0, 2.7, 5, 0])
    assert list(frame["battery.power_kw"]) == approx([0, -3, -2.3 / 0.9, 2.5])


def test_a_fixed_share():
    frame, _ = trace(site(), "20-80")
    assert list(frame["battery.power_kw"]) == approx([0, -0.8, -0.8, 1])


def test_a_request_is_cut_and_the_cut_recorded():
    frame, _ = trace(site(), Script(battery=[1, -9, -3, 0]))
    assert list(frame["battery.power_kw"]) == [0, -3, -2, 0]
    assert list(frame["battery.clipped_kw"]) == [1, -6, -1, 0]


def test_a_generator_starts_at_its_minimum_and_the_battery_takes_the_excess():
    frame, found = trace(site(OFF_GRID))
    assert list(frame["diesel.power_kw"]) == [2.5, 0, 0, 2.5]
    assert list(frame["battery.power_kw"]) == [-0.5, -3, -1.5, 2.5]
    assert found["fuel_cost"] == approx(2 * (1 + 0.5 * 2.5 + 0.1 * 2.5**2))
    assert (found["curtailed_kwh"], found["unserved_kwh"]) == approx((1 + 2.5, 0))


def test_sheddable_load_goes_first_and_costs_less():
    limits = {"components.grid.max_import_kw": 1, "components.load.critical_share": 0.4, "bus.shed_price": 2}
    frame, found = trace(site(limits), "idle")
    assert list(frame["bus.unserved_kw"]) == [1, 0, 0, 4]
    assert list(frame["bus.critical_unserved_kw"]) == approx([0, 0, 0, 1])
    assert found["unserved_cost"] == approx(4 * 2 + 1 * 10)


def test_grid_limits_and_prices_may_be_series():
    changes = {
        "series.limit": {"values": [9, 1, 3, 9]},
        "series.price": {"daily": {"00:00": 0.2, "03:30": -0.4}},
        "components.grid": {
            "type": "grid",
            "buy_price": "price",
            "max_export_kw": "limit",
            "co2_kg_per_kwh": 0.5,
            "co2_price": 0.1,
        },
    }
    frame, found = trace(site(changes), "idle")
    assert list(frame["grid.export_kw"]) == [0, 1, 3, 0]
    assert (found["trading_cost"], found["co2_kg"], found["co2_cost"]) == approx((2 * 0.2 - 5 * 0.1, 3.5, 0.35))


@pytest.mark.parametrize(("period", "peaks"), [("day", 2), ("month", 1), ("episode", 1)])
def test_the_peak_is_charged_once_a_period(period, peaks):
    two_days = {"series.load.values": [2, 2, 2, 5] * 12, "episode": 48}
    _, found = trace(site(two_days | {"components.grid.peak_price": 7, "components.grid.peak_period": period}), "idle")
    assert found["peak_cost"] == approx(peaks * 5 * 7)


def test_voltage_and_power_factor():
    line = {"base_kva": 10, "resistance_pu": 0.1, "reactance_pu": 0.2}
    changes = {
        "components.load.power_factor": 0.8,
        "components.grid.line": line,
        "components.grid.min_power_factor": 0.8,
    }
    frame, found = trace(site(changes), "idle")
    assert list(frame["grid.voltage_pu"]) == approx([0.95, 1.01, 1.01, 0.875])
    assert (found["voltage_violation_hours"], found["power_factor_violation_hours"]) == (1, 0)
    frame, _ = trace(site(changes | {"components.battery.inverter_kva": 3.2}), "rule")
    assert list(frame["battery.reactive_kvar"]) == approx([1.5, np.sqrt(3.2**2 - 9), 1.5, np.sqrt(3.2**2 - 9)])


def test_ending_short_of_the_final_charge_costs():
    _, found = trace(site({"components.battery.end_kwh": 3, "components.battery.shortfall_price": 2}))
    assert found["shortfall_cost"] == approx((3 - 2) * 2)


def test_a_follower_ramps_and_may_be_capped_at_its_profile():
    follower = {"type": "follower", "profile": "pv", "max_kw": 10, "ramp_kw": 4}
    free, _ = trace(site({"components.pv": follower}), Script(pv=[9] * 4))
    capped, _ = trace(site({"components.pv": follower | {"cap_at_profile": True}}), Script(pv=[9] * 4))
    assert list(free["pv.power_kw"]) == [4, 8, 9, 9]
    assert list(capped["pv.power_kw"]) == [0, 4, 6, 0]


def test_like_units_share_the_balancing_by_their_room():
    scenario = site({"components.battery.count": 2, "bus.order": ["battery", "grid"], "agents": {}})
    frame, _ = trace(scenario, Script())
    assert list(frame["battery.power_kw"]) == approx([0, -4, -4, 5])
    assert list(frame["battery.soc"]) == approx([0, 0.4, 0.8, 0.3])


MODES = {"discharge": ["battery+"], "charge": ["battery-"], "diesel": ["diesel"], "idle": []}


def choosing(**changes):
    act = {"kind": "mode", "modes": MODES}
    diesel = {"type": "generator", "max_kw": 9, "linear_cost": 1}
    ending = {"endings": {"violation": "abs(bus.imbalance_kw) > 1e-6"}}
    return site(OFF_GRID | {"components.diesel": diesel, "bus.order": [], "agents.ems.act": act} | ending | changes)


def test_the_rule_picks_a_mode_that_meets_the_load():
    frame, found = trace(choosing(**{"series.pv.values": [0, 5, 2, 3]}))
    assert list(frame["diesel.power_kw"]) == [2, 0, 0, 0]
    assert list(frame["battery.power_kw"]) == [0, -3, 0, 2]
    assert list(frame["bus.balancers"]) == [1, 1, 0, 1]
    assert found["completed"] == 1


def test_an_early_ending_is_charged_the_rest_as_unserved():
    _, found = trace(choosing())  # in the second hour the battery takes 3 kW of a surplus of 4
    assert (found["completed"], found["unserved_kwh"], found["cost"]) == approx((0.25, 7, 2 + 70))
    env = mg.gym_env(choosing())
    env.reset(seed=0)
    assert env.step(2)[2:4] == (False, False)
    assert env.step(1)[2:4] == (True, False)


def test_a_nan_command_names_its_component():
    with pytest.raises(mg.InputError, match=r"components\.battery is NaN"):
        trace(site(), Script(battery=[0, np.nan, 0, 0]))
