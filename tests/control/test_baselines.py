"""`rule`, `mpc` and `optimum` do what an engineer would expect of them."""

import numpy as np
import pytest
from pytest import approx

from tests.sites import battery, car, day, figures, grid, load, source, trace

BASELINES = pytest.mark.parametrize("controller", ["rule", "mpc", "mpc-perfect"])
FLEET = {"type": "generator", "count": 4, "max_kw": 10, "min_kw": 4, "no_load_cost": 1, "linear_cost": 0.3}


def clinic(limit=1e9, order=("grid", "battery"), shed_price=0.5, stored_kwh=6, **extra):
    """1 kW is critical and 1 kW is not."""
    parts = {"load": load(2, critical_share=0.5), "battery": battery(stored_kwh, 5, stored_kwh)}
    prices = {"bus.unserved_price": 10, "bus.shed_price": shed_price}
    return day(order, {"limit": {0: 0, 6: 100}}, prices, grid=grid(max_import_kw=limit), **parts, **extra)


@BASELINES
@pytest.mark.parametrize("order", [("grid", "battery"), ("battery", "grid"), ("grid",)])
@pytest.mark.parametrize(
    ("limit", "stressor"), [("limit", None), (1e9, "outage grid for 6h")], ids=["known", "surprise"]
)
def test_the_battery_is_kept_for_the_critical_load(controller, order, limit, stressor):
    assert figures(clinic(limit, order), controller, "critical_served cost", stressor) == approx([1, 13.8])


@BASELINES
def test_critical_load_comes_first_without_a_price_for_shedding(controller):
    assert figures(clinic("limit", shed_price=None), controller, "critical_served") == approx([1])


@BASELINES
def test_a_small_generator_and_a_car_spare_the_battery_in_an_outage(controller):
    site = clinic(stored_kwh=3, diesel={"type": "generator", "max_kw": 0.5, "linear_cost": 1}, car=car(22, 12, 30))
    assert figures(site, controller, "critical_served", "outage grid for 6h") == approx([1])


@BASELINES
def test_an_ample_battery_sheds_nothing(controller):
    assert figures(clinic(stored_kwh=100), controller, "unserved_kwh", "outage grid for 6h") == approx([0], abs=1e-6)


@BASELINES
@pytest.mark.parametrize(
    "cars",
    [
        {"cars": car(8, 20, 40, count=2)},
        {"a": car(8, 20, 40), "b": car(8, 20, 40)},
        {"a": car(8, 20, 60), "b": car(8, 13, 50)},
    ],
    ids=["like", "apart", "urgent"],
)
def test_cars_share_an_import_limit(controller, cars):
    site = day(series={"buy": {0: 0.4, 16: 0.1, 20: 0.4}}, load=load(1), grid=grid("buy", max_import_kw=12), **cars)
    assert figures(site, controller, "car_missed_kwh unserved_kwh") == approx([0, 0], abs=1e-6)


def test_the_rule_still_waits_for_cheap_hours_under_a_limit():
    site = day(
        series={"buy": {0: 0.4, 16: 0.1, 20: 0.4}}, grid=grid("buy", max_import_kw=11), cars=car(8, 20, 15, count=2)
    )
    assert figures(site, "rule", "cost car_missed_kwh") == approx([3, 0])


@pytest.mark.parametrize("names", [("good", "worn"), ("worn", "good")])
def test_the_rule_takes_batteries_in_the_order_of_the_bus(names):
    batteries = {name: battery(50, 5, wear_price=0.1 * (name == "worn")) for name in names}
    site = day(["good", "worn"], {"sun": {0: 3, 12: 0}}, pv=source("sun"), load=load(1), **batteries)
    assert figures(site, "rule", "cost") == [0]


@pytest.mark.parametrize("controller", ["idle", "rule", "mpc", "optimum"])
@pytest.mark.parametrize("count", [4, 20])
@pytest.mark.parametrize(("kw", "cost"), [(5, 60), (11, 127.2), (25, 252)])
def test_no_more_generators_run_than_are_needed(controller, count, kw, cost):
    site = day(["fleet"], load=load(kw), fleet=FLEET | {"count": count})
    assert figures(site, controller, "cost unserved_kwh curtailed_kwh") == approx([cost, 0, 0], abs=1e-6)


def test_generators_with_a_ramp_stop_again():
    site = day(["fleet"], {"kw": {0: 5, 6: 25, 12: 5}}, load=load("kw"), fleet=FLEET | {"ramp_kw": 10})
    assert figures(site, "rule", "cost") == approx([18 * 2.5 + 6 * 10.5])


@BASELINES
def test_nothing_is_exported_at_a_negative_price_even_if_it_is_a_surprise(controller):
    prices = {"series.sell": {"values": [0.1] * 5 + [-0.2, 0.1, -0.2] + [0.1] * 16}}
    site = day(fields=prices, pv=source(3), load=load(1), grid=grid(sell_price="sell"))
    frame, record = trace(site, controller)
    assert frame["grid.export_kw"].tolist() == approx(np.where(frame["series.sell"] < 0, 0, 2))
    assert record["curtailed_kwh"] == approx(4)


def test_mpc_ends_its_curtailment_when_the_grid_fails():
    site = day(pv=source(3), load=load(1), grid=grid(-0.1, sell_price=-0.2))
    assert figures(site, "mpc", "unserved_kwh", "outage grid at 5 for 3h") == approx([0])


def test_the_optimum_plans_what_a_car_does_with_no_command():
    site = day(car=car(6, 18, 12, max_kw=3, missed_price=20), grid=grid())
    assert figures(site, "optimum", "cost planned_cost", "fallback car at 06:00 for 12h") == approx([3.6, 3.6])


@pytest.mark.parametrize("order", [["battery"], []])
@pytest.mark.parametrize("kind", ["silent", "fallback"])
def test_the_optimum_is_no_worse_than_the_rule_with_a_silent_battery(order, kind):
    series = {"sun": {0: 0, 2: 5, 4: 0, 8: 7, 10: 0, 14: 8, 16: 0, 20: 6}}
    site = day(order, series, pv=source("sun"), load=load(3), battery=battery(2, 1, 1, discharge_efficiency=0.9))
    stressor = f"{kind} battery at 06:00 for 12h"
    (cost, planned), (rule,) = (
        figures(site, "optimum", "cost planned_cost", stressor),
        figures(site, "rule", "cost", stressor),
    )
    assert planned == approx(cost) and cost <= rule + 1e-6


SUNNY = {"sun": {8: 12, 16: 0}, "kw": {0: 12, 1: 3}}
ORDINARY_DAYS = {
    "night": {"pv": source("sun"), "load": load(2, critical_share=0.5), "battery": battery(36, 10, 20)},
    "car": {"pv": source("sun"), "load": load(2), "battery": battery(45, 10, 25), "car": car(18, 6, 5)},
    "peak": {"load": load("kw", critical_share=0.9), "battery": battery(250, 10, 250), "grid": grid(max_import_kw=8)},
}


@pytest.mark.parametrize("parts", ORDINARY_DAYS.values(), ids=ORDINARY_DAYS)
def test_the_rule_takes_no_night_or_peak_for_an_outage(parts):
    record = trace(day(["battery"], SUNNY, {"episode": 72}, **parts), "rule")[1]
    assert (record["unserved_kwh"], record.get("car_missed_kwh", 0)) == approx((0, 0))


def test_the_rule_stretches_a_low_battery_to_the_morning():
    parts = ORDINARY_DAYS["night"] | {"battery": battery(36, 10, 9)}
    assert figures(day(["battery"], SUNNY, **parts), "rule", "critical_served") == approx([1])


def test_the_rule_leaves_room_for_a_load_that_peaks_in_the_cheap_hours():
    series = {"buy": {0: 0.4, 16: 0.1, 20: 0.4}, "kw": {0: 1, 16: 12, 20: 1}}
    site = day(series=series, load=load("kw"), car=car(8, 20, 40), grid=grid("buy", max_import_kw=16))
    assert figures(site, "rule", "car_missed_kwh") == approx([0])


@BASELINES
@pytest.mark.parametrize(("kw", "order", "cost"), [(5, ["grid"], 48), (35, ["grid", "small", "big"], 282)])
def test_one_generator_of_the_right_size_carries_an_outage(controller, kw, order, cost):
    big = {"type": "generator", "max_kw": 100, "min_kw": 30, "no_load_cost": 3, "linear_cost": 0.25}
    small = {"type": "generator", "max_kw": 10, "min_kw": 2, "no_load_cost": 0.5, "linear_cost": 0.3}
    site = day(order, load=load(kw), grid=grid(0.1), big=big, small=small)
    assert figures(site, controller, "cost curtailed_kwh", "outage grid") == approx([cost, 0])


def test_mpc_curtails_nothing_that_the_load_needs_where_no_order_balances():
    site = day([], {"sun": {0: 0, 1: 2, 2: 0, 3: 2}}, pv=source("sun"), load=load(3))
    assert figures(site, "mpc", "curtailed_kwh") == approx([0])


def test_the_optimum_sheds_as_planned_beside_a_silent_generator():
    diesel = {"type": "generator", "max_kw": 4, "linear_cost": 1}
    site = day(["diesel"], fields={"bus.shed_price": 0.1}, load=load(2, critical_share=0), diesel=diesel)
    assert figures(site, "optimum", "cost", "fallback diesel at 6 for 3h") == approx([4.8])
