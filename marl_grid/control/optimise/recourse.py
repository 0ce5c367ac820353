"""Carrying out a plan whose forecast is wrong: who takes up the error."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.base import TINY_KW, UNLIMITED_KW, Component, total
from marl_grid.components.battery import Battery
from marl_grid.components.flexible_load import FlexibleLoad
from marl_grid.components.follower import Follower
from marl_grid.components.generator import Generator
from marl_grid.components.grid import Grid
from marl_grid.components.source import Source
from marl_grid.control.base import expected_step
from marl_grid.control.optimise.window import Setpoints
from marl_grid.control.rules import backup_order
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.balancing import Flows
from marl_grid.sim.command import Command, component_of
from marl_grid.sim.simulator import Outlook, Simulator

_ANY, _SURPLUS, _DEFICIT, _NEITHER = range(4)
"""The errors that the batteries take before the grid and the generators do."""


class Recourse:
    """Turns planned set-points into a command that copes with the forecast's error."""

    def __init__(self, scenario: Scenario, parts: Mapping[str, Component], *, exact_commitment: bool) -> None:
        self._exact_commitment = exact_commitment
        self._parts, self.balances = parts, bool(scenario.bus.order)
        self._batteries = {name: part for name, part in parts.items() if isinstance(part, Battery)}
        self._grid = next((name for name, part in parts.items() if isinstance(part, Grid)), "")

        def reluctance(entry: str) -> tuple[bool, bool]:
            """The grid goes first, and whatever costs something to start goes last."""
            part = parts[component_of(entry)]
            return not isinstance(part, Grid), isinstance(part, Generator) and part.committed

        backup = sorted(backup_order(scenario), key=reluctance)
        if sources := [f"{name}+" for name, part in parts.items() if self._grid and isinstance(part, Source)]:
            backup[1:1] = sources  # a plan may curtail them in order to import, and then find the grid out
        self._orders = [
            [*(name + sign for name in self._batteries if sign is not None), *backup]
            + [name for name in self._batteries if sign != ""]
            for sign in ("", "-", "+", None)
        ]

    def share_out(self, command: Command, sim: Simulator) -> None:
        """Share the power that was planned for a mean battery by the energy, or the room, that each unit has.

        That of like generators goes to as few as it takes, since a plan without integers may spread it over all.
        """
        for name, fleet in self._parts.items():
            if isinstance(fleet, Generator) and fleet.committed and fleet.count > 1 and not self._exact_commitment:
                planned, own = total(command.power_kw[name]), sim.measured[name]
                limits = fleet.limits(own, expected_step(sim, sim.measured["series"]))
                command.power_kw[name] = fleet.dispatch(planned, own["power_kw"], *limits)
        for name, part in self._batteries.items():
            if part.count > 1:
                power, stored = command.power_kw[name], sim.measured[name]["stored_kwh"]
                room = np.maximum(np.where(power > 0, stored - part.min_kwh, part.capacity_kwh - stored), 1e-9)
                command.power_kw[name] = power * room / room.mean(axis=1, keepdims=True)

    def arrange(self, command: Command, plan: Setpoints, t: int, outlook: Outlook, sim: Simulator) -> None:
        """Where the bus balances itself, set the order. Generators start at their plan, and batteries take the error.

        A plan that imports holds its energy for later, so its batteries take only a surplus. One that exports has
        energy to spare, so they cover only a deficit. Near a charged peak they hold the import at that peak.
        """
        power, curtails = command.power_kw, np.zeros((sim.n, 1), dtype=bool)
        if isinstance(grid := self._parts.get(self._grid), Grid):
            planned, inputs = power[self._grid], {name: values[t] for name, values in outlook.series.items()}
            context = expected_step(sim, inputs)
            mode = np.where(planned > TINY_KW, _SURPLUS, np.where(planned < -TINY_KW, _DEFICIT, _ANY))
            power[self._grid] = np.zeros((sim.n, 1))
            if grid.peak_price:
                own = sim.measured[self._grid]
                paid = own["peak_kw"] * (own["_period"] == grid.period(context.clock))
                peak = np.maximum(paid, plan.highest_kw(self._grid))
                near = planned > peak / 2 + TINY_KW
                mode, power[self._grid] = np.where(near, _DEFICIT, mode), peak * near
                for name in self._batteries:
                    power[name] = np.where(near & (planned > peak - TINY_KW), np.minimum(power[name], 0), power[name])
            curtails = (context.value(grid.buy_price) < 0) & (planned > TINY_KW)
            mode = np.where(curtails, _NEITHER, mode)
            power[self._grid] = power[self._grid] * ~curtails
            used, command.mode = np.unique(mode, return_inverse=True)
            command.modes = [self._orders[index] for index in used]
        else:
            command.order = self._orders[_ANY]
        self._release(power, curtails)

    def correct(self, command: Command, plan: Setpoints, t: int, old: Outlook, fresh: Outlook, sim: Simulator) -> None:
        """Where nothing balances the bus, move the set-points by what has been learnt since the plan."""
        inputs = {name: values[0] for name, values in fresh.series.items()}
        context = expected_step(sim, inputs)
        power, limits, imbalance = command.power_kw, {}, -plan.imbalance_kw[t]
        for name, part in sim.plant.ranked().items():
            wanted, limits[name] = power[name], part.limits(sim.measured[name], context)
            if isinstance(part, Follower | Source) and isinstance(part.profile, str):
                wanted = wanted + getattr(part, "sign", 1) * (inputs[part.profile] - old.series[part.profile][t])
            elif part.passive and not isinstance(part, Follower | Source):
                wanted = part.request(sim.measured[name], context, command.setting.get(name))
            power[name] = part.project(wanted + np.zeros((sim.n, part.count)), *limits[name])
            imbalance = imbalance + total(power[name]) * fresh.power_share.get(name, np.ones(1))[0]
        movable = [name for name, part in self._parts.items() if isinstance(part, Grid | Generator | FlexibleLoad)]
        sim.balancer.walk(Flows(power, imbalance, limits, limits), [*self._batteries, *movable])
        curtails = np.full((sim.n, 1), sim.plant.floats)
        if isinstance(grid := self._parts.get(self._grid), Grid):
            curtails = curtails | (context.value(grid.buy_price) < 0)
        self._release(power, curtails)

    def _release(self, power_kw: dict[str, Array], curtails: Array) -> None:
        """Leave alone what has nothing to decide, and the sources of the worlds that do not curtail."""
        for name, part in self._parts.items():
            if isinstance(part, Source) and curtails.any():
                power_kw[name] = np.where(curtails, power_kw[name], UNLIMITED_KW)
            elif isinstance(part, Source) or "power_kw" not in part.ranges():
                power_kw.pop(name, None)
