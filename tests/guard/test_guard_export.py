"""An export's guard is the one that was stress-tested."""

import json
import runpy
import shutil
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.deploy.folder import export_run
from marl_grid.deploy.runtime import Agent
from tests.export.plant import HOUR, NOON, gentle_policy, report
from tests.sites import site

ONE_DAY = {"splits.test.episode": "1d", "splits.test.max_episodes": 1}
STORED = Path(__file__).parents[1] / "stored/format-3/guard-export"
STORED_KW = -0.28
HOME = {"battery.soc": 0.5, "battery.power_kw": 0, "grid.power_kw": -1, "load.power_kw": -2, "pv.power_kw": 3}
HOME |= {"series.pv": 3}


def stored(scenario, folder):
    gentle_policy(scenario).save(folder / "run")
    (folder / "run/scenario.yaml").write_text(scenario.to_yaml())
    return folder / "run"


class OnSite(mg.Controller):
    """Runs the simulator with the export's own copy of the runtime. Each agent restarts from its file at noon."""

    foresight = "full"

    def __init__(self, folder):
        self.folder, self.signals = folder, []
        self.kind = runpy.run_path(str(folder / "marl_grid_runtime.py"))["Agent"]
        self.agents = {
            name: self.kind(folder, name) for name in json.loads((folder / "manifest.json").read_text())["agents"]
        }

    def command(self, sim):
        command = mg.Command()
        for name, agent in self.agents.items():
            if sim.t.item() * sim.plant.hours == 12:
                agent.save_state(self.folder / "state.json")
                agent = self.agents[name] = self.kind(self.folder, name)
                agent.restore_state(self.folder / "state.json")
            names = {*agent.inputs, "bus.imbalance_kw", "bus.critical_unserved_kw"} - {"present.net_load_kw"}
            values, now = report(sim, names)
            if "present.net_load_kw" in agent.inputs:
                values["present.net_load_kw"] = sim.signals["now"]["load"] - sim.signals["now"]["pv"]
            decision = agent.step(values, now)
            for output, value in decision.setpoints.items():
                getattr(command, output.split(".")[1])[output.split(".")[0]] = np.array([[value]])
        self.signals.append(decision.guard)
        return command


@pytest.mark.parametrize(
    ("name", "guard", "stressor", "seen"),
    [
        (
            "factory",
            "guard",
            "trip bess at 19:00 for 3h + noise bus.production_kw 15 + scale pv 0.3 at 10:00 for 5h",
            ["unresponsive", "failing", "rejected"],
        ),
        (
            "site",
            "guard:reserve=0.3,max_import_kw=30",
            "bias battery.soc 30 at 11:00 for 3h + scale buy 3 at 17:00 for 2h + bias now.sell 99 at 02:00 for 3h",
            ["limited", "unfamiliar", "blind", "rejected"],
        ),
        ("household", "guard:reserve=0.5", "freeze series.pv at 09:00 for 8h", ["limited"]),
    ],
)
def test_the_exported_guard_acts_as_the_simulated_one(tmp_path, name, guard, stressor, seen):
    scenario = mg.load(name, ONE_DAY)
    run = f"{stored(scenario, tmp_path)}+{guard}"
    export_run(Path(run), tmp_path / "out")
    expected = mg.stress(scenario, {"c": run}, stressor).trace("c", stressor)
    simulation = mg.control.Simulation(scenario, plant := OnSite(tmp_path / "out"), stressor)
    for _, row in expected.iterrows():
        simulation.step()
        found = {part: simulation.signals[part]["power_kw"].item() for part in scenario.components}
        assert found == pytest.approx({part: row[f"{part}.power_kw"] for part in found}, abs=0.01)
    signals = pd.DataFrame(plant.signals).add_prefix("guard.")
    pd.testing.assert_frame_equal(signals, expected.filter(like="guard."), atol=0.01)
    assert all(signals[f"guard.{key}"].any() for key in seen)


def test_a_stored_export_says_what_its_guard_did():
    agent = Agent(STORED, "ems")
    assert set(agent.inputs) == set(HOME)
    assert agent.step(HOME, NOON) == ({"battery.power_kw": pytest.approx(STORED_KW, abs=1e-4)}, None, None)
    decision = agent.step(HOME | {"battery.soc": 50}, NOON + HOUR)
    assert decision.problem == "battery.soc is implausible: 50 is not within -0.05 to 1.05 (is it in percent?)"
    assert decision.setpoints == {"battery.power_kw": pytest.approx(STORED_KW, abs=1e-4)}
    assert decision.guard["rejected.battery.soc"] == 1 and decision.guard["fallback"] == 0


def test_without_any_reading_the_fallback_runs_at_once():
    decision = Agent(STORED, "ems").step({"load.power_kw": [1, 2]}, datetime(2024, 1, 1))
    assert "load.power_kw is not 1 values but 2" in decision.problem and "grid.power_kw is missing" in decision.problem
    assert "the fallback rule runs battery" in decision.problem and decision.setpoints == {"battery.power_kw": 0}


def test_a_damaged_guard_is_refused_before_the_first_step(tmp_path):
    manifest = json.loads((shutil.copytree(STORED, tmp_path / "out") / "manifest.json").read_text())
    del manifest["guard"]["readings"]["grid.power_kw"]
    (tmp_path / "out/manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match="guard is missing or damaged"):
        Agent(tmp_path / "out", "ems")


def test_a_run_that_was_trained_inside_the_guard_is_exported_with_it(tmp_path, cli):
    run = stored(site({"filters": [{"type": "guard", "settings": {"reserve": 0.9}}]}), tmp_path)
    assert cli("export", run, "--out", tmp_path / "out")[0] == 0
    assert Agent(tmp_path / "out", "ems").step(HOME).setpoints["battery.power_kw"] <= -1.125
    status, _, error = cli("export", f"{run}+guard", "--out", tmp_path / "twice")
    assert status == 2 and "has a guard already" in error


def test_a_guard_over_many_like_units_is_refused(tmp_path, cli):
    run = stored(site({"components.battery.count": 2}), tmp_path)
    status, _, error = cli("export", f"{run}+guard", "--out", tmp_path / "out")
    assert status == 2 and "battery has 2 units" in error
