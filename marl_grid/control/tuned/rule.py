"""The controller `rule-tuned`."""

from __future__ import annotations

import logging
import os
from typing import Any, Self

from marl_grid.control.base import Controller
from marl_grid.control.rules import rule_for
from marl_grid.control.tuned import stored
from marl_grid.control.tuned.driver import driver
from marl_grid.control.tuned.site import Site, describe, differences, training_site
from marl_grid.control.tuned.words import sentences
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.core.files import write_atomically
from marl_grid.core.notes import note_detail
from marl_grid.core.storage import fetched, written_file
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.yaml_file import parse_yaml
from marl_grid.sim.command import Command
from marl_grid.task.view import View


class TunedRule(Controller):
    """`rule-tuned`: a readable rule whose numbers are fitted on the train split. Printing it gives the rule in words.

    `TunedRule()` fits itself to each scenario that it runs on. One from `fit` or `load` keeps its numbers.
    """

    def __init__(self) -> None:
        self._fitted: stored.Fitted | None = None
        self._fixed = False
        self._scenario: Scenario | None = None

    @classmethod
    def fit(cls, scenario: ScenarioLike) -> Self:
        """Fit the rule on a scenario's train split.

        Args:
            scenario: A scenario, a built-in name or a YAML file.

        Raises:
            InputError: The site has no storage that the rule can command.
        """
        rule, scenario = cls(), load(scenario)
        rule.check(training_site(scenario))
        return cls._of(_with_scenario(_fitted(scenario), scenario))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file that `save` or `marl-grid fit` wrote. This runs no code from it.

        Raises:
            FileError: The file holds no rule, or a damaged one, or one of a newer version.
        """
        with fetched(path, only=()) as file:
            return cls._of(stored.read(file))

    @classmethod
    def _of(cls, fitted: stored.Fitted) -> Self:
        rule = cls()
        rule._fitted, rule._fixed = fitted, True
        return rule

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule as one JSON file."""
        fitted = self._known()
        if not self._fixed and self._scenario:
            fitted = _with_scenario(fitted, self._scenario)
        with written_file(path) as file:
            write_atomically(file, fitted.model_dump_json(indent=2) + "\n")

    @property
    def numbers(self) -> dict[str, float]:
        """The fitted numbers by name. Those that kept their plain values are left out."""
        return self._known().changed

    def check(self, scenario: Scenario) -> None:
        site = describe(scenario)
        if self._fixed:
            for difference in differences(self._known().site, site):
                raise InputError(f"the rule was fitted to another kind of site: {difference}. Fit it again")
        else:
            for difference in differences(describe(training_site(scenario)), site):
                raise InputError(f"the train split has another kind of site, so it cannot be fitted: {difference}")
        self.foresight = "present" if site.kind == "modes" else "none"

    def _ready_for(self, scenario: Scenario) -> None:
        if scenario is not self._scenario:
            self.check(scenario)
            fitted = self._known() if self._fixed else _fitted(scenario)
            if fitted is not self._fitted:
                self._fitted = fitted
                words = "\n  ".join(["rule-tuned is:", *sentences(fitted)])
                if fitted.acts_as_rule:
                    logging.getLogger("marl_grid").warning("%s", words)
                else:
                    note_detail(words)
            self._inner = rule_for(scenario) if fitted.acts_as_rule else driver(scenario, *adapted(fitted, scenario))
            self._scenario = scenario

    def start(self, scenario: Scenario, sim: View) -> None:
        self._ready_for(scenario)
        self._inner.start(scenario, sim)

    def command(self, sim: View) -> Command:
        return self._inner.command(sim)

    def __str__(self) -> str:
        return "\n".join(sentences(self._fitted)) if self._fitted else "rule-tuned, not fitted yet"

    def _memory(self) -> dict[str, Any] | None:
        return self._inner._memory()

    def _label(self) -> str:
        return "rule-tuned"

    def _record(self) -> dict[str, Any]:
        """The rule as `--json` shows it."""
        fitted = self._known()
        return {"numbers": fitted.changed, "words": sentences(fitted), "train": fitted.train.model_dump()}

    def _fitted_on(self) -> Scenario | None:
        """The scenario in its file, if there is one. As any scenario does, this imports the modules that it names."""
        if (text := self._known().scenario_yaml) is None:
            return None
        if not isinstance(source := parse_yaml(text), dict):
            raise FileError("its scenario_yaml is damaged")
        return Scenario.build(source)

    def _known(self) -> stored.Fitted:
        if self._fitted is None:
            raise InputError("the rule has no numbers yet. Get one from TunedRule.fit(scenario)")
        return self._fitted


def adapted(fitted: stored.Fitted, scenario: Scenario) -> tuple[Site, dict[str, float]]:
    """A rule's site and numbers with a scenario's ratings. Powers grow with the number of storage units."""
    old = fitted.site
    site = describe(scenario, sells=bool(old.grid and old.grid.sells))
    scale = site.stores[0].count / next(store.count for store in old.stores if store.name == site.stores[0].name)
    seasons = {"darkness": old.darkness, "surplus_kw": tuple(kw * scale for kw in old.surplus_kw)}
    numbers = {name: value * scale if name.endswith("_kw") else value for name, value in fitted.numbers.items()}
    return site.model_copy(update=seasons), numbers


def _with_scenario(fitted: stored.Fitted, scenario: Scenario) -> stored.Fitted:
    return fitted.model_copy(update={"scenario_yaml": scenario.unsplit().to_yaml()})


def _fitted(scenario: Scenario) -> stored.Fitted:
    from marl_grid.evaluation.fitting.fit import fitted  # It runs evaluations, whose package imports this one.

    return fitted(scenario)
