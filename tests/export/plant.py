"""The simulator as a site that an export runs."""

import dataclasses
from datetime import datetime, timedelta

import numpy as np

from tests.sites import random_policy

NOON, HOUR = datetime(2024, 6, 1, 12), timedelta(hours=1)
HALF = {"battery.soc": 0.5, "series.pv": 3}
LONG = {"agents.ems.observe.pv": {"signal": "series.pv", "window": 3, "block": 10, "scale": 30}}
"""Gives the agent of `site` a memory of 30 hours."""


def report(sim, names):
    """What the meters of the first world report, and the time of the step to be decided."""
    values = {}
    for name in names:
        owner, key = name.split(".")
        if owner == "forecast":
            values[name] = sim.feed.ahead(key, sim.t + np.arange(60)[:, None, None])[:, 0, 0]
        elif owner != "clock" or key == "progress":
            values[name] = np.ravel(sim.measured[owner][key])[0]
    return values, sim.timeline.stamps[sim.episodes.start[0] + sim.t.item()].to_pydatetime()


def gentle_policy(scenario, seed=0):
    """An untrained policy whose actions stay clear of their limits, so that any change of an input shows in them."""
    policy = random_policy(scenario, seed)
    for name, actor in policy.actors.items():
        layers = tuple((weight / 6, bias / 6) for weight, bias in actor.layers)
        policy.actors[name] = dataclasses.replace(actor, layers=layers)
    return policy
