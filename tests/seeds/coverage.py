"""How often the intervals over seeds and days hold the truth, by simulation.

`python -m tests.seeds.coverage 300` prints the figures in docs/reference/seeds.md. A score is the sum of a seed's
effect, a day's effect that all controllers share, a day's effect for the method, and noise.
"""

import sys

import numpy as np
from scipy import stats

from marl_grid.evaluation.resilience.tally import Tally
from marl_grid.evaluation.seeds.statistics import interquartile_mean, mean_margin
from marl_grid.evaluation.seeds.tally import SeedTally, estimate, probability_of_improvement

DAYS = 20
SEEDS = {
    "normal": lambda rng, count: rng.normal(size=count),
    "skewed": lambda rng, count: rng.lognormal(0, 0.75, count),
    "one in five fails": lambda rng, count: rng.normal(size=count) + 8 * (rng.random(count) < 0.2),
}
FIGURES = ("mean", "iqm", "chance", "chance over a rule", "same method not called different", "bootstrap of the iqm")


def tally(rows):
    each = [Tally(np.arange(DAYS)).add({"cost": row}) for row in np.atleast_2d(rows)]
    return SeedTally(each) if len(each) > 1 else each[0]


def coverage(kind, count, trials, other_count=None):
    """The share of the trials in which each of the `FIGURES` is right. The bootstrap is spared the days' error."""
    rng, draw = np.random.default_rng(count), SEEDS[kind]
    many, rivals = draw(rng, (2, 400_000))
    lead, rule = 0.8, np.quantile(many, 0.7)
    truths = many.mean(), stats.trim_mean(many, 0.25), (many < rivals + lead).mean(), 0.7

    def method(seeds, days):
        return draw(rng, seeds)[:, None] + days + rng.normal(size=(seeds, DAYS))

    right = []
    for _ in range(trials):
        shared, first, second = rng.normal(size=(3, DAYS))
        rows = method(count, shared + first)
        own, twin = tally(rows), tally(method(other_count or count, shared + first))
        rival, fixed = tally(method(other_count or count, shared + second) + lead), tally(shared + second + rule)
        chances = (probability_of_improvement(own, other, "cost") for other in (rival, fixed))
        found = own.estimate("cost"), own.interquartile_mean("cost"), *chances
        resampled = np.sort(rng.choice(rows.mean(axis=1), (400, count)))[:, count // 4 : count - count // 4]
        low, high = np.quantile(resampled.mean(axis=1), [0.025, 0.975]) - (shared + first).mean()
        held = [figure.low <= truth <= figure.high for figure, truth in zip(found, truths, strict=True)]
        right.append([*held, not estimate(own, "cost", twin).differs, low <= truths[1] <= high])
    return dict(zip(FIGURES, np.mean(right, axis=0), strict=True))


def seeds_alone(kind, count, trials):
    """The same where days add nothing: for the mean, the interquartile mean, that of two tasks, and a difference."""
    rng, draw = np.random.default_rng(count), SEEDS[kind]
    many = draw(rng, (2, 100_000)) + np.arange(2)[:, None]
    truths, mean = (stats.trim_mean(many[0], 0.25), stats.trim_mean(many, 0.25, axis=None)), many[0].mean()
    right = []
    for first, second in draw(rng, (trials, 2, count)):
        found = interquartile_mean([first]), interquartile_mean([first, second + 1])
        held = [figure.low <= truth <= figure.high for figure, truth in zip(found, truths, strict=True)]
        margins = mean_margin(first).above, mean_margin(second).above
        right.append(
            [abs(first.mean() - mean) <= margins[0], *held, abs((first - second).mean()) <= np.hypot(*margins)]
        )
    return np.mean(right, axis=0)


if __name__ == "__main__":
    print("seeds alone | mean | iqm | iqm of two scenarios | same method not called different")
    for kind in SEEDS:
        for count in 2, 3, 5, 10:
            print(f"{kind}, {count}", *(f"{share:.1%}" for share in seeds_alone(kind, count, 1000)), sep=" | ")
    print("seeds", *FIGURES, sep=" | ")
    for kind in SEEDS:
        for counts in (2, 2), (3, 3), (5, 5), (10, 10), (2, 10):
            shares = coverage(kind, counts[0], int(sys.argv[1]), counts[1])
            print(f"{kind}, {counts}", *(f"{share:.1%}" for share in shares.values()), sep=" | ", flush=True)
