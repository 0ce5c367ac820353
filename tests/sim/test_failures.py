"""Units that fail, and fuel that runs out."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.components.source import Source
from tests.sites import Script, Steady, battery, day, figures, grid, load, source, trace

CURVE = [[0.25, 1.5], [0.5, 2], [1, 4]]


def diesel(**fields):
    return {"type": "generator", "max_kw": 10, **fields}


def states(scenario, command, name="diesel", seeds=range(20_000), steps=24, stressors=()):
    """Whether each unit is in service, (steps, worlds, units). `command` is a function of the step."""
    sim, found = scenario.simulator("test", len(seeds), [scenario.stressor(text) for text in stressors]), []
    sim.reset(sim.timeline.draw(np.array(seeds)))
    for t in range(steps):
        sim.step(command(t))
        found.append(sim.signals[name]["in_service"])
    return np.array(found)


def rest(t):
    return mg.Command(order=())


def on_and_off(t):
    return mg.Command({"diesel": np.array(5.0 * (t % 2))}, order=())


def test_each_unit_fails_by_itself_and_stays_down():
    up = states(
        day(load=load(30), grid=grid(), diesel=diesel(count=2, availability=0.9, mean_hours_to_failure=20)), rest
    )
    assert up.mean(axis=(1, 2)) == pytest.approx(0.9 * 0.95 ** np.arange(1, 25), abs=0.015)
    assert (np.diff(up, axis=0) <= 0).all()
    assert abs(np.corrcoef(up[12].T)[0, 1]) < 0.04


def test_repairs_hold_the_long_run_share():
    times = {"mean_hours_to_failure": 12, "mean_hours_to_repair": 4}
    up = states(day(fields={"step_minutes": 30}, load=load(30), grid=grid(), diesel=diesel(**times)), rest)
    assert up.mean(axis=(1, 2)) == pytest.approx(0.75, abs=0.025)
    assert up[1:][up[:-1] == 0].mean() == pytest.approx(0.5 / 4, abs=0.01)


def test_draws_depend_on_neither_the_controller_nor_the_batch_nor_the_rating():
    fails = {"count": 3, "mean_hours_to_failure": 9, "mean_hours_to_repair": 3}
    first, second = (day(load=load(30), grid=grid(), diesel=diesel(**fails, max_kw=kw)) for kw in (10, 20))
    assert (states(first, rest, seeds=range(900))[:, [7]] == states(second, on_and_off, seeds=[7])).all()


def test_each_start_can_fail_but_an_outage_takes_only_one():
    scenario = day(load=load(5), grid=grid(), diesel=diesel(start_failure=0.1))
    assert states(scenario, rest, steps=3).all()
    assert states(scenario, on_and_off, steps=8).mean(axis=(1, 2))[1::2] == pytest.approx(
        0.9 ** np.arange(1, 5), abs=0.02
    )
    assert states(scenario, on_and_off, steps=8, stressors=["outage grid"]).mean(axis=(1, 2)) == pytest.approx(
        0.9, abs=0.02
    )


def test_another_generator_takes_over_from_one_that_fails_to_start():
    scenario = day(["first", "second"], load=load(5), first=diesel(start_failure=1), second=diesel(linear_cost=1))
    assert figures(scenario, "rule", "unserved_kwh cost") == [0, 5 * 24]


def test_a_failed_grid_islands_the_site_and_a_failed_source_gives_nothing():
    parts = {"pv": source(1, availability=0), "battery": battery(10, 5, 10), "grid": grid(availability=0)}
    assert figures(day(load=load(1), **parts), Steady(), "unserved_kwh import_kwh") == [14, 0]


def test_the_tank_follows_its_curve_and_runs_dry():
    tank = {"capacity_litres": 8.75, "curve": CURVE, "price_per_litre": 2}
    script = Script(diesel=[0, 1, 5, 10, 10, 10] + [0] * 18)
    steps, found = trace(day(load=load(10), grid=grid(0), diesel=diesel(tank=tank)), script)
    assert steps["diesel.fuel_litres"][:6].tolist() == pytest.approx([8.75, 7.55, 5.55, 1.55, 0, 0])
    assert steps["diesel.power_kw"][4:6].tolist() == pytest.approx([2.75, 0])
    assert [found["fuel_used_litres"], found["cost"]] == pytest.approx([8.75, 17.5])


@pytest.mark.parametrize(("during_outages", "generated_kwh"), [(True, 10 + 3 * 4), (False, 10)])
def test_deliveries(during_outages, generated_kwh):
    deliveries = {"every": "6h", "litres": 2, "during_outages": during_outages}
    tank = {"capacity_litres": 5, "litres_per_kwh": 0.5, "deliveries": deliveries}
    scenario = day(load=load(10), grid=grid(), diesel=diesel(tank=tank, linear_cost=1))
    for controller in ("rule", "optimum"):
        assert figures(scenario, controller, "generated_kwh", "outage grid") == pytest.approx([generated_kwh])


@pytest.mark.parametrize("curve", [CURVE, [[0.25, 2], [0.5, 3], [1, 4]], [[0.5, 1], [1, 4]]])
def test_the_optimum_knows_the_failures_and_the_fuel(curve):
    fails = {"mean_hours_to_failure": 12, "mean_hours_to_repair": 4}
    parts = {
        "pv": source("pv", count=2, **fails),
        "battery": battery(10, 5, count=2, **fails),
        "grid": grid(1, **fails),
    }
    parts["diesel"] = diesel(count=2, tank={"capacity_litres": 7, "curve": curve, "price_per_litre": 1}, **fails)
    scenario = day(series={"pv": {"09:00": 9, "16:00": 0}}, fields={"episode": 14}, load=load(8), **parts)
    best, rule, mpc = mg.evaluate(scenario, ["optimum", "rule", "mpc"]).records()
    assert best["cost"] == pytest.approx(best["planned_cost"])
    assert best["fuel_used_litres"] > 0 and best["cost"] <= min(rule["cost"], mpc["cost"])


def test_a_tank_that_runs_dry_stops_a_generator_faster_than_its_ramp():
    tank = {"capacity_litres": 12, "litres_per_kwh": 1}
    scenario = day(["diesel"], load=load(10), diesel=diesel(tank=tank, ramp_kw=1, start_kw=10))
    assert figures(scenario, "mpc", "generated_kwh") == pytest.approx([12])
    with pytest.raises(mg.InputError, match=r"the ramp of components\.diesel beside components\.diesel\.tank"):
        mg.evaluate(scenario, "optimum")


@pytest.mark.filterwarnings("error")
def test_mpc_plans_without_a_generator_that_is_out():
    parts = {"load": load(2), "battery": battery(10, 5, 10), "diesel": diesel(min_kw=1, availability=0)}
    assert figures(day(["battery", "diesel"], **parts), "mpc", "unserved_kwh") == pytest.approx([38])


class Turbine(Source):
    availability: float = 0.0


def test_a_field_of_a_users_own_class_keeps_its_meaning():
    scenario = day(load=load(1), wind={"type": f"{__name__}:Turbine", "profile": 1}, grid=grid())
    assert figures(scenario, "rule", "import_kwh") == [0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"availability": 98}, "diesel.availability: .*less than or equal to 1"),
        ({"mean_hours_to_failure": 0.01}, "diesel.mean_hours_to_failure: it is shorter than a step"),
        ({"mean_hours_to_repair": 4}, "diesel.mean_hours_to_repair: it never fails"),
        ({"tank": {"capacity_litres": 5}}, "either as litres_per_kwh or as a curve"),
        ({"tank": {"capacity_litres": 5, "curve": [[0.5, 2], [1, 1]]}}, "must both rise"),
        ({"tank": {"capacity_litres": 5, "start_litres": 6, "curve": CURVE}}, "above capacity_litres"),
    ],
)
def test_wrong_settings_are_refused(fields, message):
    with pytest.raises(mg.InputError, match=message):
        day(load=load(1), grid=grid(), diesel=diesel(**fields))
