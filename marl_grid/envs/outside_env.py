"""Any PettingZoo parallel environment as a `VectorEnv`: copies of it, stepped in turn."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from pettingzoo import ParallelEnv

from marl_grid.core.base import Array, InputError
from marl_grid.envs.outside_spaces import AgentSpaces
from marl_grid.envs.vector import Group, Step

EnvLike: TypeAlias = ParallelEnv | Callable[[], ParallelEnv]


def make(given: EnvLike) -> ParallelEnv:
    """A new environment: a copy of the given one, or the result of the given function."""
    if not callable(given):
        try:
            given = copy.deepcopy(given)
        except (TypeError, copy.Error) as error:
            raise InputError(f"cannot copy the environment ({error}). Pass a function that makes one") from None
    env = given() if callable(given) else given
    if not isinstance(env, ParallelEnv):
        raise InputError(f"{type(env).__name__} is not a scenario or a PettingZoo parallel environment")
    return env


def like_agents(env: ParallelEnv) -> dict[str, AgentSpaces]:
    """The groups that share a policy: agents with equal spaces, whose names differ only in a final number."""
    found: list[tuple[tuple[str, Any, Any], list[str]]] = []
    for agent in env.possible_agents:
        kind = (re.sub(r"[_-]?\d+$", "", str(agent)) or "agent", env.observation_space(agent), env.action_space(agent))
        if (members := next((members for known, members in found if known == kind), None)) is None:
            found.append((kind, members := []))
        members.append(str(agent))
    stems = [kind[0] for kind, _ in found]
    return {
        stem if stems.count(stem) == 1 else members[0]: AgentSpaces(tuple(members), *both)
        for (stem, *both), members in found
    }


class OutsideVectorEnv:
    """An episode lasts until no agent is left. An agent that is not in it observes zeros and earns nothing."""

    def __init__(self, env: EnvLike, n: int) -> None:
        self.n, self._envs = n, [make(env) for _ in range(n)]
        if len(set(map(id, self._envs))) < n:
            raise InputError("the function returned the same environment twice. It must make a new one each time")
        self._groups = like_agents(self._envs[0])
        self.groups = tuple(Group(key, len(g.names), g.obs_size, g.levels, key) for key, g in self._groups.items())
        self.t = np.zeros(n, dtype=int)
        self._obs = {g.name: np.zeros((n, g.count, g.obs_size), np.float32) for g in self.groups}

    def reset(self, seeds: Array, mask: Array | None = None) -> dict[str, Array]:
        for world in range(self.n) if mask is None else np.flatnonzero(mask).tolist():
            self._observe(world, self._envs[world].reset(seed=int(seeds[world]) % 2**32)[0])
            self.t[world] = 0
        return copy.deepcopy(self._obs)

    def step(self, actions: dict[str, Array]) -> Step:
        """Worlds whose episode is over stand still."""
        rewards = {group.name: np.zeros((self.n, group.count)) for group in self.groups}
        over, cut_off = np.ones(self.n, dtype=bool), np.zeros(self.n, dtype=bool)
        for world, env in enumerate(self._envs):
            if not env.agents:
                continue
            chosen = {n: a for key, group in self._groups.items() for n, a in group.decode(actions[key][world]).items()}
            obs, earned, terminated, truncated, _ = env.step({agent: chosen[str(agent)] for agent in env.agents})
            self._observe(world, obs)
            by_name = {str(agent): reward for agent, reward in earned.items()}
            for key, group in self._groups.items():
                rewards[key][world] = [by_name.get(name, 0.0) for name in group.names]
            ended = {agent for flags in (terminated, truncated) for agent in flags if flags[agent]}
            over[world] = ended.issuperset(env.agents)
            cut_off[world] = over[world] and any(cut and not terminated.get(a) for a, cut in truncated.items())
        self.t += 1
        return Step(copy.deepcopy(self._obs), rewards, over & ~cut_off, cut_off)

    def _observe(self, world: int, observations: dict[Any, Any]) -> None:
        given = {str(agent): obs for agent, obs in observations.items()}
        for key, group in self._groups.items():
            self._obs[key][world] = group.encode(given)

    def get_state(self) -> dict[str, Any]:
        """Nothing: PettingZoo has no way to save an episode, so a resumed run starts new ones."""
        return {}

    def set_state(self, state: dict[str, Any]) -> None:
        """There is none."""
