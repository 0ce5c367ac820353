"""What an exported controller needs to know to give the set-points of the stores that balance the bus."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from marl_grid.components.flexible_demand import FlexibleDemand
from marl_grid.deploy.channels import output_limits
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import component_of


def balancing(
    scenario: Scenario, outputs: Collection[str], modes: Mapping[str, Sequence[str]], foreign: Collection[str]
) -> dict[str, Any]:
    """The manifest's entry `balancing`.

    It has the `order` of the bus and of each of the `modes`, the `stores` in those orders, and the `limits` of the
    components. If the set-points cannot be known on site, it has only the reason, under `refused`.
    `outputs` are the controller's own, and `foreign` names the components that other agents command.
    """
    orders = [scenario.bus.order, *modes.values()]
    if reason := _obstacle(scenario, outputs, orders, foreign):
        return {"refused": reason}
    active = {name: part for name, part in scenario.ranked().items() if not part.passive}
    named = dict.fromkeys(component_of(entry) for order in orders for entry in order)

    def by_output(order: Sequence[str]) -> list[str]:
        return [f"{name}.power_kw{entry[len(name) :]}" for entry in order if (name := component_of(entry)) in active]

    return {
        "order": by_output(scenario.bus.order),
        "modes": {mode: by_output(order) for mode, order in modes.items()},
        "stores": [f"{name}.power_kw" for name in named if scenario.components[name].storage],
        "limits": {f"{name}.power_kw": output_limits(scenario, name, "power_kw") for name in active},
    }


def _obstacle(
    scenario: Scenario, outputs: Collection[str], orders: Sequence[Sequence[str]], foreign: Collection[str]
) -> str | None:
    parts, named = scenario.components, {component_of(entry) for order in orders for entry in order}
    if scenario.network:
        return "it does not know the network's losses and islands"
    if not any(parts[name].storage for name in named):
        return "bus.order has no store"
    for order in ([component_of(entry) for entry in order] for order in orders):
        last_store = max((at for at, name in enumerate(order) if parts[name].storage), default=0)
        for name in (name for name in order[:last_store] if parts[name].passive):
            return f"the order curtails {name} before a store"
    for name, part in parts.items():
        if part.passive:
            continue
        if part.count > 1:
            return f"{name} has several units"
        known = name in named or f"{name}.power_kw" in outputs
        known &= not isinstance(part, FlexibleDemand)  # its own controls may take less than its set-point, or more
        if name in foreign or not known or "power_kw" not in part.ranges():
            return f"it does not know the power of {name}"
    return None
