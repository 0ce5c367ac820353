"""What users stored with each format must still open, whole. A new format adds a folder, and old ones never change."""

import json
import shutil
from pathlib import Path

import pytest

import marl_grid as mg
from marl_grid.training.export.runtime import Agent

FIRST = Path(__file__).with_name("format-1")


@pytest.mark.parametrize("scenario", [FIRST / "site.yaml", FIRST / "run" / "scenario.yaml"])
def test_a_scenario_and_a_policy_give_the_costs_they_gave(scenario):
    costs = mg.stress(scenario, [FIRST / "run", "rule"]).summary().cost
    assert list(costs) == pytest.approx([2.95626, 22.21459, 1.67778, 21.22222], abs=1e-4)
    assert [row["steps"] for row in mg.load_policy(FIRST / "run").progress] == [0, 1024, 2048]


def test_a_run_resumes_and_exports(tmp_path, cli):
    run = shutil.copytree(FIRST / "run", tmp_path / "run")
    mg.train(run / "scenario.yaml", out=run, steps=3072, resume=True, progress=False)
    assert json.loads((run / "run.json").read_text())["steps"] == 3072
    assert mg.load_policy(run).progress[:3] == mg.load_policy(FIRST / "run").progress
    assert cli("export", run, "--out", tmp_path / "export")[0] == 0


def test_an_export_gives_the_set_point_it_gave():
    decision = Agent(FIRST / "export", "ems").step({"battery.soc": 0.5, "series.pv": 3})
    assert decision.setpoints == {"battery.power_kw": pytest.approx(1.27742, abs=1e-4)}
