"""The decisions of a search, on made-up scores that arrive in any order."""

import math
import random

import pytest

from marl_grid.studies.search.ledger import Ledger, Trial
from marl_grid.studies.search.methods import METHODS
from marl_grid.studies.search.space import is_point, space_of
from tests.search.small import SMALL
from tests.sites import site

LR = "training.ppo.lr"


def opened(folder, method, limit, seed=0, **plan):
    scenario = site(SMALL | {f"search.{name}": value for name, value in {"method": method, **plan}.items()})
    found = METHODS[method](scenario, space_of(scenario), Ledger(folder), seed, limit)
    found.settle()
    return found


def validate(method, trial, score=None):
    """By default, the score falls with each validation, and fastest at a learning rate of 0.01."""
    if score is None:
        score = (trial.curve[-1][1] if trial.curve else 10) - math.exp(-abs(math.log(trial.point[LR] / 0.01)))
    trial.curve = [*trial.curve, (len(trial.curve) + 1, score)]
    trial.finished = len(trial.curve) == method.plan.validations
    method.ledger.note(trial)
    return method.settle()


def play(method, order, validations=math.inf):
    rng = random.Random(order)
    while validations and (ready := [trial for trial in method.unended() if trial.may_run]):
        validate(method, rng.choice(ready) if order else ready[0])
        validations -= 1
    return [(trial.point, trial.curve, trial.state) for trial in method.ledger.trials()]


@pytest.mark.parametrize(("name", "limit"), [("asha", 14), ("pbt", 6)])
def test_neither_the_order_of_results_nor_an_interruption_changes_a_search(tmp_path, name, limit):
    in_turn = play(opened(tmp_path / "in turn", name, limit, parallel=3), 0)
    assert len(in_turn) == limit and all(state != "interrupted" for *_, state in in_turn)
    assert play(opened(tmp_path / "shuffled", name, limit, parallel=3), 1) == in_turn
    for order in 2, 3, 4:
        play(opened(tmp_path / "broken", name, limit, parallel=3), order, validations=7)
    assert play(opened(tmp_path / "broken", name, limit, parallel=3), 5) == in_turn
    assert play(opened(tmp_path / "other seed", name, limit, seed=1, parallel=3), 0) != in_turn


def test_more_trials_continue_the_same_sequence_and_move_toward_the_best(tmp_path):
    play(opened(tmp_path / "grown", "asha", 9, parallel=2), 1)
    grown = play(opened(tmp_path / "grown", "asha", 24, parallel=2), 2)
    assert grown == play(opened(tmp_path / "whole", "asha", 24, parallel=2), 0)
    misses = [abs(math.log(point[LR] / 0.01)) for point, *_ in grown]
    assert sum(misses[-8:]) / 8 < 0.6 * sum(misses[:7]) / 7


def test_a_trial_stops_at_a_rung_if_it_is_worse_than_the_median_of_those_before_it(tmp_path):
    method = opened(tmp_path, "asha", 5, validations=8)
    trials = list(method.trials.values())
    for trial, score in reversed(list(zip(trials[1:], [1, 4, 2, 3.5], strict=True))):
        validate(method, trial, 9)
        assert trial.may_run  # The first rung is a quarter of the budget.
        validate(method, trial, score)
    assert [trial.may_run or trial.ended for trial in trials] == [True, False, False, False, False]
    validate(method, trials[0], 3), validate(method, trials[0], 5)
    assert [trial.ended_early for trial in trials] == [None, None, "stopped", None, "stopped"]
    assert [trial.may_run for trial in trials] == [True, True, False, True, False]


def test_a_stopped_trial_of_the_first_release_stays_stopped(tmp_path):
    point = opened(tmp_path, "asha", 1).trials[0].point
    Ledger(tmp_path).note(Trial(0, point, [(step, 1.0) for step in range(4)], finished=True))
    Ledger(tmp_path).note(Trial(2, point, [(0, 2.0)]))
    method = opened(tmp_path, "asha", 3)
    assert method.trials[2].ended_early == "stopped" and [trial.number for trial in method.unended()] == [1]


@pytest.mark.parametrize("fate", ["diverged", "failed"])
def test_a_round_of_pbt_ends_when_its_last_member_drops_out(tmp_path, fate):
    method = opened(tmp_path, "pbt", 4)
    worst, best, middle, last = method.trials.values()
    for trial, score in (worst, 3), (best, 1), (middle, 2):
        assert not validate(method, trial, score) and not trial.may_run
    (method.ledger.run(best).path / "policy").write_text("the best")
    last.ended_early = fate
    assert method.settle() == {worst.number} and all(trial.may_run for trial in (worst, best, middle))
    assert worst.curve == best.curve and worst.point != best.point and is_point(method.space, worst.point)
    assert (method.ledger.run(worst).path / "policy").read_text() == "the best"
