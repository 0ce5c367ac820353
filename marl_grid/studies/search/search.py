"""Search for a scenario's best settings, and leave the best trial as a run folder."""

from __future__ import annotations

import logging
import math
import os
import shutil
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from marl_grid.control.policy import Policy
from marl_grid.core.base import InputError
from marl_grid.core.files import hidden_beside, write_atomically, writing
from marl_grid.core.locks import locked_folder
from marl_grid.report.search import search_page
from marl_grid.rl.memory import check_memory
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import check_fit
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.search.ledger import Ledger, Trial
from marl_grid.studies.search.space import Space, settings, space_of

_TRIALS = {"asha": 20, "pbt": 4}
_CLOSING_SECONDS = 10
_FEWEST_FOR_IMPORTANCE = 4
_log = logging.getLogger("marl_grid")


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
) -> Policy:
    """Search the scenario's `search.space`, and return the best trial's policy.

    Args:
        scenario: A scenario, a built-in name or a YAML file.
        out: The folder to write. It gets `report.html`, the run folder `best`, and `best.yaml`: the scenario with the
            best settings.
        trials: The number of trials, those of earlier sittings included. By default 20 for `asha` and 4 for `pbt`, or
            for `asha` as many as fit in `minutes`.
        minutes: A limit on the wall time of this sitting.
        seed: The seed of the search and of every trial.
        resume: Continue the search in `out`.
        overwrite: Replace the search in `out`.
        progress: Print a line for each trial on standard error.

    Returns:
        The policy that scored best on the validation split, by the scenario's `score`.

    Raises:
        InputError: The space or an argument is wrong, or a trial failed.
    """
    started, site = time.monotonic(), load(scenario)
    if (trials is not None and trials < 1) or (minutes is not None and not 0 < minutes < math.inf):
        raise InputError("trials and minutes must be above 0")
    if resume and overwrite:
        raise InputError("--resume cannot go with --overwrite")
    space, plan = space_of(site), site.search
    if trials is None and (minutes is None or plan.method == "pbt"):
        trials = _TRIALS[plan.method]
    deadline = started + 60 * (minutes or math.inf) - _CLOSING_SECONDS
    with locked_folder(out) as folder:
        each, ledger = _trial_scenario(site, space), Ledger(folder)
        ledger.open({"scenario": site.to_yaml(), "seed": seed}, resume, overwrite)
        ledger.check(space)
        Problem.of(each).warn_if_loss_is_free()
        from marl_grid.studies.search.tuner import cut_off, run_trials

        ledger.check_checkpoints(cut_off(each, space, ledger.trials()))
        try:
            run_trials(each, space, ledger, trials, deadline, seed, progress)
        finally:
            if scored := [trial for trial in ledger.trials() if trial.curve]:
                _conclude(site, space, ledger, scored)
        if not scored:
            raise InputError("no trial reached its first validation. Give it more --minutes, or lower search.steps")
        best = Policy.load(ledger.path / "best")
    if trials and len(scored) < trials and time.monotonic() >= deadline:
        _log.warning("The time limit cut the search short, after %d of %d trials.", len(scored), trials)
    for sentence in best.warnings:
        _log.warning("Best trial: %s", sentence)
    return best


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
    each = site.override({f"training.{key}": value for key, value in budget.items()})
    problem = Problem.of(each)
    check_fit(problem)
    ends = {path: c.one_of or [c.low, c.high] for path, c in space.items() if path.startswith("training.")}
    first = {path: values[0] for path, values in ends.items()}
    for change in [{}, *({path: value} for path, values in ends.items() for value in values[1:])]:
        check_memory(replace(problem, spec=each.override(first | change).training))
    return each


def _conclude(site: Scenario, space: Space, ledger: Ledger, trials: list[Trial]) -> None:
    ranked = sorted(trials, key=lambda trial: trial.score)
    best = ranked[0]
    _copy_run(best.folder, ledger.path / "best")
    write_atomically(ledger.path / "best.yaml", site.override(settings(space, best.point)).to_yaml())
    rows = [
        {
            "name": t.folder.name,
            "score": t.score,
            "curve": t.curve,
            "finished": t.finished,
            "settings": settings(space, t.point),
        }
        for t in ranked
    ]
    write_atomically(ledger.path / "report.html", search_page(site, space, rows, _importances(space, ranked)))


def _copy_run(run: Path, target: Path) -> None:
    """The earlier copy stays until the new one is whole."""
    partial = hidden_beside(target, "partial")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        with writing(target):
            shutil.copytree(run, partial, ignore=shutil.ignore_patterns("trial.json", ".*"))
            shutil.rmtree(target, ignore_errors=True)
            partial.rename(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _importances(space: Space, ranked: list[Trial]) -> Mapping[str, float]:
    """How much of the trials' ranking each field explains. Ranks keep one ruined trial from deciding it."""
    from sklearn.ensemble import RandomForestRegressor

    if len(ranked) < _FEWEST_FOR_IMPORTANCE or ranked[0].score == ranked[-1].score:
        return {}
    points = [[trial.point[path] for path in space] for trial in ranked]
    shares = RandomForestRegressor(random_state=0).fit(points, range(len(ranked))).feature_importances_
    return dict(sorted(zip(space, shares.tolist(), strict=True), key=lambda item: -item[1]))
