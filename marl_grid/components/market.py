"""Households that trade among themselves behind one transformer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import Field

from marl_grid.components.base import MAX_COUNT, Context, Input, Signals, total
from marl_grid.components.grid import Grid
from marl_grid.core.base import Array, InputError


class Market(Grid):
    """A grid connection whose bill is shared among households, who first trade with each other.

    Each household owns one unit of every component whose `count` is `households`, and an equal part of any other. All
    buyers get the same share of their energy from neighbours, and all sellers sell the same share to them. The
    households' `net_kw` add up to the import, and their `bill` to `trading_cost` and `overload_cost`.
    """

    households: int = Field(ge=1, le=MAX_COUNT)
    """The number of households."""
    seller_share: float = Field(0.5, ge=0, le=1)
    """Where the price between neighbours lies: at `sell_price` with 0, and at `buy_price` with 1."""
    transformer_kw: Input
    """The transformer's rating either way, or its series. More power still flows, as an overload."""
    overload_price: float = Field(0, ge=0)
    """Cost per kWh above the rating. Those who load the transformer pay it, in proportion."""

    series_fields: ClassVar[tuple[str, ...]] = (*Grid.series_fields, "transformer_kw")

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        net = self._net_kw(context, power_kw)
        buying, selling = np.maximum(net, 0.0), np.maximum(-net, 0.0)
        demand, supply = total(buying), total(selling)
        traded = np.minimum(demand, supply)
        buy, sell, rating = map(context.value, (self.buy_price, self.sell_price, self.transformer_kw))
        local = sell + self.seller_share * (buy - sell) + np.zeros(traded.shape)
        overload = np.maximum(np.abs(power_kw) - np.maximum(rating, 0.0), 0.0)
        fine = overload * self.overload_price
        buyers_pay = traded * local + (demand - traded) * buy + fine * (power_kw > 0)
        sellers_get = traded * local + (supply - traded) * sell - fine * (power_kw < 0)
        bill = buying * _per_kw(buyers_pay, demand) - selling * _per_kw(sellers_get, supply)
        return super().advance(own, context, power_kw) | {
            "net_kw": net,
            "bill": bill * context.hours,
            "traded_kw": traded,
            "local_price": local,
            "loading": _per_kw(power_kw, rating),
            "overload_kw": overload,
            "overload_cost": fine * context.hours,
        }

    def _net_kw(self, context: Context, import_kw: Array) -> Array:
        """What each household draws. Unserved power comes off the buyers, and a lost surplus off the sellers."""
        net = np.zeros((len(import_kw), self.households))
        for power in context.power_kw.values():
            if power is not import_kw:
                net = net - (power if power.shape[1] == self.households else total(power) / self.households)
        gap = total(net) - import_kw
        side = np.maximum(net * np.sign(gap), 0.0)
        net = net - side * np.clip(_per_kw(gap, total(side)), -1.0, 1.0)
        return net + (import_kw - total(net)) / self.households  # an import that nobody used is everybody's

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return super().metrics(name) | {
            "overload_kwh": (f"{name}.overload_kw", "energy"),
            "overload_hours": (f"{name}.overload_kw > 1e-6", "energy"),
            "traded_kwh": (f"{name}.traded_kw", "energy"),
        }

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        super().check(series, currency)
        if np.min(series.get("transformer_kw", self.transformer_kw)) <= 0:
            raise InputError("transformer_kw must be above 0")


def _per_kw(amount: Array, power_kw: Array) -> Array:
    """A quotient that is 0 where there is no power."""
    return amount / np.where(power_kw > 1e-12, power_kw, np.inf)
