"""What rules, optimisers and trained policies have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np

from marl_grid.components.base import Context
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator

Foresight = Literal["none", "present", "forecast", "full"]


class Controller:
    """Decides the commands of a batch of worlds. A causal one reads only `sim.measured`."""

    foresight: Foresight = "none"
    """`none`: the past alone. `present`: also the inputs of the step being decided. `forecast`: also future inputs,
    but no stressor. `full`: everything, stressors included."""

    def check(self, scenario: Scenario) -> None:
        """Raise `InputError` if it does not suit the scenario. This is called before anything runs."""

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        """Prepare for the episodes that the simulator has just begun, and forget any earlier ones."""

    def command(self, sim: Simulator) -> Command:
        """The command for the next step. Worlds whose episode is over are still stepped, and ignored."""
        raise NotImplementedError

    def results(self) -> dict[str, Array]:
        """Its own figures for each of the episodes just run, such as a solver's gap. They join the metrics."""
        return {}


def expected_step(sim: Simulator, inputs: Mapping[str, Array]) -> Context:
    """The step to be decided, with the inputs that a controller expects. It is never taken for the episode's last."""
    return Context(sim.plant.hours, inputs, sim.measured["clock"], sim.seeds, last=np.zeros(sim.t.shape, dtype=bool))
