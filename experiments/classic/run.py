"""Do our TD3, SAC and DQN learn as well as Stable-Baselines3's? Pendulum and CartPole, at equal steps and settings."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from stable_baselines3.common.env_util import make_vec_env

from experiments.classic.gym_batch import GymBatch
from experiments.common import Experiment
from marl_grid.bench.sb3 import sb3_model
from marl_grid.core.base import Array
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.scenario.training import TrainingSpec

SHARED = {"hidden": (64, 64), "batch_size": 128, "lr": 3e-3, "warmup_steps": 1024, "worlds": 8}
PENDULUM = SHARED | {"gamma": 0.98, "updates_per_step": 0.5, "rollout_steps": 16}
CARTPOLE = SHARED | {"updates_per_step": 0.25}
TASKS = {
    "td3": ("Pendulum-v1", 16_384, PENDULUM),
    "sac": ("Pendulum-v1", 16_384, PENDULUM),
    "dqn": ("CartPole-v1", 40_960, CARTPOLE),
}
Act = Callable[[Array], Array]


def mean_return(env_id: str, act: Act, episodes: int) -> float:
    """The mean return of a policy, over the same episodes for every policy."""
    worlds = GymBatch(env_id, episodes)
    seeds = 10**6 + np.arange(episodes)
    obs, total, running = worlds.reset(seeds), 0.0, np.ones(episodes, dtype=bool)
    while running.any():
        step = worlds.step({"agent": act(obs["agent"][:, 0]).reshape(episodes, 1, -1)})
        total += step.rewards["agent"][running].sum()
        ended = step.terminated | step.truncated
        running &= ~ended
        obs = worlds.reset(seeds, ended)
    return total / episodes


def ours(env_id: str, spec: TrainingSpec, seed: int) -> Act:
    algo = build(Problem(spec, partial(GymBatch, env_id), lambda actors: {"score": 0.0}), seed=seed)
    while algo.progress < 1:
        algo.advance()
    actor = algo.actors()["agent"]
    algo.stop()
    return actor


def sb3(env_id: str, spec: TrainingSpec, seed: int) -> Act:
    # Our starting entropy weight is for normalised rewards. 1 is Stable-Baselines3's own.
    spec = spec.model_copy(update={"sac": spec.sac.model_copy(update={"entropy_weight": 1.0})})
    model = sb3_model(spec, make_vec_env(partial(gym.make, env_id), spec.settings.worlds), seed).learn(spec.steps)
    encode = np.asarray if spec.algo == "dqn" else model.policy.scale_action
    return lambda obs: encode(model.predict(obs, deterministic=True)[0])


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    torch.set_num_threads(1)
    rows = []
    for algo, (env_id, steps, settings) in TASKS.items():
        if experiment.quick:
            steps, settings = 256, settings | {"warmup_steps": 128, "updates_per_step": 0.05}
        spec = TrainingSpec.model_validate({"algo": algo, "steps": steps, algo: settings})
        for seed in range(1 if experiment.quick else 3):
            for library, train in {"marl-grid": ours, "Stable-Baselines3": sb3}.items():
                start = time.process_time()
                act = train(env_id, spec, seed)
                seconds = time.process_time() - start
                score = mean_return(env_id, act, episodes=2 if experiment.quick else 20)
                rows.append((env_id, algo, library, seed, spec.steps, round(score, 1), round(seconds, 1)))
    columns = ["task", "algo", "library", "seed", "steps", "return", "cpu_seconds"]
    experiment.table("returns", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
