"""Policies and exports of format 2: ONNX graphs, states, teams and outside environments. The folder never changes."""

import shutil
from pathlib import Path

import pytest

import marl_grid as mg
from marl_grid.control import from_onnx
from marl_grid.deploy.runtime import Agent, Team

SECOND = Path(__file__).with_name("format-2")
HALF = {"battery.soc": 0.5, "series.pv": 3}


@pytest.mark.parametrize(("name", "cost"), [("gru", 5.463843), ("attention", 4.856695)])
def test_a_graph_gives_the_cost_it_gave(name, cost):
    assert mg.evaluate(SECOND / name / "scenario.yaml", SECOND / name).records()[0]["cost"] == pytest.approx(
        cost, abs=1e-4
    )


def test_a_checkpoint_of_plain_data_resumes(tmp_path):
    run = shutil.copytree(SECOND / "gru", tmp_path / "run")
    policy = mg.train(run / "scenario.yaml", out=run, steps=1024, resume=True, progress=False)
    assert [row["steps"] for row in policy.progress] == [0, 256, 512, 1024]


def test_exports_give_the_set_points_they_gave():
    agent = Agent(SECOND / "gru-export", "ems")
    team = Team(SECOND / "attention-export", "ems").step({"ems_0": HALF, "ems_1": HALF | {"battery.soc": 0.9}})
    found = [
        decision.setpoints["battery.power_kw"] for decision in (agent.step(HALF), agent.step(HALF), *team.values())
    ]
    assert found == pytest.approx([0.404073, 0.438887, 0.365480, 0.416585], abs=1e-5)


def test_a_recurrent_export_scores_as_its_run_and_a_teams_is_refused():
    result = mg.evaluate(SECOND / "gru" / "scenario.yaml", from_onnx(SECOND / "gru-export" / "ems.onnx"))
    assert result.records()[0]["cost"] == pytest.approx(5.463843, abs=1e-4)
    with pytest.raises(mg.InputError, match="holds a team"):
        from_onnx(SECOND / "attention-export" / "ems.onnx")


def test_a_policy_of_an_outside_environment_acts_as_it_did():
    seen = {"talker_0": {"digit": 2, "noise": [0, 0]}, "dial": {"digit": 1, "noise": [0, 0]}}
    actions = mg.load_policy(SECOND / "outside").act(seen)
    assert (actions["talker_0"], actions["dial"].item()) == pytest.approx((7, 19.90838), abs=1e-4)
