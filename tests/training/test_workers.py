"""`train --workers`. All but the last test run the workers in this process, on a mock of Ray."""

import json

import numpy as np
import pytest
import torch

import marl_grid as mg
from marl_grid.rl import Ppo, compat, sharing
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.rl.replica import Replica
from marl_grid.rl.worker_group import WorkerGroup
from marl_grid.runs.workers import check_workers
from tests.training.mock_ray import mock_ray
from tests.training.toys import CONTINUOUS, small_factory, to_the_end, toy, weights

TINY = {"worlds": 4, "horizon": 4, "minibatch": 16, "epochs": 1}


@pytest.fixture
def ray(monkeypatch):
    return mock_ray(monkeypatch)


def with_workers(problem, count, main_works=True, seed=0):
    algo = build(problem, seed, WorkerGroup(count, 1, main_works))
    algo.worker_group.wait_for_start()
    return algo


def rounds(algo, count):
    """The workers that took part in each of some rounds."""
    return [algo.advance() or algo.curves["workers"] for _ in range(count)]


def remote(algo, index):
    return algo.worker_group.actors[index].instance._replica._algorithm


def learner(algo):
    return compat.local_learner(algo.learner_group)


def gradient(**training):
    settings = {"worlds": 4, "horizon": 3, "hidden": [8], "critic_hidden": [8]}
    changes = {"algo": "gradient", "steps": 96, "validations": 1, "gradient": settings} | training
    return mg.load("factory-continuous", {f"training.{key}": value for key, value in changes.items()})


def test_two_workers_learn_as_much_from_the_same_steps(ray):
    problem = toy(CONTINUOUS, steps=16_384, validations=1)
    alone, together = to_the_end(build(problem)), to_the_end(with_workers(problem, 2))
    assert together.steps == alone.steps and together.turn_count == alone.turn_count / 2
    assert together.best.score < 1.6 * alone.best.score < 0.1 * alone.budget.history[0]["score"]


@pytest.mark.parametrize("model", ["mlp", "gru"])
def test_a_run_repeats_wherever_its_first_worker_is(ray, model):
    problem = toy(CONTINUOUS, ppo=TINY, model=model)
    runs = [with_workers(problem, 6), with_workers(problem, 6, main_works=False)]
    for algo in runs:
        assert rounds(algo, 2) == [6, 6] and algo.steps == 2 * 6 * 16
    here, there = (sharing.packed(learner(algo)) for algo in runs)
    np.testing.assert_equal(here, there)
    seeds = np.concatenate([remote(runs[1], index).env_runner.env.seeds for index in range(6)])
    assert len(set(seeds)) == 6 * 4


def test_one_remote_worker_learns_as_the_main_process_would(ray):
    alone, away = build(toy(ppo=TINY)), with_workers(toy(ppo=TINY), 1, main_works=False)
    for _ in range(3):
        alone.advance(), away.advance()
    for name, array in weights(alone).items():
        np.testing.assert_allclose(weights(away)[name], array, atol=1e-5)


def test_weights_move_by_the_gain_and_statistics_by_the_mean(ray):
    algo = with_workers(toy(CONTINUOUS, ppo=TINY), 3, main_works=False)
    algo.advance()
    before = weights(algo)
    algo.advance()
    workers = [remote(algo, index) for index in range(3)]
    for name, after in weights(algo).items():
        change = np.mean([weights(worker)[name] - before[name] for worker in workers], axis=0)
        gain = 1 if name.startswith("returns") else sharing.gain(3)
        np.testing.assert_allclose(after, before[name] + gain * change, atol=1e-6)
    assert (weights(algo)["returns_0"] != before["returns_0"]).all()
    squares = [learner(each).adams[0].moments()[-1] for each in (algo, *workers)]
    torch.testing.assert_close(squares[0], sum(squares[1:]) / 3, rtol=1e-4, atol=0)


def test_gradient_takes_one_step_with_the_mean_gradient(ray, monkeypatch):
    left, applied = [], []
    algo = with_workers(Problem.of(gradient()), 2, main_works=False)
    work, apply = Replica.work, learner(algo).actor_adam.apply
    monkeypatch.setattr(Replica, "work", lambda *args: left.append(work(*args)) or left[-1])
    monkeypatch.setattr(learner(algo).actor_adam, "apply", lambda *args: applied.append(args[0]) or apply(*args))
    before = weights(algo)
    algo.advance()
    (grads,) = applied
    assert (left[0].gradients[0] != left[1].gradients[0]).any() and algo.steps == 2 * 12
    mean = (left[0].gradients[0] + left[1].gradients[0]) / 2
    np.testing.assert_equal(torch.cat([grad.flatten() for grad in grads]).numpy(), mean)
    assert any((weights(algo)[name] != array).any() for name, array in before.items())
    own, *theirs = (learner(each).critic.heads[0].moments for each in (algo, remote(algo, 0), remote(algo, 1)))
    assert own.any() and torch.allclose(own, sum(theirs) / 2)


@pytest.mark.slow
def test_traffic_grows_with_neither_the_batch_nor_the_workers(ray):
    def bytes_of_a_round(count, **ppo):
        algo = with_workers(toy(CONTINUOUS, ppo=TINY | ppo), count, main_works=False)
        ray.moved.clear()
        algo.advance()
        return ray.moved["main"], max(ray.moved.values())

    small, _ = bytes_of_a_round(2)
    large, _ = bytes_of_a_round(2, worlds=64, horizon=16)
    many, busiest = bytes_of_a_round(10)
    assert small > 10_000 and abs(large - small) < 20 and abs(many - small) < 20 and busiest < 5.01 * small


@pytest.mark.parametrize("fault", ["dead", "silent"])
@pytest.mark.parametrize(("lost", "left"), [([0], 1), ([1, 5], 4)])
def test_lost_workers_cost_one_round_and_join_again(ray, caplog, fault, lost, left):
    algo = with_workers(toy(CONTINUOUS, ppo=TINY), 7, main_works=False)  # Workers 5 and 6 are below worker 1.
    assert rounds(algo, 1) == [7]
    for index in lost:
        algo.worker_group.actors[index].become(fault)
    assert rounds(algo, 2) == [left, 7 - len(lost)]
    for index in lost:
        algo.worker_group.actors[index].become("up")
    assert rounds(algo, 3)[1:] == [7, 7]
    assert all(
        f"worker {i} on here does not answer" in caplog.text and f"worker {i} is back" in caplog.text for i in lost
    )
    assert learner(algo).update_count == 6 and algo.steps == algo.worker_group.steps_by_host["here"]


def test_the_main_process_stands_in_while_all_workers_are_lost(ray):
    algo = with_workers(toy(CONTINUOUS, ppo=TINY), 2, main_works=False)
    for actor in algo.worker_group.actors.values():
        actor.become("dead")
    assert rounds(algo, 2) == [1, 1] and algo.steps == 32


def test_an_error_in_a_worker_ends_the_run_with_its_cause(ray, monkeypatch):
    def fail(*args):
        raise mg.InputError("no such meter")

    algo = with_workers(toy(CONTINUOUS, ppo=TINY), 6)
    remote(algo, 5).env_runner.env.step = fail
    with pytest.raises(mg.InputError, match=r"^no such meter$"):
        algo.advance()
    monkeypatch.setattr(Replica, "built", fail)
    with pytest.raises(mg.InputError, match="a worker could not start: no such meter"):
        with_workers(toy(), 2)


class Twice(Ppo):
    def training_step(self):
        super().training_step()
        super().training_step()
        self.log(index=self.worker_index or 0, seen=self.progress)


def test_a_users_own_training_step_runs_on_every_worker(ray):
    problem = toy(CONTINUOUS, ppo=TINY, algo=f"{__name__}:Twice", steps=None, minutes=1)
    algo = with_workers(problem, 3)
    algo.budget.started -= 30
    algo.advance()
    assert algo.steps == 3 * 2 * 16 and algo.sample_count == 2 and algo.curves["index"] == 1
    assert remote(algo, 2).curves["seen"] == pytest.approx(algo.curves["seen"]) and algo.curves["seen"] >= 0.5


def test_hardening_reaches_every_workers_worlds(ray):
    hardening = {"start_from": None, "worst_cases": 0}
    algo = with_workers(Problem.of(small_factory(harden=True, hardening=hardening, steps=256)), 2)
    algo.advance()
    assert (remote(algo, 1).env_runner.env.sim.stress.choice >= 0).any()


@pytest.mark.parametrize("scenario", [small_factory(), gradient()], ids=["mappo", "gradient"])
def test_a_run_resumes_with_any_number_of_workers(ray, tmp_path, scenario):
    def state():
        record = json.loads((tmp_path / "run.json").read_text())
        return record["steps"] / each, record.get("workers")

    each = scenario.training.settings.worlds * scenario.training.settings.horizon
    for total, workers, expected in (2, 2, (2, 2)), (3, None, (3, None)), (6, 3, (6, 3)):
        mg.train(scenario, out=tmp_path, steps=total * each, workers=workers, resume=total > 2, progress=False)
        assert state() == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--workers", 2, "--runners", 1], "--workers cannot go with --runners"),
        (["--workers", 2, "--set", "training.learners=2"], "--workers cannot go with --learners"),
        (["--workers", 2, "--algo", "dqn"], "--workers is for ppo, mappo and gradient, and dqn"),
        (["--workers", 1, "--algo", "dqn", "--address", "auto"], "--workers is for ppo"),
        (["--workers", 10**6], "lower --workers (1000000)"),
        (["--workers", 0], "--workers"),
    ],
)
def test_what_cannot_have_workers_is_refused_by_name(ray, cli, tmp_path, arguments, cause):
    status, _, message = cli("train", "factory", "--out", tmp_path / "run", *arguments)
    assert status == 2 and cause in " ".join(message.split())


def test_workers_that_would_leave_few_rounds_are_noted(caplog):
    for count in 2, 16:
        check_workers(toy(steps=512 * 64), count, None)
    assert "16 workers use up 32,768 steps in 4 rounds" in caplog.text and len(caplog.records) == 1


@pytest.mark.parametrize("workers", [0, 1.5, True, "2"])
def test_a_wrong_number_of_workers_in_python(workers):
    with pytest.raises(mg.InputError, match="workers"):
        mg.train("factory", workers=workers)


@pytest.mark.slow
def test_the_command_trains_on_a_private_ray_as_on_the_mock(cli, tmp_path):
    (tmp_path / "site.yaml").write_text(small_factory().to_yaml())
    arguments = ["train", tmp_path / "site.yaml", "--steps", 512, "--workers", 2, "--out"]
    assert cli(*arguments, tmp_path / "real")[0] == 0
    with pytest.MonkeyPatch.context() as patch:
        mock_ray(patch)
        assert cli(*arguments, tmp_path / "mock")[0] == 0
    real, mock = ([row["score"] for row in mg.load_policy(tmp_path / name).progress] for name in ("real", "mock"))
    assert real == mock and len(set(real)) == 3
    assert json.loads((tmp_path / "real/run.json").read_text())["steps_by_host"] == {"127.0.0.1": 512}
