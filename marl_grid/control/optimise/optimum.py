"""The best that can be done with full foresight."""

from __future__ import annotations

import logging

import numpy as np

from marl_grid.components.grid import Grid
from marl_grid.components.tariffs.formulation import fixed_cost
from marl_grid.control.base import Controller
from marl_grid.control.optimise import distflow, dynamic
from marl_grid.control.optimise.methods import check_exact, needs_dynamic
from marl_grid.control.optimise.modes import best_schedule
from marl_grid.control.optimise.network_site import NetworkProgramme
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.prices import SERVES_ANYWAY, step_score
from marl_grid.control.optimise.reactive import reactive_setpoints
from marl_grid.control.optimise.replay import Replay
from marl_grid.control.optimise.silences import around_silences, steer_silent
from marl_grid.control.optimise.site import SiteProgramme
from marl_grid.control.optimise.window import Window, episode_name
from marl_grid.control.roles import modes_of
from marl_grid.core.base import Array, InputError
from marl_grid.core.errors import SolverError
from marl_grid.core.notes import warn_once
from marl_grid.core.progress import Count, counting
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.adequacy import warn_if_loss_is_free
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator
from marl_grid.task.rewards import RewardFunction

_log = logging.getLogger("marl_grid")


class Optimum(Controller):
    """Plans each whole episode, stressors included, for the least `objective` or else `cost`, and replays the plan.

    A mixed-integer programme gets `seconds` for each episode to come within `relative_gap` of its proven bound. On a
    network the programme is linearised, so its plan is no bound, and the results say how far the replay is from it.
    """

    foresight = "full"
    _warned = False

    def __init__(self, seconds: float = 300.0, relative_gap: float = 1e-3) -> None:
        for name, value in ("seconds", seconds), ("relative_gap", relative_gap):
            if not value >= 0:
                raise InputError(f"{name} must be at least 0, not {value}")
        self._seconds, self._relative_gap = seconds, relative_gap

    def check(self, scenario: Scenario) -> None:
        check_exact(scenario)

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        for stressor in (each for each in sim.stress.stressors if each.units):
            for part in map(scenario.components.__getitem__, stressor.touches(scenario)[1]):
                if part.storage and part.at_one_bus():
                    raise InputError(
                        f"optimum plans like units as one, so it cannot plan for '{stressor}'. Use mpc-perfect"
                    )
        self._scenario, self._sim, self._modes = scenario, sim, modes_of(scenario)
        self._planned, self._gap, self._replayed, self._voltage_error = np.zeros((4, sim.n))
        self._steps = self._audited = 0
        self._rewards = RewardFunction({}, scenario.endings, sim)
        outcome = "Its schedule may leave load unserved to save money." if self._modes else SERVES_ANYWAY
        self._warned = self._warned or warn_if_loss_is_free(sim, "optimum", outcome)
        with counting("Planning episodes", sim.n) as count:
            if self._modes:
                self._plan_modes(count)
            else:
                self._plan_setpoints(count)

    def command(self, sim: Simulator) -> Command:
        self._audit()
        t, self._steps = self._steps, self._steps + 1
        if self._modes:
            return Command(modes=self._modes, mode=self._mode[t])
        return self._replay.command(sim)

    def results(self) -> dict[str, Array]:
        self._audit()
        gap = self._gap if self._modes else self._gap + np.maximum(self._replayed - self._planned, 0.0)
        name = "planned_objective" if self._scenario.objective else "planned_cost"
        results = {name: self._planned, "optimality_gap": gap}
        if self._scenario.network:
            results |= {"replay_gap": self._replayed - self._planned, "voltage_error_pu": self._voltage_error}
        return results

    def _plan_setpoints(self, count: Count) -> None:
        scenario, sim = self._scenario, self._sim
        outlook, parts = sim.outlook(int(sim.length.max()), stressed=True), scenario.ranked()
        windows = [Window.cut(scenario, parts, sim, sim.signals, outlook, world) for world in range(sim.n)]
        plans = []
        for world, window in enumerate(windows):
            plans.append(self._plan(window, world))
            count()
        if not scenario.network:
            with at("optimum"):
                plans = around_silences(sim, windows, plans, self._seconds, self._relative_gap)
            for window, plan in zip(windows, plans, strict=True):
                plan.reactive_kvar = reactive_setpoints(window, plan)
        for world, plan in enumerate(plans):
            self._planned[world], self._gap[world] = plan.score, plan.gap
        self._replay = Replay(plans)
        self._replay.start(scenario, sim)

    def _plan(self, window: Window, world: int) -> Plan:
        tariffs = [part.tariff for part in window.components.values() if isinstance(part, Grid) and part.tariff]
        if needs_dynamic(self._scenario, window.components):
            plan = dynamic.best_plan(window)
            plan.score += sum(fixed_cost(tariff, window.context.clock, window.context.hours) for tariff in tariffs)
            return plan
        with at(self._episode(world)):
            if window.network:
                steer_silent(site := NetworkProgramme(window, exact=True), self._sim, world)
                return distflow.best_plan(site, self._seconds, self._relative_gap)
            model = SiteProgramme(window, exact=True)
            x, score, gap = model.solve(self._seconds, self._relative_gap)
            if not (self._scenario.objective or all(tariff.rates.tiers_rise_alike for tariff in tariffs)):
                warn_once(
                    "optimum: the tariff's tiers change the prices of its periods by different amounts, which a linear "
                    "plan can only estimate. Its cost is the true bill, but its optimality_gap is undefined."
                )
                return model.plan(x, score)
            return model.plan(x, score, max(gap, score - model.unsteered_bound(self._seconds)))

    def _plan_modes(self, count: Count) -> None:
        sim = self._sim
        self._mode = np.zeros((int(sim.length.max()), sim.n, 1), dtype=int)
        for world in range(sim.n):
            schedule = best_schedule(self._scenario, sim, world)
            if schedule.survived < len(schedule.modes):
                cause = f"no sequence of modes avoids the scenario's endings in step {schedule.survived + 1}"
                if not sim.stress.steps[:, world].any():
                    raise SolverError(f"{self._episode(world)}: it is infeasible: {cause}")
                _log.warning("optimum, stressed %s: %s. It lasts until then.", episode_name(sim, world), cause)
            self._mode[: len(schedule.modes), world, 0] = schedule.modes
            self._planned[world], self._gap[world] = schedule.score, schedule.gap
            count()

    def _audit(self) -> None:
        """Add what the last step really scored, once, so that a replay which falls short of its plan widens the gap."""
        if self._modes or self._audited == self._steps:
            return
        t, self._audited = self._steps - 1, self._steps
        running = t < self._sim.length[:, 0]
        self._replayed += step_score(self._scenario, self._sim.signals) * running
        if self._scenario.network:
            error_pu = self._replay.setpoints.voltage_error_pu(t, self._sim.signals["network"])
            self._voltage_error = np.maximum(self._voltage_error, error_pu * running)
        for name, met in self._rewards().endings.items():
            if ended := np.flatnonzero(met[:, 0] * running).tolist():
                cause = f"its plan meets endings.{name} in step {t + 1}, and it cannot plan around that"
                raise SolverError(f"{self._episode(ended[0])}: {cause}")

    def _episode(self, world: int) -> str:
        return f"optimum, {episode_name(self._sim, world)}"
