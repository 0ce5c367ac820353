"""The bounds of observations in the PettingZoo and Gymnasium views.

An observation may be any expression or function, so its range is measured: a few worlds of every split run for a
short while, under extreme and random actions. The bounds lie well outside what they show.
"""

from __future__ import annotations

import functools
import logging
import zlib
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from marl_grid.core.base import Array, InputError
from marl_grid.profiles.splits import SPLITS
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.simulator import Simulator
from marl_grid.task.agent import decode
from marl_grid.task.probe import STEPS, scattered
from marl_grid.task.terms import Observation

_SWITCHING = (0.0, 0.03, 0.2, 1.0)
"""The chances that a world takes new actions in a step. The worlds have these in turn."""
_LEAST, _MOST = 4.0, 1e30
_NOISE_DEVIATIONS = 6


class ObservationBounds:
    """The lowest and highest value of each entry of an observation, with the `names` of their terms."""

    def __init__(self, low: Array, high: Array, names: Array) -> None:
        self.low, self.high, self.names = low, high, names
        self._told = False

    @classmethod
    def joined(cls, parts: Sequence[ObservationBounds]) -> ObservationBounds:
        """The bounds of several observations, end to end."""
        return cls(*(np.concatenate([getattr(part, key) for part in parts]) for key in ("low", "high", "names")))

    def tiled(self, *shape: int) -> ObservationBounds:
        """The bounds of (*shape, obs_size) observations. NumPy clips to these faster than to broadcast ones."""
        return ObservationBounds(np.tile(self.low, (*shape, 1)), np.tile(self.high, (*shape, 1)), self.names)

    def clip(self, obs: Array) -> Array:
        """The observations within the bounds. The first time that this changes one, it logs a warning."""
        inside = np.fmin(np.fmax(obs, self.low), self.high)
        if not self._told and inside.tobytes() != obs.tobytes():
            self._told, at = True, tuple(np.argwhere(inside != obs)[0])
            message = "%s is %g, which is outside its observation space. It is cut to %g, and so are others like it."
            logging.getLogger("marl_grid").warning(message, self.names[at[-1]], obs[at], inside[at])
        return inside


def observation_bounds(scenario: Scenario, split: str) -> dict[str, ObservationBounds]:
    """By agent. They are the same in every split, and for agents whose observations have the same length."""
    remembered = _remembered(repr(scenario))
    if (data := _checksums(scenario, split)) not in remembered:
        remembered[data] = _ranges(scenario)
        for other in SPLITS:
            with suppress(InputError):
                remembered[_checksums(scenario, other)] = remembered[data]
    ranges = remembered[data]
    agents = scenario.resolved_agents()
    own = {
        name: np.array(
            [_widened(term, *ranges[term.source]) for term in agent.observe.values() for _ in range(term.window)]
        )
        for name, agent in agents.items()
    }
    bounds = {}
    for name, agent in agents.items():
        alike = np.array([other for other in own.values() if len(other) == agent.obs_size], dtype=np.float32)
        names = [f"agents.{name}.observe.{key}" for key, term in agent.observe.items() for _ in range(term.window)]
        bounds[name] = ObservationBounds(alike[..., 0].min(axis=0), alike[..., 1].max(axis=0), np.array(names))
    return bounds


@functools.lru_cache(maxsize=32)
def _remembered(settings: str) -> dict[tuple[int, ...], dict[str, tuple[float, float]]]:
    """A place for a scenario's ranges by a split's data, as programs make many environments of one scenario."""
    return {}


def _checksums(scenario: Scenario, split: str) -> tuple[int, ...]:
    return tuple(zlib.crc32(table.tobytes()) for table in scenario.timeline(split).tables.values())


def _widened(term: Observation, low: float, high: float) -> Array:
    """A signal's range in scaled units, with a third of its width added on each side, out to whole numbers."""
    if low > high:
        return np.array([-_LEAST, _LEAST])
    noise = _NOISE_DEVIATIONS * term.noise * max(-low, high) if term.looks_ahead and term.method == "noisy" else 0.0
    margin = max((high - low) / 3, noise)
    ends = (np.array([low - margin, high + margin]) - term.offset) / term.scale
    signs = np.array([-1, 1])
    return signs * np.ceil(np.clip(signs * ends, _LEAST, _MOST))


def _ranges(scenario: Scenario) -> dict[str, tuple[float, float]]:
    """The lowest and highest finite value of each observed signal, over the splits that can be run."""
    sources = {term.source: term for agent in scenario.resolved_agents().values() for term in agent.observe.values()}
    ranges = dict.fromkeys(sources, (np.inf, -np.inf))
    for split in SPLITS:
        with suppress(InputError), np.errstate(all="ignore"):
            sim = scattered(scenario, split)
            for source, path in _paths(scenario, sim, sources).items():
                values = np.append(path, _drifted(path, sim.timeline.steps))
                values, (low, high) = values[np.isfinite(values)], ranges[source]
                ranges[source] = float(values.min(initial=low)), float(values.max(initial=high))
    return ranges


def _paths(scenario: Scenario, sim: Simulator, sources: dict[str, Observation]) -> dict[str, Array]:
    """The lowest and highest unit of each signal in each step, (steps, 2, worlds)."""
    agents, random = scenario.resolved_agents(), np.random.default_rng(0)
    functions = {source: term.compile() for source, term in sources.items()}
    switching, zero = np.resize(_SWITCHING, sim.n)[:, None, None], np.zeros((sim.n, 1))

    def draw(parts: int) -> Array:
        """Numbers from 0 to 1, of which a third are at each end."""
        return np.clip(3 * random.random((sim.n, 1, parts)) - 1, 0, 1)

    def measure() -> list[Array]:
        values = [function(sim.measured) + zero for function in functions.values()]
        return [np.array([value.min(axis=1), value.max(axis=1)]) for value in values]

    held = {name: draw(len(agent.levels)) for name, agent in agents.items()}
    for shares in held.values():
        shares[0], shares[len(_SWITCHING)] = 0, 1  # Two worlds that never switch hold every part at its ends.
    rows = [measure()]
    for _ in range(min(STEPS, sim.timeline.steps)):
        actions = {}
        for name, agent in agents.items():
            levels = np.array(agent.levels)
            held[name] = np.where(random.random(held[name].shape) < switching, draw(len(levels)), held[name])
            action = np.where(levels, np.round(held[name] * (levels - 1)), 2 * held[name] - 1)
            actions[name] = action.repeat(agent.count(sim.plant), axis=1)
        sim.step(decode(agents, actions, sim.signals))
        rows.append(measure())
    return dict(zip(functions, np.array(rows).swapaxes(0, 1), strict=True))


def _drifted(path: Array, steps: int) -> Array:
    """Where a signal that moved one way throughout, as a seasonal store does, would be after a whole episode."""
    half = len(path) // 2
    changes, halves = np.diff(path, axis=0), np.array([path[half] - path[0], path[-1] - path[half]])
    one_way = (changes >= 0).all(axis=0) | (changes <= 0).all(axis=0)
    rate = np.sign(halves[0]) * np.abs(halves).min(axis=0) / half
    return path[-1] + one_way * rate * max(steps - len(path), 0)
