"""What a scenario's agents would have had to do, to act as another controller does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from marl_grid.components.base import TINY_KW, Signals
from marl_grid.control.actors import Actor
from marl_grid.control.base import Controller
from marl_grid.control.loop import ClosedLoop
from marl_grid.control.policy import step_actors
from marl_grid.core.base import Array
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator
from marl_grid.task.actions import Action
from marl_grid.task.agent import decode
from marl_grid.task.observations import Observer


class Demonstration(NamedTuple):
    """Both are by agent, and (steps, worlds, count, numbers)."""

    obs: dict[str, Array]
    actions: dict[str, Array]


def demonstrate(
    scenario: Scenario, teacher: Controller, episodes: Episodes, student: Mapping[str, Actor] | None = None
) -> Demonstration:
    """The teacher's actions in training episodes of one length. If there is a `student`, it is the one who drives."""
    loop, agents = ClosedLoop(scenario, teacher, episodes, "train", rewards=False), scenario.resolved_agents()
    sim, state, policies = loop.sim, None, {name: agent.policy or name for name, agent in agents.items()}
    observer, seen, taught = Observer(agents, sim), [], []
    for t in range(episodes.length.min()):
        seen.append(obs := observer.step() if t else observer.reset())
        command = loop.ask()
        outcome = _outcome(sim, command)
        parts = {name: [_like(part, command, outcome, sim) for part in agent.act] for name, agent in agents.items()}
        taught.append({name: np.stack(each, axis=2) for name, each in parts.items()})
        if student:
            actions, state = step_actors(student, policies, obs, state)
            command = decode(agents, actions, sim.signals)
        loop.carry_out(command)
    first, second = ({name: np.array([each[name] for each in steps]) for name in agents} for steps in (seen, taught))
    return Demonstration(first, second)


def _outcome(sim: Simulator, command: Command) -> dict[str, Signals]:
    return sim.settle(command, sim.signals, sim.seeds, sim.length - sim.t)


def _like(action: Action, command: Command, outcome: dict[str, Signals], sim: Simulator) -> Array:
    """The value of an action that comes nearest to a command, (worlds, count)."""
    if action.modes:
        outcomes = (_outcome(sim, Command(order=order)) for order in action.modes.values())
        gaps = [
            sum(abs(each[name]["power_kw"] - outcome[name]["power_kw"]).sum(axis=1) for name in action.components)
            for each in outcomes
        ]
        return np.argmin(gaps, axis=0)[:, None].astype(float)
    name, active = str(action.component), action.channel == "power_kw"
    value = outcome[name][action.signal]
    if action.kind == "share":
        shares = command.share if active else command.reactive_share
        ones = {name: np.ones(value.shape)}
        whole = _outcome(sim, Command(share=ones, order=()) if active else Command(reactive_share=ones, order=()))
        asked = whole[name][action.signal] + (whole[name]["clipped_kw"] if active else 0.0)
        found = np.divide(value, asked, out=np.zeros(value.shape), where=abs(asked) > TINY_KW)
        value = shares.get(name, found) + np.zeros(value.shape)
    elif command.order is None and name in (requests := getattr(command, action.channel)):
        value = requests[name] + np.zeros(value.shape)  # The bus then does to the agent's request what it does to this.
    return action.encode(value, sim.signals)
