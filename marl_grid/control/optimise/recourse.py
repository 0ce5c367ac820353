"""Carrying out a plan whose forecast is wrong: who takes up the error."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from marl_grid.components.base import TINY_KW, UNLIMITED_KW, Component, Context, total
from marl_grid.control.base import expected_step
from marl_grid.control.optimise.plan import Setpoints
from marl_grid.control.optimise.window import has_formulation, planned_in_role
from marl_grid.control.roles import backup_order
from marl_grid.core.base import Array
from marl_grid.network.base import Injections
from marl_grid.network.shedding import sheddable_kw
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command, component_of
from marl_grid.sim.simulator import Outlook, Simulator

_ANY, _SURPLUS, _DEFICIT, _NEITHER = range(4)
"""Which forecast errors the batteries take before the grid and the generators do."""


class PeakRisk(NamedTuple):
    """Further reasons to hold the import at a charged peak, for each world."""

    deficit: Any = False
    """Whether the site is short of power now. If the plan imports, the batteries then defend the peak."""
    low: Any = False
    """Whether the batteries are down to their margin. They then discharge only to defend the peak."""


class Recourse:
    """Turns planned set-points into a command that copes with the forecast's error."""

    def __init__(self, scenario: Scenario, parts: Mapping[str, Component], *, exact_commitment: bool) -> None:
        self._exact_commitment = exact_commitment
        self._parts, self.balances = parts, bool(scenario.bus.order)
        self._batteries = [name for name, part in parts.items() if part.storage and has_formulation(part)]
        self._grids, self._network = planned_in_role(parts, "grid"), scenario.build_network()
        backup = backup_order(scenario)
        backup += [name for name in self._grids if name not in map(component_of, backup)]
        self._orders = [order for grid in self._grids or [""] for order in self._orders_led_by(grid, backup)]

    def _orders_led_by(self, grid: str, backup: list[str]) -> list[list[str]]:
        """A balancing order for each kind of error that the batteries take first."""

        def reluctance(entry: str) -> tuple[bool, bool, bool]:
            """The grids go first, and whatever costs something to start goes last."""
            name = component_of(entry)
            return name != grid, name not in self._grids, self._parts[name].needs_commitment()

        backup = sorted(backup, key=reluctance)
        if grid:  # a plan may curtail the sources in order to import, and then find the grid out
            backup[1:1] = [f"{name}+" for name, part in self._parts.items() if part.can_be_curtailed]
        return [
            [*(name + sign for name in self._batteries if sign is not None), *backup]
            + [name for name in self._batteries if sign != ""]
            for sign in ("", "-", "+", None)
        ]

    def share_out(self, command: Command, sim: Simulator) -> None:
        """Let components of several units share out what was planned for them without integers, or as one unit."""
        for name, part in self._parts.items():
            if part.count > 1 and part.at_one_bus() and not self._exact_commitment:
                context = expected_step(sim, sim.measured["series"])
                planned = command.power_kw[name] + np.zeros((1, part.count))
                command.power_kw[name] = part.share_plan(planned, sim.measured[name], context)

    def arrange(
        self, command: Command, plan: Setpoints, t: int, outlook: Outlook, sim: Simulator, risk: PeakRisk
    ) -> None:
        """Where the bus balances itself, set the order. Generators start at their plan, and batteries take the error.

        A plan that imports holds its energy for later, so its batteries take only a surplus. One that exports has
        energy to spare, so they cover only a deficit. Near a charged peak they hold the import at that peak. Of
        several grids, that is decided at the marginal one, and the others start at their plan.
        """
        power, curtails = command.power_kw, np.zeros((sim.n, 1), dtype=bool)
        if not self._grids:
            command.order = self._orders[_ANY]
            return self._release(power, curtails)
        context = expected_step(sim, {name: values[t] for name, values in outlook.series.items()})
        marginal, mode = self._marginal_grid(power, sim, context), np.full((sim.n, 1), _ANY)
        for at, name in enumerate(self._grids):
            grid, planned, leads = self._parts[name], power[name].mean(axis=1, keepdims=True), marginal == at
            first = np.where(planned > TINY_KW, _SURPLUS, np.where(planned < -TINY_KW, _DEFICIT, _ANY))
            start = np.zeros((sim.n, 1))
            if (billed := grid.billed_peak_kw(sim.measured[name], context)) is not None:
                peak = np.maximum(billed, plan.highest_kw(name, t))
                near = (planned > peak / 2 + TINY_KW) | (risk.deficit & (risk.low | (planned > TINY_KW)))
                near &= np.isfinite(peak)
                first, start = np.where(near, _DEFICIT, first), np.where(near, peak, 0.0)
                at_peak = leads & near & ((planned > peak - TINY_KW) | risk.low)
                power |= {key: np.where(at_peak, np.minimum(power[key], 0), power[key]) for key in self._batteries}
            earns = (grid.supply_price_in(context) < 0) & (planned > TINY_KW)
            mode, curtails = np.where(leads, first, mode), curtails | earns
            power[name] = np.where(leads, start * ~earns, power[name])
        used, command.mode = np.unique(4 * marginal + np.where(curtails, _NEITHER, mode), return_inverse=True)
        command.modes = [self._orders[index] for index in used]
        return self._release(power, curtails)

    def keep_to_plan(self, command: Command, sim: Simulator) -> None:
        """Give no order, so that the scenario's takes the error. Sources deliver all that they have."""
        self._release(command.power_kw, np.zeros((sim.n, 1), dtype=bool))

    def _marginal_grid(self, planned_kw: Mapping[str, Array], sim: Simulator, context: Context) -> Array:
        """The index of the grid that takes a small error, (worlds, 1).

        It is one that trades and has room left, or else any that trades. Among equals the cheapest is taken.
        """
        if len(self._grids) == 1:
            return np.zeros((sim.n, 1), dtype=int)
        ranks, prices = [], []
        for name in self._grids:
            grid, planned = self._parts[name], planned_kw[name]
            low, high = grid.limits(sim.measured[name], context)
            trades = np.abs(planned) > TINY_KW
            has_room = (planned > low + TINY_KW) & (planned < high - TINY_KW)
            ranks.append(-(trades * (1 + has_room)).max(axis=1, keepdims=True))
            prices.append(grid.supply_price_in(context) + np.zeros((sim.n, 1)))
        return np.lexsort((prices, ranks), axis=0)[0]

    def correct(self, command: Command, plan: Setpoints, t: int, old: Outlook, fresh: Outlook, sim: Simulator) -> None:
        """Where nothing balances the bus, move the set-points by what has been learnt since the plan."""
        context = expected_step(sim, {name: values[0] for name, values in fresh.series.items()})
        assumed = expected_step(sim, {name: values[t] for name, values in old.series.items()})
        power, limits, imbalance = command.power_kw, {}, -plan.imbalance_kw[t]
        for name, part in sim.plant.ranked().items():
            own = sim.measured[name]
            wanted, limits[name] = part.adjust_plan(power[name], own, assumed, context), part.limits(own, context)
            power[name] = part.project(wanted + np.zeros((sim.n, part.count)), *limits[name])
            imbalance = imbalance + total(power[name]) * fresh.power_share.get(name, np.ones(1))[0]
            if name in command.shed:
                imbalance = imbalance + total(sheddable_kw(part, power[name])) * command.shed[name]
        movable = planned_in_role(self._parts, "grid", "generator", "flexible")
        self._network.walk(Injections(power, imbalance, limits, limits), [*self._batteries, *movable])
        curtails = np.full((sim.n, 1), sim.plant.floats)
        for name in self._grids:
            curtails = curtails | (self._parts[name].supply_price_in(context) < 0)
        self._release(power, curtails)

    def _release(self, power_kw: dict[str, Array], curtails: Array) -> None:
        """Leave alone what has nothing to decide, and the sources of the worlds that do not curtail."""
        for name, part in self._parts.items():
            if part.can_be_curtailed and curtails.any():
                power_kw[name] = np.where(curtails, power_kw[name], UNLIMITED_KW)
            elif part.can_be_curtailed or "power_kw" not in part.ranges():
                power_kw.pop(name, None)
