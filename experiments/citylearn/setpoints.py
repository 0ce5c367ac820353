"""Holds a rule to the challenge's terms, under which a battery is commanded before the hour's load is known."""

from __future__ import annotations

from typing import Any

import numpy as np

import marl_grid as mg
from marl_grid.control import Filter
from marl_grid.control.base import expected_step


class SetPointsOnly(Filter):
    """Carries out a command's shares and balancing order on the agents' forecast, and passes on set-points."""

    def apply(self, sim: Any, command: mg.Command, state: Any) -> mg.Command:
        measured, parts, network = sim.measured, sim.plant.components, sim.plant.build_network()
        series, context = measured["series"], expected_step(sim, measured["series"])
        net_kw = series["next_load"] - series["next_pv"]
        limits = {name: parts[name].limits(measured[name], context) for name in ("battery", "grid")}
        wanted_kw = command.power_kw.get("battery", 0.0) + command.share.get("battery", 0.0) * net_kw
        start_kw = {"battery": np.clip(wanted_kw, *limits["battery"]), "load": -net_kw}
        start_kw["grid"] = command.power_kw.get("grid", 0.0) + np.zeros((sim.n, 1))
        battery_kw = start_kw["battery"]
        for index, order in enumerate(command.modes or [command.order or ()]):
            flows = network.inject(dict(start_kw), limits, limits)
            network.walk(flows, [entry for entry in order if entry.rstrip("+-") in limits])
            chosen = command.mode == index if command.modes else True
            battery_kw = np.where(chosen, flows.power_kw["battery"], battery_kw)
        return mg.Command(power_kw={"battery": battery_kw})
