"""The signals of `network`: voltages, loadings, losses, violations and interruptions."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, Signals, total
from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array, InputError
from marl_grid.network.islands import Flows
from marl_grid.network.layout import Layout
from marl_grid.network.spec import NetworkSpec, slug

_ROUNDING = 1e-9
_ABOVE_ANY_PU = 1e3
_UNITS = {
    **dict.fromkeys(("energised", "voltage_violated", "overloaded", "collapsed"), "0 or 1"),
    **dict.fromkeys(("interrupted", "interruptions", "customers_out", "customers_cut"), "share of customers"),
    **dict.fromkeys(("loading", "overload"), "share of rating"),
    **{"pu": "pu", "kw": "kW", "kvar": "kvar"},
}

METRICS = {
    "min_voltage_pu": ("network.min_voltage_pu", "min"),
    "max_voltage_pu": ("network.max_voltage_pu", "max"),
    "max_loading": ("network.max_loading", "max"),
    "network_loss_kwh": ("network.loss_kw", "energy"),
    "voltage_violation_hours": ("network.voltage_violated", "energy"),
    "overload_hours": ("network.overloaded", "energy"),
    "violation_hours": ("network.voltage_violated or network.overloaded", "energy"),
    "violation_area": ("network.voltage_excess_pu + network.overload", "energy"),
    "collapses": ("network.collapsed", "sum"),
    "saidi_hours": ("network.customers_out", "energy"),
    "saifi": ("network.customers_cut", "sum"),
}
"""Each is an expression, and how that is reduced over an episode."""


def unit_of_reading(key: str) -> str | None:
    """The unit of a signal of `network`."""
    return _UNITS.get(key) or _UNITS.get(key.rpartition("_")[2])


class Meters:
    """Reads a solved network."""

    def __init__(self, network: NetworkSpec, layout: Layout) -> None:
        self._low, self._high = np.array(layout.min_voltage_pu), np.array(layout.max_voltage_pu)
        self._branches = len(network.lines) + len(network.transformers)
        self._max_loading = np.array([branch.max_loading for branch in layout.branches[: self._branches]])
        self._weights = layout.customers / (layout.customers.sum() or 1.0)
        self._shunt_kw = np.array(layout.shunt.real)
        buses, branches = network.metered()
        place = {branch.name: at for at, branch in enumerate(layout.branches)}
        self._metered: list[tuple[str, tuple[str, ...], int]] = [
            (_prefix(bus, "bus"), ("voltage_pu",), layout.buses.index(bus)) for bus in buses
        ]
        self._metered += [(_prefix(key, "line"), ("loading", "flow_kw", "flow_kvar"), place[key]) for key in branches]
        named = {("min", "voltage_pu"): -1, ("max", "voltage_pu"): -1, ("max", "loading"): -1}
        for prefix, (key, *_), at in self._metered:
            if named.setdefault((prefix, key), at) != at:
                raise InputError(f"network: two signals would be called {prefix}_{key}. Rename the bus or the branch")

    def read(self, flows: Flows, live: Array, collapsed: Array, inverter_overload: Any) -> Signals:
        """The electrical signals. `live` and `collapsed` mark buses. A collapsed one counts as a bus at 0 pu."""
        voltage, zero, counted = flows.voltage_pu, np.zeros((len(live), 1)), live | collapsed
        excess = (np.maximum(self._low - voltage, 0.0) + np.maximum(voltage - self._high, 0.0)) * counted
        lowest = np.min(np.where(counted, voltage, _ABOVE_ANY_PU), axis=1, keepdims=True)
        fallen = collapsed.any(axis=1, keepdims=True)
        found = {
            "voltage_pu": voltage,
            "energised": live * 1.0,
            "min_voltage_pu": lowest * counted.any(axis=1, keepdims=True),
            "max_voltage_pu": np.max(voltage, axis=1, keepdims=True),
            "voltage_excess_pu": total(excess),
            "voltage_violated": ((to_numpy(excess) > _ROUNDING).any(axis=1, keepdims=True) | fallen) * 1.0,
            "collapsed": fallen * 1.0,
            "max_loading": zero,
            "overload": zero + inverter_overload,
            "loss_kw": zero,
            "shunt_kw": total(voltage * voltage * self._shunt_kw) if self._shunt_kw.any() else zero,
        }
        if flows.loss_kw.shape[1] > self._branches:
            found["shunt_kw"] = found["shunt_kw"] + total(flows.loss_kw[:, self._branches :])
        if self._branches:
            own = np.s_[:, : self._branches]
            found |= {key: getattr(flows, key)[own] for key in ("loading", "flow_kw", "flow_kvar")}
            found["max_loading"] = np.max(found["loading"], axis=1, keepdims=True)
            found["overload"] = found["overload"] + total(np.maximum(found["loading"] - self._max_loading, 0.0))
            found["loss_kw"] = total(flows.loss_kw[own])
        found["overloaded"] = (to_numpy(found["overload"]) > _ROUNDING) * 1.0
        for prefix, keys, at in self._metered:
            found |= {f"{prefix}_{key}": found[key][:, at : at + 1] for key in keys}
        return found

    def interruptions(self, live: Array, demand_kw: Any, unserved_kw: Any, before: Signals | None) -> Signals:
        """The signals of reliability, from the demand at each bus and the unserved part of that.

        A dark bus has all its customers interrupted, and any other the share of them that its unserved demand is.
        """
        short = to_numpy(unserved_kw) > TINY_KW
        interrupted = np.where(live, unserved_kw * short / np.maximum(demand_kw, TINY_KW), 1.0)
        cut = np.maximum(interrupted - (interrupted if before is None else before["interrupted"]), 0.0)
        return {
            "unserved_kw": unserved_kw,
            "interrupted": interrupted,
            "interruptions": cut,
            "customers_out": total(interrupted * self._weights),
            "customers_cut": total(cut * self._weights),
        }


def _prefix(key: str, kind: str) -> str:
    """An element's name as a part of a signal's."""
    if key.isidentifier() and key[0] != "_":
        return key
    return slug(key) if key[0].isalpha() else f"{kind}_{slug(key)}"
