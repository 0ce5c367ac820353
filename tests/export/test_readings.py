"""Which measurements an export believes."""

import json
import time
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.loop import ClosedLoop
from marl_grid.deploy.folder import export_run
from marl_grid.deploy.runtime import Agent
from marl_grid.task.plausible import Ranges
from tests.export.plant import HALF, HOUR, NOON, gentle_policy, report
from tests.sites import site

RESTS = {"battery.power_kw": 0}


@pytest.fixture(scope="module")
def metered(exported):
    """An export of the base `site`, and two days of what its meters report."""
    scenario = mg.load("site")
    policy, folder = exported(scenario, gentle_policy(scenario))
    loop, days = ClosedLoop(scenario, policy, scenario.timeline("validation").episodes()[:1], "validation"), []
    inputs = Agent(folder, "ems").inputs
    for _ in range(192):
        days.append(report(loop.sim, inputs))
        loop.step()
    return folder, days


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("battery.soc", 30, "implausible: 30 is not within -0.05 to 1.05 (is it in percent?)"),
        ("series.load", 17_000, "(is it in W?)"),
        ("bus.net_load_kw", -40_000, "(is it in W?)"),
        ("series.pv", -570, "implausible: -570 is not within"),
        ("now.buy", 30, "implausible: 30 is not within -6 to 6"),
        ("forecast.buy", [0.2] * 20 + [300] * 40, "implausible: 300"),
        ("forecast.buy", [0.2] * 5, "too short: 5 of 12 values"),
        ("series.pv", np.inf, "not a usable number"),
    ],
)
def test_a_wrong_reading_is_named_and_gives_the_fallback(metered, name, value, cause):
    folder, days = metered
    values, now = days[50]
    setpoints, _, problem = Agent(folder, "ems").step(values | {name: value}, now)
    assert setpoints == {"grid.power_kw": 0} and problem.startswith(f"{name} is ") and cause in problem


@pytest.mark.parametrize("wrong", [65535, 20_000])
def test_one_wrong_reading_of_any_input_leaves_no_trace_in_the_next_step(metered, wrong):
    folder, days = metered
    clean = Agent(folder, "ems")
    expected = [clean.step(*given).setpoints["grid.power_kw"] for given in days[40:60]]
    for name in days[0][0].keys() - ({"clock.progress"} if wrong != 65535 else set()):
        agent = Agent(folder, "ems")
        found = [agent.step(v | {name: wrong} if at == 9 else v, now) for at, (v, now) in enumerate(days[40:60])]
        assert [at for at, decision in enumerate(found) if decision.problem] == [9], name
        assert [decision.setpoints["grid.power_kw"] for decision in found[10:]] == pytest.approx(expected[10:], abs=0.2)


@pytest.mark.parametrize("name", ["site-peak", "factory", "household", "island"])
def test_true_readings_are_believed_under_stress_and_on_other_days(exported, name):
    scenario = mg.load(name)
    policy, folder = exported(scenario)
    agents = json.loads((folder / "manifest.json").read_text())["agents"].values()
    ranges = {key: ends for agent in agents for key, ends in agent["plausible"].items()}
    sim = scenario.simulator("validation", 64, list(scenario.stressors.values()))
    sim.reset(sim.timeline.draw(np.arange(64)))
    policy.start(scenario, sim)
    for _ in range(96):
        sim.step(policy.command(sim))
        for key, ends in ranges.items():
            owner, signal = key.split(".")
            owner = {"forecast": "now", "present": "bus"}.get(owner, owner)
            assert ends["min"] <= sim.signals[owner][signal].min() <= sim.signals[owner][signal].max() <= ends["max"]


def test_a_networks_loading_has_no_sign_and_a_markets_has():
    def least(name, signal):
        return Ranges(mg.load(name), {}).of([signal])[signal]["min"]

    assert least("community", "grid.loading") < -1
    assert least("campus-feeder", "network.max_loading") == -0.05


def test_the_ranges_come_from_the_train_split_alone(exported, tmp_path):
    def ranges(last_kw):
        periods = {f"splits.{name}.periods": [[f"2024-01-0{day}"] * 2] for name, day in (("train", 1), ("test", 2))}
        changes = {"series.pv.values": [6] * 24 + [last_kw] * 24, "splits.validation.periods": [["2024-01-03"] * 2]}
        folder = exported(site(periods | changes))[1]
        return json.loads((folder / "manifest.json").read_text())["agents"]["ems"]["plausible"]

    assert ranges(6) == ranges(600) and ranges(6)["series.pv"] == {"min": -1.5, "max": 30}


def test_a_run_whose_data_are_gone_is_exported_with_a_warning(exported, tmp_path, caplog):
    rows = (f"2024-01-{1 + hour // 24:02} {hour % 24:02}:00,{hour % 7}" for hour in range(240))
    (data := tmp_path / "pv.csv").write_text("time,pv [kW]\n" + "\n".join(rows))
    run = exported(site({"series.pv.values": None, "series.pv.file": str(data), "series.pv.column": "pv [kW]"}))[
        1
    ].with_name("run")
    data.unlink()
    export_run(run, tmp_path / "out")
    agent = Agent(tmp_path / "out", "ems")
    assert "The train split cannot be read" in caplog.text and agent.step(HALF).problem is None
    assert "series.pv is implausible" in agent.step(HALF | {"series.pv": 3000}).problem


def test_an_export_without_ranges_still_rejects_a_charge_and_an_error_code():
    agent = Agent(Path(__file__).parents[1] / "stored/format-1/export", "ems")
    assert "battery.soc is implausible" in agent.step(HALF | {"battery.soc": 30}).problem
    assert agent.step(HALF | {"series.pv": 65535}).problem == "series.pv is implausible: 65535 is a meter's error code"


def test_a_charge_that_only_limits_the_set_point_is_checked_too(exported):
    agent = Agent(exported(site({"agents.ems.observe": {"pv": "series.pv"}}))[1], "ems")
    assert agent.step({"series.pv": 3}).problem is None
    assert "battery.soc is implausible" in agent.step({"series.pv": 3, "battery.soc": 30}).problem


@pytest.fixture
def berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize("zones", [(None, None), (UTC, None), (None, UTC), (timezone(-5 * HOUR), UTC)])
def test_a_stamp_from_the_future_is_rejected(small, berlin, zones):
    def problem(seconds):
        moments = NOON, NOON + timedelta(seconds=seconds)
        now, taken = (at.astimezone(zone) if zone else at for at, zone in zip(moments, zones, strict=True))
        return Agent(small, "ems").step(HALF, now, {"battery.soc": taken}).problem

    assert [problem(seconds) for seconds in (-3601, -3600, 60)] == ["battery.soc is stale", None, None]
    assert problem(61) == problem(86400) == "battery.soc is stamped in the future"


def test_a_program_may_run_late_in_its_step_but_a_stamp_must_be_a_time(small):
    agent, now = Agent(small, "ems"), datetime.now()
    assert agent.step(HALF, now - HOUR / 2, now).problem is None
    assert "future" in agent.step(HALF, now - HOUR / 2, now + HOUR / 4).problem
    for stamp in ("12:00", 0, datetime.min):
        assert agent.step(HALF, now, {"series.pv": stamp}).problem == "series.pv is stamped with no usable time"


def test_a_reading_that_is_repeated_or_out_of_order_is_rejected(small):
    def problems(minutes, **options):
        agent = Agent(small, "ems", **options)
        stamps = [{"series.pv": NOON + timedelta(minutes=taken)} for taken in minutes]
        return [agent.step(HALF, NOON + at * HOUR, taken).problem for at, taken in enumerate(stamps)]

    assert problems([0, 0, 120]) == [None, "series.pv is repeated: it has the same stamp as in the last step", None]
    late = "series.pv is out of order: it was taken before the last one"
    assert problems([0, 0, -5, 170], max_age_seconds=3 * 3600) == [None, None, late, None]


def stamped(agent, hours):
    """The decisions for some hours after noon, with a PV power that depends on the hour."""
    return [agent.step(HALF | {"series.pv": hour % 5}, NOON + hour * HOUR, NOON + hour * HOUR) for hour in hours]


def test_a_step_that_comes_twice_late_or_from_the_future_leaves_no_trace(small):
    expected, agent = stamped(Agent(small, "ems"), range(6)), Agent(small, "ems")
    assert stamped(agent, [0, 1, 2, 2, 3]) == [expected[hour] for hour in (0, 1, 2, 2, 3)]
    late, ahead = stamped(agent, [1, 10**6])
    assert late == (RESTS, None, "time is out of order: the last step began at 2024-06-01 15:00:00")
    assert ahead.setpoints == RESTS and "time is in the future" in ahead.problem
    assert stamped(agent, [4, 5]) == expected[4:]


def test_a_clock_that_is_set_back_costs_one_step(small, caplog):
    agent = Agent(small, "ems")
    found = stamped(agent, [0, 1, 2, 3, 0, 1, 2])
    assert [at for at, decision in enumerate(found) if decision.problem] == [4]
    assert found[5:] == stamped(Agent(small, "ems"), [1, 2]) and "is from the future, and is forgotten" in caplog.text
