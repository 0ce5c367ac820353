"""The volt-var and volt-watt curves of IEEE 1547-2018: what inverters do for a network without any coordination."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.rules import rule_for
from marl_grid.core.base import Array, InputError
from marl_grid.core.notes import warn_once
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.inverters import Curves
from marl_grid.task.view import View

Points = Sequence[tuple[float, float]]

VOLT_VAR = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
"""The standard's default for category B, at a reference voltage of 1 pu."""
VOLT_WATT = ((1.06, 1.0), (1.10, 0.0))
"""The standard's default for a unit whose power can go down to zero."""


class Ieee1547(Controller):
    """Each source and store with an `inverter_kva` follows two curves of its own voltage. `rule` runs the rest.

    An inverter responds within seconds, so in each step it is at the point where it and the network have settled.

    Args:
        volt_var: Points of the voltage in pu, and the reactive power fed in as a share of `inverter_kva`.
        volt_watt: Points of the voltage in pu, and the most active power as a share of the rated one.
    """

    def __init__(self, volt_var: Points = VOLT_VAR, volt_watt: Points = VOLT_WATT) -> None:
        self._curves = Curves(_checked("volt_var", volt_var, -1), _checked("volt_watt", volt_watt, 0))

    def check(self, scenario: Scenario) -> None:
        if not scenario.network:
            raise InputError("its curves need the voltages of a network, and this scenario has none. Here, use rule")
        if not (inverters := _inverters(scenario)):
            raise InputError("no source or store has an inverter_kva, so nothing would follow its curves")
        parts = scenario.components.items()
        if plain := [name for name, part in parts if part.can_be_curtailed and name not in inverters]:
            warn_once(f"ieee1547 leaves the sources without an inverter_kva alone: {', '.join(plain)}.")
        self.foresight = rule_for(scenario).foresight

    def start(self, scenario: Scenario, sim: View) -> None:
        self._others, self._inverters = rule_for(scenario), _inverters(scenario)
        self._others.start(scenario, sim)

    def command(self, sim: View) -> Command:
        command = self._others.command(sim)
        command.curves = dict.fromkeys(self._inverters, self._curves)
        return command

    def _memory(self) -> dict[str, Array] | None:
        return self._others._memory()


def _inverters(scenario: Scenario) -> list[str]:
    return [name for name, part in scenario.components.items() if {"power_kw", "reactive_kvar"} <= part.ranges().keys()]


def _checked(name: str, points: Points, least: float) -> Array:
    """A curve as (2, points)."""
    try:
        voltages, shares = curve = np.array(points, dtype=float).T
        pairs = curve.ndim == 2 and np.isfinite(curve).all()
    except (TypeError, ValueError):
        pairs = False
    if not pairs:
        raise InputError(f"{name} must be a list of points, each a voltage in pu and a share, not {points!r:.80}")
    if (np.diff(voltages) <= 0).any() or voltages[0] <= 0 or voltages[-1] > 2:
        raise InputError(f"the voltages of {name} must rise, and be in pu: above 0 and at most 2")
    if (np.diff(shares) > 0).any() or shares[0] > 1 or shares[-1] < least:
        raise InputError(f"the shares of {name} must lie between {least:g} and 1, and not rise with the voltage")
    return curve
