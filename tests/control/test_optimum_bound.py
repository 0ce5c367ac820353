"""On any small site, the plan replays as planned, and no controller beats it by more than its gap."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import marl_grid as mg
from marl_grid.control.optimise import optimum
from marl_grid.control.optimise.prices import step_score
from marl_grid.evaluation.study import run_study

STEPS, TRIES = 6, 64


def values(low, high):
    return st.lists(st.integers(round(low * 20), round(high * 20)), min_size=STEPS, max_size=STEPS).map(
        lambda numbers: {"values": [number / 20 for number in numbers]}
    )


def options(**choices):
    return st.fixed_dictionaries({key: st.sampled_from(each) for key, each in choices.items()})


@st.composite
def sites(draw, one_battery=False):
    """A scenario and a stressor. With `one_battery`, nothing else links its steps."""
    linked = not one_battery and draw(st.booleans())
    parts = {
        "pv": {"type": "source", "profile": "pv"},
        "load": {"type": "load", "profile": "load"} | draw(options(critical_share=[1, 0.4], count=[1, 2])),
        "battery": {"type": "battery", "capacity_kwh": 6, "min_kwh": 1, "max_kw": 3, "shortfall_price": 0.4}
        | draw(options(charge_efficiency=[0.8, 1], discharge_efficiency=[0.9, 1], wear_price=[0, 0.03]))
        | draw(options(end_kwh=[None, 4], count=[1, 2][: 1 + linked], random_start=[False, True]))
        | draw(options(nonlinear=[None, {}][: 1 if linked or one_battery else 2])),
    }
    stressors = ["scale pv 0.3 at 02:00 for 2h", "capacity battery 0.4 at 03:00", "derate battery 0.3 at 01:00 for 3h"]
    if one_battery or draw(st.booleans()):
        parts["diesel"] = {"type": "generator", "max_kw": 4, "linear_cost": 0.2} | draw(
            options(min_kw=[1, 0], no_load_cost=[0.3, 0], quadratic_cost=[0.1, 0], count=[1, 2])
        )
        parts["diesel"] |= draw(options(ramp_kw=[None, 1.5][: 1 + linked]))
        stressors += ["trip diesel at 02:00 for 1h", "derate diesel 0.4 at 03:00"]
    if draw(st.booleans()):
        parts["grid"] = {"type": "grid", "buy_price": "buy", "sell_price": "sell", "co2_kg_per_kwh": 0.3} | draw(
            options(max_import_kw=[1e9, "cap"], max_export_kw=[1e9, 1], co2_price=[0, 0.1])
        )
        parts["grid"] |= draw(options(peak_price=[0, 0.5][: 1 + linked]))
        stressors += ["outage grid at 02:00 for 2h", "scale buy 3 at 04:00"]
    if linked:
        parts["pump"] = {"type": "flexible-load", "max_kw": 2} | draw(options(ramp_kw=[None, 1]))
        parts["mill"] = {"type": "follower", "profile": "cap", "max_kw": 3, "ramp_kw": 1}
        parts["mill"] |= draw(options(consumes=[True, False], cap_at_profile=[False, True]))
        stressors += ["scale mill 0.5 at 01:00 for 3h"]
    series = {"pv": (0, 8), "load": (0, 5), "cap": (0, 4), "buy": (-0.2, 0.6), "sell": (-0.2, 0.3)}
    weights = [None, {"tracking": 2, "imbalance": 1, "control": 0.5}][: 1 + linked]
    source = {
        "step_minutes": 60,
        "episode": STEPS,
        "series": {name: draw(values(*span)) for name, span in series.items()},
        "components": parts,
        "bus": {"order": [name for name in ("grid", "diesel") if name in parts], "unserved_price": 3}
        | draw(options(shed_price=[None, 0.5])),
        "splits": {"test": {"max_episodes": 1}},
    }
    return mg.Scenario.build(source | draw(options(objective=weights))), draw(st.sampled_from(stressors))


def best_of_random(scenario, stressor):
    """The lowest score of many worlds that each try random set-points."""
    sim, rng, score = scenario.simulator("test", TRIES, [scenario.stressor(stressor)]), np.random.default_rng(0), 0
    sim.reset(sim.timeline.episodes()[np.zeros(TRIES, dtype=int)])
    movable = {name: part for name, part in scenario.components.items() if name not in ("pv", "load", "grid")}
    for _ in range(STEPS):
        wanted = {name: rng.uniform(*part.ranges()["power_kw"], (TRIES, part.count)) for name, part in movable.items()}
        sim.step(mg.Command({name: kw * (rng.random(kw.shape) < 0.6) for name, kw in wanted.items()}))
        score = score + step_score(scenario, sim.signals)
    return score.min()


@settings(max_examples=50, phases=[Phase.generate])
@given(sites())
def test_nothing_beats_the_optimum(case):
    scenario, stressor = case
    study = run_study(scenario, ["optimum", "idle", "rule", "mpc", "mpc-perfect"], [stressor])
    score = "objective" if scenario.objective else "cost"
    for each in (None, stressor):
        best = {key: found[0] for key, found in study.run("optimum", each).metrics.items()}
        assert best[score] == pytest.approx(best[f"planned_{score}"], abs=1e-4)
        assert best["optimality_gap"] < 1 + 0.01 * abs(best[score])
        bound = best[score] - best["optimality_gap"] - 1e-4
        for run in study.runs:
            assert run.stressor != each or run.metrics[score][0] >= bound, run.controller
    assert best_of_random(scenario, stressor) >= bound


@settings(max_examples=40, phases=[Phase.generate])
@given(sites(one_battery=True))
def test_the_dynamic_and_the_mixed_integer_programme_agree(case):
    scenario, stressor = case
    found = []
    for dynamic in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(optimum, "needs_dynamic", lambda *_, dynamic=dynamic: dynamic)
            found.append(run_study(scenario, ["optimum"], [stressor]).runs[-1].metrics)
    for one, other in (found, found[::-1]):
        assert one["cost"][0] - one["optimality_gap"][0] <= other["cost"][0] + 1e-5
