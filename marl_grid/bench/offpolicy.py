"""Updates per CPU second of TD3, SAC and DQN, beside Stable-Baselines3 and stock RLlib.

All have the same networks and batch, in an environment that costs next to nothing. Ours and stock RLlib are charged for
their whole loop, with sampling. Stable-Baselines3 is charged for its updates alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np

from marl_grid.bench.measure import rates, stock_algorithm
from marl_grid.bench.sb3 import sb3_model
from marl_grid.cluster.local import local_ray
from marl_grid.core.base import Array
from marl_grid.envs.vector import Group, Step
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.scenario.training import TrainingSpec

_OBS, _CHOICES, _EPISODE = 20, 5, 96
_SETTINGS = {"hidden": (64, 64), "batch_size": 256, "n_step": 1, "worlds": 32, "rollout_steps": 8, "warmup_steps": 256}


def _spec(algo: str) -> TrainingSpec:
    return TrainingSpec.model_validate({"algo": algo, "steps": 10**9, algo: _SETTINGS})


class _NoiseWorlds:
    """A `VectorEnv` with random observations and rewards."""

    def __init__(self, discrete: bool, n: int) -> None:
        self.n, self.t, self.rng = n, np.zeros(n, dtype=int), np.random.default_rng(0)
        self.groups = (Group("agent", 1, _OBS, (_CHOICES * discrete,), "agent"),)

    def reset(self, seeds: Array | None = None, mask: Array | None = None) -> dict[str, Array]:
        self.t %= _EPISODE
        return {"agent": self.rng.random((self.n, 1, _OBS), dtype=np.float32)}

    def step(self, actions: Any) -> Step:
        obs = self.reset()
        self.t += 1
        return Step(obs, {"agent": obs["agent"][..., 0]}, np.zeros(self.n, dtype=bool), self.t == _EPISODE)


class _NoiseEnv(gym.Env):
    """One such world, through Gymnasium."""

    def __init__(self, config: dict[str, bool]) -> None:
        self.world = _NoiseWorlds(config["discrete"], 1)
        self.observation_space = gym.spaces.Box(0, 1, (_OBS,))
        self.action_space = gym.spaces.Discrete(_CHOICES) if config["discrete"] else gym.spaces.Box(-1, 1, (1,))

    def reset(self, **kwargs: Any) -> tuple[Array, dict]:
        return self.world.reset()["agent"][0, 0], {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict]:
        step = self.world.step(action)
        return step.obs["agent"][0, 0], step.rewards["agent"].item(), False, step.truncated.item(), {}


def _ours(name: str, quick: bool) -> Iterator[float]:
    worlds: Any = partial(_NoiseWorlds, name == "dqn")
    algo: Any = build(Problem(_spec(name), worlds, lambda actors: {"score": 0.0}))

    def iterate() -> int:
        before = algo.updates
        algo.advance()
        return algo.updates - before

    yield from rates(iterate, 0.2 if quick else 1.0)


def _sb3(name: str, quick: bool) -> Iterator[float]:
    model = sb3_model(_spec(name), _NoiseEnv({"discrete": False}))
    model.learn(model.learning_starts)

    def iterate() -> int:
        model.train(model.gradient_steps, model.batch_size)
        return model.gradient_steps

    yield from rates(iterate, 0.2 if quick else 1.0)


def stock_dqn(quick: bool) -> Iterator[float]:
    """RLlib's double DQN without its costlier defaults: no priorities and no duelling head."""
    from ray.rllib.algorithms.dqn import DQNConfig
    from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

    s = _spec("dqn").settings
    model = DefaultModelConfig(fcnet_hiddens=list(s.hidden), fcnet_activation="relu", head_fcnet_hiddens=[])
    config = (
        DQNConfig()
        .environment(_NoiseEnv, env_config={"discrete": True})
        .env_runners(num_env_runners=0, num_envs_per_env_runner=s.worlds, rollout_fragment_length=s.rollout_steps)
        .rl_module(model_config=model)
        .reporting(min_time_s_per_iteration=0, min_sample_timesteps_per_iteration=0)
        .training(
            train_batch_size_per_learner=s.batch_size,
            training_intensity=s.batch_size * s.updates_per_step,
            num_steps_sampled_before_learning_starts=0,
            replay_buffer_config={"type": "EpisodeReplayBuffer", "capacity": s.replay_steps},
            dueling=False,
        )
    )
    with local_ray(1), stock_algorithm(config) as algo:

        def iterate() -> int:
            with patch.object(algo.learner_group, "update", wraps=algo.learner_group.update) as update:
                algo.train()
            return update.call_count

        yield from rates(iterate, 0.2 if quick else 1.0)


td3, sac, dqn = (partial(_ours, name) for name in ("td3", "sac", "dqn"))
sb3_td3, sb3_sac = (partial(_sb3, name) for name in ("td3", "sac"))
