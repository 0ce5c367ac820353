"""Several controllers on the same episodes, unstressed and under each stressor."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, unknown
from marl_grid.core.text import counted
from marl_grid.evaluation.pieces import Crew, Job, Work, together, within
from marl_grid.evaluation.resilience import sampling
from marl_grid.evaluation.resilience.batch import Batch
from marl_grid.evaluation.resilience.bounds import Mode, line, pin
from marl_grid.evaluation.resilience.contingencies import Contingency, at_once
from marl_grid.evaluation.resilience.plan import Controllers, StudyPlan, make_plan
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.scores import BEYOND, VIOLATED, main_metric
from marl_grid.evaluation.resilience.search import Case, search
from marl_grid.evaluation.resilience.sweep import Sweep, size, sweep
from marl_grid.evaluation.resilience.tally import Estimate, Tally
from marl_grid.evaluation.resilience.trial import Metrics, PairedRollouts
from marl_grid.evaluation.rollout import rollout
from marl_grid.evaluation.trace import Trace
from marl_grid.network.layout import Layout
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario

_STEPS_REPLAYED_FOR_COST = 3000
"""A longer episode is not run again only to explain its cost, since an optimiser would take as long once more."""
_CONTINGENCIES_EXPLAINED = 3
_log = logging.getLogger("marl_grid")


@dataclass(frozen=True)
class Run:
    """One controller under one stressor, or none."""

    controller: str
    stressor: str | None
    episodes: Episodes
    tally: Tally
    trace: Trace | None = None
    """The whole trace, if it was small enough to keep."""
    sweep: Sweep | None = None
    case: Case | None = None
    bills: pd.DataFrame | None = None
    """Of an unstressed run on the split's own episodes: its monthly bills."""

    @property
    def metrics(self) -> dict[str, Array]:
        """Each metric for each episode. A run of very many episodes keeps only the main metrics."""
        return self.tally.kept

    @property
    def means(self) -> dict[str, float]:
        """Each metric's mean per episode. NaN means undefined."""
        return self.tally.means

    @property
    def tried(self) -> Tally:
        """The tally of all episodes that were run. A search runs many besides the worst, which `tally` holds."""
        return self.case.tried if self.case else self.tally

    def figure(self, need: Requirement) -> float:
        """The figure that a requirement limits. In a sweep it is that of the worst cell."""
        if self.sweep:
            figures = self.sweep.required[need].tolist()
        else:
            figures = [need.figure(self.tally), need.figure(self.tried) if need.every else math.nan]
        return max((figure for figure in figures if not math.isnan(figure)), key=need.excess, default=math.nan)


@dataclass(frozen=True)
class Study(StudyPlan):
    """The runs of every controller under every stressor. But for a search's worst cases, all share their episodes."""

    runs: list[Run]
    causes: dict[tuple[str, str | None], Any] = field(default_factory=dict, init=False, repr=False)
    """What the report has found out about each run's worst episode, which may have taken a replay."""
    _ahead: dict[tuple[str, str | None, int, int], Trace] = field(default_factory=dict, init=False, repr=False)

    def run(self, controller: str, stressor: str | None = None) -> Run:
        """The run of a controller under a stressor."""
        if controller not in self.controllers:
            raise unknown("controller", controller, self.controllers)
        if stressor is not None and stressor not in self.stressors:
            raise unknown("stressor", stressor, self.stressors)
        return next(run for run in self.runs if (run.controller, run.stressor) == (controller, stressor))

    def replay(self, controller: str, stressor: str | None, episodes: Episodes) -> Trace:
        """Run some episodes again, for their trace."""
        combinations = [] if stressor is None else [self.stressors[stressor]]
        return rollout(self.scenario, self.controllers[controller], episodes, self.split, combinations)

    def episode(self, controller: str, stressor: str | None, of: Run, episode: int) -> Trace:
        """A controller under a stressor in one episode `of` a run. It is run again unless its trace was kept."""
        own = self.run(controller, stressor)
        if own.trace and own.episodes is of.episodes:
            return own.trace.select(episode)
        ahead = self._ahead.get((controller, stressor, id(of.episodes), episode))
        return ahead or self.replay(controller, stressor, of.episodes[[episode]])

    def to_explain(self, run: Run) -> tuple[int, bool] | None:
        """A run's worst episode and whether it fell short of the load or of a network's limits.

        It is None if that episode neither fell short nor cost more than its twin. In a study of contingencies, it is
        also None for all but the worst few.
        """
        if self.contingencies and run.stressor and self.ranks[run.controller][run.stressor] > _CONTINGENCIES_EXPLAINED:
            return None
        metrics = run.metrics
        episode = self.criterion.worst(metrics) if run.stressor else self.criterion.worst_unstressed(metrics)
        short = any(metrics[name][episode] > 0 for name in (BEYOND, VIOLATED) if name in metrics)
        dearer = run.stressor and "cost_rise" in metrics and metrics["cost_rise"][episode] > 1e-6
        affordable = run.episodes.length[episode] <= _STEPS_REPLAYED_FOR_COST or run.trace
        return (episode, short) if short or (dearer and affordable) else None

    @functools.cached_property
    def ranking_metric(self) -> str:
        """What ranks the controllers: the scenario's `score` if that is one of its `metrics`, or else the main one."""
        own = self.scenario.for_split(self.split)
        name = own.score.strip()
        defined = all(math.isfinite(self.run(each).means.get(name, math.nan)) for each in self.controllers)
        return name if name in own.metrics and defined else main_metric(self.scenario)

    @functools.cached_property
    def layout(self) -> Layout | None:
        """The network's buses and branches, if there is one."""
        return self.scenario.for_split(self.split).build_network().layout

    @functools.cached_property
    def ranks(self) -> dict[str, dict[str, int]]:
        """For each controller, its stressors from the worst to the mildest, each with its place from 1.

        They go by the mean energy not served, then by a network's collapses and violations, and then by cost.
        """
        names = ("unserved_kwh", BEYOND, *self.criterion.limits, main_metric(self.scenario))

        def harm(run: Run) -> list[float]:
            return [float(f"{round(run.tally.mean(name), 6):.9g}") for name in names]

        ranked = {name: sorted(self.runs_of(name)[1:], key=harm, reverse=True) for name in self.controllers}
        return {name: {str(run.stressor): at for at, run in enumerate(runs, 1)} for name, runs in ranked.items()}

    def replay_ahead(self) -> Work[None]:
        """Run the episodes that a report explains, which `episode` would otherwise run one after the other."""
        asked = {}
        for run in self.runs:
            if found := self.to_explain(run):
                episode, short = found
                for stressor in [run.stressor] if short else [run.stressor, None]:
                    own = self.run(run.controller, stressor)
                    if not (own.trace and own.episodes is run.episodes):
                        parts = [] if stressor is None else [self.stressors[stressor]]
                        batch = Batch(run.controller, run.episodes[[episode]], parts, ("trace",), ["cost"])
                        asked[run.controller, stressor, id(run.episodes), episode] = batch
        for (key, batch), data in zip(asked.items(), (yield list(asked.values())), strict=True):
            site = self.scenario.for_split(self.split)
            self._ahead[key] = Trace.from_arrays(site, batch.episodes, within("trace", data))

    def difference(self, first: str, second: str, metric: str, stressor: str | None = None) -> Estimate:
        """One controller's metric minus another's, on the same episodes."""
        return self.run(first, stressor).tally.estimate(metric, self.run(second, stressor).tally)

    def starts(self, episodes: Episodes) -> pd.DatetimeIndex:
        """The local time at which each episode starts."""
        return self.scenario.timeline(self.split).stamps[episodes.start]

    def placed(self, run: Run, episode: int) -> str:
        """The line of a run's stressor as it fell in an episode."""
        assert run.stressor is not None
        one, stressors = run.episodes[[episode]], self.stressors[run.stressor]
        knobs = [part.knobs(one, at)[0] for at, part in enumerate(stressors)]
        return line(pin(stressors, np.array(knobs), self.scenario.hours, int(one.length[0])))

    def table(self) -> pd.DataFrame:
        """One row for each run and episode. A ranged stressor adds where each of its parts fell."""
        frames, hours = [], self.scenario.hours
        for run in self.runs:
            columns: dict[str, Any] = {"controller": run.controller, "stressor": run.stressor}
            columns |= {"episode": np.arange(len(run.episodes)), "start": self.starts(run.episodes)}
            if "episode_hours" not in run.means:
                columns["episode_hours"] = run.episodes.length * hours
            for at, part in enumerate(self.stressors[run.stressor] if run.stressor else ()):
                if part.ranged:
                    value, start, steps = part.place(part.knobs(run.episodes, at), hours, run.episodes.length)
                    prefix = f"stress{at + 1 if at else ''}"
                    columns |= {f"{prefix}_value": value} if part.value else {}
                    columns |= {f"{prefix}_at_hours": start * hours, f"{prefix}_hours": steps * hours}
            frames.append(pd.DataFrame(columns | {name: kept for name, kept in run.metrics.items() if name[0] != "_"}))
        return pd.concat(frames, ignore_index=True)

    def unmet(self) -> list[tuple[Run, Requirement, float]]:
        """Each run that fails a requirement, with the requirement and its figure.

        A sweep fails where any cell does. A metric that is undefined in all of a controller's runs fails too.
        """
        return self._unmet

    @functools.cached_property
    def _unmet(self) -> list[tuple[Run, Requirement, float]]:
        unmet = []
        for need in self.requirements:
            for name in self.controllers:
                figures = [(run, need, run.figure(need)) for run in self.runs_of(name)]
                unmet += [found for found in figures if need.fails(found[2])]
                if all(math.isnan(figure) for *_, figure in figures):
                    unmet.append(figures[0])
        return unmet

    def runs_of(self, controller: str) -> list[Run]:
        """A controller's runs, the unstressed one first."""
        return [run for run in self.runs if run.controller == controller]


def run_study(
    scenario: Scenario,
    controllers: Controllers,
    stressors: Sequence[str] | None = (),
    split: str = "test",
    seed: int = 0,
    mode: Mode = "plain",
    samples: int | None = None,
    require: Sequence[str] = (),
    crew: Crew | None = None,
    contingencies: Mapping[str, Contingency] = {},
) -> Study:
    """Check everything, then run each controller unstressed and under each stressor. None means the scenario's."""
    plan = make_plan(scenario, controllers, stressors, split, seed, mode, samples, require, contingencies)
    for sentence in plan.method():
        _log.warning("%s", sentence)
    crew = crew or Crew()
    named = {part.function.partition(":")[0] for parts in plan.stressors.values() for part in parts if part.function}
    job = Job(plan.scenario, split, plan.controllers, tuple(sorted(named)))
    crew.start(job, "Episodes", _episodes_each(plan) * len(plan.controllers))
    if mode == "samples":
        drawn = sampling.draw(plan)
        blank = sampling.blank_tallies(plan, drawn)
        found = crew.do(together(sampling.sample(plan, name, drawn, blank) for name in plan.controllers))
        runs = [
            Run(name, stressor, drawn[stressor][0], tally)
            for name, tallies in zip(plan.controllers, found, strict=True)
            for stressor, tally in tallies.items()
        ]
    else:
        runs = [run for own in crew.do(together(_runs(plan, name) for name in plan.controllers)) for run in own]
    study = Study(**vars(plan), runs=runs)
    for sentence in no_effects(study):
        _log.warning("%s", sentence)
    return study


def no_effects(study: Study) -> Iterator[str]:
    """A sentence for each stressor that left some controller's run as it was."""
    if study.contingencies:
        if idle := len(study.stressors) - len({run.stressor for run in study.runs if run.stressor and _affected(run)}):
            yield f"{counted(idle, 'failure')} of {len(study.stressors):,} had no effect on any controller."
            if study.layout and any(study.run(name).tally.mean(VIOLATED) for name in study.controllers):
                yield "The network is beyond its limits even with no failure, so those episodes can still fail."
        return
    for stressor in study.stressors:
        names = [run.controller for run in study.runs if run.stressor == stressor and not _affected(run)]
        if names:
            yield f"{stressor} had no effect on {', '.join(names)}: every episode scored as it did unstressed."


def _affected(run: Run) -> bool:
    return run.case.affected if run.case else run.means["affected"] > 0


def _distinct(plan: StudyPlan) -> dict[str, str]:
    """For each stressor, the name of the first equal one. Two can become equal when the mode gives them ranges."""
    first: dict[str, str] = {}
    return {
        name: first.setdefault(repr((parts, plan.bounds and plan.bounds[name].roaming)), name)
        for name, parts in plan.stressors.items()
    }


def _episodes_each(plan: StudyPlan) -> int:
    """The episodes of a controller that the progress counts. The twins of samples and a search's last steps are not."""
    count, stressors = len(plan.episodes), set(_distinct(plan).values())
    if plan.mode == "samples":
        return plan.budget
    if plan.mode == "sweep":
        return count + sum(size(plan.bounds[name], plan.budget, count) for name in stressors)
    return count + len(stressors) * (plan.budget if plan.mode == "search" else count)


def _runs(plan: StudyPlan, name: str) -> Work[list[Run]]:
    trial = PairedRollouts(plan.scenario, plan.split, plan.controllers[name], plan.episodes, name)
    yield from trial.run_twins(None, ("bills", "trace", *["shortfall"] * bool(plan.stressors)), counted=True)
    calm = trial.calm_scores() if plan.stressors else trial.calm
    unstressed = Run(name, None, plan.episodes, _by_episode(plan, calm), trial.trace, bills=pd.concat(trial.bills))
    if plan.contingencies:
        return [unstressed, *(yield from _contingency_runs(plan, trial))]
    same = _distinct(plan)
    runs = yield from together(_stressed_run(plan, trial, stressor) for stressor in dict.fromkeys(same.values()))
    done = {run.stressor: run for run in runs}
    return [unstressed, *(replace(done[first], stressor=stressor) for stressor, first in same.items())]


def _contingency_runs(plan: StudyPlan, trial: PairedRollouts) -> Work[list[Run]]:
    trips, size = [each.stressor for each in plan.contingencies.values()], at_once(plan.scenario)
    found = yield from together(trial.run_under_each(trips[at : at + size]) for at in range(0, len(trips), size))
    tallies = (_by_episode(plan, metrics) for some in found for metrics in some)
    return [Run(trial.name, name, plan.episodes, tally) for name, tally in zip(plan.stressors, tallies, strict=True)]


def _stressed_run(plan: StudyPlan, trial: PairedRollouts, stressor: str) -> Work[Run]:
    name = trial.name
    if plan.mode == "sweep":
        grid, found, episodes, days = yield from sweep(trial, plan.bounds[stressor], plan.criterion, plan.budget)
        return Run(name, stressor, episodes, Tally(days, shares=plan.shares).add(found), sweep=grid)
    if plan.mode == "search":
        starts = plan.slots[stressor]
        if starts.slide or not np.array_equal(starts.episodes.seed, plan.episodes.seed):
            trial = PairedRollouts(plan.scenario, plan.split, trial.controller, starts.episodes, name)
        case, found, episodes, trace = yield from search(trial, starts, plan.criterion, plan.budget, plan.seed)
        return Run(name, stressor, episodes, Tally(np.zeros(1)).add(found), trace, case=case)
    found = yield from trial.run_under(plan.stressors[stressor], traced=True, counted=True)
    return Run(name, stressor, plan.episodes, _by_episode(plan, found), trial.trace)


def _by_episode(plan: StudyPlan, metrics: Metrics) -> Tally:
    return Tally(np.arange(len(plan.episodes)), shares=plan.shares).add(metrics)
