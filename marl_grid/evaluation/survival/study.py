"""Checking a survival study, and running it for each controller."""

from __future__ import annotations

import logging
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from marl_grid.components.base import Component
from marl_grid.control.base import Controller, members
from marl_grid.control.registry import controller_for
from marl_grid.control.roles import modes_of
from marl_grid.core.base import InputError
from marl_grid.core.times import to_hours
from marl_grid.evaluation.controller_kinds import is_plain_rule, plans_ahead, solves
from marl_grid.evaluation.pieces import Crew, Job, together
from marl_grid.evaluation.resilience.plan import MAX_SAMPLES, Controllers, by_name, check_whole
from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.survival.adequacy import FIGURES, figures
from marl_grid.evaluation.survival.outages import draw_outages, hourly_starts
from marl_grid.evaluation.survival.result import METRICS, Outcome, Survival, tabulate
from marl_grid.evaluation.survival.runner import most_worlds
from marl_grid.evaluation.survival.shares import Share, can_gather, run_shares
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.task.view import declared, greatest

MAX_OUTAGE_STEPS = 40_000
_SAMPLES, _SAMPLES_OF_SOLVERS = 10_000, 200
_REPLICATES, _REPLICATES_OF_SOLVERS = (32, 2000), 6
_log = logging.getLogger("marl_grid")


def run_survival(
    scenario: Scenario,
    controllers: Controllers,
    duration: str | float,
    *,
    split: str = "test",
    seed: int = 0,
    samples: int | None = None,
    require: Sequence[str] = (),
    lole: bool = True,
    crew: Crew | None = None,
) -> Survival:
    """Start an outage at every hour of a split, from the state that each controller has reached by then.

    Args:
        scenario: The site.
        controllers: As for `evaluate`. All meet the same outages and the same failures.
        duration: The length of an outage, such as `72h`, or a number of hours.
        split: `train`, `validation` or `test`.
        seed: Changes the draws.
        samples: The outages in all, each with its own draw of the failures.
        require: Limits on the columns of the summary, such as `survival_probability>=0.99`.
        lole: Whether to find LOLE and EENS too.
        crew: Who runs the pieces. By default this process.
    """
    own, steps = scenario.for_split(split), outage_steps(duration, scenario.for_split(split))
    check_whole("seed", seed, 0, 2**32 - 1)
    if samples is not None:
        check_whole("samples", samples, 1, MAX_SAMPLES)
    requirements = [Requirement.parse(text, (*METRICS, *FIGURES * lole)) for text in require]
    for need in (need for need in requirements if need.every):
        raise InputError(f"requirement {str(need)!r}: a survival study has no worst episode. Leave out worst:")
    if not any(_has_critical_load(part) for part in own.components.values()):
        raise InputError("survival: the site has no critical load. Give a load a critical_share above 0")
    named = {name: controller_for(given, own) for name, given in by_name(controllers).items()}
    for name, controller in named.items():
        if any(map(plans_ahead, members(controller))) and (own.filters or not plans_ahead(controller)):
            raise InputError(
                f"{name}: optimum and genetic plan whole episodes, so a survival study takes them only alone, with no "
                "mix or filter. Use mpc-perfect"
            )

    line, fails = scenario.timeline(split), any(part.reliability() for part in own.components.values())
    episodes = line.episodes(seed)
    starts = hourly_starts(line, episodes)
    slow = any(solves(each) and not plans_ahead(each) for each in named.values())
    outages = draw_outages(starts, _samples(samples, len(starts[0]), fails=fails, slow=slow), seed + line.split.seed)
    notes = list(_notes(scenario, split, named, len(outages), len(starts[0]), samples))
    for sentence in notes:
        _log.warning("%s", sentence)

    crew, job = crew or Crew(), Job(scenario, split, named)
    crew.start(job, "Outages", len(outages) * len(named))
    works, may_fall_short = [], scenario.simulator(split, 1).may_fall_short(can_end=bool(own.endings))
    for name, controller in named.items():
        count = int(np.clip(len(outages) * steps // episodes.length.sum(), *_REPLICATES))
        count = min(count, max(most_worlds(own) // len(episodes), _REPLICATES_OF_SOLVERS))
        count = (_REPLICATES_OF_SOLVERS if solves(controller) else count) * fails
        if is_plain_rule(controller, own) and not (may_fall_short or modes_of(own)):
            count = 0  # Its order calls on a supply that never fails, so no other failure can lose any load.
        with at(name):
            gathers = can_gather(controller, scenario, split)
        works.append(run_shares(job, Share(name, episodes, outages, steps, count if lole else None, gathers)))
    outcomes = {}
    for (name, controller), (survived, causes, lost) in zip(named.items(), crew.do(together(works)), strict=True):
        foresight = greatest(map(declared, (controller, *own.make_filters())))
        outcomes[name] = Outcome(foresight, survived, causes, figures(lost, episodes) if lole else {})
    return tabulate(
        title=f"{scenario.name}, {split} split",
        outcomes=outcomes,
        outages=outages,
        times=outages.times(line, episodes),
        steps=steps,
        step_hours=own.hours,
        exact=not fails and outages.starts == len(starts[0]),
        requirements=requirements,
        notes=notes,
    )


def _has_critical_load(part: Component) -> bool:
    """What a producer draws at night is critical too, but makes it no load."""
    produces = part.can_be_curtailed or part.ranges().get("power_kw", (0.0, 0.0))[1] > 0 or "setting" in part.ranges()
    return not produces and bool((needs := part.demand(-np.ones((1, part.count)))) and np.any(needs[1]))


def outage_steps(duration: str | float, scenario: Scenario) -> int:
    """The checked length of an outage."""
    with at("survival"):
        hours = to_hours(duration)
    if isinstance(hours, bool) or not isinstance(hours, numbers.Real) or not 0 < float(hours) < math.inf:
        raise InputError(f"survival: give the length of an outage, such as 72h, not {duration!r:.60}")
    steps = float(hours) / scenario.hours
    if steps > MAX_OUTAGE_STEPS:
        raise InputError(f"survival: an outage may last at most {MAX_OUTAGE_STEPS:,} steps, and this has {steps:,.0f}")
    if not math.isclose(steps, round(steps)):
        raise InputError(f"survival: {duration} is no whole number of steps of {scenario.step_minutes:g} minutes")
    return round(steps)


def _samples(given: int | None, starts: int, *, fails: bool, slow: bool) -> int:
    """Where nothing fails, a second outage from the same start would tell nothing new."""
    if slow:
        given = given or _SAMPLES_OF_SOLVERS
        return given if fails else min(given, starts)
    return (given or starts * math.ceil(_SAMPLES / starts)) if fails else starts


def _notes(
    scenario: Scenario, split: str, named: Mapping[str, Controller], samples: int, starts: int, given: int | None
) -> Iterator[str]:
    """What a reader must know of how the figures were found."""
    own, line = scenario.for_split(split), scenario.timeline(split)
    if not any(part.reliability() for part in own.components.values()):
        unused = " Each hour has one outage, whatever the samples." if given and samples == starts != given else ""
        yield f"No component has an availability, mean_hours_to_failure or start_failure, so none fails.{unused}"
    if not any(part.bus_role == "grid" for part in own.components.values()):
        yield "The site has no grid to lose. The figures are for a stretch of that length, from each hour."
    if samples < starts:
        yield f"Outages start at {samples:,} of the {starts:,} hours, spread evenly. More samples would reach all."
    if line.steps < (line.run_end - line.run_start).max():
        hours = line.steps * own.hours
        yield f"Each episode of {hours:g} hours begins in the scenario's start state. An outage runs on past its end."
    for name in (name for name, controller in named.items() if plans_ahead(controller)):
        yield f"{name} plans for no outage. Each starts from the state of its plan, and `rule` then runs the site."
