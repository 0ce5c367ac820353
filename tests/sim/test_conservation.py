"""No energy comes from nowhere, and only production is thrown away."""

import numpy as np
import pytest
from pytest import approx

import marl_grid as mg
from tests.sites import Steady, battery, car, day, figures, grid, load, source, trace

DIESEL = {"type": "generator", "max_kw": 6, "linear_cost": 1}
PUMP = {"type": "flexible-load", "max_kw": 4}


def first_step(scenario, controller, *signals):
    return trace(scenario, controller)[0][list(signals)].iloc[0].tolist()


def test_nothing_is_exported_without_a_source():
    site = day([], load=load(1), grid=grid(sell_price=0.1, max_export_kw=100))
    assert figures(site, Steady(grid=-100), "export_kwh unserved_kwh") == approx([0, 24])


@pytest.mark.parametrize("controller", ["optimum", "mpc-perfect"])
def test_no_plan_sells_unserved_load(controller):
    parts = {"load": load(1), "battery": battery(100, 10), "grid": grid(0.1, sell_price="sell", max_import_kw=0)}
    site = day(series={"sell": {0: 0.1, 18: 3, 20: 0.1}}, fields={"bus.unserved_price": 1}, **parts)
    assert figures(site, controller, "cost export_kwh unserved_kwh") == approx([24, 0, 24])


def test_a_battery_stores_nothing_after_the_sun_has_gone():
    site = day([], {"sun": {0: 10, 1: 0}}, pv=source("sun"), load=load(1), battery=battery(100, 10))
    frame, _ = trace(site, "rule")
    assert frame["battery.stored_kwh"].max() == 0 and frame["bus.unserved_kw"][1] == 1


def test_an_agent_cannot_charge_in_the_dark():
    observe = {"stored": {"signal": "battery.stored_kwh", "scale": 1}}
    agents = {"agents": {"ems": {"act": {"component": "battery"}, "observe": observe}}}
    env = mg.gym_env(day([], fields=agents, load=load(1), battery=battery(10, 5)))
    env.reset(seed=0)
    assert [env.step([-1])[0][0] for _ in range(2)] == [0, 0]


def test_no_commands_cost_less_than_serving_the_load_at_the_import_limit():
    parts = {"load": load(1), "battery": battery(10, 10), "grid": grid(sell_price=0.2, max_import_kw=1)}
    site = day(fields={"bus.unserved_price": 0}, **parts)
    for kw in (-10, 10):
        assert figures(site, Steady(battery=kw), "cost unserved_kwh") == approx([7.2, 0])


@pytest.mark.parametrize("controller", ["idle", "rule", "mpc", "optimum"])
def test_a_car_gets_only_what_the_grid_gives(controller):
    site = day(car=car(8, 20, 40), grid=grid(max_import_kw=2))
    assert figures(site, controller, "car_charged_kwh car_missed_kwh unserved_kwh") == approx([24, 16, 0], abs=1e-6)


@pytest.mark.parametrize("controller", [Steady(grid=100), "optimum"])
def test_nothing_is_bought_to_be_thrown_away(controller):
    site = day(["grid+"], load=load(1), grid=grid(-0.05, sell_price=-0.1, max_import_kw=100))
    assert figures(site, controller, "cost curtailed_kwh") == approx([-1.2, 0])


@pytest.mark.parametrize("extra", [{}, {"diesel": DIESEL | {"min_kw": 1}}], ids=["linear", "dynamic"])
def test_no_plan_empties_a_battery_into_nothing(extra):
    """The four hours at -0.2 buy the load and one battery's worth, with the PV off."""
    series = {"buy": {10: -0.2, 14: 0.3}, "sell": {10: -0.3, 14: 0}, "sun": {10: 3, 14: 0}}
    parts = {"pv": source("sun"), "load": load(1), "battery": battery(4, 4), "grid": grid("buy", sell_price="sell")}
    assert figures(day(series=series, **parts, **extra), "optimum", "cost curtailed_kwh") == approx([3.2, 12])


@pytest.mark.parametrize(
    ("sun", "export", "pump", "charging", "unserved"),
    [(11, 2, 3, 3, 0), (10, 1, 3, 3, 0), (8, 0, 2, 3, 0), (5, 0, 0, 2, 0), (2, 0, 0, 0, 1)],
)
def test_a_shortage_cuts_exports_then_flexible_loads_then_charging(sun, export, pump, charging, unserved):
    site = day([], pv=source(sun), load=load(3), pump=PUMP, battery=battery(10, 5), grid=grid())
    signals = "grid.power_kw", "pump.power_kw", "battery.power_kw", "bus.imbalance_kw"
    found = first_step(site, Steady(grid=-2, pump=-3, battery=-3), *signals)
    assert found == approx([-export, -pump, -charging, -unserved])


@pytest.mark.parametrize("order", [[], ["pv"]])
@pytest.mark.parametrize(
    ("demand", "bought", "discharge", "diesel", "curtailed"),
    [(10, 1, 2, 5, 0), (8, 0, 1, 5, 0), (4, 0, 0, 2, 0), (1, 0, 0, 0, 1)],
)
def test_a_surplus_cuts_imports_then_discharging_then_generators(order, demand, bought, discharge, diesel, curtailed):
    site = day(order, pv=source(2), load=load(demand), diesel=DIESEL, battery=battery(10, 5, 10), grid=grid())
    signals = "grid.power_kw", "battery.power_kw", "diesel.power_kw", "pv.curtailed_kw", "bus.surplus_kw"
    *found, cut, left = first_step(site, Steady(grid=3, battery=2, diesel=5), *signals)
    assert [*found, cut + left] == approx([bought, discharge, diesel, curtailed])


@pytest.mark.parametrize("held", [{"min_kw": 3}, {"ramp_kw": 2, "start_kw": 5}])
def test_the_trace_shows_what_a_generator_dumps(held):
    site = day(["diesel"], pv=source(0.5), load=load(1), diesel=DIESEL | held)
    assert first_step(site, "idle", "bus.surplus_kw", "bus.dumped_kw") == approx([2.5, 2])
    frame, record = trace(site, "idle")
    assert record["dumped_kwh"] == approx(frame["bus.dumped_kw"].sum())


@pytest.mark.parametrize(
    ("shed_price", "fields", "charging"),
    [(0.5, {}, 1), (None, {}, 0), (None, {"shed_kw": np.array([[0.4]])}, 0.4), (0.5, {"shed_kw": np.zeros((1, 1))}, 0)],
)
def test_only_sheddable_load_gives_way_to_charging_and_only_on_purpose(shed_price, fields, charging):
    parts = {"pv": source(2), "load": load(2, critical_share=0.5), "battery": battery(10, 5)}
    site = day([], fields={"bus.shed_price": shed_price}, **parts)
    found = first_step(
        site, Steady(fields, battery=-5), "battery.power_kw", "bus.unserved_kw", "bus.critical_unserved_kw"
    )
    assert found == approx([-charging, charging, 0])


@pytest.mark.parametrize("extra", [{}, {"diesel": DIESEL | {"min_kw": 1, "linear_cost": 9}}], ids=["linear", "dynamic"])
def test_the_optimum_sheds_by_day_to_serve_the_critical_load_by_night(extra):
    parts = {"pv": source("sun"), "load": load(2, critical_share=0.5), "battery": battery(16, 5)}
    site = day([], {"sun": {0: 2, 12: 0}}, {"bus.shed_price": 0.5}, **parts, **extra)
    assert figures(site, "optimum", "cost critical_served") == approx([12, 1])


def test_what_a_source_draws_at_night_is_demand():
    site = day([], {"sun": {0: -0.5, 6: 3}}, pv=source("sun"), load=load(1))
    assert first_step(site, "idle", "bus.demand_kw", "bus.unserved_kw") == approx([1.5, 1.5])


class Freezer(mg.Component):
    def ranges(self):
        return {"power_kw": (-3.0, -1.0)}

    def limits(self, own, context):
        return -3.0, -1.0


def test_a_users_component_is_cut_to_its_limit_and_the_rest_is_demand():
    site = day([], pv=source(0.25), freezer={"type": f"{__name__}:Freezer"})
    found = first_step(site, Steady(freezer=-3), "freezer.power_kw", "bus.demand_kw", "bus.unserved_kw")
    assert found == approx([-1, 1, 0.75])


@pytest.mark.parametrize("fields", [{"bus.tolerance_kw": 1}, {"objective": {"imbalance": 1}}])
def test_a_floating_bus_keeps_its_signed_imbalance(fields):
    site = day([], fields=fields, load=load(1), battery=battery(10, 5, 5))
    assert [first_step(site, Steady(battery=kw), "bus.imbalance_kw")[0] for kw in (-4, 4)] == [-5, 3]


@pytest.mark.parametrize("controller", ["optimum", "mpc"])
@pytest.mark.parametrize(
    ("changes", "stressor", "key"),
    [
        ({"components.grid.max_import_kw": 1}, None, "unserved_price"),
        ({}, "outage grid at 3 for 1h", "unserved_price"),
        ({"bus.order": []}, None, "unserved_price"),
        ({"bus": {"unserved_price": 5, "shed_price": 0}}, None, "shed_price"),
        ({"endings.never": "load.demand_kw > 9"}, None, "unserved_price"),
        ({}, None, None),
        ({"components.grid.max_import_kw": 2}, None, None),
        ({"components.grid.max_import_kw": 1, "bus.unserved_price": 5}, None, None),
    ],
)
def test_an_optimiser_says_once_when_unserved_load_is_free(caplog, controller, changes, stressor, key):
    site = day(fields={"bus.unserved_price": 0} | changes, load=load(2, critical_share=0.5), grid=grid())
    figures(site, controller, "cost", stressor)
    assert caplog.text.count("costs nothing") == caplog.text.count(f"bus.{key} is 0") == bool(key)


def test_the_gap_admits_that_leaving_free_load_unserved_is_cheaper():
    site = day(["diesel"], fields={"bus.unserved_price": 0}, load=load(2), diesel=DIESEL)
    assert figures(site, "optimum", "cost unserved_kwh optimality_gap") == approx([48, 0, 48])


def test_rounding_noise_above_its_ramp_keeps_no_generator_running():
    site = day([], load=load(3), diesel=DIESEL | {"min_kw": 1, "ramp_kw": 2, "start_kw": 2 + 1e-9})
    assert first_step(site, Steady(diesel=0), "diesel.power_kw") == [0]
