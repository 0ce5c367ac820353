"""The public functions that span several packages."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import nullcontext

from marl_grid.control.policy import Policy
from marl_grid.core.arguments import naming_arguments
from marl_grid.core.files import staging
from marl_grid.core.storage import held_folder
from marl_grid.evaluation.resilience.plan import Controllers
from marl_grid.report.result import Result
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.studies.scoring.crew import Workforce
from marl_grid.studies.scoring.store import kept_pieces, needed
from marl_grid.studies.scoring.studies import StressStudy, run_evaluation


@naming_arguments
def evaluate(
    scenario: ScenarioLike,
    controllers: Controllers,
    *,
    split: str = "test",
    seed: int = 0,
    require: str | Sequence[str] = (),
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
) -> Result:
    """Score controllers on the same episodes: the whole of a split.

    Args:
        scenario: A scenario, a built-in name or a YAML file.
        controllers: One controller, a list of them, or a mapping by name. Each is a name such as `rule`, a run folder,
            a folder of seeds, a `Controller`, or a function of observations as `control.from_function` takes it.
        split: `train`, `validation` or `test`.
        seed: Changes the episodes' random draws, which are the same for every controller.
        require: Limits on a metric's mean, such as `unserved_kwh<=5`, or on every episode, such as
            `worst:unserved_kwh<=5`. `Result.unmet` lists those that fail.
        workers: The processes that share the work, as Ray tasks. By default one, without Ray, or all of a cluster's
            CPUs. The scores are the same for any number. Workers run copies of the controllers.
        address: A Ray cluster: its head's `HOST:PORT`, or `auto`.
        progress: Show the progress of long work on standard error.

    Returns:
        Each controller's metrics. Power is in kW, energy in kWh and money in the scenario's currency.

    Raises:
        InputError: A controller does not suit the scenario, or an argument is wrong.
        SolverError: An optimiser found no plan.
    """
    return run_evaluation(load(scenario), controllers, split, seed, require, Workforce(workers, address, progress))


@naming_arguments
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
    contingencies: bool = False,
    window: str | None = None,
    workers: int | None = None,
    address: str | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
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
        contingencies: In place of stressors, rank every single failure of a line, a transformer or a supplying unit.
        window: When each of those failures happens, as in a stressor's line. By default `at 17:00 for 4h`, or in
            episodes that do not hold that, from their start to their end.
        workers: As for `evaluate`.
        address: As for `evaluate`.
        out: A folder or `s3://BUCKET/PREFIX`. It keeps the study's pieces as they end, and then gets the files of
            `Result.save`.
        resume: Continue the study in `out`, with any workers. The result is that of a study that never stopped.
        progress: As for `evaluate`.

    Returns:
        Each controller's metrics and resilience scores, without stress and under each stressor. With `survival`, the
        result has the chance that the critical load survives, and the tables `result.survival.curve`, `map`, `causes`
        and `outages`. With `contingencies`, it has the tables `result.ranking()` and `result.reliability()`.

    Raises:
        InputError: A controller or a stressor does not suit the scenario, or an argument is wrong. With `resume`,
            also if `out` holds another study.
        SolverError: An optimiser found no plan.
    """
    study = StressStudy(stressors, split, seed, require, samples, sweep, search, survival, contingencies, window)
    with (
        nullcontext() if out is None else held_folder(out, needed(resume)) as folder,
        kept_pieces(folder, resume) as store,
    ):
        result = study.run(load(scenario), controllers, Workforce(workers, address, progress), store)
        if folder:
            with staging(folder.path) as stage:
                result.save(stage)
    return result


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
