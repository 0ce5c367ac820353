"""What the base class gives every algorithm."""

from dataclasses import replace

import numpy as np
import pytest
import ray
import torch

from marl_grid.core.base import InputError
from marl_grid.rl import budget
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import ALGORITHMS, build, configure
from marl_grid.rl.runner import Rollout
from marl_grid.scenario.training import ALGOS
from tests.training.toys import (
    CONTINUOUS,
    DISCRETE,
    MIXED,
    finish,
    small_factory,
    through_a_checkpoint,
    to_the_end,
    toy,
    weights,
)


def short(algo):
    if "ppo" in algo:
        return toy(algo=algo, steps=1536, validations=3, ppo={"critic": "paper"})
    replay = {"hidden": (8,), "worlds": 8, "rollout_steps": 8, "warmup_steps": 64, "batch_size": 16}
    return toy(DISCRETE if algo == "dqn" else CONTINUOUS, algo=algo, steps=576, validations=3, **{algo: replay})


def scores(algo):
    return [(row["steps"], row["score"]) for row in algo.budget.history]


@pytest.mark.parametrize("name", [name for name in ALGORITHMS if name != "gradient"])
def test_a_run_from_an_rllib_checkpoint_equals_the_unbroken_run(name, tmp_path):
    unbroken, stopped = finish(short(name)), build(short(name))
    resumed = through_a_checkpoint(stopped, tmp_path)
    np.testing.assert_equal(weights(resumed), weights(unbroken))
    assert scores(resumed) == scores(unbroken) and resumed.iteration == unbroken.iteration == 3


def test_a_seed_repeats_whatever_the_global_generators_hold_and_leaves_them_alone():
    first = weights(finish(short("mappo")))
    before = torch.manual_seed(5).get_state()
    np.testing.assert_equal(weights(finish(short("mappo"))), first)
    assert torch.equal(torch.get_rng_state(), before)
    assert not np.array_equal(weights(finish(short("mappo"), seed=1))["log_stds.0"], first["log_stds.0"])


def test_an_older_state_replaces_newer_weights():
    algo = build(short("ppo"))
    algo.advance()
    state = algo.get_state()
    algo.advance()
    expected = weights(algo)
    algo.advance()
    algo.set_state(state)
    algo.advance()
    np.testing.assert_equal(weights(algo), expected)


def test_rollouts_continue_each_other_and_keep_final_observations():
    algo = build(toy())
    first, second = algo.sample(13), algo.sample(13)
    np.testing.assert_equal(first.obs["homes"][-1], second.obs["homes"][0])
    ended = first.terminated | first.truncated
    np.testing.assert_equal(second.t[0], np.where(ended[-1], 0, first.t[-1] + 1))
    assert first.terminated.any() and first.truncated.any() and algo.steps == 2 * 13 * 32

    replayed = algo.problem.batch(32)
    replayed.set_state(algo.env_runner.get_state()["worlds"])
    third, alive = algo.sample(10), np.ones(32, bool)
    following = Rollout.join([third, third]).next_obs()
    for t in range(10):
        step = replayed.step({name: actions[t] for name, actions in third.actions.items()})
        for worlds in following["homes"][t, :32], following["homes"][t, 32:]:
            np.testing.assert_equal(worlds[alive], step.obs["homes"][alive])
        alive &= ~(step.terminated | step.truncated)
    assert not alive.any()


def test_the_best_policy_is_kept_and_patience_ends_the_run():
    given, seen = iter([5.0, 3.0, np.nan, 2.0, 4.0, 2.0, 0.0]), []
    problem = toy(CONTINUOUS, validations=20, patience=2)
    algo = finish(replace(problem, validate=lambda actors: seen.append(actors) or {"score": next(given)}))
    assert (len(seen), algo.budget.ending, algo.steps) == (6, "patience", 5 * 512)
    assert algo.best == (2.0, 3 * 512, seen[3])


@pytest.mark.parametrize("validation_seconds", [0.1, 3.0])
def test_a_time_budget_is_used_and_kept_and_goes_mostly_to_training(monkeypatch, validation_seconds):
    clock = [0.0]
    problem = toy(DISCRETE, steps=None, minutes=1, validations=30, ppo={"worlds": 2, "horizon": 2})

    def wait(seconds, result):
        clock[0] += seconds
        return result

    monkeypatch.setattr(budget.time, "monotonic", lambda: clock[0])
    algo = build(replace(problem, validate=lambda actors: wait(validation_seconds, {"score": 1.0})))
    algo.training_step = lambda: wait(0.5, algo.sample(1))
    to_the_end(algo)
    assert 54 < clock[0] < 59
    assert algo.steps / 2 * 0.5 > 45 and algo.budget.history[-1]["steps"] == algo.steps


def test_a_run_that_the_clock_cut_short_resumes_to_the_unbroken_one():
    problem = toy(CONTINUOUS, steps=4096, validations=2)
    cut = finish(replace(problem, spec=problem.spec.model_copy(update={"minutes": 1e-6})))
    assert [steps for steps, _ in scores(cut)] == [0, 512]
    resumed = build(problem)
    resumed.set_state(cut.get_state())
    assert scores(to_the_end(resumed)) == scores(finish(problem))


@pytest.mark.parametrize(
    ("algo", "groups", "message"),
    [
        ("td3", DISCRETE, r"discrete actions of agent 'switch'. Use: mappo, ppo, dqn\."),
        ("dqn", CONTINUOUS, r"continuous actions of agent 'dial'. Use: mappo, ppo, td3, sac, gradient\."),
        ("sac", MIXED, r"Use: mappo, ppo\."),
    ],
)
def test_an_algorithm_that_does_not_fit_is_refused_with_those_that_do(algo, groups, message):
    with pytest.raises(InputError, match=message):
        build(toy(groups, algo=algo))
    assert set(ALGOS) == set(ALGORITHMS)


def test_it_builds_from_a_dictionary_with_changes_as_tune_does():
    config = configure(Problem.of(small_factory(steps=128)))
    trial = config.to_dict() | {"changes": {"training.ppo.lr": 0.05}}
    result = config.algo_class(trial).train()
    assert result["learner"]["lr"] == 0.05 and result["score"] > 0 and result["steps"] == 64
    wide = trial | {"changes": {"training.runners": 2, "training.learners": 1, "training.threads": 3}}
    assert [bundle["CPU"] for bundle in config.algo_class.default_resource_request(wide).bundles] == [1, 1, 1, 3]
    assert not ray.is_initialized()


@pytest.mark.parametrize(("threads", "inherited", "expected"), [(2, "1", 2), (None, "2", 2), (None, "", 1)])
def test_threads(monkeypatch, threads, inherited, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", inherited)
    build(toy(DISCRETE, threads=threads))
    found = torch.get_num_threads()
    torch.set_num_threads(1)
    assert found == expected
