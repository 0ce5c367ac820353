"""The public functions that span several packages."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence

from marl_grid.control.policy import Policy
from marl_grid.core.base import InputError
from marl_grid.evaluation.resilience.bounds import Mode
from marl_grid.evaluation.resilience.plan import Controllers, by_name
from marl_grid.evaluation.study import Study, run_study
from marl_grid.evaluation.survival import run_survival
from marl_grid.report.cautions import cautions
from marl_grid.report.result import Result
from marl_grid.report.survival_result import SurvivalResult
from marl_grid.scenario.loader import ScenarioLike, load


def evaluate(
    scenario: ScenarioLike,
    controllers: Controllers,
    *,
    split: str = "test",
    seed: int = 0,
    require: str | Sequence[str] = (),
) -> Result:
    """Score controllers on the same episodes: the whole of a split.

    Args:
        scenario: A scenario, a built-in name or a YAML file.
        controllers: One controller, a list of them, or a mapping by name. Each is a name such as `rule`, a run folder,
            a `Controller`, or a function of observations as `control.from_function` takes it.
        split: `train`, `validation` or `test`.
        seed: Changes the episodes' random draws, which are the same for every controller.
        require: Limits on a metric's mean, such as `unserved_kwh<=5`, or on every episode, such as
            `worst:unserved_kwh<=5`. `Result.unmet` lists those that fail.

    Returns:
        Each controller's metrics. Power is in kW, energy in kWh and money in the scenario's currency.

    Raises:
        InputError: A controller does not suit the scenario, or an argument is wrong.
        SolverError: An optimiser found no plan.
    """
    return _result(run_study(load(scenario), controllers, (), split, seed, require=_listed(require)))


def stress(
    scenario: ScenarioLike,
    controllers: Controllers,
    stressors: str | Sequence[str] | None = None,
    *,
    split: str = "test",
    seed: int = 0,
    require: str | Sequence[str] = (),
    samples: int | None = None,
    sweep: bool = False,
    search: bool = False,
    survival: str | float | None = None,
) -> Result:
    """Score controllers as `evaluate` does, and again under each stressor.

    Args:
        scenario: A scenario, a built-in name or a YAML file.
        controllers: As for `evaluate`.
        stressors: Names of the scenario's stressors, or lines such as `outage grid at 18:00 for 2h`. By default all
            of the scenario's.
        split: `train`, `validation` or `test`.
        seed: Changes the random draws of the episodes and of the stressors.
        require: Limits on metrics, as for `evaluate`. They apply under every stressor.
        samples: Draw this many stressed episodes. With `sweep` or `search`, it is the budget for each stressor.
        sweep: Map each stressor's severity against its start time.
        search: Find the worst case, and the mildest stressor that still fails there.
        survival: In place of stressors, start an outage of this length, such as `72h`, at every hour of the split.
            `samples` is then the number of outages in all, and `require` takes `survival_probability`.

    Returns:
        Each controller's metrics and resilience scores, without stress and under each stressor. With `survival`, the
        result has the chance that the critical load survives, and the tables `result.survival.curve`, `map`, `causes`
        and `outages`.

    Raises:
        InputError: A controller or a stressor does not suit the scenario, or an argument is wrong.
        SolverError: An optimiser found no plan.
    """
    if survival is not None:
        if stressors or sweep or search:
            raise InputError("a survival study makes its own outages, so it takes no stressor, sweep or search")
        site, named = load(scenario), by_name(controllers)
        found = run_survival(site, named, survival, split=split, seed=seed, samples=samples, require=_listed(require))
        return SurvivalResult(found, lambda: run_study(site, named, (), split, seed))
    if sweep and search:
        raise InputError("choose either a sweep or a search")
    mode: Mode = "sweep" if sweep else "search" if search else "plain" if samples is None else "samples"
    chosen = _listed(stressors) or None
    return _result(run_study(load(scenario), controllers, chosen, split, seed, mode, samples, _listed(require)))


def _result(study: Study) -> Result:
    """The warnings are logged too, so that they reach whoever reads only the figures."""
    for sentence in cautions(study):
        logging.getLogger("marl_grid").warning("%s", sentence)
    return Result(study)


def _listed(texts: str | Sequence[str] | None) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts or ())


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """Open a stored policy. This runs no code from the file, and needs neither ray nor torch.

    Args:
        folder: A run folder, or one that `Policy.save` wrote.

    Returns:
        The run's best policy by validation, with its learning curve and its warnings.

    Raises:
        FileError: The folder holds no policy, or a damaged one, or one of a newer format.
    """
    return Policy.load(folder)
