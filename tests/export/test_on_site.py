"""Saved states, shadow mode and balancing."""

import json
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.loop import ClosedLoop
from marl_grid.deploy.runtime import Agent, Team
from tests.export.plant import HALF, HOUR, LONG, NOON, report
from tests.sites import battery, grid, random_policy, site

STORED = Path(__file__).parents[1] / "stored"


def hours(controller, span):
    """The decisions in some hours after noon, with a PV power that repeats each day."""
    given = [(HALF | {"series.pv": hour % 24 / 4}, NOON + hour * HOUR) for hour in span]
    if isinstance(controller, Team):
        return [controller.step({"ems_0": values, "ems_1": HALF}, at) for values, at in given]
    return [controller.step(values, at) for values, at in given]


@pytest.mark.parametrize("kind", ["history", "recurrent", "team"])
def test_a_restored_controller_goes_on_as_if_it_had_not_stopped(small, tmp_path, kind):
    def make():
        if kind == "team":
            return Team(STORED / "format-2/attention-export", "ems")
        return Agent(small if kind == "history" else STORED / "format-2/gru-export", "ems")

    first, second = make(), make()
    hours(first, range(12))
    first.save_state(tmp_path / "state.json")
    second.restore_state(tmp_path / "state.json")
    expected = hours(first, range(12, 16))
    assert hours(second, range(12, 16)) == expected
    assert kind == "team" or hours(make(), range(12, 16)) != expected


def test_an_old_state_is_brought_up_to_date_or_forgotten(small, tmp_path, caplog):
    def after(folder, span):
        saved, restored = Agent(folder, "ems"), Agent(folder, "ems")
        hours(saved, range(30))
        saved.save_state(tmp_path / "state.json")
        restored.restore_state(tmp_path / "state.json")
        return hours(restored, span)

    assert after(small, [40]) == hours(Agent(small, "ems"), range(41))[-1:] != hours(Agent(small, "ems"), [40])
    assert "10 steps were missed since 2024-06-02 17:00:00" in caplog.text
    for folder, span in ((small, [56]), (STORED / "format-2/gru-export", [33])):
        assert after(folder, span) == hours(Agent(folder, "ems"), span)
    assert "the state of 2024-06-02 17:00:00 is too old, and is forgotten" in caplog.text
    doubted, believed = after(small, [3, 4])
    assert "time is out of order" in doubted.problem and [believed] == hours(Agent(small, "ems"), [4])


def test_a_stored_state_is_restored():
    agent, fresh = (Agent(STORED / "format-2/gru-export", "ems") for _ in range(2))
    agent.restore_state(STORED / "runtime-state-1/state.json")
    given = HALF, datetime(2024, 6, 1, 15, tzinfo=UTC)
    assert agent.step(*given).setpoints == {"battery.power_kw": pytest.approx(0.615071, abs=1e-5)}
    assert fresh.step(*given).setpoints != {"battery.power_kw": pytest.approx(0.615071, abs=1e-5)}


def test_a_foreign_or_damaged_state_is_refused_and_changes_nothing(small, exported, tmp_path):
    path, agent = tmp_path / "state.json", Agent(small, "ems")
    hours(agent, range(5))
    agent.save_state(path)
    good = path.read_text()
    with pytest.raises(ValueError, match="another export"):
        Agent(exported(site(LONG), random_policy(site(LONG), seed=1))[1], "ems").restore_state(path)
    with pytest.raises(ValueError, match="is the state of ems, not of ems_0, ems_1"):
        Team(STORED / "format-2/attention-export", "ems").restore_state(path)
    damages = {good[:-9]: "damaged", "[]": "no saved state", good.replace("0.75", "75"): "checksum"}
    for text, message in (damages | {good.replace('"version": 1', '"version": 2'): "has version 2"}).items():
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            agent.restore_state(path)
    assert hours(agent, [5]) == hours(Agent(small, "ems"), range(6))[-1:]


def test_a_save_that_fails_leaves_the_earlier_state(small, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path, agent = tmp_path / "state.json", Agent(small, "ems")
    agent.save_state(path)
    before = path.read_bytes()
    hours(agent, [0])
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        agent.save_state(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


def test_shadow_mode_logs_what_it_would_do_and_commands_nothing(small, tmp_path, capsys):
    live, shadow = Agent(small, "ems"), Agent(small, "ems", shadow=True, log=tmp_path / "log.jsonl")
    given = [HALF, HALF | {"series.pv": np.array([np.nan])}, HALF | {"series.pv": np.float32(1)}]
    expected, found = ([agent.step(values, NOON) for values in given] for agent in (live, shadow))
    assert found == [({}, None, decision.problem) for decision in expected]
    assert [decision.withheld for decision in found] == expected
    lines = [json.loads(line) for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    assert [line["setpoints"] for line in lines] == [decision.setpoints for decision in expected]
    assert [line["measurements"]["series.pv"] for line in lines] == [3, ["nan"], 1]

    team = Team(STORED / "format-2/attention-export", "ems", shadow=True)
    assert [decision.setpoints for decision in team.step({"ems_0": HALF}).values()] == [{}, {}]
    assert [json.loads(line)["agent"] for line in capsys.readouterr().err.splitlines()] == ["ems_0", "ems_1"]


def test_a_log_that_cannot_be_written_does_not_stop_the_agent(small, tmp_path, caplog):
    with pytest.raises(FileNotFoundError):
        Agent(small, "ems", log=tmp_path / "logs/log.jsonl")
    (tmp_path / "logs").mkdir()
    agent = Agent(small, "ems", log=tmp_path / "logs/log.jsonl")
    shutil.rmtree(tmp_path / "logs")
    assert agent.step(HALF) == Agent(small, "ems").step(HALF) and "cannot write" in caplog.text


SECOND_STORE = {"components.tank": battery(60, 8), "bus.order": ["battery", "tank+", "grid", "tank"]}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("site", {"parameters.selling": 1, "parameters.battery_kw": 20, "parameters.battery_kwh": 30}),
        ("site-peak", SECOND_STORE | {"components.grid.max_import_kw": 20, "components.battery.capacity_kwh": 20}),
        ("village", {}),
        ("site-off-grid", {"components.generator.min_kw": 15, "components.battery.capacity_kwh": 20}),
    ],
)
def test_the_stores_balance_as_in_the_simulator(exported, name, changes):
    scenario = mg.load(name, changes)
    policy, folder = exported(scenario, random_policy(scenario, seed=3 * (name == "village")))
    agent, loop = Agent(folder, "ems"), ClosedLoop(scenario, policy, scenario.timeline("test").episodes()[:1], "test")
    twin = Agent(folder, "ems")
    stores, sim, found, expected = [key for key, c in scenario.components.items() if c.storage], loop.sim, [], []
    for _ in range(min(96, sim.length.item())):
        values, now = report(sim, [*agent.inputs, *(f"{store}.soc" for store in stores)])
        assert agent.step(values, now).problem is None
        loop.step()
        values |= {"present.net_load_kw": sim.signals["bus"]["net_load_kw"]}
        decision = agent.balance(values, now)
        assert decision.setpoints.items() < twin.step(values, now).setpoints.items() or name == "village"
        found.append(decision.setpoints)
        expected.append(
            pytest.approx({f"{s}.power_kw": sim.signals[s]["power_kw"].item() for s in stores}, abs=1e-3),
        )
    assert found == expected
    assert min(kw["battery.power_kw"] for kw in found) < -1 and max(kw["battery.power_kw"] for kw in found) > 1
    del values["present.net_load_kw"]
    assert agent.balance(values) == (dict.fromkeys(found[0], 0), None, "present.net_load_kw is missing")


def test_balancing_that_cannot_be_known_is_refused(small, exported):
    with pytest.raises(ValueError, match=r"bus\.order has no store"):
        Agent(small, "ems").balance({})
    changes = {"components.other": grid(), "bus.order": ["battery", "grid"]}
    with pytest.raises(ValueError, match="does not know the power of other"):
        Agent(exported(site(changes))[1], "ems").balance({})
