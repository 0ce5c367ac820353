"""Endings and rewards, from the true signals after a step."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from marl_grid.components.base import Signals, total
from marl_grid.core.base import Array
from marl_grid.network.balancing import anywhere
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator
from marl_grid.task.agent import AgentSpec
from marl_grid.task.terms import Term


class StepRewards(NamedTuple):
    """How a step went."""

    failed: Array
    """Whether an ending was met, (worlds, 1)."""
    endings: dict[str, Array]
    parts: dict[str, dict[str, Array]]
    """The weighted reward terms by agent and name, each (worlds, count)."""


class RewardFunction:
    """Evaluates the endings and reward terms in one simulator. A lone agent is paid the sum over a term's units."""

    def __init__(self, agents: Mapping[str, AgentSpec], endings: Mapping[str, Term], sim: Simulator) -> None:
        self._sim = sim
        self._endings = {name: term.compile() for name, term in endings.items()}
        self._keys = {
            name: {key: (term.source, term.weight, agent.count(sim.plant)) for key, term in agent.reward.items()}
            for name, agent in agents.items()
        }
        self._terms = {
            self._keys[name][key]: (term.compile(), np.full((sim.n, agent.count(sim.plant)), term.weight))
            for name, agent in agents.items()
            for key, term in agent.reward.items()
        }
        """Agents that have the same term share its value."""
        self._never = np.zeros((sim.n, 1), dtype=bool)
        parts = sim.plant.components.values()
        self._closes = bool(endings) and any(
            ":" in part.type or any(getattr(part, key, None) is not None for key in ("end_kwh", "tariff"))
            for part in parts
        )
        """Whether a component may act on `Context.last`."""

    def step(self, command: Command) -> StepRewards:
        """Advance the simulator by one step, and judge that."""
        sim, (t, upcoming) = self._sim, self._sim.following()
        signals, rewards = self.outcome(command, sim.signals, upcoming, sim.seeds, sim.length - sim.t)
        sim.enter(t, signals)
        return rewards

    def outcome(
        self, command: Command, before: dict[str, Signals], upcoming: Signals, seeds: Array, steps: Array
    ) -> tuple[dict[str, Signals], StepRewards]:
        """The signals that a command leads to, and their rewards.

        A step that meets an ending is the episode's last, so it is settled again with what falls due at the end.
        """
        rewards = self(signals := self._sim.settle(command, before, seeds, steps) | upcoming)
        if not self._closes or not anywhere(rewards.failed):
            return signals, rewards
        signals = self._sim.settle(command, before, seeds, steps, rewards.failed) | upcoming
        return signals, self(signals)

    def __call__(self, signals: dict[str, Signals] | None = None) -> StepRewards:
        """The endings and rewards of the last step, or of the one that led to `signals`."""
        signals, failed = signals or self._sim.signals, self._never
        endings = {
            name: (total(function(signals) + self._never) != 0) * 1.0 for name, function in self._endings.items()
        }
        for met in endings.values():
            failed = failed | (met > 0)
        signals = signals | {"ending": endings}
        values = {}
        for same, (function, weight) in self._terms.items():
            value = function(signals) * weight
            values[same] = total(value) if weight.shape[1] == 1 else value
        parts = {name: {key: values[same] for key, same in keys.items()} for name, keys in self._keys.items()}
        return StepRewards(failed, endings, parts)


def blend(parts: Mapping[str, Mapping[str, Array]], sharing: float) -> dict[str, Array]:
    """Each agent's reward: its own terms, blended with the mean over all agents."""
    rewards = {name: reduce(np.add, terms.values()) for name, terms in parts.items()}
    if not sharing:
        return rewards
    mean = sum(map(total, rewards.values())) / sum(reward.shape[1] for reward in rewards.values())
    return {name: (1 - sharing) * reward + sharing * mean for name, reward in rewards.items()}
