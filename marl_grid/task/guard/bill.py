"""Noticing a controller that loses money."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.task.guard.columns import Array, Columns, State, row_sum
from marl_grid.task.guard.meters import IMBALANCE

_MEMORY_HOURS = 24.0
"""The time constant of the running loss, and of the worth of a stored kWh."""
_CLEARED = 0.25
"""The share of the allowed loss below which the controller gets its components back."""


class Bill:
    """Compares the running cost of energy with that of the same site with idle stores, at its main supplier's prices.

    Energy that is put by counts at the recent mean price, so charging for later is no loss. Nor is anything while load
    goes unserved.
    """

    def __init__(self, site: Mapping[str, Any], readings: Columns, parts: Columns) -> None:
        self._site, self._readings, role = site, readings, parts.field("role")
        self._suppliers, self._stores = (role == "grid") | (role == "generator"), role == "store"
        self._meter, self._charge = parts.lookup("meter", readings), parts.lookup("charge", readings)
        self._kw_per_charge = np.where(self._charge >= 0, 1 / parts.field("fall_per_kw", 1.0), 0.0)

    def start(self) -> State:
        """The state of one world."""
        worth = np.array([self._site["usual_price"]])
        return dict.fromkeys(("loss", "losing", "stored"), np.zeros(1)) | {"worth": worth}

    def loses(self, state: State) -> Array:
        """Whether the loss of about the last day is above `max_loss` of a usual day's bill, (worlds, 1)."""
        site, value = self._site, state["value"]
        if not site["usual_price"]:
            return state["losing"] > 0
        power, imbalance = value[:, self._meter], value[:, self._readings.spans[IMBALANCE]]
        buy, sell = (self._price(terms, value) for terms in site["prices"])
        supplied = row_sum(power * self._suppliers)
        needed = supplied + row_sum(power * self._stores) - imbalance
        extra = supplied * np.where(supplied > 0, buy, sell) - needed * np.where(needed > 0, buy, np.maximum(sell, 0))

        weight = min(site["hours"] / _MEMORY_HOURS, 1.0)
        state["worth"] = state["worth"] + weight * (buy - state["worth"])
        stored, flow_kw = row_sum(value[:, self._charge] * self._kw_per_charge), row_sum(np.abs(power) * self._stores)
        put_by = np.clip(stored - state["stored"], -flow_kw, flow_kw)  # more than that is not the controller's doing
        loss = (extra - put_by * state["worth"]) * (state["steps"] > 1) * (imbalance > -site["band_kw"])
        state["loss"], state["stored"] = state["loss"] + weight * (loss - state["loss"]), stored
        allowed = site["settings"]["max_loss"] * site["scale_kw"] * np.maximum(state["worth"], site["usual_price"])
        state["losing"] = (state["loss"] > allowed * np.where(state["losing"], _CLEARED, 1.0)) * 1.0
        return state["losing"] > 0

    def _price(self, terms: Mapping[str, float], value: Array) -> Array:
        """A price is a `constant`, and a factor on each of some readings."""
        spans = self._readings.spans
        varying = (factor * value[:, spans[name]][:, :1] for name, factor in terms.items() if name in spans)
        return sum(varying, np.full((len(value), 1), terms["constant"]))
