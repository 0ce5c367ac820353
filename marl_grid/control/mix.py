"""Several controllers, each with some of a site's components."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.outside.policy import Trained
from marl_grid.control.registry import ControllerLike, controller_for, label_of
from marl_grid.core.base import Array, InputError, unknown
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import CHANNELS, Command, component_of
from marl_grid.task.filters import checked_command, merged_results
from marl_grid.task.view import View, declared, greatest, view_for

Orders = tuple[tuple[str, ...], ...]


class Mix(Controller):
    """Gives some components to one controller and the others to another: `Mix({policy: ["pv"]}, rest="rule")`.

    Each controller decides for the whole site, and only its commands for its own components are carried out. A
    component balances the bus only if its own controller has it do so. Load shedding and the safeguards of the rules
    come from the controller of the first storage. The mix's foresight is the greatest of its controllers', and each of
    them sees only its own.

    Args:
        parts: The names of the components of each controller. A controller is anything that `evaluate` takes.
        rest: The controller of all other components.
    """

    def __init__(self, parts: Mapping[ControllerLike, str | Sequence[str]], rest: ControllerLike = "rule") -> None:
        if not isinstance(parts, Mapping) or not parts:
            raise InputError("a mix needs the components of each controller, such as Mix({policy: ['battery']})")
        if isinstance(rest, Controller) and rest in parts:
            raise InputError(f"{label_of(rest)} has the rest of the mix, so it needs no list of components")
        self._given = [rest, *parts]
        self._names = [[names] if isinstance(names, str) else list(names) for names in parts.values()]
        self._parts = [given for given in self._given if isinstance(given, Controller)]
        self.foresight = greatest(map(declared, self._parts))
        self._checked_for: Scenario | None = None

    def check(self, scenario: Scenario) -> None:
        self._parts = [controller_for(given, scenario) for given in self._given]
        self._owner = dict.fromkeys(scenario.components, 0)
        for at, names in enumerate(self._names, 1):
            part, label = self._parts[at], label_of(self._given[at])
            if not names:
                raise InputError(f"the mix gives {label} no component")
            for name in names:
                if name not in self._owner:
                    raise InputError(f"the mix's components for {label}: {unknown('component', name, self._owner)}")
                if self._owner[name] not in (0, at):
                    raise InputError(f"the mix gives {name} to two controllers")
                if isinstance(part, Trained) and not _moves(part, name, scenario):
                    raise InputError(f"the mix gives {name} to {label}, whose agents do not command it")
                self._owner[name] = at
        self._held = tuple(
            frozenset(name for name, owner in self._owner.items() if owner == at) for at in range(len(self._parts))
        )
        ranked = scenario.ranked()
        self._lead = self._owner[min(ranked, key=lambda name: (not ranked[name].storage, ranked[name].passive))]
        self._usual = tuple(scenario.bus.order)
        self.foresight, self._checked_for = greatest(part.foresight for part in self._parts), scenario

    def _ready_for(self, scenario: Scenario) -> None:
        if scenario is not self._checked_for:
            self.check(scenario)
        super()._ready_for(scenario)

    def start(self, scenario: Scenario, sim: View) -> None:
        if scenario is not self._checked_for:
            self.check(scenario)
        self._views = [view_for(part, sim) for part in self._parts]
        for part, view in zip(self._parts, self._views, strict=True):
            part.start(scenario, view)

    def command(self, sim: View) -> Command:
        commands = [
            checked_command(part.command(view), part, sim.plant, sim.n)
            for part, view in zip(self._parts, self._views, strict=True)
        ]
        mixed = Command(shed_kw=commands[self._lead].shed_kw, relays=commands[self._lead].relays)
        for command, held in zip(commands, self._held, strict=True):
            for channel in (*CHANNELS, "curves"):
                getattr(mixed, channel).update(item for item in getattr(command, channel).items() if item[0] in held)
        choices = [self._orders(command) for command in commands]
        orders = [_merged_order(chosen, self._held) for chosen in itertools.product(*choices)]
        if any(command.mode is not None for command in commands):
            picked = np.broadcast_arrays(*(0 if each.mode is None else each.mode for each in commands))
            mixed.modes = orders
            mixed.mode = np.ravel_multi_index(np.array(picked, dtype=int), [len(each) for each in choices])
        elif orders[0] != self._usual or commands[self._lead].order is not None:
            mixed.order = orders[0]  # Otherwise it stays None, with which the storage also takes over in an outage.
        return mixed

    def _orders(self, command: Command) -> Orders:
        """The balancing orders that a command chooses from."""
        if command.mode is not None:
            return tuple(map(tuple, command.modes))
        return (self._usual if command.order is None else tuple(command.order),)

    def results(self) -> dict[str, Array]:
        return merged_results([part.results() for part in self._parts])

    def _wrapped(self) -> list[Controller]:
        return self._parts


def _moves(policy: Trained, name: str, scenario: Scenario) -> bool:
    """Whether a policy commands a component, or leaves it to balance the bus."""
    commanded = (each for agent in policy.agents.values() for each in agent.components)
    return name in (*commanded, *map(component_of, scenario.bus.order))


@functools.lru_cache(maxsize=1024)
def _merged_order(orders: Orders, held: tuple[frozenset[str], ...]) -> tuple[str, ...]:
    """One balancing order, with each controller's entries for its own components.

    An entry goes before the first component that follows it in its own controller's order, or else at the end.
    """
    if len(set(orders)) == 1:
        return orders[0]
    merged: list[str] = []
    for order, own in zip(orders, held, strict=True):
        earliest = 0
        for at, entry in enumerate(order):
            if component_of(entry) in own:
                later = {component_of(each) for each in order[at + 1 :]}
                places = (place for place in range(earliest, len(merged)) if component_of(merged[place]) in later)
                merged.insert(place := next(places, len(merged)), entry)
                earliest = place + 1
    return tuple(merged)
