"""Giving some components to one controller and the others to another."""

import json

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import BatteryFirst, Mix, OffPeak, Optimum, PerturbAndObserve, Share
from tests.control.test_view import Probe
from tests.sites import Script, Steady, everything, random_policy, site, trace

SPARE = {"components.spare": {"type": "battery", "capacity_kwh": 9, "max_kw": 9, "start_kwh": 4}}
SHORT = {"splits.test.max_episodes": 2}


def costs(scenario, *controllers, stressor=None):
    named = {str(at): controller for at, controller in enumerate(controllers)}
    result = mg.stress(scenario, named, stressor) if stressor else mg.evaluate(scenario, named)
    return [record["cost"] for record in result.records() if record["stressor"] == stressor]


def test_the_rule_balances_with_its_own_components_only():
    frame, _ = trace(site(SPARE), Mix({Script(battery=[-1, -1, 1, 1], spare=[9] * 4): "battery"}, rest="rule"))
    assert list(frame["battery.power_kw"]) == [-1, -1, 1, 1]
    assert list(frame["spare.power_kw"]) == [3, -3, -5, 4] and not frame["grid.power_kw"].any()


def test_a_rule_keeps_its_place_in_the_order_when_it_has_the_battery():
    frame, _ = trace(site(SPARE), Mix({"rule": "spare"}, rest=Steady(battery=-1, spare=9)))
    assert list(frame["spare.power_kw"]) == [3, -3, -3, 6] and not frame["grid.power_kw"].any()


@pytest.mark.parametrize("name", ["rule", "mpc"])
def test_a_controller_mixed_with_itself_is_itself(name):
    first, second = costs(everything(SHORT), name, Mix({name: ["cell", "grid", "pump"]}, rest=name))
    assert first == second


@pytest.mark.parametrize("stressor", [None, "outage grid at 2 for 2h"])
def test_a_policy_with_all_its_components_is_itself(stressor):
    policy = random_policy(site())
    first, second = costs(site(), policy, Mix({policy: "battery"}), stressor=stressor)
    assert first == second


def test_modes_are_mixed_world_by_world():
    class Alternate(mg.Controller):
        def command(self, sim):
            return mg.Command(modes=[["grid"], ["battery", "grid"]], mode=np.arange(sim.n)[:, None] % 2)

    scenario = site(SPARE | {"series.pv.values": [0, 6, 6, 0] * 2, "splits.test.max_episodes": 2})
    frame = mg.evaluate(scenario, Mix({Alternate(): "battery"})).trace("mix")
    assert frame.groupby("episode")["battery.power_kw"].agg(list).tolist() == [[0, 0, 0, 0], [0, 0, -1, 0]]


def test_the_foresight_is_the_greatest_and_each_part_has_its_own():
    assert Mix({Optimum(): "battery"}).foresight == "full"
    assert mg.evaluate(site(), Mix({"mpc-perfect": "battery"})).records()[0]["foresight"] == "forecast"
    for other in ("optimum", "mpc-perfect"):
        with pytest.raises(mg.InputError, match=r'Probe read now\.pv, which its foresight "none"'):
            mg.evaluate(site(), Mix({other: "battery"}, rest=Probe(lambda sim: sim.measured["now"]["pv"])))


def test_a_mix_on_the_command_line(tmp_path, cli):
    scenario, policy = site(SPARE), random_policy(site(SPARE))
    (tmp_path / "site.yaml").write_text(scenario.to_yaml())
    (tmp_path / "a+b").mkdir()
    for folder in (tmp_path, tmp_path / "a+b"):
        policy.save(folder)
    given = ["-c", f"battery={tmp_path}+rule", "-c", tmp_path / "a+b"]
    status, printed, _ = cli("evaluate", tmp_path / "site.yaml", *given, "--json", "--out", tmp_path / "report")
    assert status == 0
    assert [record["cost"] for record in json.loads(printed)] == pytest.approx(
        costs(scenario, Mix({policy: "battery"}), policy)
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("batery=mpc+rule", "Did you mean 'battery'"),
        ("battery=mpc+battery=idle+rule", "gives battery to two controllers"),
        ("battery=mpc", "exactly one controller without a list"),
        ("rule+idle", "exactly one controller without a list"),
        ("rule+", "on each side"),
        ("tests.control.filters:Halve+rule", "filters must come last"),
        (Mix({random_policy(site(SPARE)): "spare"}), "whose agents do not command it"),
        (Mix({"idle": []}), "gives idle no component"),
    ],
)
def test_a_wrong_mix_is_refused(given, words):
    with pytest.raises(mg.InputError, match=words):
        mg.evaluate(site(SPARE), given)


def test_a_rule_can_be_subclassed():
    class NoExport(BatteryFirst):
        def command(self, sim):
            command = super().command(sim)
            command.order = ["battery", "grid+"]
            return command

    assert trace(site(), NoExport())[1]["export_kwh"] == 0 < trace(site(), "rule")[1]["export_kwh"]


@pytest.mark.parametrize("overlay", [OffPeak, PerturbAndObserve])
def test_the_controller_under_an_overlay_is_checked_and_reports_its_figures(overlay):
    with pytest.raises(mg.InputError, match="a fixed share needs a battery"):
        mg.evaluate(site({"components.battery": None, "agents": None}), overlay(Share(0.5)))
    record = mg.evaluate(site(), overlay(Optimum())).records()[0]
    assert record["planned_cost"] == pytest.approx(4 * 0.3 - 5 * 0.1)


def test_the_public_names_are_documented():
    assert all(getattr(mg.control, name).__doc__ for name in mg.control.__all__)
