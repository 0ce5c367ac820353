"""The multi-agent vector environment, and signals in the `info` of every environment."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest

import marl_grid as mg
from tests.sites import everything, site

SIGNALS = {"cost": "bus.cost", "soc": "packs.soc", "short": "bus.unserved_kw > 0", "one": "1"}
# Worlds end at different times: some meet the ending, and the others are truncated.
UNEVEN = {"episode": 5, "endings": {"pumping": "pump.power_kw < -3"}}


def sample(env):
    return {agent: env.action_space(agent).sample() for agent in env.agents}


def seeded(env, seed=0):
    for number, agent in enumerate(env.agents):
        env.action_space(agent).seed(number)
    return env.reset(seed=seed)


def assert_world(batch, world, single):
    assert list(batch) == list(single)
    for key, value in single.items():
        assert np.shape(batch[key][world]) == np.shape(value)
        np.testing.assert_allclose(batch[key][world], value, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("autoreset", [True, False])
@pytest.mark.parametrize(("name", "worlds"), [("mixed", 4), ("mixed", 1), ("factory", 2)])
def test_each_world_equals_a_parallel_env_step_by_step(name, worlds, autoreset):
    scenario, signals = (everything(UNEVEN), SIGNALS) if name == "mixed" else (mg.load(name, {"episode": 1}), ())
    env = mg.batched_env(scenario, worlds, signals=signals, autoreset=autoreset)
    singles = [mg.parallel_env(scenario, signals=signals) for _ in range(worlds)]
    first, endings = env.agents[0], set()
    assert env.agents == singles[0].possible_agents and env.single_state_space == singles[0].state_space
    for agent in env.agents:
        assert env.single_action_space(agent) == singles[0].action_space(agent)
        assert env.single_observation_space(agent) == singles[0].observation_space(agent)
    obs, info = seeded(env, 7)
    for world, single in enumerate(singles):
        own_obs, own_infos = single.reset(seed=7 + world)
        assert_world(obs, world, own_obs)
        assert_world(info, world, own_infos[first])
    for _ in range(14):
        actions = sample(env)
        obs, rewards, terminated, truncated, info = env.step(actions)
        final = info.pop("final_obs") if autoreset else obs
        if not autoreset:
            obs, _ = env.reset(options={"reset_mask": terminated | truncated})
        assert all(obs[agent] in env.observation_space(agent) for agent in obs) and env.state() in env.state_space
        for world, single in enumerate(singles):
            own = {
                agent: tuple(part[world] for part in action) if isinstance(action, tuple) else action[world]
                for agent, action in actions.items()
            }
            own_obs, own_rewards, own_terminated, own_truncated, own_infos = single.step(own)
            assert (terminated[world], truncated[world]) == (own_terminated[first], own_truncated[first])
            assert_world(final, world, own_obs)
            assert_world(rewards, world, own_rewards)
            assert_world(info, world, own_infos[first])
            assert_world(obs, world, own_obs if single.agents else single.reset()[0])
            np.testing.assert_allclose(env.state()[world], single.state(), rtol=1e-6, atol=1e-9)
        endings |= {(terminated.any(), truncated.any(), (terminated | truncated).all())}
    assert any(truncated for _, truncated, _ in endings)
    assert worlds != 4 or (True, False, False) in endings


def test_like_agents_are_grouped():
    assert mg.batched_env(everything(UNEVEN)).groups == {"plant": ["plant"], "home": ["home_0", "home_1", "home_2"]}


def test_signals_are_the_true_values_of_the_step_just_taken_in_every_view():
    scenario = site({"splits.train.stressors": ["freeze grid.import_kw"]})
    signals, expected = ["grid.import_kw", "2 * bus.cost"], np.array([[2, 1.2], [0, -0.8], [0, -0.8], [5, 3]])
    views = {
        mg.gym_env(scenario, signals=signals): ([0.0], lambda info: info),
        mg.parallel_env(scenario, signals=signals): ({"ems": [0.0]}, lambda info: info["ems"]),
        mg.batched_env(scenario, 2, signals=signals): ({"ems": [0.0, 0.0]}, lambda info: info),
        gymnasium.wrappers.vector.DictInfoToList(mg.vector_env(scenario, 2, signals=signals)): (
            np.zeros((2, 1)),
            lambda info: info[1],
        ),
    }
    for env, (action, pick) in views.items():
        env.reset(seed=0)
        infos = [pick(env.step(action)[-1]) for _ in range(4)]
        np.testing.assert_allclose([[np.mean(info[key]) for key in signals] for info in infos], expected)


def test_the_split_is_used():
    env = mg.batched_env(site({"splits.test.set": {"series.load.scale": 3}}), 2, "test", signals="series.load")
    env.reset()
    assert env.step({"ems": [0, 0]})[-1]["series.load"].tolist() == [6, 6]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_and_writing_to_results_changes_nothing(duplicate):
    env = mg.batched_env(everything(UNEVEN), 3, signals=SIGNALS)
    seeded(env)
    obs, rewards, terminated, truncated, info = env.step(sample(env))
    twin = duplicate(env)
    for values in (*obs.values(), *rewards.values(), terminated, truncated, info["soc"], info["cost"]):
        values[...] = 1
    for _ in range(8):
        np.testing.assert_equal(twin.state(), env.state())
        actions = sample(env)
        np.testing.assert_equal(twin.step(actions), env.step(actions))


def test_a_mask_seeds_and_resets_only_its_worlds():
    env, other = (mg.batched_env(everything(UNEVEN), 3) for _ in range(2))
    seeded(env)
    env.step(sample(env))
    before = env.state()
    env.reset(seed=[5, 6, 7], options={"reset_mask": np.array([False, True, False])})
    other.reset(seed=5)
    np.testing.assert_equal(env.state(), [before[0], other.state()[1], before[2]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bess": [5, 11]}, "'bess' must be a whole number from 0 to 10, not 11 as in world 1"),
        *(({"bess": [bad, 5]}, "'bess' must be a whole number") for bad in (-1, 2.5, np.nan, np.inf)),
        *(({"bess": bad}, r"'bess' must have the shape \(2,\)") for bad in (5, [5], [[5, 5]], np.zeros((2, 2)))),
        *(({"bess": bad}, "'bess' must be an array of numbers") for bad in (["5", "5"], None, [5, [5]])),
        ({"bes": [5, 5]}, "Did you mean 'bess'"),
    ],
)
def test_a_bad_action_is_named_and_changes_nothing(change, message):
    env = mg.batched_env(mg.load("factory", {"episode": 1}), 2)
    env.reset(seed=0)
    before = env.state()
    with pytest.raises(mg.InputError, match=message):
        env.step({agent: [5, 5] for agent in env.agents} | change)
    np.testing.assert_equal(env.state(), before)


def test_other_misuse_is_explained():
    env = mg.batched_env(site(), 2, autoreset=False)

    def refused(message, call, *arguments, **keywords):
        with pytest.raises(mg.InputError, match=message):
            call(*arguments, **keywords)

    refused("call reset", env.step, {"ems": [0, 0]})
    refused("call reset", env.state)
    refused("first reset", env.reset, options={"reset_mask": [True, False]})
    refused("Did you mean 'reset_mask'", env.reset, options={"resetmask": [True, False]})
    refused("unknown agent", env.action_space, "nobody")
    env.reset()
    refused("'ems' has no action", env.step, {})
    refused("a dict by agent", env.step, np.zeros(2))
    refused("'ems' is NaN", env.step, {"ems": [0, np.nan]})
    for _ in range(4):
        env.step({"ems": [0, 0]})
    env.reset(options={"reset_mask": [True, False]})
    refused("world 1 has ended", env.step, {"ems": [0, 0]})
    for num_envs in (0, 2.5, "test"):
        refused("num_envs must be", mg.batched_env, site(), num_envs)
    refused("split", mg.batched_env, site(), 2, "training")
    refused("signals: unknown signal 'bus.costs'. Did you mean", mg.batched_env, site(), signals=["bus.costs"])
    refused("signals: cannot read", mg.gym_env, site(), signals=["1 +"])
    refused("own use", mg.batched_env, site(), signals={"final_obs": "bus.cost"})
    for signals in (None, [1], {"cost": len}):
        refused("signals must be", mg.parallel_env, site(), signals=signals)
