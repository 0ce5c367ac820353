"""The best that can be done with full foresight."""

from __future__ import annotations

import logging

import numpy as np

from marl_grid._base import Array, InputError
from marl_grid.control.base import Controller
from marl_grid.control.optimise import dynamic
from marl_grid.control.optimise.methods import check_exact, needs_dynamic
from marl_grid.control.optimise.model import Model
from marl_grid.control.optimise.modes import best_schedule
from marl_grid.control.optimise.prices import step_score
from marl_grid.control.optimise.reactive import reactive_setpoints
from marl_grid.control.optimise.window import Plan, Setpoints, Window, best_settings, episode_name
from marl_grid.control.rules import backup_order, modes_of
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command, component_of
from marl_grid.sim.components.base import TINY_KW
from marl_grid.sim.simulator import Simulator
from marl_grid.task.rewards import Judge

_log = logging.getLogger("marl_grid")


class Optimum(Controller):
    """Plans each whole episode, stressors included, for the least `objective` or else `cost`, and replays the plan.

    A mixed-integer programme gets `seconds` for each episode to come within `relative_gap` of its proven bound.
    """

    foresight = "full"

    def __init__(self, seconds: float = 300.0, relative_gap: float = 1e-3) -> None:
        self._seconds, self._relative_gap = seconds, relative_gap

    def check(self, scenario: Scenario) -> None:
        check_exact(scenario)

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        self._scenario, self._sim, self._modes = scenario, sim, modes_of(scenario)
        self._planned, self._gap, self._replayed = np.zeros((3, sim.n))
        self._steps, self._judge = 0, Judge({}, scenario.endings, sim)
        if self._modes:
            self._plan_modes()
        else:
            self._plan_setpoints()

    def command(self, sim: Simulator) -> Command:
        t, self._steps = self._steps, self._steps + 1
        if self._modes:
            return Command(modes=self._modes, mode=self._mode[t])
        if t:
            self._audit(t - 1)
        command = self._setpoints.command(t)
        command.setting = best_settings(sim, sim.signals, sim.signals["now"])
        command.power_kw = {name: kw for name, kw in command.power_kw.items() if name not in command.setting}
        # The order takes up rounding errors, and what a silenced component fails to do, but no imbalance that is meant.
        meant = np.abs(self._setpoints.imbalance_kw[t]) > TINY_KW
        command.modes, command.mode = (self._order, ()), meant.astype(int)
        return command

    def results(self) -> dict[str, Array]:
        gap = self._gap
        if not self._modes:
            self._audit(self._steps - 1)
            gap = gap + np.maximum(self._replayed - self._planned, 0.0)
        name = "planned_objective" if self._scenario.objective else "planned_cost"
        return {name: self._planned, "optimality_gap": gap}

    def _plan_setpoints(self) -> None:
        scenario, sim, plans = self._scenario, self._sim, []
        outlook = sim.outlook(int(sim.length.max()), stressed=True)
        t = sim.t + np.arange(sim.length.max())[:, None, None]
        silences = {name: found for name in scenario.components if (found := sim.stress.silences(name, t))}
        # The bus's own order still reaches a silent component. Put first, it takes exactly what the plan left to it.
        local = [entry for entry in scenario.bus.order if component_of(entry) in silences]
        self._order = [*local, *backup_order(scenario), *scenario.bus.order]
        for world in range(sim.n):
            window = Window.cut(scenario, scenario.components, sim, sim.signals, outlook, world)
            with at(self._episode(world)):
                plan = self._plan(window, _cut_off(silences, world, window))
            plans.append(plan)
            plan.reactive_kvar = reactive_setpoints(window, plan)
            self._planned[world], self._gap[world] = plan.score, plan.gap
        self._setpoints = Setpoints(plans, int(sim.length.max()))

    def _plan(self, window: Window, cut_off: list[tuple[str, Array, bool]]) -> Plan:
        if needs_dynamic(self._scenario, window.components):
            return dynamic.best_plan(window)
        model = Model(window, exact=True)
        best = model.solve(self._seconds, self._relative_gap)
        if not cut_off:
            return model.plan(*best)
        for silence in cut_off:
            model.silence(*silence)
        x, score, _ = model.solve(self._seconds, self._relative_gap)
        return model.plan(x, score, max(score - best.score + best.gap, 0.0))

    def _plan_modes(self) -> None:
        sim = self._sim
        self._mode = np.zeros((int(sim.length.max()), sim.n, 1), dtype=int)
        for world in range(sim.n):
            schedule = best_schedule(self._scenario, sim, world)
            if schedule.survived < len(schedule.modes):
                cause = f"no sequence of modes avoids the scenario's endings in step {schedule.survived + 1}"
                if not sim.stress.steps[:, world].any():
                    raise InputError(f"{self._episode(world)}: it is infeasible: {cause}")
                _log.warning("optimum, stressed %s: %s. It lasts until then.", episode_name(sim, world), cause)
            self._mode[: len(schedule.modes), world, 0] = schedule.modes
            self._planned[world], self._gap[world] = schedule.score, schedule.gap

    def _audit(self, t: int) -> None:
        """Add up what step `t` really scored, so that a replay which falls short of its plan widens the gap."""
        running = t < self._sim.length[:, 0]
        self._replayed += step_score(self._scenario, self._sim.signals) * running
        for name, met in self._judge().endings.items():
            if ended := np.flatnonzero(met[:, 0] * running).tolist():
                cause = f"its plan meets endings.{name} in step {t + 1}, and it cannot plan around that"
                raise InputError(f"{self._episode(ended[0])}: {cause}")

    def _episode(self, world: int) -> str:
        return f"optimum, {episode_name(self._sim, world)}"


def _cut_off(
    silences: dict[str, list[tuple[Array, bool]]], world: int, window: Window
) -> list[tuple[str, Array, bool]]:
    """The components that no command reaches in one world, in which steps, and whether they hold their power."""
    ordered = {component_of(entry) for entry in window.scenario.bus.order}
    found = [(name, steps[: window.steps, world], holds) for name in silences for steps, holds in silences[name]]
    return [(name, steps, holds) for name, steps, holds in found if steps.any() and name not in ordered]
