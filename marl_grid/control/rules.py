"""Plain rules, which any trained agent has to beat."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from marl_grid.components.base import TINY_KW, Component, total
from marl_grid.components.battery import Battery
from marl_grid.components.generator import Generator
from marl_grid.components.live import ChargeLimits
from marl_grid.control.base import Controller, expected_step
from marl_grid.control.charging import OffPeak, cars_of
from marl_grid.control.perturb import PerturbAndObserve, settable
from marl_grid.control.safeguards import Safeguards
from marl_grid.core.base import Array, InputError
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command, component_of
from marl_grid.task.view import View

_NEARLY_FULL = 0.999


def modes_of(scenario: Scenario) -> list[list[str]]:
    """The balancing orders that an agent chooses from, if one does."""
    return next((list(a.modes.values()) for agent in scenario.agents.values() for a in agent.act if a.modes), [])


def batteries_of(scenario: Scenario) -> list[str]:
    """The names of the storage components."""
    return [name for name, component in scenario.ranked().items() if component.storage]


def typical_charge(part: Component) -> ChargeLimits | None:
    """A store's size at its typical losses, and above its reserve. Its `live_limits` give only outer bounds."""
    charge = part.live_limits().charge
    if charge and isinstance(part, Battery) and isinstance(plain := part.linearised(), Battery):
        taken, given = plain.capacity_kwh / plain.charge_efficiency, plain.capacity_kwh * plain.discharge_efficiency
        empty = max(charge.empty, min(part.store_limits().reserve_kwh / part.capacity_kwh, _NEARLY_FULL))
        return replace(charge, charge_kwh=taken, discharge_kwh=given, empty=empty)
    return charge


def role_of(part: Component) -> str:
    """Its `bus_role`, which means nothing for a passive component or storage."""
    return "other" if part.passive or part.storage else part.bus_role


def profile_sign(part: Component) -> float:
    """The sign of the power of a component that follows a profile, or 0 if it follows none with its power."""
    if part.tracking_signals is None or (rated := part.ranges().get("power_kw")) is None:
        return 0.0
    return 1.0 if rated[1] > 0 else -1.0


def backup_order(scenario: Scenario) -> list[str]:
    """Who balances when the batteries do not: the scenario's order, then any other generator, cheapest first."""
    parts = scenario.ranked()
    order = [entry for entry in scenario.bus.order if not parts[component_of(entry)].storage]
    if not scenario.bus.order and not modes_of(scenario):
        return order
    named = {component_of(entry) for entry in order}
    others = [name for name in parts if name not in named]
    return order + [name for role in ("grid", "generator") for name in others if role_of(parts[name]) == role]


def reactive_shares(scenario: Scenario) -> dict[str, Array]:
    """Equal shares of the reactive load for the batteries' inverters."""
    inverters = [name for name in batteries_of(scenario) if "reactive_kvar" in scenario.components[name].ranges()]
    return {name: np.array(1 / len(inverters)) for name in inverters}


class _Memoryless(Controller):
    """A rule that decides on the last measurements alone."""

    def _memory(self) -> dict[str, Array]:
        return {}


class Idle(_Memoryless):
    """Commands nothing and leaves the batteries alone. The grid and the generators balance where anything does."""

    def start(self, scenario: Scenario, sim: View) -> None:
        self._order = backup_order(scenario)

    def command(self, sim: View) -> Command:
        return Command(order=self._order)


class Share(Idle):
    """The batteries take a fixed share of the net load, as far as they can, and the others the rest."""

    def __init__(self, share: float) -> None:
        self._share = share

    def check(self, scenario: Scenario) -> None:
        if not batteries_of(scenario) or not backup_order(scenario):
            raise InputError("a fixed share needs a battery, and a grid or generator that balances the rest")

    def start(self, scenario: Scenario, sim: View) -> None:
        super().start(scenario, sim)
        names = batteries_of(scenario)
        self._shares = dict.fromkeys(names, np.array(self._share / len(names)))

    def command(self, sim: View) -> Command:
        return Command(share=self._shares, order=self._order)


class BatteryFirst(_Memoryless):
    """The batteries take all the net load they can, and the others the rest.

    A battery that is one of many serves its own household. Inverters supply the reactive load.
    """

    def start(self, scenario: Scenario, sim: View) -> None:
        names = batteries_of(scenario)
        self._shares = {name: np.array(1.0) for name in names if scenario.components[name].count > 1}
        first = [name for name in names if name not in self._shares]
        self._reactive = reactive_shares(scenario)
        self._order = [*first, *backup_order(scenario), *self._shares]
        self._safeguards = Safeguards(scenario)

    def command(self, sim: View) -> Command:
        return self._safeguards.apply(
            Command(share=self._shares, reactive_share=self._reactive, order=self._order), sim
        )


class LoadFollowing(_Memoryless):
    """For a bus that nothing balances. Followers chase their last profile value. The batteries take the last gap,
    and the generators and flexible loads what is left of it. Where an agent has discrete actions, it keeps to them."""

    def start(self, scenario: Scenario, sim: View) -> None:
        actions = [action.resolved(scenario) for agent in scenario.agents.values() for action in agent.act]
        self._discrete = {a.component: a for a in actions if a.levels and a.channel == "power_kw" and a.kind != "share"}
        self._parts, self._safeguards = (parts := scenario.ranked()), Safeguards(scenario)
        self._followers = {
            name: (sign, part.tracking_signals[1])
            for name, part in parts.items()
            if part.tracking_signals and (sign := profile_sign(part))
        }
        rated = [name for name, part in parts.items() if "power_kw" in part.ranges()]
        self._balancing = batteries_of(scenario) + [n for n in rated if role_of(parts[n]) in ("generator", "flexible")]

    def command(self, sim: View) -> Command:
        measured, parts, command = sim.measured, self._parts, Command()
        context = expected_step(sim, measured["series"])
        gap = measured["bus"]["net_load_kw"]
        for name, (sign, profile) in self._followers.items():
            command.power_kw[name] = self._nearest(name, sign * measured[name][profile], sim)
        for name in self._balancing:
            part = parts[name]
            limits = part.limits(measured[name], context) if part.storage else part.ranges()["power_kw"]
            wanted = gap / part.count + np.zeros((1, part.count))
            if isinstance(part, Generator) and part.committed and part.count > 1:
                wanted = part.dispatch(gap, measured[name]["power_kw"], *limits)
            elif not part.storage:
                wanted = np.clip(wanted, *limits)
            command.power_kw[name] = self._nearest(name, wanted, sim)
            gap = gap - total(np.clip(command.power_kw[name] if part.storage else wanted, *limits))
        return self._safeguards.apply(command, sim)

    def _nearest(self, name: str, power_kw: Array, sim: View) -> Array:
        if (action := self._discrete.get(name)) is None:
            return power_kw
        choices = Command()
        action.decode(np.arange(action.levels)[:, None, None] + np.zeros(power_kw.shape), sim.signals, choices)
        best = np.abs(choices.power_kw[name] - power_kw).argmin(axis=0)
        return np.take_along_axis(choices.power_kw[name], best[None], axis=0)[0]


class ContinuousLoadFollowing(LoadFollowing):
    """`LoadFollowing` with any set-point, which is more than agents with discrete actions can do."""

    def check(self, scenario: Scenario) -> None:
        if not isinstance(rule_for(scenario), LoadFollowing):
            raise InputError("it is for a bus that nothing balances. Here, use rule")

    def start(self, scenario: Scenario, sim: View) -> None:
        super().start(scenario, sim)
        self._discrete = {}


class FirstMode(_Memoryless):
    """For a site whose agent picks a balancing order: the first one that meets this step's net load, batteries first.

    A mode that names no component is taken when there is nothing to balance.
    """

    foresight = "present"

    def start(self, scenario: Scenario, sim: View) -> None:
        self._modes, self._parts = modes_of(scenario), scenario.ranked()
        self._ranked = sorted(
            range(len(self._modes)),
            key=lambda at: [not self._parts[component_of(entry)].storage for entry in self._modes[at]],
        )

    def command(self, sim: View) -> Command:
        measured, parts = sim.measured, self._parts
        context = expected_step(sim, measured["now"])
        zero = np.zeros((sim.n, 1))
        need = -sum(
            (total(p.request(measured[name], context, None) + zero) for name, p in parts.items() if p.passive), zero
        )

        def missed(order: list[str]) -> Array:
            left = need
            for entry in order:
                name = component_of(entry)
                low, high = (total(limit + zero) for limit in parts[name].limits(measured[name], context))
                left = left - np.clip(left, 0 if entry[-1] == "+" else low, 0 if entry[-1] == "-" else high)
            return np.round(np.abs(left) / TINY_KW)

        best = np.argmin([missed(self._modes[at]) for at in self._ranked], axis=0)
        return Command(modes=self._modes, mode=np.array(self._ranked)[best])


def rule_for(scenario: Scenario) -> Controller:
    """The rule that suits the way the scenario's bus is balanced."""
    if modes_of(scenario):
        return FirstMode()
    return with_timers(BatteryFirst() if scenario.bus.order else LoadFollowing(), scenario)


def with_timers(rule: Controller, scenario: Scenario) -> Controller:
    """A rule, with timers for any cars and trackers for any arrays."""
    rule = OffPeak(rule) if cars_of(scenario) else rule
    return PerturbAndObserve(rule) if settable(scenario) else rule
