"""The best that can be done with full foresight."""

from __future__ import annotations

import numpy as np

from marl_grid._base import Array, InputError
from marl_grid.control.base import Controller
from marl_grid.control.optimise.model import Model
from marl_grid.control.optimise.reactive import reactive_setpoints
from marl_grid.control.optimise.window import Plan, Window
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator


class Optimum(Controller):
    foresight = "full"

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        steps = int(sim.length.max())
        outlook, self._plans, self._scenario = sim.outlook(steps, stressed=True), [], scenario
        for world in range(sim.n):
            window = Window.cut(scenario, scenario.components, sim, sim.signals, outlook, world)
            model = Model(window, exact=True)
            plan = model.plan(*model.solve(300, 1e-3))
            plan.reactive_kvar = reactive_setpoints(window, plan)
            self._plans.append(plan)

    def command(self, sim: Simulator) -> Command:
        def now(key):
            return {
                name: np.array(
                    [
                        getattr(p, key)[name][min(t, len(p.imbalance_kw) - 1)]
                        + np.zeros(sim.plant.components[name].count)
                        for p, t in zip(self._plans, sim.t[:, 0])
                    ]
                )
                for name in getattr(self._plans[0], key)
            }

        return Command(now("power_kw"), reactive_kvar=now("reactive_kvar"), order=[])

    def results(self) -> dict[str, Array]:
        return {
            f"planned_{'objective' if self._scenario.objective else 'cost'}": np.array([p.score for p in self._plans]),
            "optimality_gap": np.array([p.gap for p in self._plans]),
        }
