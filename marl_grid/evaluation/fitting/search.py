"""Searching the rule's numbers, with each candidate in worlds of its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from marl_grid.control.tuned.numbers import Space
from marl_grid.core.base import Array
from marl_grid.core.progress import counting

ELITE = 0.1
"""The share of a generation that the next one is drawn around."""
FIRST_SPREAD = 0.25
LEAST_GAIN = 0.002
"""The share of the plain numbers' score that fitting must gain."""
PRUNING = 0.005
"""The share of that gain which may be given up for a rule with fewer numbers."""
_PRUNING_ROUNDS = 2

Scores = Callable[[Array], Array]
"""From sets of numbers, (candidates, names), to their scores. Lower is better."""


def best_values(scores: Scores, space: Space, population: int, generations: int) -> Array:
    """The values of the space's numbers. Those that hardly matter stay plain."""
    if not space.names:
        return space.plain
    with counting("Fitting rule-tuned", generations + _PRUNING_ROUNDS, percent=True) as count:

        def counted_scores(values: Array) -> Array:
            found = scores(values)
            count()
            return found

        best = np.vectorize(rounded)(_cross_entropy(counted_scores, space, population, generations))
        best = _pruned(counted_scores, best, space.plain, space.ceilings())
        count(_PRUNING_ROUNDS)  # Pruning may end early.
    return best


def _cross_entropy(scores: Scores, space: Space, population: int, generations: int) -> Array:
    """The cross-entropy method: each generation is drawn from a normal distribution around the best of the last."""
    random = np.random.default_rng(0)
    mean, spread = space.guess, np.full(len(space.names), FIRST_SPREAD)
    best = mean
    for _ in range(generations):
        points = np.vstack([best, mean, random.normal(mean, spread, (population - 2, len(mean)))])
        points = np.clip(points, -0.05, 1.05)  # a little outside, so that a number can settle on its bound
        found = scores(space.values(points))
        elite = points[np.argsort(found, kind="stable")[: max(round(ELITE * population), 4)]]
        # The spread is taken around the old mean, so that it stays wide along a slope.
        spread = 0.3 * spread + 0.7 * np.sqrt(np.mean((elite - mean) ** 2, axis=0))
        best, mean = elite[0], elite.mean(axis=0)
    return space.values(best)


def _pruned(scores: Scores, best: Array, plain: Array, simple: Array) -> Array:
    """Set numbers back to their plain values, the least important first, for as long as that costs next to nothing.

    One of the `simple` sets of numbers is taken instead if it does better.
    """
    found = scores(np.vstack([plain, best, np.where(np.eye(len(plain)), plain, best), simple]))
    (plain_score, best_score), without, others = np.split(found, [2, 2 + len(plain)])
    if len(others) and others.min() < min(best_score, plain_score - LEAST_GAIN * abs(others.min())):
        return simple[others.argmin()]
    if not (gain := plain_score - best_score) > LEAST_GAIN * abs(best_score):
        return plain
    rank = np.argsort(np.argsort(without, kind="stable"))
    simpler = np.where(rank < np.arange(len(plain))[:, None], plain, best)
    found = scores(simpler)
    return simpler[np.flatnonzero(found <= found.min() + PRUNING * min(gain, abs(best_score) + 1))[-1]]


def rounded(value: float) -> float:
    """A number rounded as it is printed, so that the printed rule is exactly the one that runs."""
    return float(f"{value:.3g}")
