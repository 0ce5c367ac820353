"""What the guard does to a controller's commands."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given

import marl_grid as mg
from marl_grid.control import Filtered, Guard, Simulation
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from tests.guard.test_guard_readings import FACTORY, SITE, run
from tests.random_sites import Erratic, on_many_sites, sites
from tests.sites import Script, Steady, battery, day, figures, grid, load, random_policy, site, trace

EVENING = {"load": {"00:00": 2, "18:00": 8, "21:00": 2}}


def home(order=("grid",), start_kwh=20, **others):
    parts = {"load": load("load"), "battery": battery(20, 10, start_kwh), "grid": grid()}
    return day(order, EVENING, **parts | others)


@pytest.mark.parametrize(
    ("order", "controller"),
    [(["grid"], Steady(battery=2)), (["battery", "grid"], Steady(grid=0)), (["grid"], "rule"), (["grid"], "mpc")],
)
def test_the_reserve_is_kept_until_the_grid_fails(order, controller):
    scenario, guarded = home(order), Filtered(controller, Guard(reserve=0.5))
    frame = trace(scenario, guarded)[0]
    assert frame["battery.soc"][:18].min() >= 0.5 - 1e-9 and frame["guard.limited"].any()
    assert trace(scenario, controller)[0]["battery.soc"].iloc[-1] < 0.3 < frame["battery.soc"].iloc[-1]
    assert figures(scenario, guarded, "unserved_kwh", "outage grid at 13:00 for 4h") == [pytest.approx(0)]


def test_an_empty_reserve_is_refilled_in_four_hours():
    frame = trace(home(start_kwh=0), Filtered(Steady(battery=0), Guard(reserve=0.4)))[0]
    assert list(frame["battery.soc"][:6]) == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.4, 0.4])


def test_limits_on_trade_are_kept_from_the_step_after_a_change():
    frame = trace(home(), Filtered(Steady(battery=0), Guard(max_import_kw=5)))[0]
    assert list(frame["grid.power_kw"][17:21]) == pytest.approx([2, 8, 5, 5])
    frame = trace(home(), Filtered(Steady(battery=10), Guard(max_export_kw=1)))[0]
    assert frame["grid.power_kw"].min() == pytest.approx(-1)


def test_a_command_that_is_no_number_gives_the_fallback_for_an_hour_or_two_steps():
    frame = trace(home(), Filtered(Script(battery=[0] * 3 + [np.nan] + [0] * 20), "guard"))[0]
    assert list(frame["battery.power_kw"][2:6]) == [0, 2, 2, 0] and list(frame["guard.blind"][2:6]) == [0, 1, 1, 0]


def test_a_controller_that_leaves_load_unserved_loses_its_generator():
    scenario = day([], EVENING, load=load("load"), diesel={"type": "generator", "max_kw": 10})
    frame = trace(scenario, Filtered(Steady(diesel=2), "guard"))[0]
    assert list(frame["bus.unserved_kw"][17:21]) == [0, 6, 0, 0] and frame["guard.failing"].iloc[-1] == 0


def test_a_controller_that_loses_money_is_relieved():
    churn = Script(battery=[10, -10] * 12)
    alone, guarded = (trace(home(), each) for each in (churn, Filtered(churn, "guard")))
    assert guarded[1]["cost"] < alone[1]["cost"] / 2 and guarded[0]["guard.failing"].any()


def test_only_a_trained_policy_is_relieved_outside_its_training_days():
    spike = "scale buy 3 at 17:00 for 2h"
    frame = run(SITE, Filtered(random_policy(SITE), "guard"), spike)
    assert set(frame.step[frame["guard.unfamiliar"] > 0]) == set(range(68, 79))
    assert not run(SITE, "rule+guard", spike)["guard.fallback"].any()


@pytest.mark.parametrize("stressor", ["trip bess at 19:00 for 3h", "silent bess at 06:00 for 4h"])
def test_the_others_stand_in_for_a_unit_that_does_not_respond(stressor):
    alone, guarded = (run(FACTORY, name, stressor) for name in ("rule-continuous", "rule-continuous+guard"))
    missed = [frame["bus.imbalance_kw"][frame.stressed].abs().mean() for frame in (alone, guarded)]
    assert missed[1] < missed[0] / 2
    assert guarded["guard.unresponsive.bess"].any() and not guarded["guard.unresponsive"][guarded.step == 95].any()


def test_the_fallback_balances_a_bus_that_its_controller_does_not():
    alone, guarded = (run(FACTORY, each) for each in (Steady(fcp=200), Filtered(Steady(fcp=200), "guard")))
    assert guarded["bus.imbalance_kw"].abs().mean() < alone["bus.imbalance_kw"].abs().mean() / 10
    assert guarded["guard.fallback.fcp"].mean() > 0.3 and not guarded["guard.fallback.pv"].any()


@on_many_sites(15)
@given(sites(floating=True))
def test_on_any_site_it_finds_no_fault_in_true_readings_and_stays_finite(drawn):
    scenario = mg.Scenario.build(drawn[0])
    for guard in (Guard(), Guard(reserve=0.4, max_import_kw=2 if "grid" in scenario.components else None)):
        result = mg.stress(scenario, {"c": Filtered(Erratic(keeps_order=False), guard)}, drawn[1])
        frames = [result.trace("c", stressor).filter(like="guard.") for stressor in (None, drawn[1])]
        assert np.isfinite(frames).all()
        # On a floating bus a grid carries out any set-point, also one that is implausible on so small a site.
        assert not frames[0]["guard.rejected"].any() or (scenario.floats and "grid" in scenario.components)


GUARDED = {"filters": [{"type": "guard", "settings": {"reserve": 0.4}}]}
FAULTY = {"splits.train.stressors": ["bias battery.soc 30 at 01:00"], "splits.train.stressed": 1.0}


def test_in_training_agents_see_screened_readings_and_each_world_has_its_own_guard():
    env, discharge = ScenarioVectorEnv(site(GUARDED | FAULTY), 2), {"ems": np.ones((2, 1, 1))}
    soc = env._agents["ems"].observe["soc"]

    def charges(obs):
        return list(obs["ems"][:, 0, 0] * soc.scale + soc.offset)

    env.reset(np.arange(2))
    env.step(discharge)
    assert charges(env.step(discharge).obs) == pytest.approx([0.2, 0.2])
    for each in (pickle.loads(pickle.dumps(env)), env):
        assert charges(each.reset(np.arange(2), np.array([True, False]))) == pytest.approx([0, 0.2], abs=1e-6)
        assert charges(each.step(discharge).obs) == pytest.approx([0.1, 0.3])


def test_on_tensors_the_guarded_worlds_are_the_same():
    import torch

    from marl_grid.rl.algorithms.gradient.worlds import TensorVectorEnv

    scenario, action = site(GUARDED | FAULTY), torch.full((2, 1, 1), -0.5, dtype=torch.float64, requires_grad=True)
    arrays, tensors = ScenarioVectorEnv(scenario, 2), TensorVectorEnv(scenario, 2, torch.device("cpu"))
    for mask in (None, np.array([True, False])):
        arrays.reset(np.arange(2), mask)
        tensors.reset(np.arange(2), mask)
        for _ in range(2):
            expected = arrays.step({"ems": action.detach().numpy()}).obs["ems"]
            np.testing.assert_allclose(tensors.advance({"ems": action}).obs["ems"].detach(), expected, atol=1e-6)


def test_a_branch_carries_its_own_guard():
    simulation = Simulation(FACTORY, "rule+guard", "noise bus.net_load_kw 30", split="validation")
    for _ in range(5):
        simulation.step()
    branch = simulation.branch()
    for each in (branch, simulation) * 3:
        each.step()
    np.testing.assert_array_equal(branch.signals["bess"]["soc"], simulation.signals["bess"]["soc"])


def test_on_the_command_line_it_takes_settings(tmp_path, cli):
    (path := tmp_path / "site.yaml").write_text(home().to_yaml())
    status, printed, _ = cli("evaluate", path, "-c", "rule+guard:reserve=0.5,hold_hours=2", "--json")
    assert status == 0
    assert json.loads(printed)[0]["cost"] == trace(home(), Filtered("rule", Guard(0.5)))[1]["cost"]


@pytest.mark.parametrize(
    ("scenario", "controller", "words"),
    [
        ("site", "guard", "the guard wraps a controller"),
        ("site", "rule+guard:reserv=1", "unknown setting of the guard 'reserv'"),
        ("site", "rule+guard:reserve", "as a name and a number"),
        ("site", "rule+guard:reserve=30", "reserve must be a number from 0 to 1, not 30"),
        ("site", "rule+guard:hold_hours=nan", "hold_hours must be a number"),
        ("tracker", "rule+guard:reserve=0.1", "reserve needs a store"),
        ("island", "rule+guard:max_import_kw=1", "max_import_kw needs a grid"),
        ("village", "rule+guard:reserve=0.1", "cannot keep its reserve where an agent picks"),
    ],
)
def test_a_setting_that_it_cannot_act_on_is_refused(scenario, controller, words):
    with pytest.raises(mg.InputError, match=words):
        mg.evaluate(scenario, controller)
