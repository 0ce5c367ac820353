"""Simulated studies whose true figures are known. `python -m tests.resilience.coverage` prints the docs' table."""

import functools

import numpy as np

from marl_grid.evaluation.resilience.tally import Tally, tail_mean

SIZES = (8, 30, 100, 1000)


def normal(rng, n):
    return rng.normal(1, 1, n)


def lognormal(rng, n):
    return rng.lognormal(0, 1, n)


def heavy(rng, n):
    return rng.lognormal(0, 1.5, n)


def rare(rng, n):
    return (rng.random(n) < 0.1) * lognormal(rng, n)


def rarer(rng, n):
    return (rng.random(n) < 0.02) * rng.exponential(1, n)


def coin(chance):
    return lambda rng, n: 1.0 * (rng.random(n) < chance)


def nearly_one(rng, n):
    return 1 - (rng.random(n) < 0.1) * rng.random(n)


def alone(draw):
    """Each episode is a day of its own."""
    return lambda rng, n: (draw(rng, n), None)


def by_day(day, sample):
    """Ten samples on each day, which share that day's factor."""
    return lambda rng, n: (sample(rng, day(rng, n).repeat(10)), None)


def paired(first, second):
    """Two controllers, on days that differ much more than they do."""

    def draw(rng, n):
        days = 10 * rng.random(n)
        return days + first(rng, n), days + second(rng, n)

    return draw


def either(first, second):
    return lambda rng, n: (first(rng, n), second(rng, n))


def scaled(rng, days):
    return days * rare(rng, len(days))


def struck(rng, days):
    return 1.0 * (rng.random(len(days)) < 0.05 + 0.9 * days)


CASES = {
    "Mean, normal": ("cost", alone(normal)),
    "Mean, lognormal": ("cost", alone(lognormal)),
    "Mean, lognormal with σ = 1.5": ("cost", alone(heavy)),  # noqa: RUF001
    "Mean, zero in 90% of episodes": ("cost", alone(rare)),
    "Mean, zero in 98%": ("cost", alone(rarer)),
    "Mean, zero in 90% of 10 samples a day": ("cost", by_day(lognormal, scaled)),
    "Proportion of 2%": ("broken", alone(coin(0.02))),
    "Proportion of 50%": ("broken", alone(coin(0.5))),
    "Proportion, 10 samples a day, with rare bad days": ("broken", by_day(coin(0.05), struck)),
    "Share that is mostly 1": ("critical_served", alone(nearly_one)),
    "Tail, normal": ("worst5_cost", alone(normal)),
    "Tail, lognormal": ("worst5_cost", alone(lognormal)),
    "Tail, zero in 90%": ("worst5_cost", alone(rare)),
    "Tail, 10 samples a day": ("worst5_cost", by_day(lognormal, scaled)),
    "Difference, normal": ("cost", paired(normal, normal)),
    "Difference, lognormal": ("cost", paired(lognormal, lambda rng, n: 0)),
    "Difference, mostly zero": ("cost", paired(rare, rarer)),
    "Difference of proportions": ("broken", either(coin(0.1), coin(0.02))),
    "Difference of tails": ("worst5_cost", paired(lognormal, normal)),
}


@functools.cache
def truth(case):
    metric, draw = CASES[case]
    figure = tail_mean if metric.startswith("worst5_") else np.mean
    first, second = draw(np.random.default_rng(0), 400_000)
    return figure(first) - (0 if second is None else figure(second))


def measure(case, days, trials):
    """The numbers of trials that give an interval, and of those in which it holds the truth."""
    (metric, draw), rng, found = CASES[case], np.random.default_rng(days), []
    for _ in range(trials):
        first, second = (
            None if values is None else tally(values, np.arange(days).repeat(len(values) // days), metric)
            for values in draw(rng, days)
        )
        found.append(first.estimate(metric, second)[1:3])
    low, high = np.array(found).T
    return int((~np.isnan(low)).sum()), int(((low <= truth(case)) & (truth(case) <= high)).sum())


def tally(values, groups=None, metric="cost"):
    groups = np.arange(len(values)) if groups is None else groups
    return Tally(groups).add({metric.removeprefix("worst5_"): np.asarray(values, dtype=float)})


def cell(given, covered, trials):
    if given < 0.01 * trials:
        return "none"
    return f"{covered / given:.0%}" + f" ({given / trials:.0%})" * (given < 0.995 * trials)


if __name__ == "__main__":
    for name in CASES:
        print(f"| {name} | {' | '.join(cell(*measure(name, days, 4000), 4000) for days in SIZES)} |")
