"""What holds on any small site, with any order, stressor, price and command."""

import numpy as np
import pytest
from hypothesis import given

import marl_grid as mg
from marl_grid.control.optimise import optimum
from marl_grid.control.registry import controller_for
from marl_grid.evaluation.metrics import metrics
from marl_grid.evaluation.rollout import rollout
from tests.random_sites import Erratic, on_many_sites, sites

EPS, TRIES = 1e-5, 64


def run(scenario, controller, stressor, worlds=1):
    episodes = scenario.timeline("test").episodes()[np.zeros(worlds, dtype=int)]
    controller = controller_for(controller, scenario)
    return rollout(scenario, controller, episodes, "test", [scenario.stressor(stressor)], units=True)


def check_conservation(trace):
    """From the components' own powers, and not from the bus's accounts."""
    parts, bus = trace.scenario.components, trace.signals["bus"]

    def flow(sign, *kinds):
        found = np.zeros(trace.valid.shape)
        for name in (name for name, part in parts.items() if part.type in kinds):
            units = trace.units.get(name, {}).get("power_kw", trace.signals[name]["power_kw"][..., None])
            found = found + np.maximum(sign * units, 0).sum(axis=-1)
        return found

    passive = "source", "load", "follower"
    yielding = "grid", "car", "flexible-load", "heat-pump", "water-heater"
    kinds = *passive, *yielding, "battery", "generator", "appliance"
    unserved, surplus = bus["unserved_kw"], bus["surplus_kw"]
    np.testing.assert_allclose(flow(1, *kinds) - surplus, flow(-1, *kinds) - unserved, atol=EPS)
    assert (unserved <= flow(-1, *passive, "appliance") + EPS).all()
    assert (bus["critical_unserved_kw"] <= bus["critical_kw"] + EPS).all()
    assert (surplus <= flow(1, *passive, "generator") + EPS).all()
    assert (np.minimum(unserved, flow(-1, *yielding)) <= EPS).all()
    assert (np.minimum(bus["critical_unserved_kw"], flow(-1, "battery")) <= EPS).all()
    assert (np.minimum(surplus, flow(1, "grid", "battery")) <= EPS).all()

    held = 0
    for name, part in parts.items():
        own = trace.signals[name]
        if part.type == "generator":
            held = held + (own["power_kw"] if part.ramp_kw else np.minimum(own["power_kw"], part.min_kw * part.count))
        elif part.type == "source":
            assert (own["curtailed_kw"] <= np.maximum(own["available_kw"], 0) + EPS).all()
    dumped = np.maximum(surplus - flow(1, *passive), 0)
    np.testing.assert_allclose(bus.get("dumped_kw", 0 * dumped), dumped, atol=EPS)
    assert (dumped <= held + EPS).all()


@pytest.mark.slow
@on_many_sites(150)
@given(sites())
def test_energy_is_conserved_under_any_command(case):
    scenario, stressor = mg.Scenario.build(case[0]), case[1]
    check_conservation(run(scenario, Erratic(keeps_order=False), stressor, TRIES))


@pytest.mark.slow
@on_many_sites(60)
@given(sites(floating=True))
def test_the_optimum_replays_its_plan_and_nothing_beats_it(case):
    scenario, stressor = mg.Scenario.build(case[0]), case[1]
    score = "objective" if scenario.objective else "cost"
    traces = {name: run(scenario, name, stressor) for name in ("optimum", "idle", "rule", "mpc", "mpc-perfect")}
    traces["erratic"] = run(scenario, Erratic(), stressor, TRIES)
    best = {key: values[0] for key, values in metrics(traces["optimum"]).items()}
    assert best[score] == pytest.approx(best[f"planned_{score}"], abs=1e-4)
    # A plan serves load and cars even where its score ignores them, and then it is not the cheapest.
    needs = {"car", "house", "boiler", "washer"} & scenario.components.keys()
    if not needs if scenario.objective else scenario.bus.unserved_price:
        if stressor.split()[0] in ("silent", "fallback"):
            assert best[score] <= metrics(traces["rule"])[score][0] + 1e-4
        else:
            assert best["optimality_gap"] < 1 + 0.01 * abs(best[score])
    for name, trace in traces.items():
        assert metrics(trace)[score].min() >= best[score] - best["optimality_gap"] - 1e-4, name
        if not scenario.objective:
            check_conservation(trace)


@on_many_sites(25)
@given(sites(floating=True))
def test_no_result_depends_on_the_order_of_the_file(case):
    source, stressor = case
    turned = source | {"components": dict(reversed(source["components"].items()))}
    for controller in ("rule", "mpc", "optimum", Erratic(keeps_order=False)):
        one, other = (metrics(run(mg.Scenario.build(each), controller, stressor)) for each in (source, turned))
        assert one.keys() == other.keys()
        for name in one:
            np.testing.assert_allclose(one[name], other[name], atol=1e-9, err_msg=f"{name} of {controller}")


@on_many_sites(40)
@given(sites(one_battery=True))
def test_the_dynamic_and_the_mixed_integer_programme_agree(case):
    scenario, found = mg.Scenario.build(case[0]), []
    for dynamic in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(optimum, "needs_dynamic", lambda *_, dynamic=dynamic: dynamic)
            found.append(metrics(run(scenario, "optimum", case[1])))
    for one, other in (found, found[::-1]):
        assert one["cost"][0] - one["optimality_gap"][0] <= other["cost"][0] + 1e-5
