import math

import numpy as np
import pytest
from scipy import stats

import marl_grid as mg
from marl_grid.evaluation.resilience.tally import Tally
from tests.resilience.coverage import CASES, SIZES, measure, tally
from tests.resilience.hand import site

TRIALS = 200


@pytest.mark.parametrize("days", SIZES)
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case, days):
    given, covered = measure(case, days, TRIALS)
    assert given - covered <= stats.binom.ppf(0.99, given, 0.07)
    if CASES[case][0].startswith("worst5_") and days < 100:
        assert given == 0
    elif days == 1000 or "zero" not in case:
        assert given == TRIALS


@pytest.mark.parametrize("days", SIZES)
def test_an_interval_of_normal_days_is_not_much_wider_than_students(days):
    samples = np.random.default_rng(0).normal(size=(100, days))
    widths = [np.ptp(tally(values).estimate("cost")[1:3]) for values in samples]
    student = 2 * stats.t.ppf(0.975, days - 1) * stats.sem(samples, axis=1)
    assert 1 <= np.median(widths / student) < 1.5


@pytest.mark.parametrize(("events", "days"), [(0, 30), (1, 30), (7, 8), (8, 8), (12, 1000)])
def test_a_proportion_has_the_interval_of_clopper_and_pearson(events, days):
    found = tally(np.arange(days) < events, metric="broken").estimate("broken")
    assert found[1:3] == pytest.approx(tuple(stats.binomtest(events, days).proportion_ci()))


def test_no_blackout_in_thirty_days_proves_little():
    month = site({"episode": 24, "series.load.values": [3] * 720, "splits.test.max_episodes": None})
    for row in (
        *mg.stress(month, "idle", "scale price 2", samples=600).records(),
        mg.evaluate(month, "idle").records()[0],
    ):
        assert row["blackout_probability"] == row["unserved_kwh"] == 0
        assert row["intervals"]["blackout_probability"] == pytest.approx([0, 0.1157], abs=1e-4)
        assert row["intervals"]["unserved_kwh"] is row["intervals"]["cost"] is None


def test_many_independent_samples_count_in_full_though_they_are_merged():
    found = tally(np.zeros(50_000), metric="broken").estimate("broken")
    assert found.high == pytest.approx(stats.binomtest(0, 50_000).proportion_ci().high, rel=0.01)


def test_measured_days_stay_apart_among_many_synthetic_ones():
    groups = np.concatenate([np.arange(30).repeat(200), 30 + np.arange(6000)])
    found = tally(np.zeros(len(groups)), groups, "broken").estimate("broken")
    assert found.high == pytest.approx(stats.binomtest(0, 120).proportion_ci().high, rel=0.05)


def test_repeating_the_same_days_does_not_narrow_the_interval():
    days = np.random.default_rng(0).random(12)
    repeated = tally(np.tile(days, 50), np.tile(np.arange(12), 50))
    assert repeated.estimate("cost") == pytest.approx(tally(days).estimate("cost"))


def test_episodes_that_overlap_still_cover():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        costs = np.convolve(rng.normal(size=803), np.ones(4), "valid")
        found = Tally(np.arange(800) // 4, overlap=True).add({"cost": costs}).estimate("cost")
        covered += found.low <= 0 <= found.high
    assert covered >= 950


def test_pairing_finds_a_small_steady_difference_among_very_different_days():
    rng = np.random.default_rng(0)
    days = 100 * rng.random(30)
    gap = tally(days + 1 + 0.1 * rng.normal(size=30)).estimate("cost", tally(days))
    assert gap.differs
    assert 0.9 < gap.low < 1 < gap.high < 1.1


@pytest.mark.parametrize(
    ("gaps", "differs"),
    [([2] * 8, True), ([2] * 7 + [0], True), ([2] * 7 + [-9], None), ([0] * 8, False), ([2] * 5, None)],
)
def test_a_difference_that_hardly_varies_has_no_interval_and_takes_the_sign_test(gaps, differs):
    days = np.random.default_rng(0).random(len(gaps))
    gap = tally(days + gaps).estimate("cost", tally(days))
    assert (math.isnan(gap.low), math.isnan(gap.high), gap.differs) == (True, True, differs)
