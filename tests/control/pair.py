"""A site whose episodes are all alike, so that any episode of an environment is the one that `evaluate` scores."""

import numpy as np

import marl_grid as mg
from tests.sites import site

SEEN = {"soc": "homes.soc", "load": {"signal": "series.load", "window": 2}}
SECOND = {
    "components.homes": {"type": "battery", "count": 2, "capacity_kwh": 4, "max_kw": 1, "start_kwh": 2},
    "agents.home": {
        "act": {"component": "homes"},
        "observe": SEEN,
        "reward": {"asked": "homes.power_kw + homes.clipped_kw"},
    },
    "agents.ems.reward": {"cost": "-bus.cost", "asked": "(battery.power_kw + battery.clipped_kw) * clock.hour"},
    "components.battery.start_kwh": 2,
}


def pair(levels=(0, 0), changes=None):
    """The agents `ems`, `home_0` and `home_1`, with a test split whose battery is smaller than in training."""
    fields = {
        "episode": 24,
        "series.pv.values": [0, 6, 6, 0] * 18,
        "splits.train.start": "midnight",
        "splits.test": {"start": "midnight", "set": {"components.battery.capacity_kwh": 4}},
        "agents.ems.act.levels": levels[0],
        "agents.home.act.levels": levels[1],
    }
    return site(SECOND | fields | (changes or {}))


def reward_of(scenario, controller):
    return mg.evaluate(scenario, {"c": controller}).records()[0]["reward"]


def by_hand(scenario, act, multi_agent=False):
    """The return of `act(observation, state) -> (action, state)` in one episode of the test split."""
    env = (mg.parallel_env if multi_agent else mg.gym_env)(scenario, "test")
    (obs, _), state, total = env.reset(seed=0), None, 0.0
    for _ in range(24):
        action, state = act(obs, state)
        obs, reward, *_ = env.step(action)
        total += np.sum(list(reward.values())) if multi_agent else reward
    return total
