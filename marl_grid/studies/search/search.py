"""Search for a scenario's best settings, and leave the best trial as a run folder."""

from __future__ import annotations

import logging
import math
import os
import time
from dataclasses import replace

from marl_grid.cluster.tasks import is_remote
from marl_grid.control.policy import Policy
from marl_grid.core.arguments import naming_arguments
from marl_grid.core.base import InputError
from marl_grid.core.s3 import Bucket, is_url
from marl_grid.core.storage import ALL, held_folder
from marl_grid.evaluation.resilience.plan import check_whole
from marl_grid.rl.memory import check_memory
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import check_fit
from marl_grid.runs.folder import SUMS
from marl_grid.runs.tracking import Track, check_trackers, tune_callbacks
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.search.ledger import SEARCH, TRIAL, Ledger
from marl_grid.studies.search.methods import METHODS
from marl_grid.studies.search.results import conclude
from marl_grid.studies.search.space import Space, space_of

_TRIALS = {"asha": 20, "pbt": 4}
_MOST_TRIALS = 10**9
_CLOSING_SECONDS = 10
"""The part of `minutes` that is kept for writing the results."""
_log = logging.getLogger("marl_grid")


@naming_arguments
def tune(
    scenario: ScenarioLike,
    *,
    out: str | os.PathLike[str],
    trials: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    workers: int | None = None,
    address: str | None = None,
    track: Track = (),
) -> Policy:
    """Search the scenario's `search.space`, and return the best trial's policy.

    Args:
        scenario: A scenario, a built-in name or a YAML file.
        out: The folder to write, or `s3://BUCKET/PREFIX`. It gets `report.html`, `trials.csv`, a run folder for each
            trial, the run folder `best`, and `best.yaml`: the scenario with the best settings.
        trials: The number of trials, those of earlier sittings included. By default 20 for `asha` and 4 for `pbt`, or
            for `asha` as many as fit in `minutes`.
        minutes: A limit on the wall time of this sitting.
        seed: The seed of the search and of every trial.
        resume: Continue the search in `out`.
        overwrite: Replace the search in `out`.
        progress: Show a bar, and a line for each trial, on standard error.
        workers: The most trials that run at once. By default one for each CPU. The scores do not depend on it.
        address: A Ray cluster to search on: its head's `HOST:PORT`, or `auto`.
        track: As for `train`. Each trial is a run of its own there.

    Returns:
        The policy that scored best on the validation split, by the scenario's `score`.

    Raises:
        InputError: The space or an argument is wrong, or a trial failed.
    """
    started, site = time.monotonic(), load(scenario)
    if trials is not None:
        check_whole("trials", trials, 1, _MOST_TRIALS)
    if minutes is not None and not 0 < minutes < math.inf:
        raise InputError(f"minutes must be above 0, not {minutes}")
    check_whole("seed", seed, 0, 2**63 - 1)
    if resume and overwrite:
        raise InputError("--resume cannot go with --overwrite")
    is_remote(workers, address)
    check_trackers(track)
    space, plan = space_of(site), site.search
    if trials is None and (minutes is None or plan.method == "pbt"):
        trials = _TRIALS[plan.method]
    deadline = started + 60 * (minutes or math.inf) - _CLOSING_SECONDS
    with held_folder(out, ALL if resume else [SEARCH], _upload_order) as folder:
        each, ledger = _trial_scenario(site, space), Ledger(folder.path)
        ledger.open({"scenario": site.to_yaml(), "seed": seed}, resume, overwrite)
        if resume and is_url(out):
            Bucket(os.fspath(out)).discard_unfinished()
            ledger.drop_half_uploaded()
        ledger.check(space)
        (problem := Problem.of(each)).warn_if_loss_is_free()
        method = METHODS[plan.method](each, space, ledger, seed, trials)
        ledger.check_checkpoints(method.trials.values())
        method.settle()
        folder.publish(must=True)
        try:
            if method.unended() and time.monotonic() < deadline:
                from marl_grid.studies.search.sitting import Sitting
                from marl_grid.studies.search.tuner import run_trials

                sitting = Sitting(each, method, deadline, folder.publish)
                run_trials(sitting, workers, address, _modules(problem, space), tune_callbacks(track), progress)
        finally:
            if scored := [trial for trial in ledger.trials() if trial.curve]:
                conclude(site, space, ledger, scored)
        if not scored and method.unended():
            raise InputError("no trial reached its first validation. Give it more --minutes, or lower search.steps")
        if not scored:
            raise InputError("no trial has a finite score. Lower the learning rates of search.space, or check score")
        best = Policy.load(ledger.path / "best")
    if trials and method.unended():
        _log.warning("The time limit cut the search short, after %d of %d trials.", len(scored), trials)
    for sentence in best.warnings:
        _log.warning("Best trial: %s", sentence)
    return best


def _upload_order(name: str) -> int:
    """A prefix is first marked as a search. A checkpoint counts with its checksums, and a trial with its record."""
    return {SEARCH: -1, SUMS: 1, TRIAL: 2}.get(name.rpartition("/")[2], 0)


def _modules(problem: Problem, space: Space) -> set[str]:
    """The user's own modules that any trial may need."""
    found = set(problem.modules())
    for path, choice in space.items():
        for value in (value for value in choice.one_of or () if ":" in str(value)):
            found.update(problem.override({path: value}).modules())
    return found


def _trial_scenario(site: Scenario, space: Space) -> Scenario:
    """The scenario with a trial's budget, after checking that it can train at each end of the space."""
    plan = site.search
    steps = plan.steps or site.training.steps or (1_000_000 if site.training.block in ("ppo", "gradient") else 100_000)
    budget = {
        "steps": steps,
        "minutes": None,
        "validations": plan.validations,
        "patience": None,
        "runners": 0,
        "learners": 0,
        "threads": 1,
    }
    for key in ("validations", "minutes", "patience", "runners", "learners"):
        if (own := getattr(site.training, key)) not in (budget[key], type(site.training).model_fields[key].default):
            instead = f" They go by search.validations, which is {plan.validations}." * (key == "validations")
            _log.warning("The trials do not use training.%s (%s), though best.yaml keeps it.%s", key, own, instead)
    each = site.override({f"training.{key}": value for key, value in budget.items()})
    problem = Problem.of(each)
    check_fit(problem)
    ends = {path: c.one_of or [c.low, c.high] for path, c in space.items() if path.startswith("training.")}
    first = {path: values[0] for path, values in ends.items()}
    for change in [{}, *({path: value} for path, values in ends.items() for value in values[1:])]:
        check_memory(replace(problem, spec=each.override(first | change).training))
    return each
