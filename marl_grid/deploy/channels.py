"""The limits of a set-point, as the manifest gives them."""

from __future__ import annotations

from typing import Any

from marl_grid.core.base import InputError
from marl_grid.scenario.schema import Scenario
from marl_grid.task.plausible import unit_of


def output_limits(scenario: Scenario, name: str, channel: str) -> dict[str, Any]:
    """The fallback is what the component does in the simulator without a command: a number, or `hold`."""
    component = scenario.components[name]
    if channel == "closed":
        raise InputError(f"an agent commands the switch {name}, and an export carries no interlocks for switches")
    low, high = component.ranges()[channel]
    limits: dict[str, Any] = {"unit": unit_of(scenario, f"{name}.{channel}"), "min": low, "max": high, "fallback": 0.0}
    if channel == "setting":
        return limits | {"fallback": "hold", "start": (low + high) / 2, "measured": f"{name}.setting"}
    if channel == "shed":
        return limits
    if channel == "reactive_kvar":
        return limits | {"circle": {"kva": high, "with": f"{name}.power_kw"}}
    live = component.live_limits()
    limits["fallback"] = live.fallback_kw
    if live.ramp_kw:
        limits["ramp"] = live.ramp_kw
    if live.ramp_kw or live.fallback_kw == "hold":
        limits |= {"start": live.start_kw, "measured": f"{name}.setpoint_kw"}
    if live.least_when_on_kw:
        limits["least_when_on"] = live.least_when_on_kw
    if charge := live.charge:
        limits["charge"] = {
            "measured": f"{name}.{charge.signal}",
            "min": charge.empty,
            "discharge_kw_per_soc": charge.discharge_kwh / scenario.hours,
            "charge_kw_per_soc": charge.charge_kwh / scenario.hours,
        }
    return limits
