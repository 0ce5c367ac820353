"""Model predictive control: plan a day on a forecast, carry out the start of it, and plan again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from highspy import Highs

from marl_grid.components.base import TINY_KW
from marl_grid.control.base import Controller
from marl_grid.control.optimise import distflow, dynamic
from marl_grid.control.optimise.forecast import Forecaster
from marl_grid.control.optimise.methods import approximations, needs_dynamic, warn_of_borrowed_equations
from marl_grid.control.optimise.network_site import NetworkProgramme
from marl_grid.control.optimise.plan import Plan, Setpoints, accepted_peaks_kw
from marl_grid.control.optimise.prices import SERVES_ANYWAY, UNPRICED_LOSS
from marl_grid.control.optimise.reactive import reactive_setpoints, shares_by_rating
from marl_grid.control.optimise.recourse import PeakRisk, Recourse
from marl_grid.control.optimise.site import SiteProgramme
from marl_grid.control.optimise.solver import new_solver
from marl_grid.control.optimise.topology import with_faults
from marl_grid.control.optimise.window import Window, best_settings, episode_name, feeder_of, has_best_setting
from marl_grid.control.safeguards import Safeguards, has_sheddable_load
from marl_grid.core.base import Array, InputError
from marl_grid.core.notes import warn_once
from marl_grid.network.restoration import faults_in
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.adequacy import warn_if_loss_is_free
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Outlook, Simulator

SECONDS = 300.0
_SHED_SHARE = 0.9
_SURPRISE_K = 3.0


class Mpc(Controller):
    """Plans a day ahead on yesterday's values and on the series that are published in advance.

    It plans again every `replan_steps`: by default every two hours, and at least once a day. With `balancing=False`
    the storage keeps to its plan, and leaves the forecast's error to `bus.order`. That is for a site whose storage
    takes only set-points.

    On a network it also plans again when a line or a grid-forming unit has failed or come back. With heat pumps it
    does so when the outside air is more than 3 K from what the plan expected.
    """

    _follows_weather = True
    _warned = _named = False

    def __init__(self, replan_steps: int | None = None, *, balancing: bool = True) -> None:
        if replan_steps is not None and replan_steps < 1:
            raise InputError("replan_steps must be at least 1")
        self._replan_steps, self._balancing = replan_steps, balancing

    def check(self, scenario: Scenario) -> None:
        approximations(scenario)
        if not (self._balancing or scenario.bus.order):
            raise InputError("balancing=False leaves the forecast's error to bus.order, and this site has none")
        if (self._replan_steps or 0) > (every := self._replan_every(scenario)):
            warn_once(f"mpc plans a day ahead, so it plans again after {every} steps, and not {self._replan_steps}.")

    def _ready_for(self, scenario: Scenario) -> None:
        self._solvers: list[Highs] = []  # Those of earlier episodes could not be sent to a worker.

    def _replan_every(self, scenario: Scenario) -> int:
        return min(self._replan_steps or max(round(2 / scenario.hours), 1), round(24 / scenario.hours))

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        self._scenario, self._parts, self._steps = _critical_first(scenario), approximations(scenario), 0
        self._every = self._replan_every(scenario)
        self._dynamic = needs_dynamic(scenario, self._parts)
        self._settable = any(map(has_best_setting, self._parts.values()))
        known = [name for name, spec in scenario.series.items() if spec.foreseeable or self.foresight == "forecast"]
        self._forecaster, self._safeguards = Forecaster(sim, known), Safeguards(scenario)
        self._recourse = Recourse(scenario, self._parts, exact_commitment=self._dynamic)
        self._named = self._named or warn_of_borrowed_equations(scenario)
        self._warned = self._warned or warn_if_loss_is_free(sim, "mpc", SERVES_ANYWAY)
        self._solvers = [new_solver(presolve="off") for _ in range(0 if self._dynamic else sim.n)]
        self._plans: dict[int, Plan] = {}
        self._foreseen_kw = np.zeros((self._every, sim.n, 1))
        self._sim, self._voltage_error = sim, np.zeros(sim.n)
        tolerances = distflow.ON_TRUE_SERIES if len(known) == len(scenario.series) else distflow.ON_A_FORECAST
        self._tolerances = tolerances._replace(steps=self._every)

    def command(self, sim: Simulator) -> Command:
        if self._steps:
            self._forecaster.observe()
            self._audit(sim)
        t, self._steps = self._steps % self._every, self._steps + 1
        if t == 0:
            self._replan(sim)
        elif self._follows_weather:
            self._follow_weather(sim, t)
        if self._scenario.network:
            self._follow_faults(sim, t)
        command = self._setpoints.command(t)
        if command.reactive_kvar and not self._scenario.network:
            command.reactive_share = shares_by_rating(self._parts)
        self._recourse.share_out(command, sim)
        if not self._balancing:
            self._recourse.keep_to_plan(command, sim)
        elif self._recourse.balances:
            self._recourse.arrange(command, self._setpoints, t, self._outlook, sim, self._peak_risk(sim, t))
        if self._settable or not self._recourse.balances:
            fresh = self._forecaster.outlook(1)
            command.setting = best_settings(sim, sim.measured, {name: x[0] for name, x in fresh.series.items()})
            if not self._recourse.balances:
                self._recourse.correct(command, self._setpoints, t, self._outlook, fresh, sim)
        command.power_kw |= {name: kw[t] for name, kw in self._setpoints.ceiling_kw.items()}
        command.shed_kw = np.maximum(-self._setpoints.imbalance_kw[t], 0.0)
        return self._safeguards.apply(command, sim, self._foreseen_kw[t] + 2 * TINY_KW)

    def results(self) -> dict[str, Array]:
        if not self._scenario.network:
            return {}
        self._audit(self._sim)
        return {"voltage_error_pu": self._voltage_error}

    def _audit(self, sim: Simulator) -> None:
        """On a network, note how far the last step's voltages were from its plan's."""
        if self._scenario.network:
            error_pu = self._setpoints.voltage_error_pu((self._steps - 1) % self._every, sim.signals["network"])
            self._voltage_error = np.maximum(self._voltage_error, error_pu * (self._steps <= sim.length[:, 0]))

    def _peak_risk(self, sim: Simulator, t: int) -> PeakRisk:
        return PeakRisk()

    def _replan(self, sim: Simulator) -> None:
        self._outlook = self._forecaster.outlook(sim.timeline.day)
        self._plan_worlds(sim, self._outlook, (sim.t < sim.length)[:, 0], 0)

    def _follow_weather(self, sim: Simulator, t: int) -> None:
        """Between two regular plans, make another for the worlds whose outside air is not as their plan expected."""
        surprised, expected = np.zeros(sim.n, dtype=bool), self._outlook.series
        for name in self._forecaster.temperatures:
            surprised |= (np.abs(sim.measured["series"][name] - expected[name][t - 1]) > _SURPRISE_K).any(axis=1)
        if (surprised := surprised & (sim.t < sim.length)[:, 0]).any():
            fresh = self._forecaster.outlook(sim.timeline.day)
            self._plan_worlds(sim, fresh, surprised, t)
            series = {
                name: np.where(surprised[:, None], np.roll(values, t, axis=0), expected[name])
                for name, values in fresh.series.items()
            }
            self._outlook = replace(self._outlook, series=series)

    def _follow_faults(self, sim: Simulator, t: int) -> None:
        """Between two regular plans, make another for the worlds whose network has changed."""
        faults = faults_in(sim.measured)
        if t and (changed := ((faults != self._faults) & (sim.t < sim.length)).any(axis=1)).any():
            self._plan_worlds(sim, Forecaster.outlook(self._forecaster, sim.timeline.day), changed, t)
        self._faults: Array = faults

    def _as_measured(self, outlook: Outlook, sim: Simulator) -> Outlook:
        return with_faults(outlook, network, sim.measured) if (network := feeder_of(sim)) else outlook

    def _plan_worlds(self, sim: Simulator, outlook: Outlook, worlds: Array, t: int) -> None:
        """Plan for some worlds (a mask), `t` steps after the last regular plan."""
        outlook = self._as_measured(outlook, sim)
        for world in np.flatnonzero(worlds).tolist():
            window = Window.cut(self._scenario, self._parts, sim, sim.measured, outlook, world)
            with at(f"mpc, {episode_name(sim, world)}, step {self._steps}"):
                plan = self._plan(window, world)
            plan.held_kw = accepted_peaks_kw(plan, window)
            self._plans[world] = plan.retimed(lambda values: np.pad(values, ((t, 0), (0, 0)))) if t else plan
            self._foreseen_kw[t : t + window.steps, world] = window.uncovered_kw()[: self._every - t]
        self._setpoints = Setpoints(list(self._plans.values()), self._every)

    def _plan(self, window: Window, world: int) -> Plan:
        if window.network:
            flows = distflow.DistFlow(site := NetworkProgramme(window, exact=False), self._tolerances)
            return flows.plan(distflow.solve_in_rounds(site, [flows], self._solvers[world], SECONDS))
        if self._dynamic:
            plan = dynamic.quick_plan(window, window.steps if shares_by_rating(self._parts) else self._every)
        else:
            model = SiteProgramme(window, exact=False)
            plan = model.plan(model.solve_relaxed(self._solvers[world], SECONDS))
        plan.reactive_kvar = reactive_setpoints(window, plan, beyond_load=True)
        return plan


def _critical_first(scenario: Scenario) -> Scenario:
    """The scenario to plan on. Its sheddable load is cheaper to lose than its critical load."""
    price, shed_price = scenario.bus.unserved_price or UNPRICED_LOSS, scenario.bus.shed_price
    if not has_sheddable_load(scenario) or (shed_price is not None and shed_price < scenario.bus.unserved_price):
        return scenario
    bus = scenario.bus.model_copy(update={"unserved_price": price, "shed_price": _SHED_SHARE * price})
    return scenario.model_copy(update={"bus": bus})


class PerfectMpc(Mpc):
    """`Mpc` that reads the true series ahead, but learns of a stressor only by measuring it."""

    foresight = "forecast"
