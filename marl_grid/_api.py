"""The public functions that span several packages."""

from __future__ import annotations

import os
from collections.abc import Sequence

from marl_grid._base import InputError
from marl_grid.control.policy import Policy
from marl_grid.evaluation.study import Controllers, run_study
from marl_grid.report.result import Result
from marl_grid.scenario.loader import ScenarioLike, load


def evaluate(scenario: ScenarioLike, controllers: Controllers, *, split: str = "test", seed: int = 0) -> Result:
    """Score controllers on the same episodes: the whole of a split.

    A controller is a name such as `rule`, a run folder, or a `Controller`. Give one, a list, or a mapping by name.
    """
    return Result(run_study(load(scenario), controllers, (), split, seed))


def stress(
    scenario: ScenarioLike,
    controllers: Controllers,
    stressors: Sequence[str] | None = None,
    *,
    split: str = "test",
    seed: int = 0,
) -> Result:
    """`evaluate`, and the same under each stressor: a name, or a line. The default is all the scenario's."""
    site = load(scenario)
    chosen = [stressors] if isinstance(stressors, str) else stressors or list(site.stressors)
    if not chosen:
        raise InputError(
            "stressors: the scenario has none. Add some, or give one such as 'scale pv 0.5 at 10:00 for 2h'"
        )
    return Result(run_study(site, controllers, chosen, split, seed))


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """The best policy of a run folder. It needs neither ray nor torch."""
    return Policy.load(folder)
