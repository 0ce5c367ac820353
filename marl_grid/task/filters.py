"""Filters: code that stands between a controller and the site, and may change each command."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marl_grid.components.context import check_shape
from marl_grid.core.base import Array, InputError, Spec, unknown
from marl_grid.core.notes import warn_once
from marl_grid.core.plugins import is_built_in, resolve
from marl_grid.sim.command import CHANNELS, Command
from marl_grid.sim.plant import Name, Plant
from marl_grid.sim.simulator import Simulator
from marl_grid.task.agent import AgentSpec
from marl_grid.task.view import Foresight, Overlay, View, declared, view_for

State = dict[str, Array]

GUARD = "guard"
"""The name of the built-in filter."""


class Filter:
    """Checks and changes a controller's commands before they reach the site. Subclass it, and write `apply`.

    Everything that changes during an episode belongs in the state that `start` returns, and not on the filter. In
    training the worlds restart one by one, and each then gets its own rows of a new state.
    """

    foresight: Foresight = "none"
    """What its view shows, as for a `Controller`."""

    def check(self, scenario: Any) -> None:
        """Raise `InputError` if it does not suit the scenario. This is called before anything runs."""

    def start(self, scenario: Any, sim: View) -> State:
        """Its state at the start of an episode: arrays by name, each with the worlds as its first axis."""
        return {}

    def apply(self, sim: View, command: Command, state: State) -> Command:
        """The command to carry out in place of `command`. It may change both `command` and `state` in place."""
        raise NotImplementedError

    def results(self, state: State) -> dict[str, Array]:
        """Its own figures for the episodes just scored, one number for each world. They join the metrics."""
        return {}

    # The guard also stands between the sensors and the controller.

    def _serve(self, agents: Mapping[str, AgentSpec] | None) -> None:
        """Learn of the agents of the trained policy that it serves, or with None that it serves another controller."""

    def _sense(self, measured: Mapping[str, Any], state: State) -> None:
        """Take the measurements on which the coming step is decided."""

    def _replacements(self, state: State) -> dict[str, tuple[Array, Array]]:
        """By signal, where the controller is to see other values than were measured, and those values."""
        return {}

    def _guard_signals(self, state: State) -> dict[str, Array]:
        """What it did in the last step, each (worlds, 1). A trace has these under the owner `guard`."""
        return {}


class FilterSpec(Spec):
    """A filter, which may change each command before the site gets it. A plain string is short for `type`."""

    type: str
    """The filter: `guard`, or your own subclass of `marl_grid.control.Filter`, as `module:Class`."""
    settings: dict[Name, bool | int | float | str | list[float] | list[str]] = {}
    """The keyword arguments with which the filter's class is called."""


def path_of(entry: str | FilterSpec) -> str:
    """The import path of a scenario's filter."""
    return entry if isinstance(entry, str) else entry.type


def make_filter(entry: str | FilterSpec | Filter) -> Filter:
    """The filter for an import path, with any settings."""
    if isinstance(entry, Filter):
        return entry
    if not isinstance(entry, str | FilterSpec):
        raise InputError(
            f"a filter is an instance of marl_grid.control.Filter, guard, or module:Class, not {entry!r:.80}"
        )
    path, settings = path_of(entry), {} if isinstance(entry, str) else entry.settings
    found = resolve("marl_grid.task.guard.filter:Guard" if path == GUARD else path)
    if not (isinstance(found, type) and issubclass(found, Filter)):
        raise InputError(f"{path} is not a subclass of marl_grid.control.Filter")
    if path == GUARD:
        for key in settings.keys() - (known := inspect.signature(found).parameters).keys():
            raise unknown("setting of the guard", key, known)
    try:
        inspect.signature(found).bind(**settings)
    except TypeError as error:
        raise InputError(f"the settings do not fit {path}: {error}") from None
    declared(made := found(**copy.deepcopy(settings)))
    return made


def checked_command(command: Command, author: object, plant: Plant, worlds: int) -> Command:
    """Refuse what is no command, names a component that the site lacks, or has an array of the wrong shape."""
    who = type(author).__name__
    if not isinstance(command, Command):
        raise InputError(f"{who} must return a marl_grid.Command, not {command!r:.80}")
    for name in command.names() - plant.components.keys():
        raise InputError(f"a command of {who}: {unknown('component', name, plant.components)}")
    for channel in CHANNELS:
        for name, value in getattr(command, channel).items():
            part = plant.components[name]
            if getattr(value, "shape", None) != (worlds, part.count):
                check_shape(f"a command of {who}: {channel} of {name}", value, worlds, part.count)
            if channel == "shed" and not part.shed_priority():
                raise InputError(f"a command of {who} sheds {name}, which is no load with a priority")
            if (channel == "closed") != ("closed" in part.ranges()):
                raise InputError(
                    f"a command of {who} gives {name} a {channel}, but only switches take closed, and only that"
                )
            if part.passive and channel != "shed" and not part.ranges().keys() - {"shed"} and _is_users(author):
                warn_once(f"{who} commands {name}, which cannot be commanded. That has no effect.")
    for channel in "mode", "shed_kw":
        if (value := getattr(command, channel)) is not None:
            check_shape(f"a command of {who}: {channel}", value, worlds, 1)
    return command


def _is_users(author: object) -> bool:
    """Whether a user wrote its commands. A replayed plan names every component, and a filter passes that on."""
    return hasattr(author, "command") and not is_built_in(author.command)


class FilterChain:
    """Filters at work in one batch of worlds, each with its view and its state. The first is next to the controller.

    Commands pass from the first to the last, and measurements the other way. Call `sense` after each step.

    Attributes:
        seen: `sim` with the measurements that have passed the filters, which is what the controller should read.
    """

    def __init__(
        self, filters: Sequence[Filter], sim: View | Simulator, agents: Mapping[str, AgentSpec] | None = None
    ) -> None:
        self._filters, self._sim = filters, sim
        self.states: list[State] = [{} for _ in filters]
        self._overlays: dict[int, Overlay] = {}
        self._views: list[View] = []
        for at, each in reversed(list(enumerate(filters))):
            each._serve(agents)
            self._views.insert(0, view_for(each, sim))
            if type(each)._sense is not Filter._sense:
                self._overlays[at], sim = Overlay.over(sim)
        self.seen = sim

    def reset(self, mask: Array | None = None) -> None:
        """Start the state of the masked worlds anew, after the simulator has reset them."""
        for at, (each, view) in reversed(list(enumerate(zip(self._filters, self._views, strict=True)))):
            state = {key: np.array(value) for key, value in (each.start(view.plant, view) or {}).items()}
            self._check(each, state)
            if at in self._overlays:
                each._sense(self._overlays[at].raw, state)
            if mask is not None and not mask.all():
                self._check(each, old := self.states[at], state)
                state = {key: np.where(mask, new.T, np.transpose(old[key])).T for key, new in state.items()}
            self.states[at] = state
            self._replace(at)

    def sense(self) -> None:
        """Pass the measurements after a step through the filters."""
        for at, overlay in self._overlays.items():
            self._filters[at]._sense(overlay.raw, self.states[at])
            self._replace(at)

    def restore(self, states: list[State]) -> None:
        """Continue from earlier `states`, in a simulator that is back at their step."""
        self.states = states
        for at in self._overlays:
            self._filters[at].start(self._views[at].plant, self._views[at])
            self._replace(at)

    def _replace(self, at: int) -> None:
        if at in self._overlays:
            self._overlays[at].replace(self._filters[at]._replacements(self.states[at]))

    def signals(self) -> dict[str, Array]:
        """What the guard did in the last step."""
        return merged_results(
            [each._guard_signals(state) for each, state in zip(self._filters, self.states, strict=True)]
        )

    def __call__(self, command: Command) -> Command:
        """The command after all the filters. The one that is given stays as it is, since controllers reuse theirs."""
        for each, view, state in zip(self._filters, self._views, self.states, strict=True):
            command = checked_command(each.apply(view, _own_copy(command), state), each, view.plant, view.n)
        return command

    def results(self) -> dict[str, Array]:
        """The figures of all the filters, each (worlds,)."""
        found: list[dict[str, Array]] = []
        for each, state in zip(self._filters, self.states, strict=True):
            found.append({key: np.ravel(value) for key, value in each.results(state).items()})
            self._check(each, found[-1], what="result")
        return merged_results(found)

    def _check(self, each: Filter, arrays: State, declared: State | None = None, what: str = "state") -> None:
        name, n = type(each).__name__, self._sim.n
        for key in arrays.keys() ^ (arrays if declared is None else declared).keys():
            raise InputError(f"{name}: state {key!r} must be made by start, and be kept by apply")
        for key, value in arrays.items():
            if np.shape(value)[:1] != (n,):
                raise InputError(f"{name}: {what} {key!r} needs a row for each of {n} worlds, not {np.shape(value)}")


def merged_results(each: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """The figures of several controllers or filters. A name that is taken gets the number of its author, as `_2`."""
    merged: dict[str, Array] = {}
    for number, results in enumerate(each, 1):
        merged |= {f"{key}_{number}" if key in merged else key: value for key, value in results.items()}
    return merged


def _own_copy(command: Command) -> Command:
    made = copy.copy(command)
    for key, value in vars(command).items():
        if key in CHANNELS:
            setattr(made, key, {name: np.array(each, dtype=float) for name, each in value.items()})
        elif value is not None:
            setattr(made, key, copy.copy(value))
    return made
