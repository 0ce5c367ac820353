"""Warnings: what a reader has to know before trusting a study's figures."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from marl_grid.control.base import members
from marl_grid.control.policy import Policy
from marl_grid.control.seeds import Seeds
from marl_grid.core.text import printable
from marl_grid.evaluation.metrics import definitions
from marl_grid.evaluation.resilience.scores import COLLAPSES, EXTREMES
from marl_grid.evaluation.study import Run, Study
from marl_grid.evaluation.yearly import Coverage, monthly_charges
from marl_grid.network.doubts import unconnected, weakest_branch
from marl_grid.report.buses import reliability_of
from marl_grid.report.page import number


def cautions(study: Study) -> list[str]:
    """A sentence for each warning."""
    found = (
        *network_slips(study, [study.run(name) for name in study.controllers]),
        *_training(study),
        *_wrong_formulations(study),
        *_joined_periods(study),
        *_repeated_demand_charges(study),
        *_out_of_reach(study),
        *hidden_failures(study),
        *_infinities(study),
    )
    return [printable(sentence) for sentence in found]


def warning_lines(sentences: Iterable[str]) -> str:
    """Some cautions as a terminal shows them."""
    return "\n".join(f"Warning: {sentence}" for sentence in sentences)


def network_slips(study: Study, runs: list[Run]) -> Iterator[str]:
    """Components that are cut off, with the load that some unstressed runs lose there, and the cause of a collapse."""
    if not study.layout:
        return
    for buses, sentence in unconnected(study.layout, study.scenario.for_split(study.split).components):
        lost = {run.controller: reliability_of(run)["unserved_kwh"][buses].sum() for run in runs}
        amounts = ", ".join(f"{number(kwh)} kWh with {name}" for name, kwh in lost.items() if kwh > 1e-6)
        yield sentence + f" The load that goes unserved there in an episode is {amounts}." * bool(amounts)
    if any(run.tally.mean(COLLAPSES) for run in runs):
        what = "The voltage collapses without any stressor: the network cannot carry the power that is asked of it."
        yield " ".join([what, *weakest_branch(study.layout)])


def hidden_failures(study: Study) -> Iterator[str]:
    """Where the mean of a highest or lowest value meets a requirement that one of its episodes fails."""
    reduced = definitions(study.scenario.for_split(study.split))
    extremes = EXTREMES | {name for name, parts in reduced.items() if any(how in ("max", "min") for _, how in parts)}
    for need in (need for need in study.requirements if need.metric in extremes):
        for name in study.controllers:
            passed = [run for run in study.runs_of(name) if not need.fails(run.figure(need))]
            if failed := [run for run in passed if need.fails(need.worst(run.tally))]:
                run = max(failed, key=lambda run: need.excess(need.worst(run.tally)))
                episode = f"an episode under {run.stressor}" if run.stressor else "an unstressed episode"
                yield (
                    f"{name} meets {need} on average, but {episode} has {need.worst(run.tally):.6g}. "
                    f"To limit every episode, require 'worst:{need}'."
                )


def _training(study: Study) -> Iterator[str]:
    for name, controller in study.controllers.items():
        seeds = controller.policies if isinstance(controller, Seeds) else {}
        for label, whole in (
            {f"{name}, seed {seed}": one for seed, one in seeds.items()} or {name: controller}
        ).items():
            for policy in (member for member in members(whole) if isinstance(member, Policy)):
                yield from (f"{label}: {sentence}" for sentence in policy.warnings)


def _wrong_formulations(study: Study) -> Iterator[str]:
    """Where a plan with a user's own component scores otherwise in the simulator than it did in the solver."""
    own = [name for name, part in study.scenario.components.items() if ":" in part.type]
    for run in (run for run in study.runs if own and run.stressor is None and not study.scenario.network):
        for metric in "cost", "objective":
            planned, real = run.means.get(f"planned_{metric}"), run.means.get(metric)
            if planned is not None and real is not None and not math.isclose(planned, real, rel_tol=1e-3, abs_tol=1e-4):
                yield (
                    f"{run.controller} planned a {metric} of {planned:.6g}, and the simulator gave {real:.6g}, "
                    f"so it is not the optimum. Check that the formulate of {' and '.join(own)} matches its step."
                )


def _joined_periods(study: Study) -> Iterator[str]:
    """The first episode that spans several periods and is longer than one of them."""
    timeline, episodes = study.scenario.timeline(study.split), study.runs[0].episodes
    periods = np.array(sorted(set(timeline.split.periods)), dtype="M8[D]").reshape(-1, 2)
    days = np.diff(periods)[:, 0].astype(int) + 1
    spans = pd.DataFrame({"first": episodes.start, "last": episodes.start + episodes.length - 1})
    rows = spans.drop_duplicates().sort_values(["first", "last"]).to_numpy()
    for first, last in timeline.stamps.to_numpy()[rows].astype("M8[D]"):
        inside = (periods[:, 0] <= last) & (periods[:, 1] >= first)
        if inside.sum() > 1 and (length := (last - first).astype(int) + 1) > days[inside].min():
            way = "leave out a day between them" + " and set no episode length" * bool(
                timeline.split.episode or study.scenario.episode
            )
            way = f"set splits.{study.split}.episode={days[0]}d" if np.ptp(days) == 0 else way
            yield (
                f"{inside.sum()} adjacent periods of the {study.split} split are joined into one episode of {length} "
                f"days, from {first}, so the means are not per period. For one episode for each period, {way}."
            )
            return


def _repeated_demand_charges(study: Study) -> Iterator[str]:
    """Episodes that cut a month into parts, each of which pays the whole month's charge on its peak."""
    if not monthly_charges(study.scenario.for_split(study.split)):
        return
    coverage = Coverage.of(study.scenario, study.split, study.episodes)
    if coverage.has_short_bills and coverage.days > coverage.days_a_bill * len(coverage.months):
        yield (
            f"A month's demand charge counts in full for each episode, but these hold {coverage.days_a_bill:.3g} days "
            "of a month on average. So their costs add up to more than the real bills. Use whole months as episodes."
        )


def _out_of_reach(study: Study) -> Iterator[str]:
    """Stressors that start after the end of some episodes, such as the short remainder of a period."""
    lengths = study.episodes.length
    for name, parts in study.stressors.items() if study.mode == "plain" else ():
        starts = [
            part.place(part.knobs(study.episodes, at), study.scenario.hours, lengths)[1]
            for at, part in enumerate(parts)
        ]
        if missed := int((np.max(starts, axis=0) >= lengths).sum()):
            yield (
                f"{'Each failure' if study.contingencies else name} starts after the end of {missed} of the "
                f"{len(lengths)} episodes. They count in its means and requirements all the same, which makes it look "
                "milder. Limit every episode with 'worst:METRIC<=X'."
            )
        if study.contingencies:  # they all start at the same time
            return


def _infinities(study: Study) -> Iterator[str]:
    for name in study.controllers:
        ranges = [item for run in study.runs_of(name) for item in run.tally.extremes.items()]
        for metric in dict.fromkeys(key for key, ends in ranges if key[0] != "_" and any(map(math.isinf, ends))):
            yield f"{metric} is infinite in an episode of {name}, so it has no finite mean. JSON gives null for that."
