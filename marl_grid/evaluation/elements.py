"""What each bus and each branch of a network goes through in an episode.

A trace adds up or averages over the buses. These figures keep them apart, and are reduced over the steps instead. They
travel among the metrics as arrays of shape (episodes, buses or branches), under names that start with an underscore.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.base import Signals
from marl_grid.core.base import Array
from marl_grid.network.layout import Layout
from marl_grid.scenario.schema import Scenario

SAIDI, SAIFI, UNSERVED = "_bus_saidi_hours", "_bus_saifi", "_bus_unserved_kwh"
LOWEST, HIGHEST = "_bus_min_voltage_pu", "_bus_max_voltage_pu"
"""Over the steps in which the bus is supplied. They are NaN if it never is."""
LOADING = "_branch_max_loading"
"""Of each line, and then each transformer."""
RELIABILITY = {"saidi_hours": SAIDI, "saifi": SAIFI, "unserved_kwh": UNSERVED}
"""The figures that add up over time, by the name of the same metric for the whole network."""


class ElementRecorder:
    """Is called after each step. `figures` then holds those of the episodes so far."""

    def __init__(self, scenario: Scenario, layout: Layout, episodes: int) -> None:
        assert scenario.network is not None
        self._scenario, self._placed = scenario, layout.component_buses
        shape, branches = (episodes, len(layout.buses)), len(scenario.network.lines | scenario.network.transformers)
        self._interrupted = np.zeros(shape)
        self.figures = {name: np.zeros(shape) for name in RELIABILITY.values()}
        self.figures |= {name: np.full(shape, np.nan) for name in (LOWEST, HIGHEST)}
        self.figures[LOADING] = np.zeros((episodes, branches))

    def __call__(self, signals: Mapping[str, Signals], valid: Array, down: Array) -> None:
        """`valid` marks the episodes that have this step, and `down` those that met an ending before it."""
        network, figures, hours = signals["network"], self.figures, self._scenario.hours
        valid, down = valid[:, None], down[:, None]
        interrupted, unserved_kw, running = network["interrupted"], network["unserved_kw"], valid & ~down
        if down.any():
            interrupted, unserved_kw = np.maximum(interrupted, down), np.where(down, self._demand(signals), unserved_kw)
        figures[SAIDI] += interrupted * valid * hours
        figures[SAIFI] += np.maximum(interrupted - self._interrupted, 0.0) * valid
        figures[UNSERVED] += unserved_kw * valid * hours
        self._interrupted = interrupted
        voltage = np.where(running & (network["energised"] > 0), network["voltage_pu"], np.nan)
        np.fmin(figures[LOWEST], voltage, out=figures[LOWEST])
        np.fmax(figures[HIGHEST], voltage, out=figures[HIGHEST])
        np.maximum(figures[LOADING], network.get("loading", 0.0) * running, out=figures[LOADING])

    def _demand(self, signals: Mapping[str, Signals]) -> Array:
        """The demand at each bus, in kW."""
        demand = np.zeros(self._interrupted.shape)
        for name, buses in self._placed:
            if needs := self._scenario.components[name].demand(signals[name]["power_kw"]):
                np.add.at(demand.T, list(buses), needs[0].T)
        return demand
