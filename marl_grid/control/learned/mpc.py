"""The controller `mpc-learned`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from marl_grid.components.base import Component
from marl_grid.components.battery import Battery
from marl_grid.components.generator import Generator
from marl_grid.components.grid import Grid
from marl_grid.components.load import Load
from marl_grid.components.source import Source
from marl_grid.control.base import expected_step
from marl_grid.control.learned.forecaster import LearnedForecaster
from marl_grid.control.learned.hedge import Hedge, charged_grid
from marl_grid.control.learned.margin import STRETCH_HOURS, margin_kwh, stretches
from marl_grid.control.learned.model import Forecasts
from marl_grid.control.learned.peaks import LaterPeaks, deliverable_kwh
from marl_grid.control.optimise import dynamic
from marl_grid.control.optimise.methods import approximations
from marl_grid.control.optimise.mpc import SECONDS, Mpc
from marl_grid.control.optimise.plan import Plan, Setpoints, accepted_peaks_kw
from marl_grid.control.optimise.reactive import reactive_setpoints, shares_by_rating
from marl_grid.control.optimise.recourse import PeakRisk
from marl_grid.control.optimise.window import Window, episode_name
from marl_grid.control.roles import batteries_of
from marl_grid.core.base import Array, InputError
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.simulator import Outlook, Simulator

HORIZON_HOURS = 30
MOST_BLOCKS = 144
STRATA = np.array([0.45, 0.4, 0.15])
"""The probabilities of the futures, from the one with the most energy to spare to the one with the least."""


class LearnedMpc(Mpc):
    """`Mpc` on forecasts that are learned from the train split. Each plan hedges over several futures.

    Its results hold each forecast's mean absolute error, and that of persistence.
    """

    _trained_for: Scenario | None = None

    _follows_weather = False  # Its outlook is in blocks, which say nothing of a single step.

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if not batteries_of(scenario):
            raise InputError("it needs storage, and this site has none. Use mpc")

    def _ready_for(self, scenario: Scenario) -> None:
        super()._ready_for(scenario)
        if self._trained_for is not scenario:
            every = self._replan_every(scenario)
            block = _block(scenario, approximations(scenario), every)
            read = {name for part in scenario.components.values() for name in part.series().values()}
            names = [name for name, spec in scenario.series.items() if name in read and not spec.foreseeable]
            blocks = max(min(round(HORIZON_HOURS / scenario.hours / block), MOST_BLOCKS), every // block)
            self._forecasts, self._trained_for = Forecasts(scenario.unsplit(), names, block, blocks), scenario

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        self._ready_for(scenario)
        super().start(scenario, sim)
        self._block = block = self._forecasts.block
        known = [name for name, spec in scenario.series.items() if spec.foreseeable]
        self._forecaster = self._learned = LearnedForecaster(sim, known, self._forecasts)
        self._coarse = self._scenario.model_copy(update={"step_minutes": scenario.step_minutes * block})
        self._length, grid = sim.length[:, 0].copy(), charged_grid(scenario, self._parts)
        self._high_kw = np.zeros((len(STRETCH_HOURS), sim.n, 1))
        self._later = LaterPeaks(self._parts, grid, self._learned, sim) if grid else None

    def results(self) -> dict[str, Array]:
        return super().results() | self._learned.accuracy.results(self._length)

    def _label(self) -> str:
        return "mpc-learned"

    def _peak_risk(self, sim: Simulator, t: int) -> PeakRisk:
        if not (later := self._later):
            return PeakRisk()
        measured, planned = sim.measured, self._setpoints.command(t).power_kw
        billed_kw = later.grid.billed_peak_kw(measured[later.name], expected_step(sim, measured["series"]))
        peak_kw = np.maximum(billed_kw, self._setpoints.highest_kw(later.name, t))
        stored_kwh = sum(deliverable_kwh(self._parts[name], measured[name]) for name in later.stores)
        charging_kw = -sum(planned[name].mean(axis=1, keepdims=True) * self._parts[name].count for name in later.stores)
        deficit = measured["bus"]["net_load_kw"] + np.maximum(charging_kw, 0.0) > 0
        return PeakRisk(deficit, stored_kwh < margin_kwh(self._high_kw, peak_kw))

    def _replan(self, sim: Simulator) -> None:
        expected = self._as_measured(self._learned.expected(), sim)
        self._outlook = Outlook({name: self._fine(values) for name, values in expected.series.items()}, {}, {}, {})
        for world in np.flatnonzero(sim.t < sim.length).tolist():
            window = Window.cut(self._coarse, self._parts, sim, sim.measured, expected, world, self._block)
            with at(f"mpc-learned, {episode_name(sim, world)}, step {self._steps}"):
                plan = self._hedged_plan(window, world)
            if not window.network:
                plan.reactive_kvar = reactive_setpoints(window, plan, beyond_load=True)
            plan.held_kw = accepted_peaks_kw(plan, window)
            self._plans[world] = plan.retimed(self._fine)
            uncovered_kw = self._fine(window.uncovered_kw())[: self._every]
            self._foreseen_kw[: len(uncovered_kw), world] = uncovered_kw
        self._setpoints = Setpoints(list(self._plans.values()), self._every)

    def _hedged_plan(self, window: Window, world: int) -> Plan:
        shared = self._every // self._block
        futures = self._learned.futures(window.context, world, STRATA, shared)
        windows = [replace(window, context=replace(window.context, inputs=inputs)) for inputs in futures.inputs]
        if self._dynamic:
            steps = window.steps if shares_by_rating(self._parts) else shared
            return dynamic.hedged_plan(windows, futures.weights, steps)
        self._high_kw[:, world] = stretches(futures.high_kw, self._coarse.hours)[:, :shared].max(axis=1)
        peaks = self._later.beyond(world, window) if self._later else None
        return Hedge(windows, futures, shared, peaks).plan(self._solvers[world], SECONDS)

    def _fine(self, blocks: Array) -> Array:
        return blocks.repeat(self._block, axis=0)


def _block(scenario: Scenario, parts: Mapping[str, Component], every: int) -> int:
    """The steps in one of a plan's. It plans in hours where no setting is stated per step, and the bus balances."""
    for part in parts.values():
        plain = ":" not in part.type and isinstance(part, Source | Load | Battery | Generator | Grid)
        if not plain or part.live_limits().ramp_kw or (isinstance(part, Grid) and part.ramp_price):
            return 1
        if isinstance(part, Grid) and part.tariff:  # No price may change within a block.
            every = math.gcd(every, round(part.tariff.rates.slot_minutes / scenario.step_minutes))
    hour = 1 / scenario.hours
    return math.gcd(round(hour), every) if scenario.bus.order and math.isclose(hour, round(hour)) else 1
