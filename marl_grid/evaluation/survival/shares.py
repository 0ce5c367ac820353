"""Cutting a controller's outages and its years of random failures into pieces."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.loop import ClosedLoop
from marl_grid.control.rules import rule_for
from marl_grid.core.base import Array
from marl_grid.evaluation.controller_kinds import is_plain_rule, plans_ahead, solves
from marl_grid.evaluation.pieces import Data, Job, Work, parts_of
from marl_grid.evaluation.survival.adequacy import FIGURES, Replicates
from marl_grid.evaluation.survival.outages import Outages
from marl_grid.evaluation.survival.runner import Runner
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario

_UNITS_FOR_A_STEP = 5000
"""One step of a batch takes about as long as so many more units in it."""
_WORTH_A_PIECE = 3
"""A piece has to run its episodes up to its last outage. Its outages are so many times as much work as all of those."""


@dataclass(frozen=True)
class Share:
    """The piece that runs some outages. Its result has `survived` and `causes`, and with replicates also `lost`."""

    controller: str
    episodes: Episodes
    outages: Outages
    """The outages. Their `episode` is an index into this piece's `episodes`."""
    steps: int
    replicates: int | None
    """The number of `Replicates` to run for LOLE and EENS, or None to leave those figures out."""
    gathers: bool
    """Whether the controller's states at all starts are gathered into one batch."""

    @property
    def progress(self) -> int:
        return len(self.outages)

    def run(self, job: Job) -> Data:
        scenario, controller = job.scenario, job.controllers[self.controller]
        runner, lole = Runner(scenario, job.split, self.episodes, self.outages, self.steps), self.replicates is not None
        with at(self.controller):
            gathering = self.gathers and len(self.outages) > 0
            if gathering or lole:
                calm = Replicates(scenario, job.split, controller, self.episodes, self.replicates or 0)
                stand_in = rule_for(scenario.for_split(job.split)) if plans_ahead(controller) else None
                gather = runner.gatherer(calm.loop, stand_in) if gathering else None
                for t in range(int(self.episodes.length.max() if lole else self.outages.step.max() + 1)):
                    if gather:
                        gather(t)
                    calm.step()
            if gathering:
                runner.finish()
            else:
                runner.run_by_copies(controller, solves=solves(controller))
        causes = np.array([cause or "" for cause in runner.causes], dtype=str)
        phrases, cause = np.unique(causes, return_inverse=True)
        return {"survived": runner.survived, "phrases": phrases, "causes": cause} | (
            {"lost": calm.lost} if lole else {}
        )


def run_shares(job: Job, whole: Share) -> Work[tuple[Array, Array, Array]]:
    """The steps that each outage was survived, what ended that or None, and `Replicates.lost` of all the episodes."""
    survived, causes, lost = [], [], [np.zeros((len(FIGURES), 1 + (whole.replicates or 0), 0))]
    for result in (yield list(_cut(job, whole))):
        survived.append(result["survived"])
        causes.append(np.array([phrase or None for phrase in result["phrases"].tolist()], object)[result["causes"]])
        lost += [result["lost"]] if "lost" in result else []
    return np.concatenate(survived), np.concatenate(causes), np.concatenate(lost, axis=2)


def _cut(job: Job, whole: Share) -> Iterator[Share]:
    """First by episodes, if the controller solves for each world, and then by outages where these are many."""
    own, controller = job.scenario.for_split(job.split), job.controllers[whole.controller]
    gathering, episodes = whole.gathers, whole.episodes
    singly = solves(controller) and (whole.replicates or not gathering)
    everything = slice(0, len(episodes))
    groups = [slice(at, at + 1) for at in range(len(episodes))] if singly else parts_of(everything, controller, own)
    for group in groups:
        first, end = np.searchsorted(whole.outages.episode, [group.start, group.stop]).tolist()
        overhead = 0 if solves(controller) else _UNITS_FOR_A_STEP / own.unit_count
        lead_in = episodes.length[group].max() * (overhead + group.stop - group.start)
        count = 1 if plans_ahead(controller) else int((end - first) * whole.steps / (_WORTH_A_PIECE * lead_in))
        edges = np.linspace(first, end, min(max(count, 1), end - first) + 1).round().astype(int)
        shares = [slice(*ends) for ends in itertools.pairwise(edges.tolist())]
        if whole.replicates is not None:  # Where states are gathered, the same run of the episodes serves both.
            yield _part(whole, group, shares.pop(0) if gathering and shares else slice(0, 0), whole.replicates)
        for share in shares:
            used = whole.outages.episode[share]
            yield _part(whole, slice(int(used[0]), int(used[-1]) + 1), share, None)


def _part(whole: Share, episodes: slice, outages: slice, replicates: int | None) -> Share:
    own = Outages(**{name: values[outages] for name, values in vars(whole.outages).items()})
    own = replace(own, episode=own.episode - episodes.start)
    return replace(whole, episodes=whole.episodes[episodes], outages=own, replicates=replicates)


def can_gather(controller: Controller, scenario: Scenario, split: str) -> bool:
    """Whether a controller's state is a few arrays, or is not needed."""
    line = scenario.timeline(split)
    # Each world has its own copy of the synthetic days, so a wide batch of them would not fit into the memory.
    if not is_plain_rule(controller, scenario.for_split(split)) or line.models:
        return plans_ahead(controller)
    return ClosedLoop(scenario, controller, line.episodes()[:1], split, rewards=False).controller._memory() is not None
