"""A battery's losses from a measured efficiency curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from marl_grid.core.base import Array

Points = Sequence[tuple[float, float]]
_PIECES = 32
"""The straight pieces between two points of an efficiency curve. They leave an error near 1e-5 of the power."""


def storing_table(round_trip: Points, max_charge_kw: float, max_kw: float) -> tuple[Array, Array]:
    """How fast the stored energy E grows at terminal powers P, when the losses are the same both ways.

        dE/dt = -P sqrt(r(-P / max_charge_kw))    for P <= 0
        dE/dt = -P / sqrt(r(P / max_kw))          for P > 0

    Args:
        round_trip: Points of the round-trip efficiency r, above 0 and up to 1, over the share of the rating.
        max_charge_kw: The rating for charging, in kW, above 0.
        max_kw: The rating for discharging, in kW, above 0.

    Returns:
        Rising powers in kW from `-max_charge_kw` to `max_kw`, and the rate in kW at each.
    """
    shares, efficiencies = np.transpose(round_trip)
    corners = np.union1d(shares, [0.0, 1.0])
    share = np.unique(np.linspace(corners[:-1], corners[1:], _PIECES + 1))
    one_way = np.sqrt(np.interp(share, shares, efficiencies))
    taken, delivered = share[:0:-1] * max_charge_kw, share * max_kw
    return np.concatenate([-taken, delivered]), np.concatenate([taken * one_way[:0:-1], -delivered / one_way])
