"""The rule that the CityLearn Challenge 2022 gave its entrants."""

from __future__ import annotations

import numpy as np

import marl_grid as mg

CHARGE_SHARE, DISCHARGE_SHARE = 0.11, 0.067


class ChallengeRule(mg.Controller):
    """Charges while the last hour that it has seen is 6 to 14, and otherwise discharges.

    Both are fixed shares of the battery's present capacity.
    """

    def command(self, sim) -> mg.Command:
        seen = sim.measured["clock"]["hour"] - 1
        capacity_kwh = sim.plant.components["battery"].capacity_kwh * sim.measured["battery"]["health"]
        share = np.where((seen >= 6) & (seen <= 14), -CHARGE_SHARE, DISCHARGE_SHARE)
        return mg.Command(power_kw={"battery": share * capacity_kwh})
