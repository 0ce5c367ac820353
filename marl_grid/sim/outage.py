"""When a site is in an outage, which releases its reserves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, Component, Context, Signals
from marl_grid.core.base import Array


def main_supply(parts: Mapping[str, Component]) -> dict[str, Component]:
    """The grid connections, or on a site without any the generators."""
    active = {name: part for name, part in parts.items() if not (part.passive or part.storage)}
    grids, generators = ({n: p for n, p in active.items() if p.bus_role == role} for role in ("grid", "generator"))
    return grids or generators


def in_outage(
    supply: Mapping[str, Component], signals: Mapping[str, Signals], context: Context, shares: Mapping[str, Array]
) -> Any:
    """1 where no grid of the `main_supply` can deliver, or where one of its generators cannot, and else 0."""
    zero = np.zeros(context.last.shape)
    grids, generators = None, zero
    for name, part in supply.items():
        high = part.limits(signals[name], context)[1] * shares.get(name, 1.0) + zero
        out = (high <= TINY_KW) * 1.0
        out = out if out.shape[-1] == 1 else out.max(axis=-1, keepdims=True)
        if part.bus_role == "grid":
            grids = out if grids is None else grids * out
        else:
            generators = np.maximum(generators, out)
    return generators if grids is None else grids
