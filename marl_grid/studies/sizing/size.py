"""`size`: the public function."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from marl_grid.cluster import tasks
from marl_grid.control.registry import ControllerLike
from marl_grid.core.arguments import naming_arguments
from marl_grid.core.notes import warn_of_result
from marl_grid.report.sizing.cautions import cautions
from marl_grid.report.sizing.result import Sizing
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.studies.sizing.plan import make_plan
from marl_grid.studies.sizing.stages import compare
from marl_grid.studies.sizing.values import Vary


@naming_arguments
def size(
    scenario: ScenarioLike,
    vary: Vary,
    controller: ControllerLike,
    *,
    require: str | Sequence[str] = (),
    survival: str | float | None = "72h",
    samples: int | None = None,
    fit: str | None = None,
    steps: int | None = None,
    optimum: bool | None = None,
    workers: int | None = None,
    address: str | None = None,
    split: str = "test",
    seed: int = 0,
    progress: bool = True,
) -> Sizing:
    """Compare designs of a site by cost and outage survival, each under the controller that would run it.

    Args:
        scenario: A scenario, a built-in name or a YAML file. Its `economics` hold the prices of the equipment.
        vary: The values of each field, as `{"components.battery.capacity_kwh": [20, 40]}` or as the texts of `--vary`.
            Every combination is a design.
        controller: Anything that `evaluate` takes as one controller, or `train` for agents that are trained here.
        require: Limits on a design's figures, such as `survival_probability>=0.99`, or on metrics as for `evaluate`.
        survival: The length of the outage that the critical load has to survive, as a text or in hours. None skips it.
        samples: The outages to simulate for each design.
        fit: For `rule-tuned` and `train`: `each`, the default, gives every design its own, and `once` makes one for
            all.
        steps: The budget of each training. By default the scenario's.
        optimum: Whether to size with perfect foresight too. By default that is done for the designs near the best.
        workers: The designs to work on at once, as Ray tasks. By default one, without Ray, or all of a cluster's CPUs.
        address: A Ray cluster: its head's `HOST:PORT`, or `auto`.
        split: The days that designs are scored on. Controllers are always fitted on `train`.
        seed: Changes the random draws, which are the same for every design.
        progress: Show progress on standard error.

    Returns:
        Each design's figures, and the cheapest design that meets the requirements.

    Raises:
        InputError: A design cannot be built, the controller does not suit one, or an argument is wrong.
    """
    remote, needs = tasks.is_remote(workers, address), [require] if isinstance(require, str) else list(require)
    plan = make_plan(load(scenario), vary, controller, needs, survival, samples, fit, steps, split, seed, remote)
    with tasks.workers(plan.job, workers, address, plan.modules) as pool:
        comparison = compare(plan, pool, optimum, progress)
    outages = comparison.featured.outcome.survival
    for sentence in outages.notes if outages else ():
        logging.getLogger("marl_grid").warning("%s", sentence)
    for sentence in cautions(comparison):
        warn_of_result(sentence)
    return Sizing(comparison)
