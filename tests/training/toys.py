"""A small problem with a known answer, for tests of training."""

from functools import partial

import numpy as np

from marl_grid.core.draws import uniform
from marl_grid.envs.vector import Group, Step
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.scenario.loader import load
from marl_grid.scenario.training import TrainingSpec

MIXED = (
    Group("dial", 1, 3, (0,), "dial"),
    Group("switch", 1, 3, (5,), "switch", np.array([[1.0, 0, 0, 1], [0, 1, 0, -1], [0, 0, 1, 0]])),
    Group("lever", 1, 3, (5,), "lever"),
    Group("homes", 3, 4, (3, 0), "home"),
    Group("shop", 1, 4, (3, 0), "home"),
)
DISCRETE = (Group("switch", 1, 3, (5,), "switch"),)
CONTINUOUS = (Group("dial", 1, 3, (0,), "dial"),)


class Copycat:
    """Each agent is paid for matching its first observation with every action part. Some episodes end early."""

    def __init__(self, groups, scale, n):
        self.groups, self.scale, self.n = groups, scale, n
        self.t, self.seeds = np.zeros(n, int), np.zeros(n, np.uint64)

    def observe(self):
        obs = {}
        for g in self.groups:
            size = g.count * g.obs_size
            draws = uniform(self.seeds[:, None], g.name, self.t[:, None] * size + np.arange(size))
            obs[g.name] = (2 * draws - 1).astype(np.float32).reshape(self.n, g.count, g.obs_size)
        return obs

    def reset(self, seeds, mask=None):
        mask = np.ones(self.n, bool) if mask is None else mask
        self.seeds, self.t = np.where(mask, seeds.astype(np.uint64), self.seeds), np.where(mask, 0, self.t)
        return self.observe()

    def step(self, actions):
        obs, rewards = self.observe(), {}
        for g in self.groups:
            levels = np.array(g.levels)
            values = np.where(levels, 2 * actions[g.name] / np.maximum(levels - 1, 1) - 1, actions[g.name])
            rewards[g.name] = -self.scale * np.abs(values - obs[g.name][..., :1]).mean(-1)
        self.t = self.t + 1
        return Step(self.observe(), rewards, uniform(self.seeds, "end", self.t) < 0.03, self.t >= 10)

    def get_state(self):
        return {"t": self.t.copy(), "seeds": self.seeds.copy()}

    def set_state(self, state):
        self.t, self.seeds = state["t"].copy(), state["seeds"].copy()


def mismatch(groups, actors):
    """Mean errors: 0.5 for doing nothing, and at best 0 for a number, 0.125 for five levels and 0.25 for three."""
    worlds = Copycat(groups, 1.0, 256)
    obs = worlds.reset(np.arange(256))
    rewards = worlds.step({g.name: actors[g.policy](obs[g.name]) for g in groups}).rewards
    errors = {name: -float(reward.mean()) for name, reward in rewards.items()}
    return {"score": float(np.mean(list(errors.values()))), **errors}


def toy(groups=MIXED, scale=1.0, ppo=None, **training):
    ppo = {"worlds": 32, "horizon": 16, "minibatch": 128, "gamma": 0.5, "hidden": (16,), "lr": 0.01} | (ppo or {})
    spec = TrainingSpec(**{"steps": 10_240, "validations": 5, "ppo": ppo} | training)
    return Problem(spec, partial(Copycat, groups, scale), partial(mismatch, groups))


def finish(problem, seed=0):
    """The problem's algorithm, trained to the end of its budget."""
    return to_the_end(build(problem, seed))


def through_a_checkpoint(algo, folder):
    """Train to the next validation, and on to the end from an RLlib checkpoint of that."""
    algo.train()
    algo.save_to_path(folder)
    return to_the_end(type(algo).from_checkpoint(str(folder)))


def to_the_end(algo):
    while not algo.train()["done"]:
        pass
    return algo


def weights(algo):
    return algo.get_module().get_state()


def small_factory(**training):
    """The factory, with an update every 64 steps."""
    ppo = {"worlds": 8, "horizon": 8, "hidden": [8], "critic_hidden": [8], "minibatch": 32}
    changes = {"validations": 2} | {f"ppo.{key}": value for key, value in ppo.items()} | training
    return load("factory", {f"training.{key}": value for key, value in changes.items()})
