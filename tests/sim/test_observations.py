import numpy as np
import pytest

import marl_grid as mg
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from tests.sites import everything, random_actions, random_policy, site

RAMP = {"series.pv.values": list(range(10, 58)), "episode": 48}


def seen(term, steps, **changes):
    """The raw observation after some steps of a series that counts up from 10."""
    env = mg.gym_env(site(RAMP | {"agents.ems.observe": {"x": term | {"scale": 1}}} | changes))
    obs, _ = env.reset(seed=0)
    for _ in range(steps):
        obs, *_ = env.step([0.0])
    return obs.tolist()


@pytest.mark.parametrize(
    ("term", "steps", "expected"),
    [
        ({"signal": "series.pv", "window": 3}, 0, [10, 10, 10]),
        ({"signal": "series.pv", "window": 3}, 5, [12, 13, 14]),
        ({"signal": "series.pv", "window": 2, "lag": 2}, 5, [11, 12]),
        ({"signal": "series.pv", "window": 2, "block": 4}, 6, [10.25, 13.5]),
        ({"signal": "now.pv"}, 5, [15]),
        ({"signal": "clock.hour"}, 29, [5]),
        ({"signal": "max(series.pv, 12) - (series.load > 4)"}, 4, [12]),
        ({"forecast": "pv", "method": "perfect", "window": 2, "block": 2}, 5, [15.5, 17.5]),
        ({"forecast": "pv", "method": "perfect", "window": 3}, 46, [56, 57, 34]),
        ({"forecast": "pv", "window": 2, "block": 2}, 29, [15.5, 17.5]),
    ],
)
def test_observation_terms(term, steps, expected):
    assert seen(term, steps) == expected


def test_a_noisy_forecast_is_unbiased_and_repeats():
    term = {"forecast": "pv", "method": "noisy", "noise": 0.2, "window": 400}
    noisy = seen(term, 1, **{"series.pv.values": [10] * 48})
    assert noisy == seen(term, 1, **{"series.pv.values": [10] * 48})
    assert (np.mean(noisy), np.std(noisy)) == pytest.approx((10, 2), abs=0.3)


@pytest.mark.parametrize(
    ("term", "known", "foresight"),
    [
        ({"forecast": "pv"}, False, "none"),
        ({"signal": "now.pv"}, False, "present"),
        ({"forecast": "pv", "method": "noisy"}, False, "forecast"),
        ({"forecast": "pv", "method": "perfect"}, True, "none"),
    ],
)
def test_a_policy_declares_its_foresight(term, known, foresight):
    scenario = site({"agents.ems.observe.x": term, "series.pv.known_ahead": known})
    assert mg.evaluate(scenario, random_policy(scenario)).records()[0]["foresight"] == foresight


def test_automatic_scales_make_sites_of_any_size_look_alike():
    large = {"series.pv.scale": 1000, "series.load.scale": 1000, "components.battery.max_kw": 3000}
    observations = []
    for scenario in (site(), site(large | {"components.battery.capacity_kwh": 5000})):
        env = mg.gym_env(scenario)
        env.reset(seed=0)
        observations.append([env.step([-0.5])[0] for _ in range(3)])
    np.testing.assert_allclose(*observations, atol=1e-4)


def test_differences_are_gaps_in_physical_units():
    worlds = ScenarioVectorEnv(mg.load("factory"), 1)
    worlds.reset(np.array([0]))
    obs = worlds.step(random_actions(worlds.groups, 1, np.random.default_rng(0))).obs["bess"][0, 0]
    features = obs @ next(group for group in worlds.groups if group.name == "bess").features
    assert features[20] * 15 == pytest.approx(worlds.sim.signals["bus"]["imbalance_kw"].item(), abs=1e-3)


def test_rewards_are_local_shared_or_blended():
    rewards = {}
    for sharing in (0, 0.25, 1):
        worlds = ScenarioVectorEnv(everything({"reward_sharing": sharing}), 2)
        worlds.reset(np.arange(2))
        step = worlds.step(random_actions(worlds.groups, 2, np.random.default_rng(0)))
        rewards[sharing] = np.concatenate(list(step.rewards.values()), axis=1)
    assert np.ptp(rewards[0], axis=1).min() > 0
    np.testing.assert_allclose(rewards[1], np.broadcast_to(rewards[0].mean(axis=1, keepdims=True), (2, 4)))
    np.testing.assert_allclose(rewards[0.25], 0.75 * rewards[0] + 0.25 * rewards[1])
