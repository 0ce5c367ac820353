"""The checkpoints of stock RLlib algorithms score as RLlib's own runner plays them."""

import pytest
import ray
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune import Checkpoint, register_env

import marl_grid as mg
from marl_grid.control import from_rllib
from tests.control.pair import pair, reward_of


class OwnFilter(MeanStdFilter):
    """A connector of a user, which may do anything."""


TEAM = {"policies": {"ems", "home"}, "policy_mapping_fn": lambda agent, episode, **_: agent.split("_")[0]}
CASES = {
    "normalised": (pair(), PPOConfig().env_runners(env_to_module_connector=lambda *_: MeanStdFilter())),
    "recurrent": (pair((3, 0)), PPOConfig().rl_module(model_config={"use_lstm": True, "max_seq_len": 4})),
    "dqn": (pair((5, 0)).override({"agents.home": None}), DQNConfig()),
    "team": (
        pair((3, 0)),
        PPOConfig()
        .multi_agent(**TEAM)
        .rl_module(model_config={"use_lstm": True, "max_seq_len": 4})
        .env_runners(env_to_module_connector=lambda *_: MeanStdFilter(multi_agent=True)),
    ),
    "connector": (
        pair((5, 0)).override({"agents.home": None}),
        PPOConfig().env_runners(env_to_module_connector=lambda *_: OwnFilter()),
    ),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Each case's checkpoint, and the return of a greedy episode in its own runner."""
    found = {}
    with mg.local_ray(1):
        for name, (scenario, config) in CASES.items():
            make = (lambda *given: ParallelPettingZooEnv(mg.parallel_env(*given))) if name == "team" else mg.gym_env
            register_env(name, lambda _, make=make, scenario=scenario: make(scenario, "test"))
            algorithm = config.environment(name).env_runners(num_env_runners=0).debugging(seed=0).build_algo()
            runner, greedy = algorithm.env_runner, None
            if name != "connector":
                runner.sample(num_episodes=1)
                for connector in runner._env_to_module[MeanStdFilter]:
                    connector._update_stats = False
                greedy = runner.sample(num_episodes=1, explore=False)[0].get_return()
            found[name] = algorithm.save_to_path(tmp_path_factory.mktemp(name)), greedy
            algorithm.stop()
    return found


@pytest.mark.parametrize("name", ["normalised", "recurrent", "dqn", "team"])
def test_a_checkpoint_scores_as_in_its_runner_and_starts_no_ray(saved, name, monkeypatch):
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    path, greedy = saved[name]
    given = from_rllib(Checkpoint.from_directory(path)) if name == "team" else f"rllib:{path}"
    assert reward_of(CASES[name][0], given) == pytest.approx(greedy, 1e-5)


def test_what_does_not_fit_is_refused(saved):
    with pytest.raises(mg.InputError, match="needs the connector OwnFilter"):
        from_rllib(saved["connector"][0])
    with pytest.raises(mg.InputError, match=r"shape \(2,\), but gym_env gives \(8,\)"):
        mg.evaluate(pair(), from_rllib(saved["dqn"][0]))
    with pytest.raises(mg.InputError, match="no module for agent 'home_2'"):
        mg.evaluate(pair((3, 0), {"components.homes.count": 3}), from_rllib(saved["team"][0]))
    with pytest.raises(mg.InputError, match="checkpoint of the whole algorithm"):
        from_rllib(f"{saved['dqn'][0]}/learner_group/learner/rl_module/default_policy")
