"""A decision tree that generalises a table of action values: the RL-DT baseline of Levent et al."""

from __future__ import annotations

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.core import draws
from marl_grid.core.base import Array, InputError
from marl_grid.core.progress import waiting
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.agent import decode
from marl_grid.task.observations import Observer, foresight_needed
from marl_grid.task.view import View

MAX_OBSERVED = 4
"""A table over more values than this would be almost empty."""
CELLS_PER_UNIT = 32
"""The table's resolution, on scaled observations."""
WORLDS, STEPS, SWEEPS = 512, 384, 100


class Tree(Controller):
    """Tabular Q-learning on the train split, then a CART tree from each state to its best action.

    It is fitted when it first starts, with the agent's own observations and reward and the discount of `training.dqn`.
    """

    _fitted_to: Scenario | None = None

    def check(self, scenario: Scenario) -> None:
        agents = list(scenario.agents.values())
        if len(agents) != 1 or agents[0].count(scenario) != 1:
            raise InputError("a tree is for a scenario with exactly one agent")
        if len(agents[0].levels) != 1 or not agents[0].levels[0]:
            raise InputError("a tree needs an action of one part, with levels or modes")
        if agents[0].obs_size > MAX_OBSERVED:
            raise InputError(f"a tree's table takes at most {MAX_OBSERVED} observed values, not {agents[0].obs_size}")
        self.foresight = foresight_needed(scenario.agents, scenario)

    def _ready_for(self, scenario: Scenario) -> None:
        if scenario is not self._fitted_to:
            with waiting("Fitting the tree"):
                self._fit(scenario)

    def start(self, scenario: Scenario, sim: View) -> None:
        self._ready_for(scenario)
        self._observer, self._fresh = Observer(self._agents, sim), True

    def command(self, sim: View) -> Command:
        ((name, obs),) = (self._observer.reset() if self._fresh else self._observer.step()).items()
        self._fresh = False
        choice = self._tree.predict(obs[:, 0] @ self._features, check_input=False)
        return decode(self._agents, {name: choice[:, None, None]}, sim.signals)

    def _fit(self, scenario: Scenario) -> None:
        from sklearn.tree import DecisionTreeClassifier

        self._agents = scenario.resolved_agents()
        (agent,) = self._agents.values()
        features = agent.features()
        self._features = (np.eye(agent.obs_size) if features is None else features).astype(np.float32)
        states, values, visits = action_values(_explore(scenario), agent.levels[0], scenario.training.dqn.gamma)
        known = (visits > 0).all(axis=1)
        if not known.any():
            raise InputError("a tree found no state in which it had tried every action: the states are too many")
        self._tree = DecisionTreeClassifier(random_state=0)
        self._tree.fit(states[known] @ self._features, values[known].argmax(axis=1))
        self._fitted_to = scenario


def _explore(scenario: Scenario) -> list[Array]:
    """Observations, actions, rewards, next observations and terminations of random play on the train split.

    A world plays on after an ending, or it would never get far into an episode.
    """
    worlds, random = ScenarioVectorEnv(scenario, WORLDS), np.random.default_rng(0)
    ((name, choices),) = ((group.name, group.levels[0]) for group in worlds.groups)
    rows = []
    for t in range(STEPS):
        if t % worlds.sim.timeline.steps == 0:
            obs = worlds.reset(draws.derive(t, "tree", np.arange(WORLDS)))[name][:, 0]
        action = random.integers(choices, size=WORLDS)
        observed, rewards, terminated, _ = worlds.step({name: action[:, None, None]})
        next_obs = observed[name][:, 0]
        rows.append((obs, action, rewards[name][:, 0], next_obs, terminated))
        obs = next_obs
    return [np.concatenate(column) for column in zip(*rows, strict=True)]


def action_values(transitions: list[Array], choices: int, gamma: float) -> tuple[Array, Array, Array]:
    """The states met, and the value and number of trials of each action there. An untried action has the value 0.

    Each sweep is Q-learning over all the transitions, with a step of one over the number of trials.
    """
    obs, action, reward, next_obs, terminated = transitions
    cells = np.round(np.concatenate([obs, next_obs]) * CELLS_PER_UNIT).astype(np.int64)
    # One number for each cell, since sorting rows is slow.
    key = np.zeros(len(cells), dtype=np.int64)
    for column in cells.T:
        _, first, key = np.unique(key * (np.ptp(column) + 1) + column, return_index=True, return_inverse=True)
    pair, following = key[: len(obs)] * choices + action, key[len(obs) :]
    visits = np.bincount(pair, minlength=len(first) * choices).reshape(-1, choices)
    values, discount = np.zeros(visits.shape), gamma * ~terminated
    for _ in range(SWEEPS):
        targets = reward + discount * values.max(axis=1)[following]
        values = np.bincount(pair, targets, visits.size).reshape(visits.shape) / np.maximum(visits, 1)
    return cells[first] / CELLS_PER_UNIT, values, visits
