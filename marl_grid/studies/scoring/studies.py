"""What `evaluate` and `stress` do, for the command line and for Python alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from marl_grid.core.base import InputError
from marl_grid.core.notes import warn_of_result
from marl_grid.evaluation.resilience.bounds import Mode
from marl_grid.evaluation.resilience.contingencies import contingencies_of
from marl_grid.evaluation.resilience.plan import Controllers
from marl_grid.evaluation.seeds.study import Lineup
from marl_grid.evaluation.seeds.survival import pooled_survival
from marl_grid.evaluation.study import Study, run_study
from marl_grid.evaluation.survival import run_survival
from marl_grid.report.cautions import cautions
from marl_grid.report.contingency_result import ContingencyResult
from marl_grid.report.result import Result
from marl_grid.report.survival_result import SurvivalResult
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.scoring.crew import FullCrew, Workforce
from marl_grid.studies.scoring.store import Store

Texts = str | Sequence[str] | None


def run_evaluation(
    scenario: Scenario, controllers: Controllers, split: str, seed: int, require: Texts, force: Workforce
) -> Result:
    """Score controllers without stress."""
    lineup = Lineup(controllers)
    with FullCrew(force) as crew:
        study = run_study(scenario, lineup.controllers, (), split, seed, require=_listed(require), crew=crew)
        _replay_ahead(study, crew)
    return _result(lineup.pooled(study))


@dataclass(frozen=True)
class StressStudy:
    """The arguments of `stress` that decide its results, besides the scenario and the controllers."""

    stressors: Texts
    split: str
    seed: int
    require: Texts
    samples: int | None
    sweep: bool
    search: bool
    survival: str | float | None
    contingencies: bool = False
    window: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.contingencies, bool):
            raise InputError("contingencies is true or false. Give the time of the failures as window")
        others = {"stressor": self.stressors, "sweep": self.sweep, "search": self.search}
        others |= {"samples": self.samples is not None, "survival": self.survival is not None}
        if self.contingencies and (given := [f"--{name}" for name, value in others.items() if value]):
            raise InputError(f"--contingencies makes its own failures, so it does not go with {' or '.join(given)}")
        if self.window is not None and not self.contingencies:
            raise InputError("--window says when the failures of --contingencies happen, so it needs that")
        if self.survival is not None and (self.stressors or self.sweep or self.search):
            raise InputError("a survival study makes its own outages, so it takes no stressor, sweep or search")
        if self.sweep and self.search:
            raise InputError("choose either a sweep or a search")

    def run(self, scenario: Scenario, controllers: Controllers, force: Workforce, store: Store | None) -> Result:
        """Run it, or the part of it that a store lacks."""
        chosen, needs, split, seed = _listed(self.stressors) or None, _listed(self.require), self.split, self.seed
        stated = vars(self) | {
            "stressors": None,
            "stressor": chosen,
            "require": needs or None,
            "contingencies": self.contingencies or None,
        }
        named = (lineup := Lineup(controllers)).controllers
        with FullCrew(force, store, {f"--{name}": value for name, value in stated.items()}) as crew:
            if self.contingencies:
                failures = contingencies_of(scenario, split, self.window)
                study = run_study(scenario, named, (), split, seed, require=needs, crew=crew, contingencies=failures)
                _replay_ahead(study, crew)
            elif self.survival is None:
                study = run_study(scenario, named, chosen, split, seed, self._mode, self.samples, needs, crew)
                _replay_ahead(study, crew)
            else:
                found = run_survival(
                    scenario,
                    named,
                    self.survival,
                    split=split,
                    seed=seed,
                    samples=self.samples,
                    require=needs,
                    crew=crew,
                )
                found = pooled_survival(found, lineup, scenario.for_split(split))
                if store is None:
                    return SurvivalResult(found, lambda: lineup.pooled(run_study(scenario, named, (), split, seed)))
                calm = run_study(scenario, named, (), split, seed, crew=crew)  # The report will need it.
                return SurvivalResult(found, lambda: lineup.pooled(calm))
        return _result(lineup.pooled(study))

    @property
    def _mode(self) -> Mode:
        return "sweep" if self.sweep else "search" if self.search else "plain" if self.samples is None else "samples"


def _replay_ahead(study: Study, crew: FullCrew) -> None:
    if crew.remote:
        crew.do(study.replay_ahead())


def _result(study: Study) -> Result:
    """The warnings are logged too, so that they reach whoever reads only the figures."""
    for sentence in cautions(study):
        warn_of_result(sentence)
    return ContingencyResult(study) if study.contingencies else Result(study)


def _listed(texts: Texts) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts or ())
