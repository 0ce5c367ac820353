"""Filters act alike in scoring, in training's environments and in validation."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import Filter, Filtered, Genetic
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.evaluation.validate import validate
from tests.control.filters import DeclaredPeek, Halve, Peek, Ramp
from tests.control.pair import by_hand, pair, reward_of
from tests.sites import Steady, random_policy, site, trace

HERE = "tests.control.filters"
RAMP = {"filters": [{"type": f"{HERE}:Ramp", "settings": {"kw": 0.25}}]}


def test_filters_act_in_turn_and_report_their_figures():
    frame, record = trace(site(), Filtered(Steady(battery=-3), Halve(), Ramp(0.5)))
    assert list(frame["battery.power_kw"]) == [-0.5, -1, -1.5, -1.5] and record["ramp_cuts"] == 2
    frame, _ = trace(site({"filters": [f"{HERE}:Halve"]}), Filtered(Steady(battery=-3), Ramp(0.5)))
    assert list(frame["battery.power_kw"]) == [-0.25, -0.5, -0.75, -1]


def test_a_filter_cannot_spoil_the_arrays_that_a_controller_keeps():
    assert reward_of(site(), Filtered("50-50", Halve())) == reward_of(site(), "25-75")


def test_the_environments_validation_and_scoring_apply_the_same_filter():
    def act(obs):
        return np.sin(5 * obs[..., :3])

    scenario, policy = pair(changes=RAMP), random_policy(pair())
    assert reward_of(scenario, act) == pytest.approx(by_hand(scenario, lambda obs, _: (act(obs), None)))
    assert reward_of(scenario, act) == reward_of(pair(), Filtered(act, Ramp(0.25))) != reward_of(pair(), act)
    wrapped = mg.evaluate(pair(), Filtered(policy, Ramp(0.25)), split="validation").records()[0]
    assert validate(scenario, policy)["cost"] == pytest.approx(wrapped["cost"]) != validate(pair(), policy)["cost"]


def test_a_world_that_restarts_gets_a_new_state_and_a_copy_keeps_it():
    env, charge = ScenarioVectorEnv(site(RAMP), 2), {"ems": -np.ones((2, 1, 1))}
    env.reset(np.arange(2))
    env.step(charge)
    env.step(charge)
    env.reset(np.arange(2), np.array([True, False]))
    for each in (pickle.loads(pickle.dumps(env)), env):
        each.step(charge)
        assert each.sim.signals["battery"]["power_kw"].ravel().tolist() == [-0.25, -0.75]


def test_the_genetic_search_plans_through_the_filters():
    record = mg.evaluate(site(RAMP), Genetic(8, 3)).records()[0]
    assert record["planned_reward"] == pytest.approx(record["reward"])


def test_each_sees_its_own_foresight_and_the_results_show_the_greatest():
    for scenario, controller in (
        (site(), Filtered("rule", DeclaredPeek())),
        (site({"filters": [f"{HERE}:DeclaredPeek"]}), "rule"),
    ):
        assert mg.evaluate(scenario, controller).records()[0]["foresight"] == "present"
    with pytest.raises(mg.InputError, match=r"^Peek read now\.pv"):
        mg.evaluate(site(), Filtered("optimum", Peek()))


def test_a_filter_on_the_command_line(tmp_path, cli):
    (tmp_path / "site.yaml").write_text(site().to_yaml())
    status, printed, _ = cli("evaluate", tmp_path / "site.yaml", "-c", f"50-50+{HERE}:Halve", "-c", "25-75", "--json")
    assert status == 0 and len({record["cost"] for record in json.loads(printed)}) == 1


def test_a_stored_policy_is_never_scored_without_its_filters(tmp_path):
    random_policy(site(RAMP)).save(tmp_path)
    assert reward_of(site(RAMP), tmp_path) == reward_of(site(RAMP), random_policy(site()))
    for other in (site(), site({"filters": [f"{HERE}:Ramp"]})):
        with pytest.raises(mg.InputError, match=r"filters was .*Ramp"):
            mg.evaluate(other, tmp_path)


def test_an_export_refuses_a_filter_by_name(tmp_path, cli):
    run = shutil.copytree(Path(__file__).parents[1] / "stored" / "format-1" / "run", tmp_path / "run")
    (run / "scenario.yaml").write_text(mg.load(run / "scenario.yaml", {"filters": [f"{HERE}:Halve"]}).to_yaml())
    status, _, error = cli("export", run, "--out", tmp_path / "out")
    assert status == 2 and f"{HERE}:Halve" in error and not list(tmp_path.glob("out/*.onnx"))


def test_a_scenario_without_filters_is_written_as_before():
    assert "filters" not in site().to_yaml() and site(RAMP).modules() == [HERE]


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("ramp", "filters.0: 'ramp' is not an import path"),
        ("tests.sites:Steady", "is not a subclass of marl_grid.control.Filter"),
        ({"type": f"{HERE}:Ramp", "settings": {"kv": 1}}, "unexpected keyword argument 'kv'"),
        ({"type": f"{HERE}:Ramp", "settings": {"component": "tank"}}, "filters.0: it needs a component called tank"),
        ({"type": f"{HERE}:Ramp", "kw": 1}, "unknown key 'kw'"),
    ],
)
def test_a_wrong_entry_is_refused_on_loading(entry, words):
    with pytest.raises(mg.InputError, match=words):
        site({"filters": [entry]})


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"apply": lambda *_: None}, "Own must return a marl_grid.Command"),
        ({"apply": lambda *_: mg.Command(power_kw={"tank": 0})}, "unknown component 'tank'"),
        ({"start": lambda *_: {"count": 0}}, "state 'count' needs a row for each of 1 worlds"),
    ],
)
def test_a_faulty_filter_is_named(methods, words):
    with pytest.raises(mg.InputError, match=words):
        mg.evaluate(site(), Filtered("rule", type("Own", (Filter,), methods)()))
