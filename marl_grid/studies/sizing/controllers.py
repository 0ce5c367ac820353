"""The controller of each design: as it was given, or fitted or trained for that design."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.policy import FILE, Policy
from marl_grid.control.registry import ControllerLike, controller_for, label_of, names_in, stored_among
from marl_grid.control.tuned.rule import TunedRule, _with_scenario
from marl_grid.control.tuned.site import training_site
from marl_grid.core.base import InputError
from marl_grid.core.plugins import IMPORT_PATH
from marl_grid.evaluation.fitting.refit import refitted
from marl_grid.evaluation.fitting.trials import search_trials
from marl_grid.scenario.schema import Scenario

TUNED, TRAIN = "rule-tuned", "train"

Learned = Mapping[str, Controller]
"""What was fitted or trained for one design, under `TUNED` or `TRAIN`."""


@dataclass(frozen=True)
class ControllerRecipe:
    """How a design gets its controller. It holds all that is read from files, so it works on any machine."""

    given: ControllerLike
    stored: Mapping[str, Controller]
    learns: tuple[str, ...]
    """Those of `TUNED` and `TRAIN` that it names."""
    modules: tuple[str, ...]
    """The user's own modules that it needs."""
    steps: int | None
    seed: int

    @classmethod
    def of(cls, given: ControllerLike, steps: int | None, seed: int) -> ControllerRecipe:
        """From anything that `evaluate` takes as a controller, or `train`."""
        if type(given) is TunedRule and not given._fixed:
            given = TUNED
        if not isinstance(given, str | os.PathLike):
            label_of(given)  # refuses what is no controller
            module = getattr(given, "__module__", None) or "__main__"
            return cls(given, {}, (), (module,), steps, seed)
        names = names_in(text := os.fspath(given))
        learns = tuple(name for name in (TUNED, TRAIN) if name in names and (name == TUNED or not _is_run(name)))
        stored = stored_among(name for name in names if name not in learns)
        paths = [name for name in names if name not in stored and IMPORT_PATH.fullmatch(name)]
        return cls(text, stored, learns, tuple(path.partition(":")[0] for path in paths), steps, seed)

    @property
    def label(self) -> str:
        """Its name in results."""
        return label_of(self.given)

    def controller(self, scenario: Scenario, learned: Learned) -> Controller:
        """The checked controller for a scenario as it is in a split."""
        own = {name: copy.copy(controller) for name, controller in learned.items()}
        return controller_for(self.given, scenario, {**self.stored, **own})

    def stand_ins(self, scenario: Scenario) -> Learned:
        """Controllers that suit the same designs as those that `learn` would give for a scenario. They cannot run."""
        return {name: TunedRule() if name == TUNED else Policy(scenario, {}) for name in self.learns}

    def preload(self, scenario: Scenario) -> None:
        """Read the data that `learn` needs."""
        if TUNED in self.learns:
            search_trials(training_site(scenario))
        if TRAIN in self.learns:
            scenario.preload()

    def learn(self, scenario: Scenario, others: Sequence[tuple[Learned, float]] = ()) -> Learned:
        """Fit or train on the train split. The rule starts from those of `others`, each with its design's distance."""
        found: dict[str, Controller] = {}
        if TUNED in self.learns:
            found[TUNED] = _refitted(scenario, others) if others else TunedRule.fit(scenario)
        if TRAIN in self.learns:
            from marl_grid.runs.train import train

            found[TRAIN] = train(scenario, steps=self.steps, seed=self.seed, runners=0, learners=0, progress=False)
        return found


def _is_run(name: str) -> bool:
    return Path(name, FILE).exists()


def _refitted(scenario: Scenario, others: Sequence[tuple[Learned, float]]) -> TunedRule:
    rules = [rule._known() for learned, _ in others if isinstance(rule := learned[TUNED], TunedRule)]
    weights = np.array([(distance + 1e-6) ** -2 for _, distance in others])
    return TunedRule._of(_with_scenario(refitted(scenario, rules, weights), scenario))


def check_options(recipe: ControllerRecipe, fit: str | None) -> None:
    """Refuse an option that this controller would ignore."""
    if fit not in (None, "each", "once"):
        raise InputError(f"--fit is each or once, not {fit!r}")
    if fit and not recipe.learns:
        raise InputError(f"--fit is for {TUNED} and {TRAIN}. {recipe.label} runs on every design as it is")
    if recipe.steps is not None and TRAIN not in recipe.learns:
        raise InputError(f"--steps is the budget of each training, so it needs -c {TRAIN}")
