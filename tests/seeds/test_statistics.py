"""The figures over seeds agree with rliable's, and their intervals hold the truth as often as they say."""

import numpy as np
import pytest
from scipy import stats

from marl_grid.evaluation.seeds.statistics import Margin, interquartile_mean, probability_of_improvement
from tests.seeds.coverage import coverage, seeds_alone

# From rliable 1.2.0, which does not import beside pandas 3: by seeds and tasks, `aggregate_iqm` of `scores` with no
# shift, and the `probability_of_improvement` of their negatives over those with a shift of 0.5.
RLIABLE = {
    (2, 1): (-0.16684752984360718, 0.75),
    (5, 1): (-0.20994926976105818, 0.72),
    (5, 2): (0.19885135169102694, 0.68),
    (7, 3): (0.14917007088736473, 0.7755102040816327),
    (60, 2): (0.373693196487318, 0.5998611111111112),
}


def scores(seeds, tasks, shift):
    """A row for each task."""
    return (
        np.random.default_rng([seeds, int(10 * shift)]).normal(size=(seeds, tasks)) + shift + np.arange(tasks) / 2
    ).T


@pytest.mark.parametrize("shape", RLIABLE)
def test_the_figures_are_rliables(shape):
    own, theirs = scores(*shape, 0), scores(*shape, 0.5)
    chance = np.mean([probability_of_improvement(*pair, Margin()).value for pair in zip(own, theirs, strict=True)])
    assert (interquartile_mean(list(own)).value, chance) == pytest.approx(RLIABLE[shape], abs=1e-12)


def test_with_many_seeds_the_intervals_are_close_to_rliables_bootstrap():
    (own,), (theirs,) = scores(60, 1, 0), scores(60, 1, 0.5)
    assert interquartile_mean([own])[1:] == pytest.approx((-0.179, 0.479), abs=0.06)
    assert interquartile_mean(list(scores(60, 2, 0)))[1:] == pytest.approx((0.157, 0.569), abs=0.03)
    assert probability_of_improvement(own, theirs, Margin())[1:] == pytest.approx((0.511, 0.713), abs=0.015)


def test_against_a_fixed_controller_the_chance_is_binomial_and_days_widen_it():
    own, rule = np.array([1.0, 2, 3, 4, 9]), np.array([5.0])
    exact = probability_of_improvement(own, rule, Margin())
    assert exact == pytest.approx((0.8, *stats.binomtest(4, 5).proportion_ci()))
    assert probability_of_improvement(own, rule, Margin(0, 3)).low < exact.low
    assert probability_of_improvement(own, own[2:3], Margin()).value == 0.5


@pytest.mark.parametrize(("kind", "count"), [("normal", 2), ("one in five fails", 5)])
def test_the_intervals_over_seeds_and_days_hold(kind, count):
    shares = coverage(kind, count, 100)
    assert shares.pop("bootstrap of the iqm") < 0.95
    assert shares.pop("mean") >= (0.93 if kind == "normal" else 0.7) and min(shares.values()) >= 0.93


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_intervals_hold_where_only_the_seeds_vary(count):
    *intervals, not_different = seeds_alone("normal", count, 600)
    assert min(intervals) >= 0.92 and not_different >= 0.95
