"""What a controller behind the guard gets to see."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control import Filtered
from tests.sites import random_policy

SITE = mg.load("site", {"splits.validation.episode": "1d", "splits.validation.max_episodes": 3})
FACTORY = mg.load("factory", {"splits.validation.max_episodes": 3})


class Watch(mg.Controller):
    """`rule`, which notes how far one of its readings is from the truth."""

    def __init__(self, name):
        self.owner, self.key = name.split(".")

    def start(self, scenario, sim):
        self.rule, self.errors = mg.control.rule_for(scenario), []
        self.rule.start(scenario, sim)

    def command(self, sim):
        self.errors.append(np.abs(sim.measured[self.owner][self.key] - sim.signals[self.owner][self.key]))
        return self.rule.command(sim)


def run(scenario, controller, stressor=None):
    if stressor is None:
        return mg.evaluate(scenario, {"c": controller}, split="validation").trace("c")
    return mg.stress(scenario, {"c": controller}, stressor, split="validation").trace("c", stressor)


@pytest.mark.parametrize(
    ("scenario", "fault", "share_left"),
    [
        (SITE, "bias series.load 65535 at 10:00 for 5h", 1e-9),
        (SITE, "bias battery.soc 30 at 10:00 for 5h", 1e-9),
        (SITE, "bias grid.power_kw 20 at 10:00 for 5h", 1e-9),
        (SITE, "bias load.power_kw -20 at 10:00 for 5h", 1e-9),
        (SITE, "freeze series.pv at 11:00 for 12h", 0.05),
        (SITE, "freeze battery.soc at 09:00 for 12h", 0.1),
        (SITE, "noise battery.soc 0.2 at 01:00", 0.15),
        (SITE, "noise battery.stored_kwh 40 at 01:00", 0.1),
        (FACTORY, "noise bus.production_kw 15", 0.05),
        (FACTORY, "delay bus.net_load_kw 2 at 09:00 for 5h", 0.1),
        (FACTORY, "bias fcp.power_kw 40 at 09:00 for 5h", 1e-9),
        (FACTORY, "bias bus.imbalance_kw 40 at 09:00 for 5h", 1e-9),
    ],
)
def test_a_faulty_reading_is_rebuilt_from_the_others(scenario, fault, share_left):
    name = fault.split()[1]
    alone, guarded = Watch(name), Watch(name)
    run(scenario, alone, fault)
    frame = run(scenario, Filtered(guarded, "guard"), fault)
    assert np.mean(guarded.errors) < share_left * np.mean(alone.errors)
    assert [key for key in frame if key.startswith("guard.rejected.") and frame[key].any()] == [
        f"guard.rejected.{name}"
    ]


def test_a_charge_that_jumps_for_good_is_believed_again():
    watch = Watch("bess.soc")
    frame = run(FACTORY, Filtered(watch, "guard"), "capacity bess 0.2 at 02:00")
    assert frame["guard.rejected.bess.soc"].any() and not np.any(watch.errors[16:])


def test_a_reading_that_cannot_be_rebuilt_is_held_and_then_hands_its_components_over():
    frame = run(SITE, Filtered(random_policy(SITE), "guard"), "bias now.buy 100 at 10:00 for 3h")
    day = frame[frame.episode == 0].set_index("step")
    assert list(day.index[day["guard.rejected.now.buy"] > 0]) == list(range(40, 52))
    assert list(day.index[day["guard.blind"] > 0]) == list(range(44, 55))
    assert day["guard.fallback.grid"].equals(day["guard.blind"])


def test_a_reading_that_stands_still_while_its_meter_moves_is_stuck():
    changes = {"parameters.households": 3, "splits.validation.max_episodes": 1, "splits.validation.episode": "2d"}
    scenario = mg.load("community", changes)
    frame = run(scenario, Filtered(random_policy(scenario), "guard"), "freeze grid.loading at 12:00 for 1d")
    stuck = frame["guard.rejected.grid.loading"] > 0
    assert stuck.any() and frame.stressed[stuck].all() and frame["guard.blind"].any()


@pytest.mark.parametrize("name", ["campus", "household", "island-nonlinear", "site-off-grid", "village", "tracker"])
def test_on_calm_days_it_leaves_the_rule_alone(name):
    scenario = mg.load(name)
    episode = f"{min(96, scenario.timeline('validation').steps) * scenario.step_minutes:g}min"
    scenario = scenario.override({"splits.validation.episode": episode, "splits.validation.max_episodes": 4})
    alone, guarded = mg.evaluate(scenario, ["rule", "rule+guard"], split="validation").records()
    assert guarded["cost"] == alone["cost"] and guarded["guard_rejected_hours"] == guarded["guard_fallback_hours"] == 0
