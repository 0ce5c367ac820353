"""Running a controller through the outages, each from the state that it has reached when that begins.

There are two ways, with the same results. The state of a built-in rule is a few arrays, so the states at all starts
are gathered into one wide batch. Any other controller is copied whole, in a batch of like worlds whose outages then
begin one after the other.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from marl_grid.components.base import TINY_KW
from marl_grid.control.base import Controller
from marl_grid.control.loop import ClosedLoop
from marl_grid.control.simulation import branch_of
from marl_grid.core.base import Array, InputError
from marl_grid.evaluation.survival.causes import causes
from marl_grid.evaluation.survival.outages import Outages
from marl_grid.evaluation.survival.worlds import OutageSimulator
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario

_UNITS_AT_ONCE = 100_000
_STEPS_GATHERED = 3000
_WORLDS_FOR_A_STEP = 300
"""So many more worlds in a batch take about as long as one more step of it."""
_MEMORY = "controller's memory"

_Snapshot = dict[tuple[str, str], Array]
"""The signals and the controller's memory in some worlds, by owner and name."""


@dataclass
class Runner:
    """Finds how many of the `steps` of each outage the critical load survives, and what ends that."""

    scenario: Scenario
    split: str
    episodes: Episodes
    outages: Outages
    steps: int

    def __post_init__(self) -> None:
        self.survived = np.full(len(self.outages), self.steps)
        self.causes = np.full(len(self.outages), None, dtype=object)
        self._most_worlds = most_worlds(self.scenario.for_split(self.split))
        self._gathered: dict[Any, list[tuple[Array, Array, _Snapshot]]] = defaultdict(list)

    def gatherer(self, calm: ClosedLoop, stand_in: Controller | None) -> Callable[[int], None]:
        """What to call before each step of a batch whose first worlds are the episodes, with nothing failing in them.

        Call `finish` after the last. A `stand_in` without memory may run the outages in the controller's place.
        """
        self._controller = stand_in or branch_of(calm.controller, self.scenario, calm.scenario, calm.sim)
        order = np.argsort(self.outages.step, kind="stable")
        steps, first = np.unique(self.outages.step[order], return_index=True)
        due = dict(zip(steps.tolist(), np.split(order, first[1:]), strict=True))

        def gather(t: int) -> None:
            if (chosen := due.get(t)) is None:
                return
            worlds, rows = np.unique(self.outages.episode[chosen], return_inverse=True)
            state = calm.sim.signals | {_MEMORY: {} if stand_in else calm.controller._memory() or {}}
            snapshot = {
                (owner, key): _rows(value, worlds, calm.sim.n)
                for owner, own in state.items()
                for key, value in own.items()
            }
            alike = self._gathered[layout := (t == 0, *snapshot)]
            alike.append((chosen, rows, snapshot))
            if len(alike) * max(len(worlds), self._most_worlds // _STEPS_GATHERED) >= self._most_worlds:
                self._run_gathered(self._gathered.pop(layout))

        return gather

    def finish(self) -> None:
        """Run the outages that have been gathered."""
        while self._gathered:
            self._run_gathered(self._gathered.popitem()[1])

    def _run_gathered(self, gathered: list[tuple[Array, Array, _Snapshot]]) -> None:
        chosen, rows, snapshots = zip(*gathered, strict=True)
        offsets = np.cumsum([0, *(each.max() + 1 for each in rows)])
        outages, row = (
            np.concatenate(chosen),
            np.concatenate([each + at for each, at in zip(rows, offsets, strict=False)]),
        )
        table = {key: np.concatenate([snapshot[key] for snapshot in snapshots]) for key in snapshots[0]}
        for piece in np.array_split(np.arange(len(row)), math.ceil(len(row) / self._most_worlds)):
            loop = self._loop(self._controller, self.outages.episode[outages[piece]])
            state: dict[str, dict[str, Array]] = {owner: {} for owner in (*loop.sim.signals, _MEMORY)}
            for (owner, key), values in table.items():
                state[owner][key] = values[row[piece]]
            if memory := state.pop(_MEMORY):
                cast(dict[str, Array], loop.controller._memory()).update(memory)
            loop.sim.enter(self.outages.step[outages[piece], None], state)
            self._ride(loop, outages[piece])

    def run_by_copies(self, controller: Controller, *, solves: bool) -> None:
        """Run all outages. A controller that `solves` for each world gets one world at a time."""
        bounds = np.searchsorted(self.outages.episode, np.arange(len(self.episodes) + 1))
        used, together = np.flatnonzero(np.diff(bounds)), 1 if solves else max(self._most_worlds // 16, 1)
        for first in range(0, len(used), together):
            episodes = used[first : first + together]
            most, length = int(np.diff(bounds)[episodes].max()), int(self.episodes.length[episodes].max())
            # More lanes mean fewer copies to run, but each step of the episodes and of the copies takes longer.
            best = math.sqrt(_WORLDS_FOR_A_STEP * most * self.steps / (2 * length * len(episodes)))
            lanes = 1 if solves else max(min(round(best), most, self._most_worlds // len(episodes)), 1)
            loop, t = self._loop(controller, episodes.repeat(lanes)), 0
            waiting = bounds[episodes]
            while (left := waiting < bounds[episodes + 1]).any():
                chosen = waiting[:, None] + np.arange(lanes)
                chosen = np.where(chosen < bounds[episodes + 1, None], chosen, -1)
                while t < self.outages.step[waiting[left]].min():
                    loop.step()
                    t += 1
                self._ride(self._copy(loop), chosen.ravel())
                waiting = waiting + lanes

    def _copy(self, loop: ClosedLoop) -> ClosedLoop:
        try:
            return branch_of(loop, self.scenario, loop.scenario, loop.sim.timeline)
        except TypeError as error:
            raise InputError(
                f"each outage starts from a copy of the controller, which copy.deepcopy cannot make: {error}. "
                "Give its class a __deepcopy__ that shares what never changes"
            ) from None

    def _loop(self, controller: Controller, episodes: Array) -> ClosedLoop:
        sim = OutageSimulator(self.scenario, self.split, len(episodes), self.steps)
        return ClosedLoop(self.scenario, controller, self.episodes[episodes], self.split, rewards=False, sim=sim)

    def _ride(self, loop: ClosedLoop, outages: Array) -> None:
        """Take each world through its outage, or through none where that is -1."""
        sim, running = cast(OutageSimulator, loop.sim), outages[:, None] >= 0
        start, seeds = self.outages.step[outages, None], self.outages.seed[outages, None]
        tolerance_kw = max(loop.scenario.bus.tolerance_kw, TINY_KW)
        while running.any():
            since, before = sim.t - start, sim.signals
            if beginning := (begins := running & (since == 0)).any():
                sim.begin(begins, seeds)
            command = loop.ask()
            if beginning:
                sim.prolong(begins)
            outcome = loop.carry_out(command)
            lost = (
                running & (since >= 0) & ((sim.signals["bus"]["critical_unserved_kw"] > tolerance_kw) | outcome.failed)
            )
            if len(worlds := np.flatnonzero(lost)):
                self.survived[outages[worlds]] = since[worlds, 0]
                self.causes[outages[worlds]] = causes(sim, before, outcome.endings, worlds)
            running = running & ~lost & (since + 1 < self.steps)


def most_worlds(scenario: Scenario) -> int:
    """The worlds in one batch, which bounds the memory."""
    return max(_UNITS_AT_ONCE // max(scenario.unit_count, 10), 1)


def _rows(value: Any, worlds: Array, n: int) -> Array:
    """Some of the `n` worlds of a value, which may also be one for all."""
    if getattr(value, "shape", ())[:1] == (n,):
        return value[worlds]
    return np.broadcast_to(value, (len(worlds), *(np.shape(value)[1:] or (1,))))
