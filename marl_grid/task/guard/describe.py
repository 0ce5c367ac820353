"""A site as the plain data that the guard's logic reads. It follows from the components and the train split."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, Component, Context
from marl_grid.core.base import Array, InputError
from marl_grid.sim.simulator import example_signals
from marl_grid.task.agent import AgentSpec
from marl_grid.task.guard.columns import steps_of
from marl_grid.task.guard.meters import IMBALANCE, TOTALS
from marl_grid.task.guard.supervisor import SHORTFALL
from marl_grid.task.plausible import Ranges
from marl_grid.task.probe import Probe


def describe(scenario: Any, agents: Mapping[str, AgentSpec] | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The site of a scenario's split, for a policy with these `agents`, or with None for any other controller."""
    try:
        probe = Probe(scenario.unsplit())
    except InputError as error:
        raise InputError(
            f"the guard learns what is usual from the train split, which cannot be read: {error}"
        ) from None
    ranked = dict(sorted(scenario.ranked().items(), key=lambda item: (not item[1].storage, item[1].merit_price())))
    parts = {name: _part(scenario, name, probe, settings) for name in ranked}
    flows = [probe.mean(f"{name}.power_kw") * part.count for name, part in ranked.items() if part.passive]
    scale_kw = -sum(kw for kw in flows if kw < 0) or sum(flows) or probe.mean("bus.production_kw") or 1.0
    site = {"hours": scenario.hours, "floats": scenario.floats, "settings": dict(settings), "scale_kw": scale_kw}
    site["band_kw"] = scenario.bus.tolerance_kw or settings["meter_tolerance"] * scale_kw
    site["prices"] = prices = _prices(scenario)
    buy = prices[0] if prices else {}
    site["usual_price"] = max(sum(k * (1 if name == "constant" else probe.mean(name)) for name, k in buy.items()), 0)

    keys = ("meter", "setpoint", "profile", "charge")
    names = {IMBALANCE, *([] if scenario.floats else [SHORTFALL])}
    names |= {part[key] for part in parts.values() for key in keys if key in part}
    names |= {name for side in prices for name in side} - {"constant"}
    reads = _usual_reads(scenario, probe) if agents is None else _agents_reads(agents)
    names |= {name for own in reads.values() for name in own}
    for name, part in parts.items():
        part["reads"] = sorted(reads.get(name, ()))
    ranges = Ranges(scenario.unsplit(), agents or {}, probe).of(names)
    readings = {name: _reading(site, name, parts, probe) | ranges.get(name, {}) for name in sorted(names)}
    for name, entry in readings.items():
        if (agents is not None and name.split(".")[0] in ("series", "now")) or name in _profiles(parts, agents):
            entry["familiar"] = _familiar(probe.extremes(name), settings["margin"])
    return site | {"readings": readings, "parts": parts}


def _agents_reads(agents: Mapping[str, AgentSpec]) -> dict[str, set[str]]:
    """By component, the measurements that the agents who move it observe."""
    reads: dict[str, set[str]] = {}
    for agent in agents.values():
        names = {name for term in agent.observe.values() if not term.looks_ahead for name in term.names()}
        for component in agent.components:
            reads.setdefault(component, set()).update(name for name in names if not name.startswith("clock."))
    return reads


def _usual_reads(scenario: Any, probe: Probe) -> dict[str, set[str]]:
    """By component, what any other controller is taken to read: the bus's totals, the series and its own state."""
    shared = {*TOTALS, *(f"series.{name}" for name in scenario.series)}
    shared |= {f"now.{name}" for name, series in scenario.series.items() if series.foreseeable}
    reads = {}
    for name, part in scenario.components.items():
        own = {f"{name}.{key}" for key in ("power_kw", *(part.tracking_signals or ()))}
        if charge := part.live_limits().charge:
            soc = f"{name}.{charge.signal}"
            own |= {other for other in probe.paths if other.startswith(f"{name}.") and probe.factor(other, soc)}
        reads[name] = shared | own
    return reads


def _profiles(parts: Mapping[str, Any], agents: Mapping[str, AgentSpec] | None) -> list[str]:
    """The readings that tell a policy of the world outside, besides the series."""
    if agents is None:
        return []
    followed = [part["profile"] for part in parts.values() if "profile" in part]
    return followed or ["bus.net_load_kw"]


def _familiar(ends: tuple[float, float], margin: float) -> list[float]:
    low, high = ends
    extra = margin * max(high - low, abs(low), abs(high)) + TINY_KW
    return [low - extra, high + extra]


def _role(part: Component) -> str:
    """What the guard can do with a component. It can move none without a range of power."""
    if "power_kw" not in part.ranges():
        return "other"
    if part.tracking_signals:
        return "follower"
    return "other" if part.passive else "store" if part.storage else part.bus_role


def _part(scenario: Any, name: str, probe: Probe, settings: Mapping[str, Any]) -> dict[str, Any]:
    part: Component = scenario.components[name]
    live, (low, high), role = part.live_limits(), part.ranges().get("power_kw", (0.0, 0.0)), _role(part)
    entry = {"units": part.count, "role": role, "passive": part.passive, "meter": f"{name}.power_kw"}
    entry |= {"low": low, "high": high, "least_when_on": live.least_when_on_kw}
    entry |= {"holds": True} if live.fallback_kw == "hold" else {"fallback_kw": live.fallback_kw}
    entry |= {"ramp": live.ramp_kw} if live.ramp_kw else {}
    if role == "follower" and part.tracking_signals:
        entry |= {"setpoint": f"{name}.setpoint_kw", "profile": f"{name}.{part.tracking_signals[1]}"}
    if charge := live.charge:
        entry |= {"charge": f"{name}.{charge.signal}", "empty": charge.empty}
        entry |= {"discharge_kwh": charge.discharge_kwh, "charge_kwh": charge.charge_kwh}
        entry |= _counting(probe, entry, scenario.hours)
        if settings["reserve"] and role == "store":
            entry["reserve"] = charge.empty + settings["reserve"] * (1 - charge.empty)
    if role == "grid":
        limits = {"cap_kw": (settings["max_import_kw"], 1), "floor_kw": (settings["max_export_kw"], -1)}
        entry |= {key: sign * kw for key, (kw, sign) in limits.items() if kw is not None}
    return entry


def _counting(probe: Probe, store: Mapping[str, Any], hours: float) -> dict[str, float]:
    """How far a kW moves a store's charge in a step, and the share by which that may be off where its losses vary."""
    moved, power = np.diff(probe.paths[store["charge"]], axis=0), probe.paths[store["meter"]][1:]
    moved, power = moved[probe.valid[1:]], power[probe.valid[1:]]
    found = {"fall_per_kw": hours / store["discharge_kwh"], "rise_per_kw": hours / store["charge_kwh"]}
    exact = True
    for key, steps in zip(found, (power > TINY_KW, power < -TINY_KW), strict=True):
        slopes = -moved[steps] / power[steps]
        if fitted := len(slopes) > 0 and np.median(slopes) > 0:
            found[key] = float(np.median(slopes))
        exact = exact and fitted and np.quantile(np.abs(slopes / found[key] - 1), 0.9) < 0.01
    return found | {"count_error": 0.0 if exact else 1.0}


def _prices(scenario: Any) -> list[dict[str, float]]:
    """The main supplier's buying and selling price, each as a constant and a factor on each of its series.

    That is the first grid, or else the first generator. A floating bus is judged by its balance, and has none.
    """
    ranked = scenario.ranked().values()
    suppliers = [part for role in ("grid", "generator") for part in ranked if _role(part) == role]
    if scenario.floats or not suppliers:
        return []

    def prices(unit: str | None) -> Array:
        inputs = {name: np.full((1, 1), float(name == unit)) for name in scenario.series}
        clock = example_signals(scenario)["clock"]
        context = Context(scenario.hours, inputs, clock, np.zeros((1, 1), np.uint64), np.zeros((1, 1), bool))
        return np.array(
            [np.mean(suppliers[0].supply_price_in(context)), np.mean(suppliers[0].export_price_in(context))]
        )

    terms = {f"series.{name}": prices(name) - prices(None) for name in suppliers[0].series().values()}
    return [
        {"constant": float(constant)} | {name: float(each[at]) for name, each in terms.items() if each[at]}
        for at, constant in enumerate(prices(None))
    ]


def _reading(site: Mapping[str, Any], name: str, parts: Mapping[str, Any], probe: Probe) -> dict[str, Any]:
    """What a reading can be checked against: a meter that it copies or moves with, or how long it ever stands still."""
    owner, patience = name.split(".")[0], steps_of(site, "patience_hours")
    entry: dict[str, Any] = {"units": probe.units[name], "typical": probe.mean(name)}
    own = parts.get(owner, {})
    if name in (own.get("meter"), own.get("charge"), own.get("setpoint"), SHORTFALL, *TOTALS):
        return entry
    if "charge" in own and (factor := probe.factor(name, own["charge"])) and factor > 0:
        return entry | {"scales": own["charge"], "factor": factor}
    for other, part in parts.items():
        alike = part["units"] == entry["units"] or entry["units"] == 1
        related = owner in ("series", other) and alike and part["role"] != "follower"
        if related and abs(factor := probe.factor(name, part["meter"])) == 1:
            entry |= {"copies": other, "factor": factor}
    if owner in ("series", "now") or name == own.get("profile"):
        if (repeats := probe.most_repeats(name)) * site["hours"] < 6:
            entry["most_repeats"] = 2 * repeats + 2 * patience
    elif own and own["units"] == entry["units"] and probe.moves_with(name, own["meter"]):
        entry |= {"moves_with": own["meter"], "most_repeats": patience}
    return entry
