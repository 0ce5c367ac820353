"""Usual values, and like agents that see themselves and the mean of all."""

import json

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import Simulation
from marl_grid.deploy.runtime import Agent
from tests.export.plant import HOUR, NOON, gentle_policy

SOON = {"usual": {"of": "load", "days": 2, "ahead": 1, "steps": 3}, "scale": 2, "offset": -0.5, "at_least": 0.1}


def district(homes):
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "series": {
                "load": {"dataset": "bundled", "each": [f"household-{n + 1}" for n in range(homes)], "scale": 5},
                "soon": SOON,
                "same_hour": {"usual": {"of": "load", "days": 3, "ahead": 0}},
                "next": {"usual": {"of": "load", "learned": True}},
            },
            "splits": {
                split: {"periods": [f"2016-0{month}-01", f"2016-0{month}-05"]}
                for month, split in enumerate(("train", "validation", "test"), 1)
            },
            "components": {
                "load": {"type": "load", "profile": "load", "count": homes},
                "battery": {"type": "battery", "capacity_kwh": 500, "start_kwh": 250, "max_kw": 3, "count": homes},
                "grid": {"type": "grid", "buy_price": 0.3},
            },
            "bus": {"order": ["grid"]},
            "agents": {
                "home": {
                    "act": {"component": "battery"},
                    "observe": {
                        "soc": {"signal": "battery.soc", "scale": 1},
                        "soon": {"signal": "series.soon", "scale": 1},
                        "next": {"signal": "series.next", "scale": 1},
                        "all": {"signal": "mean(series.soon - series.same_hour)", "scale": 1},
                    },
                }
            },
        }
    )


@pytest.fixture(scope="module")
def two_homes(exported):
    return exported(district(2), gentle_policy(district(2)))


def test_agents_on_another_number_of_homes_act_as_in_the_simulator_across_a_restart(two_homes, tmp_path):
    policy, folder = two_homes
    simulation, agents = Simulation(district(3), policy), [Agent(folder, "home", unit=at) for at in range(3)]
    assert agents[0].inputs == ["battery.soc", "series.load"]
    simulation.step()
    powers = []
    for t in range(110):
        given = {
            "battery.soc": simulation.signals["battery"]["soc"],
            "series.load": simulation.signals["series"]["load"],
        }
        decisions = [agent.step(given, NOON + t * HOUR) for agent in agents]
        if t == 60:
            agents[1].save_state(tmp_path / "state.json")
            agents[1] = Agent(folder, "home", unit=1)
            agents[1].restore_state(tmp_path / "state.json")
        simulation.step()
        powers.append([each.setpoints["battery.power_kw"] for each in decisions])
        np.testing.assert_allclose(powers[-1], simulation.signals["battery"]["power_kw"][0], atol=1e-5)
    assert np.ptp(powers, axis=0).min() > 0.01 and np.ptp(powers, axis=1).max() > 0.01
    with pytest.raises(ValueError, match="agent"):
        agents[2].restore_state(tmp_path / "state.json")


def test_rejected_readings_and_missed_steps_are_left_out_of_usual_values(two_homes):
    steady, troubled = (Agent(two_homes[1], "home", unit=0) for _ in range(2))
    for t in range(60):
        time, given = NOON + t * HOUR, {"battery.soc": [0.5, 0.5], "series.load": [t % 24 / 10, 1]}
        expected = steady.step(given, time, time)
        if t == 34:
            assert troubled.step(given | {"series.load": [65535, 1]}, time, time).problem
        elif t == 35:
            troubled.step(given | {"series.load": [1, 1, 1]}, time, time)
        elif not 37 <= t < 40:
            found = troubled.step(given, time, time)
            assert found.problem is None and found.setpoints == pytest.approx(expected.setpoints, abs=0.01)


def test_the_manifest_has_a_range_for_what_is_measured_and_none_for_what_is_computed(two_homes):
    home = json.loads((two_homes[1] / "manifest.json").read_text())["agents"]["home"]
    assert home["usual"].keys() == {"series.soon", "series.same_hour", "series.next"}
    assert home["plausible"].keys() == {"battery.soc", "series.load"}


@pytest.mark.parametrize("unit", [None, 2])
def test_an_agent_that_has_no_entry_in_the_lists_falls_back(two_homes, unit):
    decision = Agent(two_homes[1], "home", unit=unit).step({"battery.soc": [0.5, 0.6], "series.load": [1, 2]})
    assert decision.problem and decision.setpoints == {"battery.power_kw": 0}


@pytest.mark.parametrize("unit", [-1, 0.5, "1"])
def test_a_unit_is_a_whole_number(two_homes, unit):
    with pytest.raises(ValueError, match="unit must be a whole number"):
        Agent(two_homes[1], "home", unit=unit)
