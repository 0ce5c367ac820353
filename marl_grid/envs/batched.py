"""The multi-agent vector environment: many worlds, every agent by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.vector.utils import batch_space

from marl_grid.core.base import Array, InputError, unknown
from marl_grid.envs import spaces
from marl_grid.envs.bounds import ObservationBounds, observation_bounds
from marl_grid.envs.encoding import Seeds, agent_names, check_agents, check_num_envs, reset_mask, stack_actions
from marl_grid.envs.info import InfoSignals, SignalChoice
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.scenario.loader import ScenarioLike, load


class BatchedEnv:
    """`num_envs` worlds of `parallel_env`, stepped as arrays whose first axis is the world. `batched_env` makes one.

    Attributes
    ----------
    num_envs : int
        The number of worlds.
    agents, possible_agents : list of str
        The agents' names, as in `parallel_env`. Every agent acts in every step.
    groups : dict of str to list of str
        The names of like agents, such as `{"home": ["home_0", "home_1"]}`. A lone agent is a group of one.
    single_state_space, state_space : gymnasium.spaces.Box
        The space of `state()` in one world, and in all of them.
    """

    def __init__(
        self, scenario: ScenarioLike, num_envs: int, split: str, signals: SignalChoice, autoreset: bool
    ) -> None:
        scenario, self.num_envs, self._autoreset = load(scenario), check_num_envs(num_envs), autoreset
        self._worlds, self._seeds = ScenarioVectorEnv(scenario, self.num_envs, split), Seeds(self.num_envs)
        self._signals, bounds = InfoSignals(scenario, split, signals), observation_bounds(scenario, split)
        groups = self._worlds.groups
        self.groups = {group.name: agent_names(group.name, group.count) for group in groups}
        members = {name: group for group in groups for name in self.groups[group.name]}
        self.possible_agents, self.agents = list(members), list(members)
        self._bounds = {group.name: bounds[group.name].tiled(self.num_envs, group.count) for group in groups}
        self._observation_spaces = {name: spaces.observation_space(bounds[g.name]) for name, g in members.items()}
        self._action_spaces = {name: spaces.action_space(group.levels) for name, group in members.items()}
        self._batched_spaces: dict[tuple[str, str], Space[Any]] = {}
        joined = ObservationBounds.joined([bounds[group.name] for group in members.values()])
        self.single_state_space = spaces.observation_space(joined)
        self.state_space = batch_space(self.single_state_space, self.num_envs)
        self._obs: dict[str, Array] = {}
        self._ended = np.zeros(self.num_envs, dtype=bool)

    def single_observation_space(self, agent: str) -> Space[Any]:
        """An agent's observation space in one world, as in `parallel_env`: a `Box` of shape (obs_size,)."""
        return self._observation_spaces[self._known(agent)]

    def single_action_space(self, agent: str) -> Space[Any]:
        """An agent's action space in one world, as in `parallel_env`."""
        return self._action_spaces[self._known(agent)]

    def observation_space(self, agent: str) -> Space[Any]:
        """An agent's observation space in all worlds: a `Box` of shape (num_envs, obs_size)."""
        return self._batched(("observation", agent), self.single_observation_space(agent))

    def action_space(self, agent: str) -> Space[Any]:
        """An agent's action space in all worlds. `step` takes its samples."""
        return self._batched(("action", agent), self.single_action_space(agent))

    def reset(
        self, seed: int | Sequence[int | None] | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """Start a new episode in every world, or in some.

        Parameters
        ----------
        seed : int or list, optional
            One seed `s` stands for `s`, `s + 1` and so on. A list has a seed or None for each world. A world with
            None carries on with its own sequence of episodes.
        options : dict, optional
            `{"reset_mask": mask}` resets and seeds only the worlds in which `mask`, (num_envs,) of bool, is true.

        Returns
        -------
        observations : dict of str to array
            By agent, (num_envs, obs_size) of float32, for all worlds.
        info : dict of str to array
            The chosen signals, as in `step`.
        """
        for key in (options or {}).keys() - {"reset_mask"}:
            raise unknown("option", key, ["reset_mask"])
        mask = reset_mask(options, self.num_envs)
        if mask is not None and not self._obs and not mask.all():
            raise InputError("the first reset must reset every world")
        self._seeds.seed(seed, mask)
        self._ended = self._ended & (False if mask is None else ~mask)
        return self._restart(mask), self._signals.read(self._worlds.sim)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Array], dict[str, Array], Array, Array, dict[str, Any]]:
        """Advance every world by one step.

        Parameters
        ----------
        actions : dict of str to array
            By agent, (num_envs, parts), or (num_envs,) for an action of one part. A continuous part runs from -1 to 1,
            and a discrete part is the index of its choice. Where kinds mix, a tuple with an array for each part is
            taken too.

        Returns
        -------
        observations : dict of str to array
            By agent, (num_envs, obs_size) of float32. With `autoreset`, a world that has just ended shows the start
            of its next episode.
        rewards : dict of str to array
            Each agent's own reward, (num_envs,).
        terminated, truncated : array
            (num_envs,) of bool. All agents of a world end together.
        info : dict
            Each chosen signal after this step and before any reset: (num_envs,), or (num_envs, units) for a component
            with a `count`. With `autoreset`, `info["final_obs"]` holds the observations before any reset, by agent.

        Raises
        ------
        InputError
            If an action is missing or not in its space, or a world has no running episode. Nothing has changed then.
        """
        if not self._obs:
            raise InputError("no episode is running: call reset() first")
        if not self._autoreset and self._ended.any():
            raise InputError(f"world {self._ended.argmax()} has ended: reset it with options={{'reset_mask': mask}}")
        check_agents(actions, self._action_spaces.keys())
        stacked = {
            group.name: stack_actions(actions, self.groups[group.name], group.levels, self.num_envs)
            for group in self._worlds.groups
        }
        step = self._worlds.step(stacked)
        observations, self._ended = self._observed(step.obs), step.terminated | step.truncated
        info: dict[str, Any] = self._signals.read(self._worlds.sim)
        if self._autoreset:
            info["final_obs"] = dict(observations)
            if self._ended.any():
                observations = self._restart(self._ended)
        return observations, self._by_agent(step.rewards), step.terminated, step.truncated, info

    def state(self) -> Array:
        """All agents' latest observations end to end, in the order of `agents`: (num_envs, state_size) of float32."""
        if not self._obs:
            raise InputError("no episode is running: call reset() first")
        rows = [self._bounds[group].clip(values).reshape(self.num_envs, -1) for group, values in self._obs.items()]
        return np.concatenate(rows, axis=1)

    def close(self) -> None:
        """Do nothing, as the environment holds no process or file."""

    def _known(self, agent: str) -> str:
        if agent not in self._action_spaces:
            raise unknown("agent", agent, self.possible_agents)
        return agent

    def _batched(self, key: tuple[str, str], single: Space[Any]) -> Space[Any]:
        """Made on first use, since each holds bounds for all worlds, and then kept, so that it can be seeded."""
        if key not in self._batched_spaces:
            self._batched_spaces[key] = batch_space(single, self.num_envs)
        return self._batched_spaces[key]

    def _restart(self, mask: Array | None) -> dict[str, Array]:
        return self._observed(self._worlds.reset(self._seeds.next(mask), mask))

    def _observed(self, obs: dict[str, Array]) -> dict[str, Array]:
        self._obs = obs
        return self._by_agent({group: self._bounds[group].clip(values) for group, values in obs.items()})

    def _by_agent(self, values: dict[str, Array]) -> dict[str, Array]:
        named: dict[str, Array] = {}
        for group, names in self.groups.items():
            named.update(zip(names, values[group].swapaxes(0, 1), strict=True))
        return named


def batched_env(
    scenario: ScenarioLike,
    num_envs: int = 8,
    split: str = "train",
    *,
    signals: SignalChoice = (),
    autoreset: bool = True,
) -> BatchedEnv:
    """Make a multi-agent vector environment, in which each agent has its own observations, actions and rewards.

    Seeded with `s`, world `i` plays the same episodes as `parallel_env` seeded with `s + i`.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario, the name of a built-in one, or a file.
    num_envs : int
        The number of worlds, at least 1.
    split : {"train", "validation", "test"}
        The days from which episodes are drawn.
    signals : list of str or dict of str to str
        Signals, or expressions of signals, to put into `info`, such as `{"cost": "bus.unserved_kw"}`. In a list, each
        is its own key. They are the true values, without sensor faults.
    autoreset : bool
        If true, the step that ends a world's episode also starts its next one. If false, reset such worlds yourself,
        with `reset(options={"reset_mask": terminated | truncated})`.

    Returns
    -------
    BatchedEnv
        Its `reset`, `step` and `state` give the shapes. It can be pickled, also in mid-episode.

    Raises
    ------
    InputError
        If the scenario, the split or a signal is unknown, or `num_envs` is not a whole number of at least 1.
    """
    return BatchedEnv(scenario, num_envs, split, signals, autoreset)
