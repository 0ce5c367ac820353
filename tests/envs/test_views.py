import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.test.state_test import test_parallel_env as parallel_state_test

import marl_grid as mg
from marl_grid.scenario.builtins import builtins
from tests.sites import everything, site

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SCENARIOS = {"everything": everything, "site": site} | {
    name: lambda name=name: mg.load(name, {"splits.train.episode": 24 * mg.load(name).hours}) for name in builtins()
}
SCENARIOS["factory-continuous"] = lambda: mg.load("factory-continuous")  # Its stressors need whole days.


@pytest.mark.parametrize("make", SCENARIOS.values(), ids=SCENARIOS)
def test_the_libraries_own_checks_pass(make):
    scenario = make()
    parallel_api_test(mg.parallel_env(scenario), num_cycles=30)
    parallel_seed_test(lambda: mg.parallel_env(scenario), num_cycles=30)
    parallel_state_test(mg.parallel_env(scenario))
    check_env(mg.gym_env(scenario))


def test_the_factory_has_the_papers_spaces():
    env = mg.parallel_env("factory")
    obs, _ = env.reset(seed=0)
    assert env.agents == ["pv", "consumer", "bess", "fcp", "fac"]
    for agent in env.agents:
        assert obs[agent].shape == (20,)
        assert env.action_space(agent) == gymnasium.spaces.Discrete(11)
    np.testing.assert_array_equal(env.state(), np.concatenate(list(obs.values())))
    for step in range(96):
        *_, terminated, truncated, _ = env.step(dict.fromkeys(env.agents, 5))
        assert (terminated["pv"], truncated["pv"]) == (False, step == 95)
    assert env.agents == []


def test_the_factory_has_the_papers_actions():
    actions = {"pv": 10, "consumer": 6, "bess": 7, "fcp": 4, "fac": 8}
    env = mg.parallel_env("factory", signals={name: f"{name}.power_kw" for name in actions})
    before, after = env.reset(seed=0)[1]["pv"], env.step(actions)[4]["pv"]
    change = {name: after[name] - before[name] for name in actions}
    assert change == pytest.approx({"pv": 20, "consumer": -10.4, "bess": -60, "fcp": -10, "fac": -30})


def test_a_finite_task_terminates():
    env = mg.gym_env(site({"finite": True}))
    env.reset(seed=0)
    assert [env.step([0.0])[2:4] for _ in range(4)] == [(False, False)] * 3 + [(True, False)]


@pytest.mark.parametrize(
    "scenario", [everything({"episode": 5}), mg.load("factory", {"episode": 1})], ids=["mixed", "factory"]
)
def test_the_vector_view_equals_gymnasiums_own_over_single_worlds(scenario):
    ours = mg.vector_env(scenario, 3)
    theirs = gymnasium.vector.SyncVectorEnv([lambda: mg.gym_env(scenario)] * 3)
    assert (ours.action_space, ours.observation_space) == (theirs.action_space, theirs.observation_space)
    np.testing.assert_array_equal(ours.reset(seed=7)[0], theirs.reset(seed=7)[0])
    ours.action_space.seed(0)
    for _ in range(16):
        actions = ours.action_space.sample()
        for mine, other in zip(ours.step(actions)[:4], theirs.step(actions)[:4], strict=True):
            np.testing.assert_allclose(mine, other, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("action", [np.nan, 11, -1, 2.5, "five", [1, 2], None])
def test_a_bad_action_names_its_agent_and_changes_nothing(action):
    env = mg.parallel_env("factory", signals="clock.hour")
    env.reset(seed=0)
    with pytest.raises(mg.InputError, match="agent 'bess'"):
        env.step(dict.fromkeys(env.agents, 5) | {"bess": action})
    assert env.step(dict.fromkeys(env.agents, 5))[4]["bess"] == {"clock.hour": 0.25}


def test_other_misuse_is_explained():
    env = mg.gym_env(site())
    with pytest.raises(mg.InputError, match="reset"):
        env.step([0.0])
    env.reset(seed=0)
    with pytest.raises(mg.InputError, match="agent 'ems' is NaN"):
        env.step([np.nan])
    env = mg.parallel_env("factory")
    env.reset()
    with pytest.raises(mg.InputError, match="'fac' has no action"):
        env.step(dict.fromkeys(env.agents[:-1], 5))
