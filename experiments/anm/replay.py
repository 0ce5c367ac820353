"""The benchmark's episodes in our own simulator: returns from given starts, and gym-anm's recorded steps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import marl_grid as mg
from experiments.anm.rule import LineRule
from marl_grid.control.loop import ClosedLoop
from marl_grid.core.base import Array
from marl_grid.task.rewards import StepRewards

GAMMA = 0.995
QUANTITIES = ("voltage_pu", "flow_kw", "flow_kvar", "power_kw", "reactive_kvar", "stored_kwh", "reward", "collapsed")
"""The ends of the names of the recorded columns that are compared."""


def command_of(setpoints: Mapping[str, Array]) -> mg.Command:
    """The command for set-points with names such as `pv.power_kw`."""
    command = mg.Command()
    for name, value in setpoints.items():
        component, channel = name.split(".")
        getattr(command, channel)[component] = value
    return command


class Ruled(mg.Controller):
    """A `LineRule` as a controller. The series are known ahead, so reading the coming step is no foresight."""

    def __init__(self, rule: LineRule) -> None:
        self.rule = rule

    def command(self, sim: Any) -> mg.Command:
        return command_of(self.rule.setpoints(sim.measured["now"], sim.measured["battery"]["stored_kwh"]))


class Uncontrolled(mg.Controller):
    """Nothing is curtailed, and the battery rests."""

    def command(self, sim: Any) -> mg.Command:
        return mg.Command()


def started(scenario: mg.Scenario, controller: mg.Controller, first_steps: Array, steps: int) -> ClosedLoop:
    """One world for each of the steps of the day at which an episode starts."""
    like = scenario.timeline("test").episodes()[np.zeros(len(first_steps), dtype=int)]
    episodes = replace(like, start=np.array(first_steps), length=np.full(len(like), steps))
    return ClosedLoop(scenario, controller, episodes, "test")


def reward_of(outcome: StepRewards) -> Array:
    """The benchmark's reward in each world. Every agent gets it."""
    return sum(outcome.parts["battery"].values())[:, 0]


def returns(scenario: mg.Scenario, controller: mg.Controller, first_steps: Array, steps: int) -> Array:
    """The discounted return from each start. Nothing counts after a collapse."""
    loop, found, weight = started(scenario, controller, first_steps, steps), 0.0, np.ones(len(first_steps))
    for _ in range(steps):
        outcome = loop.step()
        found, weight = found + weight * reward_of(outcome), weight * GAMMA * ~outcome.failed[:, 0]
    return found


def replayed(scenario: mg.Scenario, episode: pd.DataFrame) -> Iterator[dict[str, float]]:
    """The reward and the recorded signals in each step, under the set-points of an episode that the judge recorded."""
    own = scenario.override({"components.battery.start_kwh": float(episode["start_kwh"].iloc[0])})
    loop = started(own, Uncontrolled(), episode["first_step"].to_numpy()[:1], len(episode))
    signals = [name.split(".") for name in episode if name.count(".") == 1]
    for asked in episode.filter(like="asked.").to_dict("records"):
        outcome = loop.step(command_of({key.removeprefix("asked."): np.array([[kw]]) for key, kw in asked.items()}))
        found = {f"{owner}.{key}": loop.sim.signals[owner][key].item() for owner, key in signals}
        yield found | {"reward": reward_of(outcome).item()}


def agreement(scenario: mg.Scenario, theirs: pd.DataFrame) -> pd.DataFrame:
    """How far our simulator is from the judge's record, for each quantity. A collapsed step has only a reward."""
    ours = pd.DataFrame([step for _, episode in theirs.groupby("episode") for step in replayed(scenario, episode)])
    rows = []
    for quantity in QUANTITIES:
        names = [name for name in ours if name.endswith(quantity)]
        values = theirs[names].to_numpy()
        row = {"quantity": quantity, "values": np.isfinite(values).sum(), "largest": np.nanmax(np.abs(values))}
        rows.append(row | {"largest_difference": np.nanmax(np.abs(ours[names].to_numpy() - values))})
    return pd.DataFrame(rows)
