"""The public functions that span several packages."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence

from marl_grid.control.policy import Policy
from marl_grid.core.base import InputError
from marl_grid.evaluation.resilience.bounds import Mode
from marl_grid.evaluation.resilience.plan import Controllers
from marl_grid.evaluation.study import Study, run_study
from marl_grid.report.cautions import cautions
from marl_grid.report.result import Result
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

    A controller is a name such as `rule`, a run folder, a `Controller`, or a function of observations as
    `control.from_function` takes it. Give one, a list, or a mapping by name.
    `require` sets limits on the means, such as `unserved_kwh<=5`, or on every episode, such as `worst:unserved_kwh<=5`.
    `Result.unmet` lists those that fail.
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
) -> Result:
    """`evaluate`, and the same under each stressor: a name, or a line. The default is all the scenario's.

    `samples` draws that many stressed episodes. `sweep` maps severity against start time. `search` finds the worst
    case, and the mildest stressor that still fails there. With either, `samples` is the budget for each stressor.
    """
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
    """The best policy of a run folder. It needs neither ray nor torch."""
    return Policy.load(folder)
