"""Short runs that show what a site's signals are like."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, UNLIMITED_KW, Component
from marl_grid.core.base import Array
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator

STEPS = 192
"""The steps that scattered worlds have left, if their episodes are as long."""
_WORLDS, _WORLDS_FOR_A_STRESSOR, _UNITS = 32, 4, 16


def scattered(scenario: Any, split: str) -> Simulator:
    """Worlds at random moments of random episodes, and one just before the peak and the trough of each series."""
    own, line = scenario.for_split(split), scenario.timeline(split)
    stressors = [own.stressor(text) for text in line.split.stressors]
    extremes = [
        divmod(int(find(table)), table.shape[1]) for table in line.tables.values() for find in (np.argmax, np.argmin)
    ]
    drawn = _WORLDS + _WORLDS_FOR_A_STRESSOR * len(stressors)
    sim = scenario.simulator(split, drawn + len(extremes), stressors, 0.75 if line.split.stressed else 0.0)
    episodes = line.draw(np.arange(sim.n))
    start, length, variant = episodes.start.copy(), episodes.length.copy(), episodes.variant.copy()
    for world, (column, row) in enumerate(extremes, drawn):
        run = np.searchsorted(line.run_end, row)
        start[world] = max(row - min(STEPS, line.steps) // 2, line.run_start[run])
        length[world], variant[world] = np.clip(line.run_end[run] - start[world], 1, line.steps), column
    at_random = np.arange(sim.n) < drawn
    sim.reset(
        dataclasses.replace(
            episodes, start=start, length=length, variant=variant, synthetic=episodes.synthetic & at_random
        )
    )
    skipped = np.random.default_rng(0).permutation(np.linspace(0, max(line.steps - STEPS, 0), drawn).astype(int))
    sim.enter(np.append(skipped, np.zeros(len(extremes), dtype=int))[:, None], sim.signals)
    return sim


def rating(part: Component, channel: str) -> tuple[float, float] | None:
    """The range of a channel, if it has a fixed one."""
    ends = part.ranges().get(channel)
    return ends if ends and max(map(abs, ends)) < UNLIMITED_KW else None


class Probe:
    """Every public signal in scattered training worlds, half of which get random commands.

    Attributes:
        paths: By name, (steps, worlds, units). Of many units, only the first are kept.
        units: The number of each signal's units.
        valid: Whether a step belongs to its episode, (steps, worlds).
    """

    def __init__(self, scenario: Any) -> None:
        sim, random = scattered(scenario, "train"), np.random.default_rng(0)
        parts, commanded = sim.plant.components, np.arange(sim.n)[:, None] % 2
        rated = {name: ends for name, part in parts.items() if (ends := rating(part, "power_kw")) and not part.passive}
        rows: dict[str, list[Array]] = {}
        self.units: dict[str, int] = {}
        self._tables, valid = sim.timeline.tables, []
        for _ in range(min(STEPS // 2 + 1, sim.timeline.steps)):
            valid.append(sim.t[:, 0] < sim.length[:, 0])
            sim.step(Command({name: random.uniform(*ends, (sim.n, 1)) * commanded for name, ends in rated.items()}))
            for owner, own in sim.signals.items():
                for key in (key for key in own if key[0] != "_" and np.ndim(own[key]) <= 2):
                    value = own[key] + np.zeros((sim.n, 1))
                    rows.setdefault(f"{owner}.{key}", []).append(value[:, :_UNITS].copy())
                    self.units[f"{owner}.{key}"] = max(value.shape[1], self.units.get(f"{owner}.{key}", 1))
        self.valid = np.array(valid)
        self.paths = {
            name: np.nan_to_num(np.array(np.broadcast_arrays(*each)), posinf=0.0, neginf=0.0)
            for name, each in rows.items()
        }

    def mean(self, name: str) -> float:
        """The mean of one unit's signal."""
        return float(self.paths[name][self.valid].mean())

    def extremes(self, name: str) -> tuple[float, float]:
        """A signal's lowest and highest value. The worlds pass the peak and the trough of each series."""
        return float(self.paths[name].min()), float(self.paths[name].max())

    def counts(self, name: str) -> bool:
        """Whether a signal only ever rises or falls, as a counter does, so that it has no extremes."""
        change = np.diff(self.paths[name], axis=0)
        return bool((change > 0).any() != (change < 0).any()) and not name.endswith("_kw")

    def factor(self, name: str, of: str) -> float:
        """The number that a signal is always another one times, or 0 if there is none."""
        own, other = self.paths[name], self.paths[of]
        if own.shape[2] not in (1, other.shape[2]) or min(np.ptp(own), np.ptp(other)) < TINY_KW:
            return 0.0
        factor = float(f"{(own * other).sum() / np.square(other).sum():.9g}")
        return factor if np.allclose(own, factor * other, rtol=1e-7, atol=1e-9) else 0.0

    def moves_with(self, name: str, other: str) -> bool:
        """Whether a signal has changed, unless it was zero, whenever another one did."""
        own, moved = self.paths[name], np.diff(self.paths[other], axis=0) != 0
        return bool(moved.any()) and not (moved & (np.diff(own, axis=0) == 0) & (own[1:] != 0)).any()

    def most_repeats(self, name: str) -> int:
        """The most steps for which a signal has kept a value other than zero. For a series, all its days count."""
        owner, key = name.split(".")
        paths = [self.paths[name] * self.valid[..., None]]
        paths += [self._tables[key].T[..., None]] if owner in ("series", "now") and key in self._tables else []
        most = 0
        for path in paths:
            steps = np.arange(1, len(path))[:, None, None]
            last_change = np.maximum.accumulate(steps * ((np.diff(path, axis=0) != 0) | (path[1:] == 0)), axis=0)
            most = max(most, int((steps - last_change).max(initial=0)))
        return most
