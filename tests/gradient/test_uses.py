"""What works for every algorithm works for `gradient`: remote learners and export."""

import os

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.deploy.folder import export_run
from marl_grid.rl.registry import build
from tests.gradient.test_learning import night_tariff, problem
from tests.guard.test_guard_export import OnSite
from tests.training.test_imitation import ByPrice


@pytest.mark.slow
def test_two_learners_step_their_own_worlds_and_stay_in_step():
    algo = build(problem(night_tariff(), 256, {"learners": 2, "validations": 1}))
    try:
        before = algo.get_module().get_state()
        while not algo.train()["done"]:
            pass
        seen = algo.learner_group.foreach_learner(lambda it: (it.net.get_state(), it.worlds.sim.seeds))
        (first, seeds), (second, other_seeds) = (each.get() for each in seen)
        niceness = [each.get() for each in algo.learner_group.foreach_learner(lambda _: os.nice(0))]
    finally:
        algo.stop()
    np.testing.assert_equal(first, second)
    assert any((first[name] != before[name]).any() for name in first)
    assert niceness == [os.nice(0)] * 2
    assert algo.steps == 256 and not np.intersect1d(seeds, other_seeds).size


@pytest.mark.slow
def test_runners_become_learners(tmp_path, caplog):
    mg.train(problem(night_tariff(), 64, {"validations": 1}).scenario, out=tmp_path, runners=1)
    trained = mg.load(tmp_path / "scenario.yaml").training
    assert (trained.runners, trained.learners) == (0, 1) and "takes 1 of them and no runners" in caplog.text


def test_the_export_of_a_run_costs_what_the_run_costs(tmp_path):
    scenario = problem(
        night_tariff(), 500, {"start_from": f"{ByPrice.__module__}:ByPrice", "imitation_steps": 300}
    ).scenario
    policy = mg.train(scenario, out=tmp_path / "run")
    export_run(tmp_path / "run", tmp_path / "export")
    costs = mg.evaluate(scenario, {"run": policy, "export": OnSite(tmp_path / "export")}).summary().cost
    assert costs[0] < 7 and abs(costs[0] - costs[1]) < 1e-4
