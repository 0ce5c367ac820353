"""Stressors at work in a batch of worlds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from marl_grid.components.base import Signals
from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.core.plugins import resolve
from marl_grid.profiles.splits import Episodes
from marl_grid.sim.feed import Feed
from marl_grid.sim.plant import Plant
from marl_grid.sim.stressors import Stressor


class Stress:
    """Each stressed episode draws one of several combinations, and places its stressors within their ranges.

    Methods take `t`, the step of each world as (..., worlds, 1), so they serve one step and a whole outlook alike.
    """

    def __init__(
        self, plant: Plant, feed: Feed, n: int, combinations: Sequence[Sequence[Stressor]], share: float
    ) -> None:
        self._feed, self._hours, self._share, self._choices = feed, plant.hours, share, len(combinations)
        self.stressors = [stressor for combination in combinations for stressor in combination]
        self._combination = [at for at, combination in enumerate(combinations) for _ in combination]
        self._on: dict[str, dict[str, list[int]]] = defaultdict(dict)
        for at, stressor in enumerate(self.stressors):
            stressor.check_reach(plant)
            what, names = stressor.touches(plant)
            for name in names:
                self._on[what].setdefault(name, []).append(at)
        parts = plant.components
        self._counts = {name: part.count for name, part in parts.items()}
        self._profiles = {part.series().get("profile") for part in parts.values() if part.passive}
        self._outages = [at for at, stressor in enumerate(self.stressors) if stressor.islands(plant)]
        self._fails = any(part.reliability() for part in parts.values())
        shape = (len(self.stressors), n, 1)
        self.choice = np.full(n, -1)
        """The combination of each world, or -1 for none."""
        self.value, self.start, self.steps = np.zeros(shape), np.zeros(shape, dtype=int), np.zeros(shape, dtype=int)
        """The value, first step and length of each stressor in each world. `steps` is 0 where it does not happen."""
        self._readings: dict[str, Array] = {}

    @property
    def hits_components(self) -> bool:
        """Whether any stressor or failure acts on a component or its commands, and not only on series and sensors."""
        return (
            self._fails
            or bool(self._outages)
            or any(self._on[what] for what in ("power", "capacity", "command", "link"))
        )

    def touches(self, name: str) -> bool:
        """Whether any stressor changes a series, or the power of a component, of this name."""
        return name in self._on["series"] or name in self._on["power"]

    def draw(self, episodes: Episodes, worlds: Array) -> None:
        """Place the stressors of new episodes."""
        if not self.stressors:
            return
        if (choice := episodes.choice) is None and self._choices == 1 and self._share >= 1:
            choice = np.zeros(len(episodes), dtype=int)
        elif choice is None:
            choice = (draws.uniform(episodes.seed, "stress/choice") * self._choices).astype(int)
            choice = np.where(draws.uniform(episodes.seed, "stress/share") < self._share, choice, -1)
        self.choice[worlds] = choice
        for at, stressor in enumerate(self.stressors):
            value, start, steps = stressor.place(stressor.knobs(episodes, at), self._hours, episodes.length)
            self.value[at, worlds, 0], self.start[at, worlds, 0] = value, start
            self.steps[at, worlds, 0] = steps * (choice == self._combination[at])

    def _window(self, at: int, t: Array) -> tuple[Array, Array]:
        """Whether a stressor is active, and the steps since it began."""
        stressor = self.stressors[at]
        return stressor.window(
            self._feed.by_the_clock(t) if stressor.daily else t, self.start[at], self.steps[at], self._hours
        )

    def _hits(self, at: int, name: str, t: Array) -> Array:
        """Whether a stressor acts on a component: on all its units alike, or on each."""
        active, units = self._window(at, t)[0], self.stressors[at].units
        return active & np.isin(np.arange(self._counts[name]), units) if units else active

    def active(self, t: Array) -> Array:
        """Whether any stressor is active."""
        return sum((self._window(at, t)[0] for at in range(len(self.stressors))), np.zeros_like(t)) > 0

    def islanded(self, t: Array) -> Array | None:
        """Whether the grid is out, or None if no stressor cuts it."""
        return np.any([self._window(at, t)[0] for at in self._outages], axis=0) if self._outages else None

    def series(self, values: dict[str, Array], t: Array) -> dict[str, Array]:
        """Stress the series in `values`."""
        for name, indices in self._on["series"].items():
            for at in indices:
                stressor, value, (active, since) = self.stressors[at], self.value[at], self._window(at, t)
                progress = (since + 1) / np.maximum(self.steps[at], 1)
                if stressor.function:
                    changed = resolve(stressor.function)(values[name], value, progress)
                elif stressor.kind == "add":
                    changed = values[name] + value
                else:
                    changed = values[name] * (1 + (value - 1) * progress if stressor.kind == "ramp" else value)
                if name in self._profiles:  # a producer does not turn into a consumer
                    changed = np.maximum(changed, np.minimum(values[name], 0.0))
                values[name] = np.where(active, changed, values[name])
        return values

    def shares(self, what: str, t: Array) -> dict[str, Array]:
        """By component, the share that is left of its `power` or `capacity`."""
        shares: dict[str, Array] = {}
        for name, indices in self._on[what].items():
            for at in indices:
                shares[name] = shares.get(name, 1.0) * np.where(self._hits(at, name, t), self.value[at], 1.0)
        return shares

    def tripped(self, t: Array) -> dict[str, Array]:
        """By line, transformer or switch of the network, where a stressor has opened it."""
        return {name: share == 0 for name, share in self.shares("link", t).items()}

    def silences(self, name: str, t: Array) -> list[tuple[Array, bool]]:
        """Where a component gets no command, and whether it then holds its power."""
        return [
            (self._hits(at, name, t), self.stressors[at].kind == "silent") for at in self._on["command"].get(name, ())
        ]

    def reactive(self, name: str, t: Array, asked_kvar: Array | None, own: Signals) -> Array | None:
        """The reactive power that a component goes for: none when it is tripped, and no new one when it is silent."""
        if asked_kvar is None or not self.stressors:
            return asked_kvar
        for silent, holds in self.silences(name, t):
            asked_kvar = np.where(silent, own.get("reactive_kvar", 0.0) * holds, asked_kvar)
        return asked_kvar * (self.shares("power", t).get(name, 1.0) > 0)

    def sense(
        self, signals: dict[str, Signals], t: Array, seeds: Array, fresh: Array | None = None
    ) -> dict[str, Signals]:
        """The signals as the sensors report them for the decision of step `t`. `fresh` marks worlds just reset."""
        if not self._on["sensor"]:
            return signals
        measured, happens = dict(signals), np.flatnonzero(self.steps.any(axis=(1, 2))).tolist()
        for target, indices in self._on["sensor"].items():
            owner, key = target.split(".")
            for at in (at for at in indices if at in happens):
                reading = measured[owner][key] + np.zeros_like(self.value[at])
                measured[owner] = measured[owner] | {key: self._fault(at, reading, t, seeds, fresh)}
        return measured

    def lags(self, target: str, t: Array) -> Array:
        """Where a signal's sensor is frozen or late, and so shows nothing of the step."""
        late = (at for at in self._on["sensor"].get(target, ()) if self.stressors[at].kind in ("freeze", "delay"))
        return sum((self._window(at, t)[0] for at in late), np.zeros_like(t)) > 0

    def _fault(self, at: int, reading: Array, t: Array, seeds: Array, fresh: Array | None) -> Array:
        stressor, value, active = self.stressors[at], self.value[at], self._window(at, t)[0]
        if stressor.kind == "bias":
            return reading + value * active
        if stressor.kind == "noise":
            if not active.any():
                return reading
            counter = t * reading.shape[1] + np.arange(reading.shape[1])
            return reading + value * active * draws.normal(seeds, f"noise/{stressor.target}", counter)
        # The past readings, newest first. A frozen sensor keeps one: the last it gave.
        depth = round(stressor.value[1]) + 1 if stressor.value else 1
        past = self._readings.get(str(at), np.zeros((depth, *reading.shape)))
        if fresh is not None:
            past = np.where(fresh, reading, past)
        elif stressor.kind == "freeze":
            past = np.where(active, past, reading)
        else:
            past = np.concatenate([reading[None], past[:-1]])
        self._readings[str(at)] = past
        return np.where(active, past[np.round(value[:, 0]).astype(int), np.arange(len(reading))], reading)

    def state(self) -> dict[str, Any]:
        """The arrays that change, not copied."""
        return {
            "choice": self.choice,
            "value": self.value,
            "start": self.start,
            "steps": self.steps,
            "readings": self._readings,
        }
