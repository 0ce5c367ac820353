"""Which tie switches to close after a fault."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.base import Signals
from marl_grid.core.base import Array
from marl_grid.network.feeder import Feeder
from marl_grid.network.islands import DARK, Flows, Parts
from marl_grid.network.layout import Layout


def faults_in(measured: Mapping[str, Signals]) -> Array:
    """The branches and switches that were tripped in the last step, and the grid-forming units that were out."""
    return np.hstack([measured["network"]["_tripped"], measured["network"]["_unable"]]) > 0


def ties_of(layout: Layout) -> list[int]:
    """The switches that are normally open and take commands."""
    return [at for at, switch in enumerate(layout.switches) if switch.commandable and not switch.closed]


def restored(network: Feeder, tripped: Array, able: Array, injected: Array) -> Array:
    """Whether to close each switch. Ties are closed one by one, while that joins up dark buses or islands.

    Of several ties, it takes the one that leaves the fewest buses dark, then the fewest islands, and then the least
    violations and losses. It takes none that makes the flow collapse.

    Args:
        network: The network.
        tripped: Whether each branch, and then each switch, is out of service.
        able: Whether each grid-forming unit works.
        injected: The powers to expect, as the power flow takes them, with a row for each case to allow for.
    """
    layout, islands, cases = network.layout, network.islands, (len(injected), 1)
    broken, jammed = np.split(tripped, [len(layout.branches)])

    def split(closed: Array) -> Parts:
        return islands.split(*(np.tile(each, cases) for each in (closed & ~jammed, broken, able)))

    def cut_off(parts: Parts) -> tuple[int, int]:
        dark = (parts.of_bus[0] == DARK) & layout.in_service
        return int(dark.sum()), int((parts.holds[0] & ~network.units.sources.is_grid).sum())

    closed = np.array([switch.closed for switch in layout.switches], dtype=bool)
    while any(before := cut_off(split(closed))):
        offers = []
        for tie in ties_of(layout):
            if (after := cut_off(parts := split(closed | (np.arange(len(closed)) == tie)))) < before:
                flows = islands.solve(parts, injected, np.zeros((len(injected), parts.most), dtype=bool))
                if not flows.failed.any():
                    offers.append((after, _violation(layout, flows), flows.loss_kw.sum(), tie))
        if not offers:
            break
        closed[min(offers)[-1]] = True
    return closed


def _violation(layout: Layout, flows: Flows) -> float:
    voltage = flows.voltage_pu
    beyond = np.maximum(layout.min_voltage_pu - voltage, voltage - layout.max_voltage_pu) * (voltage > 0)
    overload = flows.loading - [branch.max_loading for branch in layout.branches]
    return float(np.maximum(beyond, 0.0).sum() + np.maximum(overload, 0.0).sum())
