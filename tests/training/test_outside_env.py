"""Training on PettingZoo environments that are not scenarios."""

import json

import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo import ParallelEnv

import marl_grid as mg
from marl_grid.envs.outside_env import OutsideVectorEnv
from marl_grid.envs.outside_spaces import AgentSpaces
from tests.sites import site

SETTINGS = {"training.ppo": {"worlds": 16, "horizon": 6, "minibatch": 48, "hidden": [16], "lr": 0.02, "gamma": 0}}
SETTINGS |= {"training.validations": 1}


class Echo(ParallelEnv):
    """Each agent is paid for repeating a digit: as a choice from 5 to 7, or as a number from 10 to 30.

    `talker_1` is terminated after two steps, and the others are truncated after three.
    """

    metadata = {"name": "echo"}
    possible_agents = ["talker_0", "talker_1", "dial"]

    def __init__(self, dial=None):
        self.dial = dial or spaces.Box(10, 30, (1, 1))

    def observation_space(self, agent):
        return spaces.Dict(digit=spaces.Discrete(3), noise=spaces.Box(-np.inf, np.inf, (2,)))

    def action_space(self, agent):
        return self.dial if agent == "dial" else spaces.Discrete(3, start=5)

    def observe(self):
        self.digits = {agent: int(self.rng.integers(3)) for agent in self.agents}
        return {agent: {"digit": digit, "noise": np.zeros(2, np.float32)} for agent, digit in self.digits.items()}

    def reset(self, seed=None, options=None):
        self.rng, self.agents, self.t = np.random.default_rng(seed), list(self.possible_agents), 0
        return self.observe(), {}

    def step(self, actions):
        assert list(actions) == self.agents and all(a in self.action_space(name) for name, a in actions.items())
        said = {name: a.item() / 10 - 1 if name == "dial" else a - 5 for name, a in actions.items()}
        rewards = {name: -abs(said[name] - self.digits[name]) for name in said}
        self.t += 1
        terminated = {name: name == "talker_1" and self.t == 2 for name in said}
        truncated, obs = dict.fromkeys(said, self.t == 3), self.observe()
        self.agents = [name for name in said if not terminated[name] and not truncated[name]]
        return obs, rewards, terminated, truncated, {}


class Harsh(Echo):
    def step(self, actions):
        obs, rewards, *rest = super().step(actions)
        return obs, {name: reward - 1 for name, reward in rewards.items()}, *rest


def test_it_learns_saves_and_resumes(tmp_path, cli, caplog):
    mg.train(Echo(), steps=960, overrides=SETTINGS, out=tmp_path, progress=False)
    mg.train(Echo, steps=2880, overrides=SETTINGS, out=tmp_path, progress=False, resume=True)
    policy, env = mg.load_policy(tmp_path), Echo()
    assert [row["steps"] for row in policy.progress] == [0, 960, 2880] and list(policy.actors) == ["talker", "dial"]
    assert json.loads((tmp_path / "run.json").read_text())["scenario"] == "echo"
    rewards = []
    for seed in range(100, 110):
        obs, _ = env.reset(seed)
        while env.agents:
            obs, earned, *_ = env.step(policy.act({name: obs[name] for name in env.agents}))
            rewards += earned.values()
    assert np.mean(rewards) > -0.1  # Chance earns -0.89.
    assert "now scores" not in caplog.text
    mg.train(Harsh, overrides=SETTINGS, out=tmp_path, progress=False, resume=True)
    assert "now scores" in caplog.text
    with pytest.raises(mg.InputError, match=r"training\.ppo\.lr"):
        mg.train(Echo, overrides=SETTINGS | {"training.ppo.lr": 0.1}, out=tmp_path, resume=True)
    with pytest.raises(mg.InputError, match="trained on 'echo'"):
        mg.train(site(), out=tmp_path, resume=True)
    with pytest.raises(mg.InputError, match="outside environment"):
        mg.evaluate(site(), tmp_path)
    status, _, errors = cli("export", tmp_path, "--out", tmp_path / "export")
    assert status == 2 and "outside environment" in errors


def test_an_agent_that_has_left_sees_and_earns_nothing_and_the_episode_goes_on():
    worlds = OutsideVectorEnv(Echo, 2)
    worlds.reset(np.arange(2))
    steps = [worlds.step({"talker": np.zeros((2, 2, 1)), "dial": np.ones((2, 1, 1))}) for _ in range(3)]
    assert [step.truncated.tolist() for step in steps] == [[False] * 2, [False] * 2, [True] * 2]
    assert (
        not steps[2].terminated.any() and not steps[2].obs["talker"][:, 1].any() and steps[2].obs["talker"][:, 0].any()
    )
    assert not steps[2].rewards["talker"][:, 1].any()


def test_every_kind_of_space_is_stored_and_decoded():
    inner = (spaces.MultiDiscrete([2, 3], start=[1, -1]), spaces.MultiBinary(2), spaces.Box(0, 9, (1,), int))
    action = spaces.Dict([("z", spaces.Tuple(inner)), ("a", spaces.Box(np.float32([0, -2]), np.float32([1, 2])))])
    group = AgentSpaces(("one",), spaces.Tuple([action, spaces.Box(-np.inf, np.inf, (2, 2))]), action)
    stored = AgentSpaces.from_plain(json.loads(json.dumps(group.plain(), allow_nan=False)))
    assert (stored.observation_space, stored.action_space) == (group.observation_space, action)
    assert stored.levels == (2, 3, 2, 2, 0, 0, 0)
    decoded = stored.decode(np.array([[1, 0, 0, 1, 1, -1, 0.5]]))["one"]
    np.testing.assert_equal(decoded, {"z": ([2, -1], [0, 1], [9]), "a": [0, 1]})
    assert decoded in action


@pytest.mark.parametrize(
    ("given", "overrides", "message"),
    [
        (lambda: Echo(spaces.Box(0, np.inf, (1,))), {}, "finite bounds"),
        (lambda: Echo(spaces.Text(3)), {}, "cannot learn on Text"),
        (lambda one=Echo(): one, {}, "same environment twice"),  # noqa: B008
        (7, {}, "int is not a scenario or a PettingZoo"),
        (Echo, {"episode": 3}, "only the fields of training"),
        (Echo, {"training.ppo.lrr": 3}, "Did you mean 'lr'"),
    ],
)
def test_what_cannot_be_learned_on_is_refused(given, overrides, message):
    with pytest.raises(mg.InputError, match=message):
        mg.train(given, steps=10, overrides=overrides, progress=False)
