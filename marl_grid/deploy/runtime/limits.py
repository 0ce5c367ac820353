"""Keeping set-points within the components' limits, and letting the stores balance the bus."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from marl_grid.deploy.runtime.readings import Readings

NET_LOAD = "present.net_load_kw"
_TINY_KW = 1e-6


def limited(
    name: str, wanted: float | None, limits: Mapping[str, Any], readings: Readings, last: Mapping[str, float]
) -> float:
    """The feasible set-point nearest to `wanted`, or the fallback for None. `last` has the latest of each output."""
    if wanted is None:
        wanted = _before(name, limits, readings, last) if limits["fallback"] == "hold" else limits["fallback"]
    return _projected(wanted, *_room(name, limits, readings, last), limits, limits.get("least_when_on", 0.0) / 2)


def limit_inputs(outputs: Mapping[str, Any]) -> list[str]:
    """The measurements that the limits of some outputs depend on."""
    charges = [own["charge"]["measured"] for own in outputs.values() if "charge" in own]
    return [*charges, *(own["measured"] for own in outputs.values() if "measured" in own)]


def balance_inputs(balancing: Mapping[str, Any]) -> list[str]:
    """The measurements that `balanced` needs."""
    return [NET_LOAD, *limit_inputs(balancing["limits"])]


def balanced(
    balancing: Mapping[str, Any],
    mode: str | None,
    setpoints: Mapping[str, float],
    readings: Readings,
    last: Mapping[str, float],
) -> dict[str, float]:
    """The power of the `stores`, and of any `others`, after the bus's order has taken the present net load in turn.

    A generator that starts at its minimum output can overshoot, and then those before it get a second turn. Without
    usable measurements, the stores take their fallbacks.
    """
    limits = balancing["limits"]
    order = balancing.get("order", []) if mode is None else balancing["modes"][mode]
    if readings.problems(balance_inputs(balancing)):
        order, setpoints = [], {}
    power = {name: limited(name, setpoints.get(name), own, readings, last) for name, own in limits.items()}
    stepped = [at for at, entry in enumerate(order) if "least_when_on" in limits[entry.rstrip("+-")]]
    for entry in order + order[: max(stepped, default=0)]:
        name, change = entry.rstrip("+-"), readings.number(NET_LOAD) - sum(power.values())
        change = {"+": max(change, 0.0), "-": min(change, 0.0)}.get(entry[-1], change)
        room = _room(name, limits[name], readings, last)
        power[name] = _projected(power[name] + change, *room, limits[name], _TINY_KW)
    return {name: power[name] for name in (*balancing["stores"], *balancing.get("others", ()))}


def _before(name: str, limits: Mapping[str, Any], readings: Readings, last: Mapping[str, float]) -> float:
    """An output's present set-point: the measured one, or else the last that was given."""
    measured = readings.number(limits.get("measured", ""))
    before = measured if math.isfinite(measured) else last.get(name, limits.get("start", 0.0))
    return min(max(before, limits["min"]), limits["max"])


def _room(name: str, limits: Mapping[str, Any], readings: Readings, last: Mapping[str, float]) -> tuple[float, float]:
    """The lowest and the highest set-point that the rating, the ramp, the inverter and the charge allow now."""
    low, high = limits["min"], limits["max"]
    if "ramp" in limits:
        before = _before(name, limits, readings, last)
        low, high = max(low, before - limits["ramp"]), min(high, before + limits["ramp"])
    if "circle" in limits:
        high = math.sqrt(max(limits["circle"]["kva"] ** 2 - last.get(limits["circle"]["with"], 0.0) ** 2, 0))
        low = -high
    if (charge := limits.get("charge")) and math.isfinite(soc := readings.number(charge["measured"])):
        high = min(high, max(soc - charge["min"], 0.0) * charge["discharge_kw_per_soc"])
        low = max(low, -max(1 - soc, 0.0) * charge["charge_kw_per_soc"])
    return low, high


def _projected(wanted: float, low: float, high: float, limits: Mapping[str, Any], starts_above: float) -> float:
    """`wanted` within its bounds. A generator below its minimum output runs at that above `starts_above`, or stops."""
    value, least = min(max(wanted, low), high), limits.get("least_when_on", 0.0)
    if 0 < value < least:
        return least if value > starts_above or low > 0 else 0.0
    return float(value)
