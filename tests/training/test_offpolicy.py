"""TD3, SAC and DQN as whole algorithms, on problems with known answers."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch

from marl_grid.core.base import InputError
from marl_grid.envs.vector import Group, Step
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.scenario.training import TrainingSpec
from tests.training.toys import CONTINUOUS, DISCRETE, toy, weights

ALGOS = ["td3", "sac", "dqn"]
SMALL = {"hidden": (32,), "batch_size": 64, "worlds": 16, "rollout_steps": 8, "warmup_steps": 256, "lr": 0.01}
SMALL |= {"gamma": 0.5, "n_step": 1, "tau": 0.1}


def crowd(algo):
    """Two lone agents in one stack, one with features, and two groups that share a policy."""
    one, two = ((5,), (3, 5)) if algo == "dqn" else ((0,), (0, 0))
    return (
        Group("dial", 1, 3, one, "dial", np.array([[1.0, 0, 0, 1], [0, 1, 0, -1], [0, 0, 1, 0]])),
        Group("homes", 3, 4, two, "home"),
        Group("lever", 1, 3, one, "lever"),
        Group("shop", 1, 4, two, "home"),
    )


def problem(algo, groups=None, scale=1.0, settings=None, **training):
    groups = groups or (DISCRETE if algo == "dqn" else CONTINUOUS)
    return toy(groups, scale, **{"algo": algo, "steps": 4096, algo: SMALL | (settings or {})} | training)


@pytest.fixture
def make():
    built = []
    yield lambda *args, **kwargs: built.append(build(*args, **kwargs)) or built[-1]
    for algo in built:
        algo.stop()


def finish(algo):
    while not (result := algo.train())["done"]:
        pass
    return result


@pytest.mark.parametrize(("algo", "scale"), [("td3", 1e-4), ("sac", 1e-4), ("sac", 1e5), ("dqn", 1e5)])
def test_one_agent_learns_at_any_reward_scale(make, algo, scale):
    assert finish(make(problem(algo, scale=scale, steps=3072)))["score"] < (0.16 if algo == "dqn" else 0.1)


@pytest.mark.parametrize("algo", ALGOS)
def test_several_agents_each_learn_from_their_own_reward(make, algo):
    result = finish(make(problem(algo, crowd(algo), steps=3072)))
    assert max(result[group.name] for group in crowd(algo)) < (0.25 if algo == "dqn" else 0.2)


@pytest.mark.parametrize("algo", ALGOS)
def test_a_resumed_run_equals_the_unbroken_one(make, algo, tmp_path):
    settings = {"replay_steps": 500, "n_step": 3, "updates_per_step": 0.03}
    if algo == "dqn":
        settings |= {"combined_replay": True, "memory_counter": True, "memory_share": 0.0}
    if algo == "sac":
        settings |= {"policy_delay": 2, "averaged_share": 0.5}
    task = problem(algo, crowd(algo), settings=settings, steps=1536, validations=2)
    unbroken, resumed = make(task, seed=3), make(task, seed=3)
    unbroken.train()
    unbroken.save_to_path(tmp_path)
    halfway = weights(unbroken)
    finish(unbroken)
    resumed.restore_from_path(tmp_path)
    np.testing.assert_equal(weights(resumed), halfway)
    finish(resumed)
    np.testing.assert_equal(weights(resumed), weights(unbroken))
    assert all((value != halfway[name]).any() for name, value in weights(resumed).items())
    for key in ["replay", "scales", "updates", *["episodes"] * (algo == "dqn")]:
        np.testing.assert_equal(resumed.get_state()[key], unbroken.get_state()[key])


@pytest.mark.slow
def test_two_learners_stay_in_step_and_a_remote_runner_acts_on_their_weights(make):
    algo = make(problem("sac", settings={"updates_per_step": 0.06}, steps=3072, runners=1, learners=2))
    start = algo.get_state()
    assert finish(algo)["score"] < 0.15
    first, second = (r.get() for r in algo.learner_group.foreach_learner(lambda learner: learner.net.get_state()))
    np.testing.assert_equal(first, second)

    def mismatch():
        return -algo.sample(8, warming_up=False).rewards["dial"].mean()

    assert mismatch() < 0.3
    algo.set_state(start)
    assert mismatch() > 0.5


def test_an_older_state_brings_back_the_entropy_weight(make):
    algo = make(problem("sac", settings={"warmup_steps": 0}))
    algo.advance()
    state, before = pickle.dumps(algo.get_state()), weights(algo)["log_alpha"]
    algo.advance()
    assert weights(algo)["log_alpha"] != before
    algo.set_state(pickle.loads(state))
    assert weights(algo)["log_alpha"] == before


@pytest.mark.parametrize(("target", "sign"), [(0.6, 1), (-5.0, -1)])
def test_the_entropy_weight_steers_toward_its_target(make, target, sign):
    algo = make(problem("sac", settings={"target_entropy": target, "entropy_weight": 0.05}, steps=2048))
    assert sign * (finish(algo)["learner"]["entropy_weight"] - 0.05) > 0.01


@pytest.mark.parametrize("algo", ALGOS)
def test_targets_move_within_one_call_to_the_learner(make, algo):
    """Had a target moved once in the call, it would be exactly `tau` of the way to its network."""
    algorithm = make(problem(algo, settings={"warmup_steps": 0, "tau": 0.5}))
    net = algorithm.get_module()
    online, target = (net.q, net.target_q) if algo == "dqn" else (net.critics, net.target_critics)
    flat = torch.nn.utils.parameters_to_vector
    start = flat(online.parameters())
    algorithm.advance()
    assert algorithm.updates == 16
    assert 0.7 < (flat(target.parameters()) - start).norm() / (flat(online.parameters()) - start).norm() < 1


@pytest.mark.parametrize(
    ("algo", "always", "delayed"),
    [
        ("td3", {"critics"}, {"actor", "target_critics", "target_actor"}),
        ("sac", {"critics", "target_critics"}, {"actor", "average_actor", "log_alpha"}),
    ],
)
def test_the_actor_waits_for_the_delay(make, algo, always, delayed):
    algo = make(problem(algo, settings={"warmup_steps": 0, "updates_per_step": 1 / 128, "policy_delay": 3}))
    changed = []
    for _ in range(3):
        before = weights(algo)
        algo.advance()
        changed.append({name.split(".")[0] for name, value in weights(algo).items() if (value != before[name]).any()})
    assert changed == [always, always, always | delayed]


@pytest.mark.parametrize(("share", "parts"), [(0, [0, 0, 0, 1]), (0.5, [0.1, 0.2, 0.3, 0.4]), (1, [0.25] * 4)])
def test_sacs_policy_is_an_average_of_its_actor(make, share, parts):
    algo = make(problem("sac", settings={"warmup_steps": 0, "updates_per_step": 1 / 128, "averaged_share": share}))
    actors = []
    for _ in parts:
        algo.advance()
        actors.append(algo.get_module().actor.nets[0].actors(algo.get_module().stacks[0])["dial"].layers[0][0])
    assert algo.updates == len(parts)
    assert np.abs(actors[-1] - actors[-2]).max() > 1e-4
    np.testing.assert_allclose(algo.actors()["dial"].layers[0][0], np.average(actors, 0, parts), atol=1e-6)


def test_the_learning_rate_follows_the_budget(make):
    algo = make(problem("dqn", settings={"warmup_steps": 0, "lr_end_share": 0.0}, steps=256))
    moved = []
    for _ in range(2):
        before = weights(algo)
        algo.advance()
        moved.append(any((value != before[name]).any() for name, value in weights(algo).items() if name[0] == "q"))
    assert moved == [True, False]


@pytest.mark.parametrize("algo", ALGOS)
def test_networks_have_the_widths_asked_for(make, algo):
    shapes = [
        x.shape for name, x in weights(make(problem(algo, settings={"hidden": (7, 9)}))).items() if "weig" in name
    ]
    assert {shape[1] for shape in shapes[0::3]} == {7}
    assert {shape[1] for shape in shapes[1::3]} == {9}
    assert {shape[2] for shape in shapes[2::3]} == {9}


class Corridor:
    """Eight steps that each pay 1. At step `trap`, any choice but the last ends the episode."""

    def __init__(self, levels, ending, trap, n):
        self.groups, self.ending, self.trap, self.n = (Group("a", 1, 1, levels, "a"),), ending, trap, n
        self.t = np.zeros(n, int)

    def reset(self, seeds, mask=True):
        self.t = np.where(mask, 0, self.t)
        return {"a": np.zeros((self.n, 1, 1), np.float32)}

    def step(self, actions):
        trapped = (self.t == self.trap) & (actions["a"][:, 0, 0] != self.groups[0].levels[0] - 1)
        self.t = self.t + 1
        over = self.t == 8
        terminated = trapped | (over & (self.ending == "terminated"))
        return Step(self.reset(None, False), {"a": np.ones((self.n, 1))}, terminated, over & ~terminated)


def corridor(algo, ending="truncated", trap=None, **settings):
    spec = TrainingSpec(algo=algo, steps=2048, validations=1, **{algo: SMALL | settings})
    return Problem(spec, partial(Corridor, (4,) if algo == "dqn" else (0,), ending, trap), lambda _: {"score": 0.0})


@pytest.mark.parametrize("algo", ["td3", "dqn"])
@pytest.mark.parametrize(("ending", "value"), [("truncated", 1 / (1 - 0.9)), ("terminated", 1 / (1 - 0.9 * 7 / 8))])
def test_values_bootstrap_through_truncation_only(make, algo, ending, value):
    algorithm = make(corridor(algo, ending, gamma=0.9))
    output = finish(algorithm)["learner"]["value"]
    offset, scale = algorithm.scales[0].offset_and_scale()
    assert offset + scale * output == pytest.approx(value, rel=0.15)


def test_the_memory_counter_explores_where_episodes_keep_failing(make):
    """A greedy agent that never learns takes the first choice, so only MemC gets it past the trap."""
    still = {"epsilon": 0.0, "epsilon_end": 0.0, "warmup_steps": 0, "updates_per_step": 1e-9}
    plain, counting = (make(corridor("dqn", trap=5, memory_counter=on, **still)) for on in (False, True))
    finish(plain), finish(counting)
    assert set(plain.episodes.length) == {6}
    stuck = plain.tables()["episodes"]["stuck"]
    assert stuck.sum() == len(stuck) - 9
    assert set(counting.episodes.length) == {6, 8}
    assert sum(counting.episodes.stuck) < sum(plain.episodes.stuck) / 2


@pytest.mark.parametrize("on", [False, True])
def test_combined_replay_is_a_switch(make, on):
    algo = make(problem("dqn", settings={"combined_replay": on, "updates_per_step": 1e-9}))
    for _ in range(8):
        algo.advance()
    assert (algo.draw(20, newest=np.array([5])) == 5).any(axis=1).all() == on


@pytest.mark.parametrize("mb", [0.001, 1e12])
def test_a_replay_too_small_for_a_batch_or_too_large_for_memory_is_refused(mb):
    with pytest.raises(InputError, match="replay_mb"):
        build(problem("td3", settings={"replay_mb": mb, "replay_steps": 10**18}))


def test_a_budget_shorter_than_the_warm_up_still_learns(make):
    algo = make(problem("dqn", settings={"warmup_steps": 10**6}, steps=512))
    finish(algo)
    assert algo.updates == 48
