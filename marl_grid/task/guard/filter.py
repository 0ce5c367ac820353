"""The guard as a filter in the simulator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import Context
from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array, InputError
from marl_grid.sim.command import Command, component_of
from marl_grid.task.agent import AgentSpec
from marl_grid.task.filters import Filter, State
from marl_grid.task.guard.describe import describe
from marl_grid.task.guard.logic import GuardLogic
from marl_grid.task.view import View

_TOTALS = {
    "rejected": "guard_rejected_hours",
    "fallback": "guard_fallback_hours",
    "corrected_kw": "guard_corrected_kwh",
}


class Guard(Filter):
    """Screens a controller's readings, keeps reserves and limits, and hands components to a fallback rule and back.

    Args:
        reserve: The share of each store's usable charge that is kept until load would go unserved.
        max_import_kw: The import that each grid connection should stay below, as far as the others can supply.
        max_export_kw: The same for the export.
        patience_hours: How long a reading may be held, or the controller may fail, before the fallback takes over.
        hold_hours: How long the fallback stays on after its last reason. Both times last at least two steps.
        margin: How far an input may be outside its range in training, as a share of that range.
        max_loss: How much dearer than with idle stores a day may be, as a share of a usual day's cost of energy.
        meter_tolerance: How far meters may disagree, as a share of the power that flows.
        charge_tolerance: How far a state of charge may be from what the store's meter has counted.
    """

    def __init__(
        self,
        reserve: float = 0.0,
        max_import_kw: float | None = None,
        max_export_kw: float | None = None,
        patience_hours: float = 1.0,
        hold_hours: float = 1.0,
        margin: float = 0.25,
        max_loss: float = 0.25,
        meter_tolerance: float = 0.05,
        charge_tolerance: float = 0.03,
    ) -> None:
        self.settings = {key: value for key, value in locals().items() if key != "self"}
        for key, value in self.settings.items():
            most = 1 if key == "reserve" or key.endswith("tolerance") else 1e9
            number = isinstance(value, int | float) and not isinstance(value, bool)
            if not (number and 0 <= value <= most) and not (value is None and key.endswith("_kw")):
                raise InputError(f"the guard's {key} must be a number from 0 to {most:g}, not {value!r:.40}")
            if value == 0 and key.endswith("tolerance"):
                raise InputError(f"the guard's {key} must be above 0")
        self._agents: Mapping[str, AgentSpec] | None = None
        self._made_for: Any = None

    def check(self, scenario: Any) -> None:
        parts, settings = scenario.components.values(), self.settings
        if "guard" in scenario.components:
            raise InputError("the guard's signals are called guard, so no component can have that name")
        if settings["reserve"] and not any(part.storage and part.live_limits().charge for part in parts):
            raise InputError("the guard's reserve needs a store whose live_limits give its charge")
        limits = [key for key in ("max_import_kw", "max_export_kw") if settings[key] is not None]
        if limits and not any(part.bus_role == "grid" for part in parts):
            raise InputError(f"the guard's {limits[0]} needs a grid connection")
        for action in (each for agent in scenario.agents.values() for each in agent.act if each.channel == "closed"):
            raise InputError(f"an agent commands the switch {action.component}, and the guard has no fallback for one")
        picks = any(action.modes for agent in scenario.agents.values() for action in agent.act)
        for key in [*limits, "reserve"][: len(limits) + bool(settings["reserve"])] if picks else ():
            raise InputError(f"the guard cannot keep its {key} where an agent picks the balancing order")

    def start(self, scenario: Any, sim: View) -> State:
        if scenario is not self._made_for:
            self._logic, self._made_for = GuardLogic(describe(scenario, self._agents, self.settings)), scenario
        return self._logic.start(sim.n) | {key: np.zeros((sim.n, 1)) for key in _TOTALS.values()}

    def apply(self, sim: View, command: Command, state: State) -> Command:
        parts = sim.plant.components
        order = list(sim.plant.bus.order if command.order is None else command.order)
        if command.mode is not None:
            order = list(dict.fromkeys(component_of(entry) for mode in command.modes for entry in mode))
        elif command.order is not None and self.settings["reserve"] and not sim.plant.floats:
            command.order = [*order, *(f"{name}+" for name, part in parts.items() if part.storage)]
        wanted = dict(command.power_kw)
        for name, share in command.share.items():
            wanted[name] = wanted.get(name, 0.0) + share * self._logic.net_load_kw(parts[name].count, state)
        for name, given in self._logic.steer(wanted, order, state).items():
            kept = np.isnan(given)
            if name not in wanted:
                context = Context(sim.plant.hours, sim.measured["series"], sim.measured["clock"], sim.seeds, sim.t < 0)
                command.power_kw[name] = parts[name].request(sim.signals[name], context, None)
            command.power_kw[name] = np.where(kept, command.power_kw.get(name, 0.0), given)
            if name in command.share:
                command.share[name] = np.where(kept, command.share[name], 0.0)
        now = {"rejected": state["fault"].any(axis=1), "fallback": state["handed"].any(axis=1)}
        for key, values in (now | {"corrected_kw": state["corrected_kw"]}).items():
            state[_TOTALS[key]] = state[_TOTALS[key]] + values.reshape(-1, 1) * (sim.t < sim.length) * sim.plant.hours
        return command

    def results(self, state: State) -> dict[str, Array]:
        return {key: state[key] for key in _TOTALS.values()}

    def _serve(self, agents: Mapping[str, AgentSpec] | None) -> None:
        self._agents, self._made_for = agents, self._made_for if agents == self._agents else None

    def _sense(self, measured: Mapping[str, Any], state: State) -> None:
        paths = {name: name.split(".") for name in self._logic.inputs}
        self._logic.screen({name: to_numpy(measured[owner][key]) for name, (owner, key) in paths.items()}, state)

    def _replacements(self, state: State) -> dict[str, tuple[Array, Array]]:
        rejected = self._logic.rejected(state)
        values = self._logic.readings(state) if rejected else {}
        return {name: (where, values[name]) for name, where in rejected.items()}

    def _guard_signals(self, state: State) -> dict[str, Array]:
        return self._logic.signals(state)
