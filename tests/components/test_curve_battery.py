import numpy as np
import pytest

import marl_grid as mg
from tests.sites import Script, Steady, battery, day, figures, grid, load, trace

EFFICIENCY = [[0, 0.64], [0.5, 0.64], [1, 0.81]]
TAPER = [[0.5, 1], [1, 0.2]]


def home(series=None, price=0.3, **fields):
    return day(series=series, load=load(4), battery=battery(10, 4, type="curve-battery", **fields), grid=grid(price))


def test_each_way_has_the_root_of_the_efficiency_at_its_power():
    steps, _ = trace(home(efficiency_curve=EFFICIENCY), Script(battery=[-2, -4, -3, 1, 4] + [0] * 19))
    stored = [2 * 0.8, 4 * 0.9, 3 * 0.725**0.5, -1 / 0.8, -4 / 0.9]
    assert list(steps["battery.storing_kw"][:5]) == pytest.approx(stored, abs=1e-4)


def test_it_fills_and_empties_exactly_and_loses_nothing_at_the_ends():
    steps, _ = trace(home(efficiency_curve=EFFICIENCY), Script(battery=[-4] * 4 + [4] * 20))
    power, stored = steps["battery.power_kw"].to_numpy(), steps["battery.stored_kwh"].to_numpy()
    one_way = np.sqrt(np.interp(abs(power) / 4, *np.transpose(EFFICIENCY)))
    assert (stored[3], stored[-1]) == pytest.approx((10, 0))
    assert np.diff(stored, prepend=0) == pytest.approx(-power * one_way ** -np.sign(power), abs=1e-4)


def test_the_charge_before_a_step_limits_the_power_both_ways():
    steps, _ = trace(home(power_curve=TAPER), Script(battery=[-4, -4, -1, 4] + [0] * 20))
    assert list(steps["battery.power_kw"][:4]) == pytest.approx([-4, -4, -1, 4 * 0.36])


def test_a_cycle_costs_its_share_of_the_capacity():
    steps, found = trace(home(fade_per_cycle=0.01), Script(battery=[-4] * 3 + [4] * 3 + [-4] * 18))
    assert steps["battery.health"][5] == pytest.approx(0.99, abs=1e-4)
    assert found["battery_health"] == pytest.approx(0.985, abs=2e-4)
    assert steps["battery.stored_kwh"].iloc[-1] == pytest.approx(10 * found["battery_health"])


def test_a_capacity_stressor_lowers_its_ceiling():
    result = mg.stress(home(), {"c": Steady(battery=-4)}, "capacity battery 0.5 at 06:00")
    stored = result.trace("c", result.records()[-1]["stressor"])["battery.stored_kwh"]
    assert (stored[5], stored[6], stored[23]) == pytest.approx((10, 5, 5))


def test_the_optimum_keeps_to_the_power_curve():
    prices = {"price": {0: 0.1, 3: 0.5, 5: 0.1}}
    site = home(prices, "price", power_curve=TAPER, efficiency_curve=[[0, 0.81]])
    cost, planned = figures(site, "optimum", "cost planned_cost")
    (unlimited,) = figures(home(prices, "price", efficiency_curve=[[0, 0.81]]), "optimum", "cost")
    assert cost == pytest.approx(planned) and cost > unlimited + 0.1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"charge_efficiency": 0.9}, "give its losses as efficiency_curve"),
        ({"power_curve": [[0.5, 1], [0.2, 1]]}, "must rise"),
        ({"efficiency_curve": [[0, 0]]}, "at least 0.01"),
        ({"efficiency_curve": [[0, 83]]}, "efficiency_curve"),
        ({"efficiency_curve": [[0.9, 1], [1, 0.1]]}, "too steep"),
    ],
)
def test_bad_curves_are_refused(fields, message):
    with pytest.raises(mg.InputError, match=message):
        home(**fields)


def test_a_ramping_charge_is_paid_either_way_and_planned_for():
    demand = {"kw": {0: 2, 8: 6, 12: 2}}
    site = day(series=demand, load=load("kw"), battery=battery(8, 4), grid=grid(0.1, ramp_price=2))
    assert figures(site, "idle", "ramp_cost") == pytest.approx([2 * 8])
    cost, planned, ramps = figures(site, "optimum", "cost planned_cost ramp_cost")
    assert cost == pytest.approx(planned) and ramps <= 2 * 3 + 1e-6  # 3 kW fill it, 4 kW empty it, and 2 kW follow
