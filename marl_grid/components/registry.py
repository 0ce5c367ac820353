"""The kinds of component, by the `type` that a scenario gives them."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import BeforeValidator, SerializeAsAny

from marl_grid.components.base import Component
from marl_grid.core.base import InputError, unknown
from marl_grid.core.plugins import resolve

TYPES = {
    "source": "source:Source",
    "load": "load:Load",
    "follower": "follower:Follower",
    "battery": "battery:Battery",
    "curve-battery": "curve_battery:CurveBattery",
    "twin": "twin:Twin",
    "generator": "generator:Generator",
    "flexible-load": "flexible_load:FlexibleLoad",
    "grid": "grid:Grid",
    "market": "market:Market",
    "car": "car:Car",
    "heat-pump": "heat_pump:HeatPump",
    "water-heater": "water_heater:WaterHeater",
    "appliance": "appliance:Appliance",
    "pv-array": "pv_array:PvArray",
}


def component_class(kind: str) -> type[Component]:
    """The class of a built-in type or at an import path."""
    if kind not in TYPES and ":" not in kind:
        raise unknown("component type", kind, TYPES)
    found = resolve(f"{__package__}.{TYPES[kind]}" if kind in TYPES else kind)
    if not (isinstance(found, type) and issubclass(found, Component)):
        raise InputError(f"{kind} is not a subclass of marl_grid.Component")
    return found


def _build(data: Any) -> Any:
    if isinstance(data, Component):
        return data
    if not isinstance(data, dict) or not isinstance(data.get("type"), str):
        raise InputError(f"a component needs a type: one of {', '.join(TYPES)}")
    return component_class(data["type"]).model_validate(data)


AnyComponent = Annotated[SerializeAsAny[Component], BeforeValidator(_build)]
