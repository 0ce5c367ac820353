"""A branch continues as its original does, whatever happens to the other."""

import copy

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import Filtered, Genetic, Mix, Mpc, Simulation, tree
from tests.control.filters import Ramp
from tests.control.test_filters import HERE
from tests.sites import everything, random_policy, site

DAYS = {"splits.test.max_episodes": 2, "splits.test.episode": 12}
FAULTS = "scale load 1.2..2 at 2..4 for 5h + delay bus.net_load_kw 2 + noise series.load 0.3 + silent cell at 4 for 3h"


def remembering(observation, state):
    state = observation[:, :1] + (0 if state is None else state)
    return np.sin(state), state


def whole(make, changes=None):
    scenario = everything(DAYS | (changes or {}))
    return scenario, make(scenario) if callable(make) else make, FAULTS


CASES = {
    **{name: lambda name=name: whole(name) for name in ("idle", "rule", "20-80", "mpc", "mpc-perfect")},
    **{name: lambda name=name: whole(name) for name in ("rule-tuned", "mpc-learned")},
    "policy": lambda: whole(random_policy),
    "mix": lambda: whole(lambda own: Mix({random_policy(own): ["packs"], Mpc(1): "cell"})),
    "filters": lambda: whole(
        lambda own: Filtered(random_policy(own), Ramp(0.2, "cell")),
        {"filters": [{"type": f"{HERE}:Ramp", "settings": {"component": "pump"}}]},
    ),
    "optimum": lambda: (site({"episode": 12}), "optimum", "outage grid at 4 for 3h"),
    "genetic": lambda: (site({"episode": 12}), Genetic(8, 2), "scale load 2 at 4 for 3h"),
    "function": lambda: (site({"episode": 12}), remembering, "delay series.pv 2"),
    "load following": lambda: (
        mg.load("factory", DAYS | {"splits.test.episode": 3}),
        "rule",
        "delay bus.net_load_kw 2",
    ),
    "cars": lambda: (mg.load("community", DAYS | {"stressors": None}), "rule", "scale driving 2"),
    "modes": lambda: (site({"episode": 12} | MODES), "rule", "scale load 2 at 4 for 3h"),
    "best modes": lambda: (site({"episode": 12} | MODES), "optimum", "scale load 2 at 4 for 3h"),
    "tree": lambda: (site({"episode": 12} | MODES), "tree", "scale load 2 at 4 for 3h"),
    "tracker": lambda: (mg.load("tracker", DAYS | {"splits.test.episode": "30min", "stressors": None}), "rule", None),
}
MODES = {"agents.ems.act": {"kind": "mode", "modes": {"store": ["battery", "grid"], "trade": ["grid"]}}}


def rest_of(simulation):
    steps = []
    while simulation.running.any():
        simulation.step()
        steps.append({owner: dict(own) for owner, own in simulation.signals.items()})
    return steps


@pytest.mark.parametrize("name", CASES)
def test_a_branch_continues_alike_and_alone(name, monkeypatch):
    monkeypatch.setattr(tree, "STEPS", 12)
    case = CASES[name]()
    expected, original = rest_of(Simulation(*case))[5:], Simulation(*case)
    for _ in range(5):
        original.step()
    first, second, third = original.branch(), copy.deepcopy(original), original.branch()
    third.step(mg.Command(order=[]))
    assert len(expected) > 5 and original.t.max() == 5
    for each in (first, original, second.branch(), second):
        np.testing.assert_equal(rest_of(each), expected)


def test_it_plays_the_episodes_of_evaluate_and_a_branch_can_try_another_command():
    simulation = Simulation(site(), "rule")
    simulation.step()
    other = simulation.branch()
    other.step(mg.Command(power_kw={"battery": np.array([[-1.0]])}))
    assert other.signals["battery"]["power_kw"] == -1
    costs = [step["bus"]["cost"].item() for step in rest_of(simulation)]
    assert costs == list(mg.evaluate(site(), "rule").trace("rule")["bus.cost"][1:])
    with pytest.raises(mg.InputError, match="every episode is over"):
        simulation.step()
