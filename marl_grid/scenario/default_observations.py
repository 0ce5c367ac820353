"""What an agent of a heat pump, a water heater or an appliance observes, unless the scenario says."""

from __future__ import annotations

from marl_grid.components.flexible_demand import FlexibleDemand
from marl_grid.core.base import InputError, unknown
from marl_grid.sim.plant import Plant
from marl_grid.task.agent import AgentSpec
from marl_grid.task.terms import Observation

_PRICE_BLOCKS, _BLOCK_HOURS = 4, 3


def default_observations(plant: Plant, agent: AgentSpec) -> dict[str, Observation]:
    """Its components' states and inputs, the net load, the time of day, and the prices. None of it is foresight."""

    def latest(series: str) -> Observation:
        return Observation(signal=f"{'now' if plant.series[series].foreseeable else 'series'}.{series}")

    found: dict[str, Observation] = {}
    for name in agent.components:
        if name not in plant.components:
            raise unknown("component", name, plant.components)
        if not isinstance(part := plant.components[name], FlexibleDemand):
            raise InputError(f"this field is required, since {name} ({part.type}) has no default observations")
        prefix = f"{name}_" * (len(agent.components) > 1)
        found |= {prefix + key: Observation(signal=f"{name}.{key}") for key in part.observed}
        found |= {prefix + "voltage_pu": Observation(signal=f"{name}.voltage_pu")} if plant.network else {}
        found |= {prefix + key: latest(series) for key, series in part.series().items()}
    found["net_load_kw"] = Observation(signal="bus.net_load_kw")
    found |= {key: Observation(signal=f"clock.{key}", scale=0.7) for key in ("day_sin", "day_cos")}
    block = max(round(_BLOCK_HOURS / plant.hours), 1)
    for name, grid in plant.ranked().items():
        for key, series in grid.series().items():
            if grid.bus_role == "grid" and key.endswith("buy_price"):
                found[f"{name}_{key}"] = latest(series)
                if plant.series[series].foreseeable:
                    ahead = Observation(forecast=series, method="perfect", window=_PRICE_BLOCKS, block=block, lag=1)
                    found[f"{name}_{key}_ahead"] = ahead
    return found
