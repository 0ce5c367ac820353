"""Which trials there are, and which of them go on. Nothing here imports ray.

Every decision is a function of the seed and of a fixed set of scores, and is put off until all of those are known. So
a search does not depend on how many workers it has, on who finishes first, or on where it was interrupted. Ray Tune's
own ASHA and PBT decide by what has arrived so far.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np
import optuna

from marl_grid.core import draws
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.search.ledger import Ledger, Trial
from marl_grid.studies.search.space import Space, own_point, point_of

RANDOM_TRIALS = 6
"""Optuna draws at random until it knows this many scores."""
_RESAMPLED, _FACTORS = 0.25, (0.8, 1.2)


class Method(ABC):
    """The trials of a search, stored or not yet begun. Call `settle` at the start and after each change to one."""

    def __init__(self, scenario: Scenario, space: Space, ledger: Ledger, seed: int, limit: int | None) -> None:
        """`limit` is the number of trials, if there is one."""
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.plan, self.space, self.ledger, self.seed, self.limit = scenario.search, space, ledger, seed, limit
        self.trials = {trial.number: trial for trial in ledger.trials()}
        self._own = own_point(scenario, space)

    @property
    @abstractmethod
    def at_once(self) -> int:
        """The workers that it can keep busy."""

    def settle(self) -> set[int]:
        """Make every decision that has become possible. Returns the trials whose run was replaced by another's."""
        replaced = self._decide()
        unused = (number for number in itertools.count() if number not in self.trials)
        while self.limit is None or len(self.trials) < self.limit:
            if (known := self._predecessors(number := next(unused))) is None:
                break
            own = self._own if number == 0 else None
            point = point_of(self.space, own) if own else self._propose(known, "trial", number)
            self.trials[number] = Trial(number, point)
        return replaced

    def unended(self) -> list[Trial]:
        """The trials that may go on now or later, in order."""
        return sorted((trial for trial in self.trials.values() if not trial.ended), key=lambda trial: trial.number)

    @abstractmethod
    def _decide(self) -> set[int]:
        """Clear, stop or replace the trials that wait, as far as the scores allow."""

    @abstractmethod
    def _predecessors(self, number: int) -> list[Trial] | None:
        """The trials from whose scores this one is proposed. None while some of those have not ended."""

    def _propose(self, known: Sequence[Trial], stream: str, counter: int) -> dict[str, Any]:
        """A point from Optuna's tree-structured Parzen estimator, which knows only these trials."""
        kinds = optuna.distributions
        distributions: dict[str, Any] = {
            path: kinds.CategoricalDistribution(range(len(c.one_of)))
            if c.one_of
            else kinds.FloatDistribution(c.low, c.high, log=c.log)  # type: ignore[arg-type]
            for path, c in self.space.items()
        }
        seed = int(draws.derive(self.seed, stream, counter)) % 2**32
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(n_startup_trials=RANDOM_TRIALS, seed=seed))
        for trial in known:
            value = math.inf if trial.ended_early in ("diverged", "failed") else trial.score
            study.add_trial(optuna.create_trial(params=trial.point, distributions=distributions, value=value))
        return study.ask(distributions).params


class Asha(Method):
    """Successive halving, after Li et al., "A System for Massively Parallel Hyperparameter Tuning".

    The rungs are a quarter of the budget and its doublings. At a rung, a trial stops if its best score is worse than
    the median of the trials with lower numbers that got there. Trial n is proposed from trials 0 to n - `parallel`.
    """

    def __init__(self, scenario: Scenario, space: Space, ledger: Ledger, seed: int, limit: int | None) -> None:
        super().__init__(scenario, space, ledger, seed, limit)
        self._decide()  # The first release did not store which trials it had stopped.

    @property
    def at_once(self) -> int:
        return self.plan.parallel

    def _decide(self) -> set[int]:
        first = max(self.plan.validations // 4, 1)
        rungs = {first << doublings for doublings in range(self.plan.validations.bit_length())}
        for trial in self.unended():
            if (rung := len(trial.curve)) in rungs and not trial.may_run:
                earlier = [other for other in self.trials.values() if other.number < trial.number]
                if any(len(other.curve) < rung and not other.ended for other in earlier):
                    continue
                scores = [other.score_after(rung) for other in earlier if len(other.curve) >= rung]
                if scores and trial.score > median(scores):
                    trial.ended_early = "stopped"
                    self.ledger.note(trial)
                    continue
            trial.cleared = rung
        return set()

    def _predecessors(self, number: int) -> list[Trial] | None:
        known = [self.trials[earlier] for earlier in range(number - self.plan.parallel + 1)]
        if len(known) < RANDOM_TRIALS:
            return []
        return known if all(trial.ended for trial in known) else None


class Pbt(Method):
    """Population-based training in rounds, after Jaderberg et al., "Population Based Training of Neural Networks".

    A round ends when every member has reached its next validation or has ended. Then each of the worst quarter takes
    over the run of one of the best quarter, with its settings perturbed.
    """

    @property
    def at_once(self) -> int:
        return max(self.limit or 0, len(self.trials))

    def _decide(self) -> set[int]:
        members = self.unended()
        if not members or any(member.may_run for member in members) or len(self.trials) < self.at_once:
            return set()
        rung = min(len(member.curve) for member in members)  # Members that a resumed search adds catch up first.
        ranked = sorted((member for member in members if len(member.curve) == rung), key=lambda member: member.score)
        quarter = min(math.ceil(len(ranked) / 4), len(ranked) // 2)
        worst = ranked[len(ranked) - quarter :]
        for member in ranked[::-1]:
            member.cleared = rung
            if member in worst:
                rng = np.random.default_rng([self.seed, rung, member.number])
                donor = ranked[rng.integers(quarter)]
                self.ledger.copy_run(donor, self.ledger.run(member).path)
                drawn = self._propose([], f"round {rung}", member.number)
                member.point, member.curve = self._perturbed(donor.point, drawn, rng), list(donor.curve)
            self.ledger.note(member)
        return {member.number for member in worst}

    def _perturbed(self, point: dict[str, Any], drawn: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
        """Each setting is the drawn one, or else a fifth more or less, or its neighbour in the list."""
        changed = {}
        for path, choice in self.space.items():
            up = int(rng.integers(2))
            if rng.random() < _RESAMPLED:
                changed[path] = drawn[path]
            elif choice.one_of:
                changed[path] = min(max(point[path] + 2 * up - 1, 0), len(choice.one_of) - 1)
            else:
                changed[path] = float(np.clip(point[path] * _FACTORS[up], choice.low, choice.high))
        return changed

    def _predecessors(self, number: int) -> list[Trial]:
        return []


METHODS: dict[str, type[Method]] = {"asha": Asha, "pbt": Pbt}
