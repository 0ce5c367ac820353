"""Plain rules, which any trained agent has to beat."""

from __future__ import annotations

import numpy as np

from marl_grid.components.base import TINY_KW, total
from marl_grid.components.generator import Generator
from marl_grid.control.base import Controller, expected_step
from marl_grid.control.charging import OffPeak, cars_of
from marl_grid.control.perturb import PerturbAndObserve, settable
from marl_grid.control.roles import (
    backup_order,
    batteries_of,
    modes_of,
    present_net_load_kw,
    profile_sign,
    reactive_shares,
    role_of,
)
from marl_grid.control.safeguards import Safeguards
from marl_grid.core.base import Array, InputError
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command, component_of
from marl_grid.task.view import View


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
    """The rule for a bus that nothing balances.

    Each follower is set to its profile's last value. The batteries are set to cover the last measured net load, and the
    generators and flexible loads cover the rest. Where an agent has discrete actions, the rule keeps to those.
    """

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
        need, zero = present_net_load_kw(parts, sim), np.zeros((sim.n, 1))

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
