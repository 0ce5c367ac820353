"""What a controller or a filter may know: a read-only view of the simulator, cut to its declared foresight."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal, cast, get_args

import numpy as np

from marl_grid.core import draws
from marl_grid.core.base import Array, InputError, unknown
from marl_grid.sim.simulator import Outlook, Simulator
from marl_grid.task.readings import Screened, Snapshot, read_only

Foresight = Literal["none", "present", "forecast", "full"]
LEVELS: tuple[Foresight, ...] = get_args(Foresight)
READER_STREAM = "controller"
"""The stream in which a view's `seeds` are derived from the episodes'."""

_CALENDAR = frozenset({"name", "day", "steps", "step_minutes", "series", "stamps", "clock", "run_start", "run_end"})
_EPISODES = frozenset({"start", "length"})
_HARMLESS = frozenset({"network", "day_before", "may_fall_short", "overrun"})
"""Attributes of the simulator that tell nothing of an episode's future."""


def greatest(levels: Iterable[Foresight]) -> Foresight:
    """The foresight that includes all of these."""
    return max(levels, key=LEVELS.index, default="none")


def declared(reader: Any) -> Foresight:
    """The checked `foresight` of a controller or a filter."""
    if reader.foresight not in LEVELS:
        raise InputError(f"{type(reader).__name__}: {unknown('foresight', reader.foresight, LEVELS)}")
    return reader.foresight


def view_for(reader: Any, sim: View | Simulator) -> View:
    """What a controller or a filter gets. It is never more than `sim` shows, and with full foresight it is `sim`."""
    foresight = declared(reader)
    if isinstance(sim, View):
        within = LEVELS.index(foresight) <= LEVELS.index(sim._foresight)
        return View(sim._sim, foresight, type(reader).__name__) if within else sim
    while foresight == "full" and isinstance(sim, Overlay):  # it knows the truth, and may step copies of it
        sim = sim._whole
    return cast(View, sim) if foresight == "full" else View(sim, foresight, type(reader).__name__)


def forecast_noise(sim: View | Simulator, series: str, counter: Array) -> Array:
    """Standard normal draws for the errors of a series' forecast, which are the same with and without a view."""
    return draws.normal((sim._sim if isinstance(sim, View) else sim).seeds, f"forecast/{series}", counter)


class View:
    """The `sim` that a controller or a filter gets: a batch of worlds, as far as its `foresight` lets it see them.

    Its arrays cannot be written, and it cannot be stepped. Reading past the declared foresight raises `InputError`.
    Series that are `daily` or `known_ahead` can be read at any distance. With the foresight `full`, the simulator
    itself takes the view's place. It has the same attributes.

    Attributes:
        n: The number of worlds.
        plant: The scenario, with its `components` and the length of a step in `hours`.
        network: Its `layout` describes the buses, branches and switches in per unit, or is None for a single bus.
        day_before: `day_before(series)` gives the day before each episode, (steps, worlds, units), or NaN.
    """

    def __init__(self, sim: Simulator, foresight: Foresight, reader: str) -> None:
        self._sim, self._foresight, self._reader = sim, foresight, reader
        self.n, self.plant = sim.n, sim.plant
        unforeseeable = frozenset(name for name, spec in sim.plant.series.items() if not spec.foreseeable)
        self._hidden_now = unforeseeable if foresight == "none" else frozenset()
        self._hidden_ahead = frozenset() if foresight == "forecast" else unforeseeable
        self._refuse_now = partial(_refusal, reader, foresight, "present", "now")
        self._measured = Snapshot({}, (), self._refuse_now)
        self._seeds: tuple[Array | None, Any] = None, None

    @property
    def t(self) -> Array:
        """The step to be decided, counted from 0, (worlds, 1). It stops at `length`."""
        return read_only(self._sim.t)

    @property
    def length(self) -> Array:
        """The steps of each world's episode, (worlds, 1)."""
        return read_only(self._sim.length)

    @property
    def seeds(self) -> Array:
        """A seed of each episode for the reader's own random choices, (worlds, 1). The world draws from other seeds."""
        if self._seeds[0] is not self._sim.seeds:
            self._seeds = self._sim.seeds, draws.derive(self._sim.seeds, READER_STREAM)
        return read_only(self._seeds[1])

    @property
    def measured(self) -> Mapping[str, Any]:
        """The signals after the last step as the sensors report them: `measured[owner][name]`, (worlds, units).

        The owners are the components, `bus`, `series` (the inputs of the last step), `clock` (the time of the step to
        be decided) and `now` (its inputs, which take the foresight `present`). A scenario with a network also has
        `network`.
        """
        if (snapshot := self._measured)._values is not (values := self._sim.measured):
            snapshot = self.__dict__["_measured"] = Snapshot(values, self._hidden_now, self._refuse_now)
        return snapshot

    @property
    def signals(self) -> Mapping[str, Any]:
        """`measured` without sensor faults. A controller that reads it is not tested by them."""
        if self._sim.signals is self._sim.measured:
            return self.measured
        return Snapshot(self._sim.signals, self._hidden_now, self._refuse_now)

    def outlook(self, steps: int, *, stressed: bool = False) -> Outlook:
        """The coming `steps`, from the one to be decided: `series[name]` and `clock[name]`, (steps, worlds, units).

        The series are the true ones without stressors. Those that are not foreseeable take the foresight `forecast`,
        and `stressed=True` takes `full`.
        """
        if stressed:
            raise self._refusal("full", "sim", "outlook(stressed=True)")
        whole = self._sim.outlook(steps, stressed=False)
        hidden = self._hidden_ahead if steps > 1 else self._hidden_now
        refuse = partial(self._refusal, "forecast" if steps > 1 else "present", "sim.outlook().series")
        series: Any = Screened(whole.series, hidden, refuse)
        return dataclasses.replace(whole, series=series)

    @property
    def timeline(self) -> Any:
        """The split's calendar, such as `day`, the steps in a day."""
        line = self._sim.timeline
        tables = Screened(line.tables, self._hidden_ahead, partial(self._refusal, "forecast", "sim.timeline.tables"))
        return _Part(self, "sim.timeline", line, _CALENDAR, tables=tables)

    @property
    def episodes(self) -> Any:
        """The `start` of each episode as a row of `timeline`, and its `length`, (worlds,)."""
        return self._sim.episodes and _Part(self, "sim.episodes", self._sim.episodes, _EPISODES)

    @property
    def feed(self) -> Any:
        """`ahead(name, t)` and `clock(t)` give a series and the calendar in the steps `t`, (steps, worlds, 1)."""
        return _Part(self, "sim.feed", self._sim.feed, frozenset({"clock", "by_the_clock"}), ahead=self._ahead)

    def _ahead(self, name: str, t: Array) -> Array:
        if name in self._hidden_ahead:
            now = self._sim.t
            if np.any((t > now) | (t < 0)):
                raise self._refusal("forecast", "sim.feed", f"ahead({name!r})")
            if name in self._hidden_now and np.any(t == now):
                raise self._refusal("present", "sim.feed", f"ahead({name!r})")
        return self._sim.feed.ahead(name, t)

    def __getattr__(self, name: str) -> Any:
        if name[0] == "_" or not hasattr(self._sim, name):
            raise AttributeError(f"a controller's view has no attribute {name!r}")
        if name in _HARMLESS:
            return getattr(self._sim, name)
        raise self._refusal("full", "sim", name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and (name in vars(self) or name not in ("n", "plant")):
            raise InputError(f"{self._reader} set sim.{name}, but its view of the simulator is read-only")
        vars(self)[name] = value

    def _refusal(self, needed: Foresight, owner: str, name: str) -> InputError:
        return _refusal(self._reader, self._foresight, needed, owner, name)


class Overlay:
    """Stands in for a simulator, with some of its measurements replaced."""

    def __init__(self, sim: Simulator) -> None:
        self._whole = sim
        self.replace({})

    @classmethod
    def over(cls, sim: View | Simulator) -> tuple[Overlay, View | Simulator]:
        """A new overlay, and a `sim` that shows as much as the given one, through it."""
        overlay: Any = cls(sim._sim if isinstance(sim, View) else sim)
        return overlay, View(overlay, sim._foresight, sim._reader) if isinstance(sim, View) else overlay

    def replace(self, replacements: Mapping[str, tuple[Array, Array]]) -> None:
        """From now on show other values of some signals, where their masks are true."""
        self._replacements = replacements
        self._made: tuple[Any, Any] = None, None

    @property
    def raw(self) -> Mapping[str, Any]:
        """The measurements underneath."""
        return self._whole.measured

    @property
    def measured(self) -> Mapping[str, Any]:
        """The measurements with the replacements."""
        raw = self._whole.measured
        if not self._replacements:
            return raw
        if self._made[0] is not raw:
            self._made = raw, (made := dict(raw))
            for name, (where, values) in self._replacements.items():
                owner, key = name.split(".")
                made[owner] = made[owner] | {key: np.where(where, values, raw[owner][key])}
        return self._made[1]

    def __getattr__(self, name: str) -> Any:
        if name[0] == "_":
            raise AttributeError(name)
        return getattr(self._whole, name)


class _Part:
    """One of the simulator's objects, of which only some attributes can be read."""

    def __init__(self, view: View, path: str, whole: Any, shown: frozenset[str], **replaced: Any) -> None:
        vars(self).update(replaced, _view=view, _path=path, _whole=whole, _shown=shown)

    def __getattr__(self, name: str) -> Any:
        if name[0] == "_" or not hasattr(self._whole, name):
            raise AttributeError(name)
        if name not in self._shown:
            raise self._view._refusal("full", self._path, name)
        return read_only(getattr(self._whole, name))


def _refusal(reader: str, foresight: Foresight, needed: Foresight, owner: str, name: str) -> InputError:
    return InputError(
        f'{reader} read {owner}.{name}, which its foresight "{foresight}" does not allow. '
        f'Declare foresight = "{needed}" on it, and the results will say so'
    )
