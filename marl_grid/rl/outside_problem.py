"""Learning on a PettingZoo parallel environment that is not a scenario."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from marl_grid.control.actors import Actor
from marl_grid.control.policy import PettingZooPolicy, Policy, step_actors
from marl_grid.core.base import InputError
from marl_grid.envs.outside_env import EnvLike, OutsideVectorEnv, like_agents, make
from marl_grid.envs.outside_spaces import AgentSpaces
from marl_grid.rl.budget import Best
from marl_grid.rl.problem import Problem
from marl_grid.scenario.training import TrainingSpec
from marl_grid.scenario.yaml_file import dump_yaml

VALIDATION_EPISODES = 32
LONGEST_EPISODE = 10_000


@dataclass(frozen=True, eq=False)
class OutsideProblem(Problem):
    """The score is minus the agents' mean return, over the same episodes each time."""

    title: str = ""
    agents: dict[str, AgentSpaces] = field(default_factory=dict)

    file = "outside-environment.yaml"

    @classmethod
    def of_env(cls, given: EnvLike) -> OutsideProblem:
        env = make(given)
        agents = like_agents(env)
        for group in agents.values():
            group.plain()  # Refuses a space that could not be stored.
            if isinstance(group.observation_space, spaces.Dict) and "action_mask" in group.observation_space.keys():  # noqa: SIM118
                logging.getLogger("marl_grid").warning("Agents observe their action_mask, but are not held to it.")
        title = str(getattr(env, "metadata", {}).get("name") or type(env).__name__)
        return cls(TrainingSpec(), partial(OutsideVectorEnv, given), partial(_validate, given), None, title, agents)

    @property
    def name(self) -> str:
        return self.title

    def to_yaml(self) -> str:
        agents = {
            key: {"count": len(group.names), "observes": group.obs_size, "acts_in": str(group.action_space)}
            for key, group in self.agents.items()
        }
        training = self.spec.model_dump(mode="json", exclude_unset=True)
        return dump_yaml({"environment": self.title, "agents": agents, "training": training})

    def policy(self, actors: Mapping[str, Actor]) -> Policy:
        return PettingZooPolicy(self.title, self.agents, actors)

    def warn_if_changed(self, best: Best) -> None:
        """An environment's own settings cannot be compared, so a resumed run scores its best policy again."""
        if not math.isclose(score := self.validate(best.actors)["score"], best.score, rel_tol=1e-4):
            message = (
                "The stored policy scored %.5g, and now scores %.5g: the environment differs, or ignores its seed."
            )
            logging.getLogger("marl_grid").warning(message, best.score, score)

    def stored(self) -> Any:
        """Nothing, since an environment is code."""


def _validate(given: EnvLike, actors: dict[str, Actor]) -> dict[str, float]:
    worlds, state = OutsideVectorEnv(given, VALIDATION_EPISODES), None
    obs = worlds.reset(np.arange(worlds.n))
    returns = {group.name: np.zeros((worlds.n, group.count)) for group in worlds.groups}
    running, steps = np.ones(worlds.n, dtype=bool), 0
    for _ in range(LONGEST_EPISODE):
        actions, state = step_actors(actors, {name: name for name in obs}, obs, state)
        obs, rewards, terminated, truncated = worlds.step(actions)
        for name, total in returns.items():
            total += rewards[name] * running[:, None]
        steps += int(running.sum())
        running &= ~(terminated | truncated)
        if not running.any():
            mean = float(np.hstack(list(returns.values())).mean())
            by_group = {f"return_{name}": float(total.mean()) for name, total in returns.items()}
            return {"score": -mean, "return": mean, "episode_steps": steps / worlds.n, **by_group}
    raise InputError(f"an episode of the environment lasts over {LONGEST_EPISODE:,} steps. Give it a time limit")
