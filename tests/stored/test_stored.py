"""What users stored with each format must still open, whole. A new format adds a folder, and old ones never change."""

import importlib
import json
import shutil
from pathlib import Path

import pytest

import marl_grid as mg
from marl_grid.deploy.runtime import Agent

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


# The cost of each stored policy, and the score that the release itself reached when it resumed the run to step 1,000.
RUNS = {
    "ppo": (5.276421, 5.080136),
    "td3": (6.000515, 6.690382),
    "sac": (5.879057, 5.886813),
    "dqn": (6.755556, 6.322222),
    "seeds/seed-0": (5.199202, 5.049110),
}


@pytest.mark.parametrize("name", RUNS)
def test_each_algorithm_resumes_as_the_release_did(name, tmp_path):
    run = shutil.copytree(FIRST / name, tmp_path / "run")
    cost = mg.evaluate(run / "scenario.yaml", run).summary().cost[0]
    last = mg.train(run / "scenario.yaml", out=run, steps=1000, resume=True, progress=False).progress[-1]
    assert last["steps"] == 1000
    assert (cost, last["score"]) == pytest.approx(RUNS[name], abs=1e-3)


def test_a_folder_of_seeds_takes_one_more(tmp_path, cli):
    seeds = shutil.copytree(FIRST / "seeds", tmp_path / "seeds")
    assert cli("train", FIRST / "pair.yaml", "--out", seeds, "--seeds", 3, "--resume")[0] == 0
    scores = json.loads((seeds / "seeds.json").read_text())["metrics"]["score"]["values"]
    assert len(scores) == 3 and scores[:2] == pytest.approx([5.199202, 5.908217], abs=1e-5)


def test_a_search_takes_one_more_trial(tmp_path, without_ray):
    search = shutil.copytree(FIRST / "search", tmp_path / "search")
    best = mg.tune(FIRST / "pair.yaml", out=search, trials=3, resume=True, progress=False)
    assert sorted(trial.name for trial in (search / "trials").iterdir()) == ["000", "001", "002"]
    assert min(row["score"] for row in best.progress) <= 6.1025


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("control.optimise.linear", "Linear"),
        ("control.optimise.model", "Model family"),
        ("control.optimise.mpc", "Mpc"),
        ("control.optimise.optimum", "Optimum"),
        ("profiles.fit", "fit_pv fit_load compare"),
        ("profiles.synthetic", "LoadModel PvModel"),
        ("sim.components.dispatchable", "FlexibleLoad"),
    ],
)
def test_what_the_releases_manual_imported_still_imports(module, names):
    found = importlib.import_module(f"marl_grid.{module}")
    assert all(callable(getattr(found, name)) for name in names.split())
