"""An exported rule gives the set-points that the simulator's rule comes to."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import TunedRule
from marl_grid.deploy.folder import export_run
from marl_grid.deploy.runtime import Agent
from tests.export.plant import HOUR, NOON, report
from tests.sites import battery, car, day, grid, load, source

SERIES = {
    "pv": {"00:00": 0, "09:00": 3, "11:00": 9, "15:00": 1, "18:00": 0},
    "load": {"00:00": 2, "07:00": 4, "17:00": 10, "19:00": 3},
    "price": {"07:00": 0.4, "21:00": 0.1},
}
PARTS = {"pv": source("pv"), "load": load("load"), "battery": battery(20, 10, 4, charge_efficiency=0.9)}
DIESEL = {"type": "generator", "min_kw": 2, "max_kw": 8, "linear_cost": 0.2, "no_load_cost": 1}
TANK = battery(200, 3, 100, charge_efficiency=0.6, discharge_efficiency=0.5)
TWO_DAYS = {"episode": 48}
FEW = {"splits.train.max_episodes": 2, "splits.test.max_episodes": 1}
SITES = {
    "peak": lambda: day(series=SERIES, fields=TWO_DAYS, **PARTS, grid=grid("price", peak_price=3, peak_period="day")),
    "island": lambda: day(["diesel", "pv"], SERIES, TWO_DAYS, **PARTS, tank=TANK, diesel=DIESEL | {"ramp_kw": 4}),
    "campus": lambda: mg.load("campus", {"splits.test.max_episodes": 1}),
    "factory": lambda: mg.load("factory", FEW),
    "village": lambda: mg.load(
        "village", FEW | {"episode": "3d", "splits.train.periods": ["2016-01-01", "2016-01-06"]}
    ),
}
GOOD = {"battery.soc": 0.5, "bus.net_load_kw": 4, "present.net_load_kw": 5, "grid.peak_kw": 4}
GOOD |= {"now.price": 0.4, "forecast.price": [0.4] * 9 + [0.1] * 10 + [0.4] * 5}


class OnSite(mg.Controller):
    """Sends the set-points of the export's own runtime, and lets nothing balance. It restarts from its file at noon."""

    foresight = "full"

    def __init__(self, folder):
        self.folder, self.decisions = folder, []
        self.kind = runpy.run_path(str(folder / "marl_grid_runtime.py"))["Agent"]
        self.agent = self.kind(folder, "rule")

    def command(self, sim):
        if sim.t.item() * sim.plant.hours == 12:
            self.agent.save_state(self.folder / "state.json")
            self.agent = self.kind(self.folder, "rule")
            self.agent.restore_state(self.folder / "state.json")
        names = {*self.agent.inputs, "bus.imbalance_kw", "bus.critical_unserved_kw"}
        values, now = report(sim, {name for name in names if not name.startswith("present.")})
        self.decisions.append(decision := self.agent.step(values | self.present(sim.t.item()), now))
        command = mg.Command(order=[])
        for output, value in decision.setpoints.items():
            getattr(command, output.split(".")[1])[output.split(".")[0]] = np.array([[value]])
        return command


def exported(folder, scenario, suffix=""):
    TunedRule.fit(scenario).save(folder / "rule.json")
    export_run(Path(f"{folder / 'rule.json'}{suffix}"), folder / "out")
    return folder / "out"


@pytest.fixture(scope="module")
def peak(tmp_path_factory):
    return exported(tmp_path_factory.mktemp("rule"), SITES["peak"]())


@pytest.mark.parametrize(
    ("name", "guard", "stressor"),
    [
        *((name, "", "scale load 1.2 at 05:00 for 5h") for name in ("peak", "island", "campus", "village")),
        ("factory", "", "scale pv 0.3 at 10:00 for 5h"),
        ("peak", "+guard:reserve=0.3", "bias battery.soc 30 at 11:00 for 3h"),
        ("island", "+guard", "bias battery.soc 30 at 11:00 for 3h"),
        ("factory", "+guard", "trip bess at 19:00 for 3h + noise bus.net_load_kw 15"),
    ],
)
def test_the_runtime_gives_the_powers_of_the_simulated_rule(tmp_path, name, guard, stressor):
    scenario = SITES[name]()
    plant = OnSite(exported(tmp_path, scenario, guard))
    expected = mg.stress(scenario, {"c": f"{tmp_path / 'rule.json'}{guard}"}, stressor).trace("c", stressor)
    kvar = -expected.get("load.reactive_kvar", 0 * expected.episode)
    curtailed = expected.filter(like=".curtailed_kw").sum(axis=1)
    plant.present = lambda t: {
        "present.net_load_kw": expected["bus.net_load_kw"][t] - curtailed[t],
        "present.net_load_kvar": kvar[t],
    }
    simulation = mg.control.Simulation(scenario, plant, stressor)
    for _, row in expected.iterrows():
        simulation.step()
        outputs = [output.split(".") for output in plant.decisions[-1].setpoints]
        found = {f"{part}.{key}": simulation.signals[part][key].item() for part, key in outputs}
        assert found == pytest.approx({output: row[output] for output in found}, abs=1e-6)
    assert any(decision.problem for decision in plant.decisions) == bool(guard)
    assert len({round(min(decision.setpoints.values()), 3) for decision in plant.decisions}) > 3


def test_between_steps_the_battery_follows_the_net_load(peak):
    agent = Agent(peak, "rule")
    assert set(agent.inputs) - set(GOOD) == {"clock.hour", "clock.day", "clock.day_of_year", "clock.weekday"}
    first = agent.step(GOOD, NOON)
    assert first.problem is None and sum(first.setpoints.values()) == pytest.approx(5)
    later = agent.balance(GOOD | {"present.net_load_kw": 7}, NOON).setpoints
    assert later == pytest.approx(first.setpoints | {"battery.power_kw": first.setpoints["battery.power_kw"] + 2})


@pytest.mark.parametrize(
    ("wrong", "problem"),
    [
        ({"battery.soc": 50}, "battery.soc is implausible: 50 is not within -0.05 to 1.05 (is it in percent?)"),
        ({"bus.net_load_kw": 65535}, "bus.net_load_kw is implausible: 65535 is a meter's error code"),
        ({"bus.net_load_kw": [1, 2]}, "bus.net_load_kw is not 1 value but 2"),
        ({"forecast.price": [0.4] * 3}, "forecast.price is too short: 3 of 24 values"),
    ],
)
def test_a_rejected_reading_gives_the_fallback_and_leaves_no_trace(peak, tmp_path, wrong, problem):
    agent, memories = Agent(peak, "rule"), []
    for step, readings in enumerate([GOOD, GOOD | wrong]):
        decision = agent.step(readings, NOON + step * HOUR)
        agent.save_state(tmp_path / "state.json")
        memories.append(json.loads((tmp_path / "state.json").read_text())["state"]["units"]["rule"]["rule"])
    assert (decision.setpoints["battery.power_kw"], decision.mode, decision.problem) == (0, None, problem)
    assert memories[0] == memories[1] != {}


def test_without_the_present_net_load_it_decides_and_the_battery_rests(peak):
    agent, given = Agent(peak, "rule"), {name: value for name, value in GOOD.items() if "present" not in name}
    decision, expected = agent.step(given, NOON), Agent(peak, "rule").step(GOOD, NOON)
    assert decision.problem == "present.net_load_kw is missing" and decision.setpoints["battery.power_kw"] == 0
    assert agent.balance(GOOD, NOON).setpoints == expected.setpoints


def test_a_shadow_withholds_its_set_points(peak, tmp_path):
    decision = Agent(peak, "rule", shadow=True, log=tmp_path / "log").step(GOOD, NOON)
    assert decision.setpoints == {} and decision.withheld == Agent(peak, "rule").step(GOOD, NOON)


def test_a_damaged_rule_is_refused_before_the_first_step(peak, tmp_path):
    manifest = json.loads((peak / "manifest.json").read_text())
    del manifest["agents"]["rule"]["rule"]["numbers"]["ease"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match="rule is missing or damaged"):
        Agent(tmp_path, "rule")


def test_the_command_fits_a_rule_or_takes_its_file_to_a_larger_battery(peak, tmp_path, cli):
    (site := tmp_path / "site.yaml").write_text(SITES["peak"]().to_yaml())
    assert cli("export", "rule-tuned", "--scenario", site, "--out", tmp_path / "a")[0] == 0
    assert Agent(tmp_path / "a", "rule").step(GOOD, NOON) == Agent(peak, "rule").step(GOOD, NOON)
    site.write_text(SITES["peak"]().override({"components.battery.max_kw": 15}).to_yaml())
    assert cli("export", peak.parent / "rule.json", "--scenario", site, "--out", tmp_path / "a", "--overwrite")[0] == 0
    outputs = json.loads((tmp_path / "a/manifest.json").read_text())["agents"]["rule"]["outputs"]
    assert outputs["battery.power_kw"]["max"] == 15


def test_what_cannot_be_exported_is_refused_by_name(peak, tmp_path, cli):
    parts = PARTS | {"grid": grid()}
    (cars := tmp_path / "cars.yaml").write_text(day(series=SERIES, **parts, van=car(18, 7, 10)).to_yaml())
    (two := tmp_path / "two.yaml").write_text(
        day(series=SERIES, **parts | {"battery": battery(5, 3, count=2)}).to_yaml()
    )
    for arguments, cause in [
        (["rule-tuned"], "Add --scenario"),
        (["rule-tuned", "--scenario", cars], "leaves van to the charging timer"),
        (["rule-tuned", "--scenario", two], "battery has 2 units"),
        ([peak.parent / "rule.json", "--scenario", "factory"], "another kind of site"),
        (["mpc-learned"], "mpc-learned cannot be exported"),
        ([tmp_path, "--scenario", "factory"], "--scenario is for a rule"),
        ([tmp_path / "none.json"], "there is no file"),
    ]:
        status, _, error = cli("export", *arguments, "--out", tmp_path / "out")
        assert status == 2 and cause in error
