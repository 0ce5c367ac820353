"""Gymnasium spaces for observations and actions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from marl_grid.envs.bounds import ObservationBounds


def observation_space(bounds: ObservationBounds) -> spaces.Box:
    """The `Box` of the bounds."""
    return spaces.Box(bounds.low, bounds.high, dtype=np.float32)


def action_space(levels: Sequence[int]) -> spaces.Space[Any]:
    """`Discrete`, `MultiDiscrete` or `Box`, and a `Tuple` of parts where discrete and continuous ones mix."""
    if all(levels):
        return spaces.Discrete(levels[0]) if len(levels) == 1 else spaces.MultiDiscrete(list(levels))
    if not any(levels):
        return spaces.Box(-1.0, 1.0, (len(levels),), np.float32)
    return spaces.Tuple([action_space([choices]) for choices in levels])
