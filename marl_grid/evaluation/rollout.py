"""Running a controller through episodes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from marl_grid.components.base import Signals
from marl_grid.control.base import Controller
from marl_grid.control.loop import ClosedLoop
from marl_grid.core.base import Array
from marl_grid.core.progress import counting
from marl_grid.evaluation.elements import ElementRecorder
from marl_grid.evaluation.shutdown import shut_down
from marl_grid.evaluation.trace import ADDITIVE, Trace
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor

_STEPS_AT_ONCE = 200_000
"""The steps, over all worlds, in one trace of `rollouts`. It bounds the memory, however many episodes there are."""
_UNITS_AT_ONCE = 50_000
"""The units of components, over all worlds, in one trace of `rollouts`."""


def rollout(
    scenario: Scenario,
    controller: Controller,
    episodes: Episodes,
    split: str = "test",
    stressors: Sequence[Sequence[Stressor]] = (),
    stressed: float = 1.0,
    *,
    units: bool = False,
) -> Trace:
    """Run all the episodes at once. A `stressed` share of them each draws one of the combinations of `stressors`."""
    loop = ClosedLoop(scenario, controller, episodes, split, stressors, stressed)
    own, sim = loop.scenario, loop.sim
    steps = np.arange(episodes.length.max())[:, None]
    record = _Recorder((len(steps), len(episodes)), units, own.signals_by_unit())
    failed = np.zeros(record.shape, dtype=bool)
    elements = ElementRecorder(own, layout, len(episodes)) if (layout := sim.network.layout) else None
    ended = np.zeros(len(episodes), dtype=bool)
    with counting("Steps", len(steps)) as count:
        for t in range(len(steps)):
            clock = sim.signals["clock"]
            outcome = loop.step()
            failed[t] = outcome.failed[:, 0]
            rewards = {f"{agent}.{name}": x for agent, parts in outcome.parts.items() for name, x in parts.items()}
            guard = {"guard": loop.guard_signals} if loop.guard_signals else {}
            record(t, sim.signals | guard | {"now": {}, "clock": clock, "ending": outcome.endings, "reward": rewards})
            if elements:
                elements(sim.signals, t < episodes.length, ended)
                ended |= failed[t]
            count()

    valid, failures = steps < episodes.length, np.cumsum(failed, axis=0)
    signals, stress = record.signals, sim.stress
    if (down := failures - failed > 0).any():
        shut_down(own, signals, down)
        for owner, kept in record.units.items():
            for key, values in kept.items():
                values[down] = signals[owner][key][down][:, None] / (values.shape[2] if key.endswith(ADDITIVE) else 1)
    if not valid.all():
        signals = {owner: {key: values * valid for key, values in each.items()} for owner, each in signals.items()}
    drawn = {key: getattr(stress, key)[..., 0].T for key in ("value", "start", "steps")} | {"choice": stress.choice}
    return Trace(
        scenario=own,
        episodes=episodes,
        signals=signals,
        time=sim.timeline.stamps.to_numpy().take(episodes.start + steps, mode="clip"),
        valid=valid,
        completed=valid & (failures == 0),
        stressed=valid & stress.active(steps[:, :, None] + np.zeros_like(sim.t))[..., 0],
        stress=drawn,
        results=loop.results(),
        units=record.units,
        elements=elements.figures if elements else {},
    )


def rollouts(
    scenario: Scenario,
    controller: Controller,
    episodes: Episodes,
    split: str = "test",
    stressors: Sequence[Sequence[Stressor]] = (),
    stressed: float = 1.0,
) -> Iterator[Trace]:
    """`rollout` in pieces of bounded size."""
    size = batch_size(scenario, episodes)
    for first in range(0, len(episodes), size):
        yield rollout(scenario, controller, episodes[first : first + size], split, stressors, stressed)


def batch_size(scenario: Scenario, episodes: Episodes) -> int:
    """The most of some episodes to run at once."""
    return min(max(_STEPS_AT_ONCE // int(episodes.length.max()), 16), max(_UNITS_AT_ONCE // scenario.unit_count, 1))


class _Recorder:
    """Writes each step's public signals into arrays of (steps, episodes), with a component's units combined."""

    def __init__(self, shape: tuple[int, int], keep_units: bool, by_unit: set[str]) -> None:
        self.shape, self._keep_units, self._by_unit = shape, keep_units, by_unit
        self.signals: dict[str, dict[str, Array]] = {}
        self.units: dict[str, dict[str, Array]] = {}
        self._columns: list[tuple[str, str, Array]] = []
        self._wide: list[tuple[str, str, Array]] = []

    def __call__(self, t: int, signals: Mapping[str, Signals]) -> None:
        if t == 0:
            self._allocate(signals)
        for owner, key, column in self._columns:
            column[t] = signals[owner][key]
        for owner, key, column in self._wide:
            value = signals[owner][key]
            column[t] = value.sum(axis=1) if owner == "reward" or key.endswith(ADDITIVE) else value.mean(axis=1)
            if key in self.units.get(owner, ()):
                self.units[owner][key][t] = value

    def _allocate(self, signals: Mapping[str, Signals]) -> None:
        for owner, own in signals.items():
            for key in (key for key in own if key[0] != "_"):
                column = self.signals.setdefault(owner, {})[key] = np.empty(self.shape)
                if np.ndim(own[key]) < 2 or own[key].shape[1] == 1:
                    self._columns.append((owner, key, column[:, :, None]))
                    continue
                self._wide.append((owner, key, column))
                if self._keep_units or f"{owner}.{key}" in self._by_unit:
                    self.units.setdefault(owner, {})[key] = np.empty((*self.shape, own[key].shape[1]), dtype=np.float32)
