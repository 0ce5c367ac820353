"""Turning the measured signals into each agent's observation."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import Signals
from marl_grid.core.base import Array, InputError
from marl_grid.sim.plant import Plant
from marl_grid.sim.simulator import Simulator, example_signals
from marl_grid.task.agent import AgentSpec
from marl_grid.task.readings import Snapshot
from marl_grid.task.terms import MAX_HISTORY, Observation
from marl_grid.task.view import Foresight, View, forecast_noise

_Term = tuple[Observation, str, Array | None]
"""A term, with its source and the ages of its values in that source's history."""


def foresight_needed(agents: Mapping[str, AgentSpec], plant: Plant) -> Foresight:
    """What the agents' observations give away on a site. A user's function is called once, to see what it reads."""
    terms = [term for agent in agents.values() for term in agent.observe.values()]
    hidden = {name for name, spec in plant.series.items() if not spec.foreseeable}
    if any(term.looks_ahead and term.forecast in hidden for term in terms):
        return "forecast"
    if any(f"now.{name}" in term.names() for term in terms for name in hidden):
        return "present"
    try:
        for term in (term for term in terms if term.function):
            with np.errstate(all="ignore"):
                term.compile()(Snapshot(example_signals(plant), hidden, _ReadsNow))
    except _ReadsNow:
        return "present"
    return "none"


class _ReadsNow(InputError):
    """An observation read an input of the step to be decided."""


class History:
    """The last values of one signal, in a ring. Before an episode's first step they all equal the start value.

    With `sums` the ring holds running totals, so that a mean over any span costs one subtraction.
    """

    def __init__(self, depth: int, sums: bool) -> None:
        self._depth, self._sums, self._head = depth + sums, sums, 0
        self._ring = np.empty(0)

    def reset(self, value: Array, mask: Array | None) -> None:
        """Fill the masked worlds' past with their present value."""
        if mask is None or not self._ring.size:
            self._ring, mask = np.empty((self._depth, *value.shape)), np.ones(len(value), dtype=bool)
        self._ring[:, mask] = value[mask] * self._start_weights()[:, None, None]

    def _start_weights(self) -> Array:
        """The multiple of the start value in each row of a new ring."""
        return -((self._head - np.arange(self._depth)) % self._depth) if self._sums else np.ones(self._depth)

    def push(self, value: Array) -> None:
        """Add the newest value."""
        newest = self._ring[self._head] + value if self._sums else value
        self._head = (self._head + 1) % self._depth
        self._ring[self._head] = newest

    def read(self, ages: Array, block: int) -> Array:
        """The means of the `block` values that end at each age, (ages, worlds, units)."""
        ends = self._rows(self._head - ages)
        return (ends - self._rows(self._head - ages - block)) / block if self._sums else ends

    def _rows(self, at: Array) -> Array:
        return self._ring.take(at, axis=0)

    def fields(self) -> dict[str, Any]:
        """Its state as plain data, not copied."""
        return vars(self)


def _scaling(terms: list[_Term]) -> tuple[Array, Array]:
    """The offset and the scale of each value of some terms, each (values, 1, 1)."""
    offset = np.concatenate([np.full(term.window, term.offset) for term, _, _ in terms])
    scale = np.concatenate([np.full(term.window, term.scale) for term, _, _ in terms])
    return offset[:, None, None], scale[:, None, None]


class Observer:
    """The observations of resolved agents in one simulator. Agents that watch the same signal share its history."""

    _history_class = History

    def __init__(self, agents: Mapping[str, AgentSpec], sim: View | Simulator) -> None:
        self._sim = sim
        self._sources: dict[str, Callable[[Mapping[str, Signals]], Any]] = {}
        self._agents = {}
        depths: dict[tuple[str, bool], int] = {}
        for name, agent in agents.items():
            terms = [(term, term.source, self._ages(term)) for term in agent.observe.values()]
            for term, source, ages in terms:
                self._sources[source] = term.compile()
                if ages is not None:
                    key = source, term.block > 1
                    depths[key] = max(depths.get(key, 0), int(ages.max()) + term.block)
            self._agents[name] = terms, agent.count(sim.plant), *_scaling(terms)
        self._histories = {key: self._history_class(depth, key[1]) for key, depth in depths.items()}
        self._zero = np.zeros((sim.n, 1))
        self._lay_out()

    def _lay_out(self) -> None:
        """Give each distinct term its rows in a table, so that agents who observe the same term compute it once.

        There is one table, (rows, worlds, count), for each number of like agents.
        """
        rows: dict[int, dict[str, range]] = {}
        distinct: dict[int, list[_Term]] = {}
        self._rows: dict[str, tuple[int, Array | slice]] = {}
        for name, (terms, count, _, _) in self._agents.items():
            known, own = rows.setdefault(count, {}), list[int]()
            for term, source, ages in terms:
                if (key := term.model_dump_json()) not in known:
                    first = sum(map(len, known.values()))
                    known[key] = range(first, first + term.window)
                    distinct.setdefault(count, []).append((term, source, ages))
                own += known[key]
            in_order = own == list(range(own[0], own[-1] + 1))
            self._rows[name] = count, slice(own[0], own[-1] + 1) if in_order else np.array(own)
        self._tables = {count: (terms, *_scaling(terms)) for count, terms in distinct.items()}

    def _ages(self, term: Observation) -> Array | None:
        """The age in steps of the newest value of each block, or None if the term needs no history."""
        if term.looks_ahead or (term.reach == 1 and not term.forecast):
            return None
        blocks = np.arange(term.window) * term.block
        return self._sim.timeline.day - term.lag - term.block - blocks if term.forecast else term.lag + blocks[::-1]

    def reset(self, mask: Array | None = None) -> dict[str, Array]:
        """Observe after the simulator has reset the masked worlds."""
        values = self._measure()
        for (source, _), history in self._histories.items():
            history.reset(values[source] + self._zero, mask)
        return self._assemble(values)

    def step(self) -> dict[str, Array]:
        """Observe after a step of the simulator."""
        values = self._measure()
        for (source, _), history in self._histories.items():
            history.push(values[source])
        return self._assemble(values)

    def _measure(self) -> dict[str, Array]:
        measured = self._sim.measured
        return {source: function(measured) for source, function in self._sources.items()}

    def _assemble(self, values: Mapping[str, Array]) -> dict[str, Array]:
        tables = {}
        for count, (terms, offset, scale) in self._tables.items():
            raw, at = np.empty((len(offset), self._sim.n, count)), 0
            for term, source, ages in terms:
                if ages is not None:
                    raw[at : at + term.window] = self._histories[source, term.block > 1].read(ages, term.block)
                else:
                    raw[at : at + term.window] = self._foresee(term) if term.forecast else values[source]
                at += term.window
            raw -= offset
            raw /= scale
            tables[count] = raw
        return {
            name: tables[count][rows].transpose(1, 2, 0).astype(np.float32, order="C")
            for name, (count, rows) in self._rows.items()
        }

    def _foresee(self, term: Observation) -> Array:
        """The true future of a series, which never shows a stressor."""
        sim, ahead = self._sim, np.arange(term.lag, term.reach)[:, None, None]
        values = sim.feed.ahead(str(term.forecast), sim.t + ahead)
        values = values.reshape(term.window, term.block, *values.shape[1:]).sum(axis=1) / term.block
        if term.method == "noisy":
            draw = (sim.t * MAX_HISTORY + ahead[:: term.block]) * values.shape[2] + np.arange(values.shape[2])
            values = values * (1 + term.noise * forecast_noise(sim, str(term.forecast), draw))
        return values

    def get_state(self) -> Any:
        """A copy of the histories, as plain data."""
        return {key: copy.deepcopy(history.fields()) for key, history in self._histories.items()}

    def set_state(self, state: Any) -> None:
        """Continue from `get_state`. The first release's checkpoints hold the histories themselves."""
        for key, fields in copy.deepcopy(state).items():
            vars(self._histories[key]).update(fields if isinstance(fields, dict) else vars(fields))
