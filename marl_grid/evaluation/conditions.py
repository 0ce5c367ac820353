"""What kept each component from helping the bus in each step of an episode. It follows from what they declare."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from marl_grid.components.base import TINY_KW, Component, Context
from marl_grid.core.base import Array
from marl_grid.evaluation.trace import ADDITIVE, Trace
from marl_grid.sim.simulator import Simulator

_NEAR_AN_END = 0.005
"""A state of charge this close to empty or full counts as that."""


class Condition(NamedTuple):
    """A component's state in some steps, such as `empty`."""

    component: str
    words: str
    """What follows "was"."""
    steps: Array
    """Where it holds, (steps,)."""
    begins_after: int | None = None
    """For a lasting state: 0 if it holds from the start of its first step, and 1 if from the end."""


def conditions(trace: Trace, sim: Simulator, upward: bool) -> tuple[list[Condition], dict[str, Array]]:
    """Why the components gave no more power, or with `upward` false no less, and the kW that each had left over.

    `trace` has one episode, and `sim` is at the start of it, with its stressors. Like units are judged by their mean.
    """
    found, spare_kw = [], {}
    for name, part in trace.scenario.ranked().items():
        if part.passive:
            continue
        power, limit = _power_and_limit(trace, sim, name, upward)
        unexplained = np.ones(len(power), dtype=bool)
        for condition in _conditions(trace, sim, name, upward, power, limit):
            lasting = condition.begins_after is not None
            found.append(condition if lasting else condition._replace(steps=condition.steps & unexplained))
            unexplained &= ~condition.steps
        spare_kw[name] = np.abs(limit - power) * unexplained * part.count
    return found, spare_kw


def _steps(trace: Trace) -> Array:
    return np.arange(len(trace.valid))[:, None, None]


def _share(trace: Trace, sim: Simulator, name: str, what: str) -> Array:
    """The share of its power or capacity that stressors and failures leave in each step."""
    share = (sim.stress.shares(what, _steps(trace)).get(name, 1.0) + np.zeros(_steps(trace).shape)).mean(axis=(1, 2))
    return share * trace.signals[name]["in_service"][:, 0] if what == "power" and name in sim.failures.rates else share


def _power_and_limit(trace: Trace, sim: Simulator, name: str, upward: bool) -> tuple[Array, Array]:
    """One unit's power in each step, and its limit on one side. A private signal counts as it was at the start."""
    part, signals, steps = trace.scenario.components[name], trace.signals, len(trace.valid)
    own = {key: np.repeat(np.asarray(value)[:, :1], steps, axis=0) for key, value in sim.signals[name].items()}
    for key in own.keys() & signals[name].keys():
        own[key] = np.vstack([own[key][:1], signals[name][key][:-1] / (part.count if key.endswith(ADDITIVE) else 1)])
    if ((capacity := _share(trace, sim, name, "capacity")) < 1).any():
        own["_capacity_share"] = capacity[:, None]
    if "_outage" in own:
        own["_outage"] = (signals["bus"]["outage_hours"] > 0) * 1.0
    last = np.arange(steps)[:, None] == steps - 1
    powers = {other: signals[other]["power_kw"] for other in trace.scenario.components}
    context = Context(trace.scenario.hours, signals.get("series", {}), signals["clock"], sim.seeds, last, powers)
    limits = part.limits(own, context)
    if ((share := _share(trace, sim, name, "power")) < 1).any():
        limits = part.derate(*limits, share[:, None])
    limit = (limits[upward] + np.zeros((steps, 1))).mean(axis=1)
    return signals[name]["power_kw"][:, 0] / part.count, limit


def _conditions(
    trace: Trace, sim: Simulator, name: str, upward: bool, power: Array, limit: Array
) -> Iterator[Condition]:
    """A component's conditions, the most telling first. A passing one counts only where no earlier one holds."""
    part: Component = trace.scenario.components[name]
    own, live, sign = trace.signals[name], part.live_limits(), 1 if upward else -1
    rated = part.ranges().get("power_kw", (np.nan, np.nan))[upward]
    close_kw = TINY_KW + 1e-3 * np.abs(limit)
    at_limit = (limit - power) * sign <= close_kw
    if rated == 0:  # a generator that is off is no cause of a surplus
        at_limit &= np.abs(power) > TINY_KW
    helps = rated != 0

    share = _share(trace, sim, name, "power")
    yield Condition(name, "out of service", (share == 0) & helps, 0)
    for silent, _ in sim.stress.silences(name, _steps(trace)):
        cut_off = np.ravel(silent.all(axis=2))
        yield Condition(name, "cut off from its commands", cut_off & (helps or power[cut_off].any()), 0)
    if charge := live.charge:
        soc, capacity = own[charge.signal][:, 0], _share(trace, sim, name, "capacity")
        full = charge.empty + (1 - charge.empty) * capacity
        at_end = soc <= charge.empty + _NEAR_AN_END if upward else soc >= full - _NEAR_AN_END
        yield Condition(name, "empty" if upward else "full", at_end, 1)
        if upward and part.store_limits().reserve_kwh:
            yield Condition(name, "down to its reserve", limit <= TINY_KW)
    if upward and part.has_tank():
        yield Condition(name, "out of fuel", at_limit & (part.lasting_kw(own, trace.scenario.hours)[:, 0] <= TINY_KW))
    yield Condition(name, "derated", at_limit & (share < 1) & (share > 0))
    words = part.limit_words[upward] if part.limit_words else None
    at_rating = at_limit & (np.abs(power - rated) <= close_kw)
    yield Condition(name, words if words and part.bus_role == "grid" else "at its full power", at_rating)
    if live.ramp_kw:
        change = np.diff(power, prepend=np.mean(sim.signals[name]["power_kw"])) * sign
        yield Condition(name, "at its ramp limit", at_limit & (change >= live.ramp_kw * 0.999))
    if live.least_when_on_kw and not upward:
        yield Condition(name, "at its minimum output", np.abs(power - live.least_when_on_kw) <= TINY_KW)
    yield Condition(name, words or f"at the {'highest' if upward else 'lowest'} power that it could have", at_limit)
