"""Runs controllers inside gym-anm's ANM6-Easy, or records its answers to random actions. It prints JSON.

It needs the environment that `make gym-anm` sets up, and nothing of marl-grid. Exported agents get only what gym-anm's
observations hold.
"""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from gym_anm import MPCAgentPerfect
from gym_anm.envs import ANM6Easy
from rule import LineRule

SETPOINTS = ["pv.power_kw", "wind.power_kw", "pv.reactive_kvar", "wind.reactive_kvar"]
SETPOINTS += ["battery.power_kw", "battery.reactive_kvar"]
"""The entries of an action, which gym-anm takes in MW and Mvar."""
SERIES = {"homes": 1, "industry": 3, "cars": 5, "sun": 15, "wind": 16}
CHARGE, TIME = 14, 17
"""Places in an observation. Loads are negative there."""
RECTANGLE = np.array([30, 50, 15, 20, 50, 25])
"""The largest actions at which the limit on reactive power does not depend on active power."""
DAY, STEP, CAPACITY_MWH = 96, timedelta(minutes=15), 100
SAME_MWH = 0.01
"""The width of the bins within which two charges count as the same state."""

Policy = Callable[[np.ndarray], np.ndarray]
"""From an observation to an action."""
State = tuple[int, int] | None
"""The time of day and the bin of the charge, or None after a collapse."""


def as_action(setpoints: Mapping[str, float]) -> np.ndarray:
    return np.array([setpoints[name] for name in SETPOINTS]) / 1000


def exported(folder: str) -> Policy:
    sys.path.insert(0, folder)
    from marl_grid_runtime import Agent

    agents = [Agent(folder, name) for name in ("pv", "wind", "battery")]

    def act(seen: np.ndarray) -> np.ndarray:
        inputs = {f"series.{name}": abs(seen[at]) * 1000 for name, at in SERIES.items()}
        inputs["battery.soc"] = seen[CHARGE] / CAPACITY_MWH
        decisions = [agent.step(inputs, datetime(2020, 1, 1) + (seen[TIME] + 1) * STEP) for agent in agents]
        for decision in (decision for decision in decisions if decision.problem):
            raise RuntimeError(f"an agent fell back: {decision.problem}")
        return as_action({name: value for decision in decisions for name, value in decision.setpoints.items()})

    return act


def policy_of(env: ANM6Easy, kind: str, argument: str) -> Policy:
    """None of these remembers anything, and each decides from the time of day and the charge alone."""
    if kind == "export":
        return exported(argument)
    if kind == "rule":
        rule, day_kw = LineRule(**json.loads(argument)), np.vstack([-env.P_loads, env.P_maxs]).T * 1000
        coming = [dict(zip(SERIES, step, strict=True)) for step in np.roll(day_kw, -1, axis=0)]
        return lambda seen: as_action(rule.setpoints(coming[int(seen[TIME])], seen[CHARGE] * 1000))
    planner = MPCAgentPerfect(env.simulator, env.action_space, env.gamma, **json.loads(argument))
    return lambda seen: planner.act(env)


def recalled(known: Mapping[State, tuple[float, State]], state: State, steps: int) -> list[float] | None:
    """The next rewards from a state, if all those steps have been taken before."""
    rewards = []
    for _ in range(steps):
        if state not in known:
            return None
        reward, state = known[state]
        rewards.append(reward)
    return rewards


def score(kind: str, argument: str, starts: int, steps: int, every_step: bool) -> list[dict[str, Any]]:
    """The discounted return from each of gym-anm's starts with the seeds 0, 1, and so on.

    The day repeats and nothing after the start is random. So an episode that reaches a state which has been seen before
    takes its remaining rewards from there, unless `every_step` is set.
    """
    env, rows = ANM6Easy(), []
    policy, known = policy_of(env, kind, argument), {None: (0.0, None)}

    def state_of(seen: np.ndarray) -> State:
        return None if env.terminated else (int(seen[TIME]), round(seen[CHARGE] / SAME_MWH))

    for seed in range(starts):
        seen, rewards, rest = env.reset(seed=seed)[0], [], None
        row = {"start": seed, "first_step": int(seen[TIME] + 1) % DAY, "start_kwh": seen[CHARGE] * 1000}
        while len(rewards) < steps and not env.terminated and not rest:
            before = state_of(seen)
            seen, reward, *_ = env.step(np.clip(policy(seen), env.action_space.low, env.action_space.high))
            rewards.append(reward)
            known.setdefault(before, (reward, state_of(seen)))
            rest = None if every_step else recalled(known, state_of(seen), steps - len(rewards))
        found = sum(reward * env.gamma**t for t, reward in enumerate(rewards + (rest or [])))
        rows.append(row | {"steps_taken": len(rewards), "return": found})
    return rows


def record(steps: int) -> list[dict[str, Any]]:
    """What so many steps of random actions lead to, in kW, kvar and kWh. A collapse ends an episode.

    Even episodes draw within `RECTANGLE`, and record the requests as their set-points. Odd ones draw from all actions,
    and record the nearest points of the devices' polygons, which gym-anm takes instead.
    """
    env, rng, rows = ANM6Easy(), np.random.default_rng(0), []
    space, grid, kw = env.action_space, env.simulator, env.simulator.baseMVA * 1000
    episode = 0
    while len(rows) < steps:
        seen, anywhere = env.reset(seed=episode)[0], episode % 2
        start = {"episode": episode, "first_step": int(seen[TIME] + 1) % DAY, "start_kwh": seen[CHARGE] * 1000}
        most = space.high if anywhere else RECTANGLE
        for _ in range(DAY // 4):
            action = rng.uniform(np.maximum(space.low, -most), most)
            seen, reward, collapsed, *_ = env.step(action)
            pv, wind, battery = (grid.devices[at] for at in (2, 4, 6))
            applied = np.array([pv.p, wind.p, pv.q, wind.q, battery.p, battery.q]) * kw
            asked = applied if anywhere else action * 1000
            row = start | {f"asked.{name}": value for name, value in zip(SETPOINTS, asked, strict=True)}
            row |= {"reward": reward, "network.collapsed": int(collapsed)}
            if not collapsed:
                row |= dict(zip(SETPOINTS, applied, strict=True)) | {"battery.stored_kwh": battery.soc * kw}
                row |= {f"network.b{at}_voltage_pu": abs(bus.v) for at, bus in grid.buses.items()}
                for (first, second), branch in grid.branches.items():
                    name = f"network.{'l' if first else 't'}{first}{second}"
                    row |= {f"{name}_flow_kw": branch.p_from * kw, f"{name}_flow_kvar": branch.q_from * kw}
            rows.append(row)
            if collapsed:
                break
        episode += 1
    return rows[:steps]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["export", "rule", "mpc", "record"])
    parser.add_argument("argument", nargs="?", default="{}", help="an export's folder, or else settings as JSON")
    parser.add_argument("--starts", type=int, default=1, help="the number of episodes")
    parser.add_argument("--steps", type=int, default=3000, help="the steps of an episode, or of the whole record")
    parser.add_argument("--every-step", action="store_true", help="take all steps, also those that repeat")
    options = parser.parse_args()
    print(json.dumps(record(options.steps) if options.kind == "record" else score(**vars(options))))
