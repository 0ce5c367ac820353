"""AC power flows on IEEE 33, beside power-grid-model's batch mode: the same loads, and the same tolerance."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from marl_grid.bench import Absent
from marl_grid.bench.measure import Figure, rates
from marl_grid.core.base import Array, InputError
from marl_grid.network.islands import Islands, Sources
from marl_grid.network.layout import Layout
from marl_grid.scenario.schema import Scenario

FLOWS, TOLERANCE_PU = 1024, 1e-8
"""The flows in one batch, and power-grid-model's default tolerance."""
_METHODS = ("iterative_current", "newton_raphson")
"""power-grid-model's exact methods. Its two linear ones do not solve the AC equations."""


def _case() -> tuple[Layout, Array, Array]:
    """The network, its loads' buses, and their kW + j kvar in each flow: from 50 to 150% of the stated power each."""
    site = Scenario.build({"step_minutes": 60, "network": {"builtin": "ieee33"}})
    layout = site.build_network().layout
    assert layout is not None
    loads: Any = {name: part for name, part in site.components.items() if part.passive}
    stated = np.array([part.profile * complex(1, part.kvar_per_kw) for part in loads.values()])
    buses = np.array([dict(layout.component_buses)[name][0] for name in loads])
    return layout, buses, stated * np.random.default_rng(0).uniform(0.5, 1.5, (FLOWS, len(loads)))


def _our_solver(layout: Layout, buses: Array, drawn: Array) -> Any:
    islands = Islands(layout, buses, Sources(np.zeros(1, dtype=int), np.ones(1, dtype=bool), np.ones(1, dtype=complex)))
    closed = np.tile([switch.closed for switch in layout.switches], (FLOWS, 1))
    tripped, able = np.zeros((FLOWS, len(layout.branches)), dtype=bool), np.ones((FLOWS, 1), dtype=bool)
    injected = -np.hstack([drawn.real, drawn.imag])
    return lambda: islands.solve(islands.split(closed, tripped, able), injected, ~able, TOLERANCE_PU)


def ours(quick: bool) -> Iterator[Figure]:
    """As in a step of the simulator: finding the parts, and then all voltages, flows, losses and loadings."""
    solve = _our_solver(*_case())
    for rate in rates(lambda: len(solve().voltage_pu), 0.1 if quick else 1.0):
        yield Figure(rate, f"{FLOWS:,} flows at once, to {TOLERANCE_PU:g} pu")


def power_grid_model(quick: bool) -> Iterator[Figure]:
    """The faster of its methods, with the same outputs. Each method must give our voltages."""
    try:
        import power_grid_model as pgm
    except ImportError:
        raise Absent("power-grid-model is not installed: `make dev` brings it") from None
    layout, buses, drawn = _case()
    lines = list(compress(layout.branches, map(all, layout.wiring().closed_ends)))
    ohm = np.array([line.impedance for line in lines]) * 1000 * layout.kv[0] ** 2
    ids = iter(range(10**6))

    def table(kind: Any, size: int, **columns: Any) -> Array:
        rows = pgm.initialize_array("input", kind, size)
        for key, values in (columns | {"id": [next(ids) for _ in range(size)]}).items():
            rows[key] = values
        return rows

    first, second = np.array([line.ends for line in lines]).T
    ends = {"from_node": first, "to_node": second, "from_status": 1, "to_status": 1}
    tables: Any = {
        "node": table("node", len(layout.buses), u_rated=1000 * layout.kv),
        "line": table("line", len(lines), **ends, r1=ohm.real, x1=ohm.imag, c1=0, tan1=0, i_n=1000),
        "sym_load": table("sym_load", len(buses), node=buses, status=1, type=0, p_specified=0, q_specified=0),
        "source": table("source", 1, node=0, status=1, u_ref=1, sk=1e30),
    }
    update: Any = {"sym_load": {"p_specified": 1000 * drawn.real, "q_specified": 1000 * drawn.imag}}
    outputs: Any = {"node": ["u_pu"], "line": ["p_from", "q_from", "p_to", "loading"]}
    model, expected = pgm.PowerGridModel(tables), _our_solver(layout, buses, drawn)().voltage_pu

    def voltages(method: str) -> Array:
        options: Any = {"calculation_method": method, "error_tolerance": TOLERANCE_PU, "threading": -1}
        return model.calculate_power_flow(update_data=update, output_component_types=outputs, **options)["node"]["u_pu"]

    for method in _METHODS:
        if (gap := np.abs(voltages(method) - expected).max()) > 10 * TOLERANCE_PU:
            raise InputError(
                f"power-grid-model's {method} does not solve the same flows: voltages differ by {gap:g} pu"
            )
    seconds = 0.1 if quick else 1.0
    running = {method: rates(partial(lambda each: len(voltages(each)), method), seconds) for method in _METHODS}
    while True:
        rate, method = max((next(each), method) for method, each in running.items())
        yield Figure(rate, f"power-grid-model's faster method is {method}")
