"""The PettingZoo view: one world, every agent by name."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import Space
from pettingzoo import ParallelEnv

from marl_grid.core.base import Array, InputError
from marl_grid.envs import spaces
from marl_grid.envs.bounds import ObservationBounds, observation_bounds
from marl_grid.envs.encoding import Seeds, agent_names, check_agents, to_parts
from marl_grid.envs.info import InfoSignals, SignalChoice
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.scenario.loader import ScenarioLike, load


class MicrogridParallelEnv(ParallelEnv):
    """All agents act at once, and all end together. `state()` is their observations end to end."""

    metadata = {"name": "marl_grid_v1", "render_modes": [], "is_parallelizable": True}
    render_mode = None

    def __init__(self, scenario: ScenarioLike, split: str = "train", signals: SignalChoice = ()) -> None:
        scenario = load(scenario)
        self._worlds, self._seeds = ScenarioVectorEnv(scenario, 1, split), Seeds(1)
        self._signals, self._bounds = InfoSignals(scenario, split, signals), observation_bounds(scenario, split)
        self._names = {group: agent_names(group.name, group.count) for group in self._worlds.groups}
        members = {name: group for group, names in self._names.items() for name in names}
        self.possible_agents = list(members)
        self.agents: list[str] = []
        bounds = {name: self._bounds[group.name] for name, group in members.items()}
        self.observation_spaces = {name: spaces.observation_space(own) for name, own in bounds.items()}
        self.action_spaces = {name: spaces.action_space(group.levels) for name, group in members.items()}
        self.state_space = spaces.observation_space(ObservationBounds.joined(list(bounds.values())))
        self._obs: dict[str, Array] = {}
        self.np_random = np.random.default_rng()
        """For wrappers, such as SuperSuit's `frame_skip`. Episodes do not draw from it."""

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        self._seeds.seed(seed)
        if seed is not None:
            self.np_random = np.random.default_rng(int(seed) % 2**63)
        self.agents = list(self.possible_agents)
        self._obs = self._observed(self._worlds.reset(self._seeds.next()))
        return dict(self._obs), self._infos()

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        if not (agents := self.agents):
            raise InputError("no episode is running: call reset() first")
        check_agents(actions, agents)
        step = self._worlds.step(
            {
                group.name: np.stack([to_parts(actions[name], group.levels, name) for name in names], axis=1)
                for group, names in self._names.items()
            }
        )
        self._obs = self._observed(step.obs)
        terminated, truncated = bool(step.terminated[0]), bool(step.truncated[0])
        if terminated or truncated:
            self.agents = []
        rewards = {name: float(reward) for name, reward in self._by_agent(step.rewards).items()}
        flags = dict.fromkeys(agents, terminated), dict.fromkeys(agents, truncated)
        return dict(self._obs), rewards, *flags, self._infos()

    def state(self) -> Array:
        return np.concatenate(list(self._obs.values()))

    def render(self) -> None:
        """Nothing is drawn here: reports show an episode."""

    def _infos(self) -> dict[str, dict[str, Any]]:
        info = self._signals.read_one(self._worlds.sim)
        return {name: dict(info) for name in self.possible_agents}

    def _observed(self, obs: dict[str, Array]) -> dict[str, Array]:
        return self._by_agent({group: self._bounds[group].clip(values) for group, values in obs.items()})

    def _by_agent(self, values: dict[str, Array]) -> dict[str, Any]:
        return {
            name: value
            for group, names in self._names.items()
            for name, value in zip(names, values[group.name][0], strict=True)
        }


def parallel_env(scenario: ScenarioLike, split: str = "train", *, signals: SignalChoice = ()) -> ParallelEnv:
    """Make a PettingZoo parallel environment: one world, in which all agents act at once and end together.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario, the name of a built-in one, or a file.
    split : {"train", "validation", "test"}
        The days from which episodes are drawn.
    signals : list of str or dict of str to str
        Signals, or expressions of signals, to put into every agent's `info`, such as `{"cost": "bus.unserved_kw"}`.
        Each is a float, or an array (units,) for a component with a `count`.

    Returns
    -------
    pettingzoo.ParallelEnv
        Observations are (obs_size,) of float32, and `state()` is all of them end to end. Like agents are numbered, as
        `home_0`, `home_1`.
    """
    return MicrogridParallelEnv(scenario, split, signals)
