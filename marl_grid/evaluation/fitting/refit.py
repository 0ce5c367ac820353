"""A short fit of the rule, which starts from its numbers for similar sites."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from marl_grid.control.tuned.numbers import PLAIN, Space
from marl_grid.control.tuned.site import training_site
from marl_grid.control.tuned.stored import Fitted
from marl_grid.core.base import Array
from marl_grid.evaluation.fitting.fit import best_of, survey
from marl_grid.evaluation.fitting.search import rounded
from marl_grid.evaluation.fitting.trials import search_trials
from marl_grid.scenario.schema import Scenario

CANDIDATES = 32
SPREAD = 0.08
"""How far candidates stray from the others' numbers, as a share of each number's range."""


def refitted(scenario: Scenario, others: Sequence[Fitted], weights: Array) -> Fitted:
    """The best on the train split of the others' numbers, their weighted mean, and a generation drawn around those."""
    own = training_site(scenario)
    trials = search_trials(own)
    site, facts = survey(trials)
    space = Space(site, facts)
    known = np.array([[(PLAIN | other.numbers)[name] for name in space.names] for other in others])
    return best_of(_candidates(space, known, weights / weights.sum()), own, trials, site, space)


def _candidates(space: Space, known: Array, weights: Array) -> Array:
    """A number that is plain for all the others stays plain."""
    random, draws = np.random.default_rng(0), max(CANDIDATES - len(known) - 2, 0)
    low, high = space.values(np.zeros(len(space.names))), space.values(np.ones(len(space.names)))
    mean = weights @ known
    centres = (mean + known[random.choice(len(known), draws, p=weights)]) / 2
    drawn = np.vstack([mean, centres + random.normal(0, SPREAD, centres.shape) * (high - low)])
    drawn = np.where((known != space.plain).any(axis=0), np.clip(drawn, low, high), space.plain)
    return np.vstack([space.plain, known, np.vectorize(rounded, otypes=[float])(drawn)])
