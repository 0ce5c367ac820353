"""Households that trade among themselves behind one transformer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import MAX_COUNT, Context, Input, Signals, total
from marl_grid.components.builder import Builder
from marl_grid.components.grid import Grid
from marl_grid.components.linear import Linear
from marl_grid.core.arrays import namespace
from marl_grid.core.base import Array, InputError

FORECAST_MARGIN = 0.15
"""The share of a transformer's rating that a plan on a forecast tries to keep free for its errors."""
_MARGIN_PRICE = 0.2
"""What using that margin seems to cost, as a share of the price of an overload."""


class Market(Grid):
    """A grid connection whose bill is shared among households, which first trade with each other.

    Each household owns one unit of every component whose `count` equals `households`, and an equal part of every other
    component. All buyers get the same share of their energy from neighbours, and all sellers sell the same share to
    neighbours. The households' signals `net_kw` add up to the import, and their signals `bill` add up to `trading_cost`
    plus `overload_cost`. A market refuses a `tariff`.
    """

    households: int = Field(ge=1, le=MAX_COUNT)
    """The number of households."""
    seller_share: float = Field(0.5, ge=0, le=1)
    """Sets the price at which neighbours trade. With 0 it is `sell_price`, with 1 it is `buy_price`, and with 0.5 it is
    halfway between them."""
    transformer_kw: Input
    """The rating of the shared transformer in kW, for both directions, as a number or the name of a series. Power above
    the rating still flows, and counts as an overload."""
    overload_price: float = Field(0, ge=0)
    """The cost per kWh above the transformer's rating. The households that cause the overload share it in proportion to
    their power."""

    series_fields: ClassVar[tuple[str, ...]] = (*Grid.series_fields, "transformer_kw")
    signal_units = {
        **dict.fromkeys(("net_kw", "traded_kw", "overload_kw"), "kW"),
        **dict.fromkeys(("bill", "overload_cost"), "{currency}"),
        "local_price": "{currency}/kWh",
        "loading": "share of rating",
    }
    runs_on_tensors = True

    @model_validator(mode="after")
    def _has_no_tariff(self) -> Self:
        if self.tariff:
            raise InputError(
                "tariff: a market cannot share a tariff's bill among households. Use buy_price and sell_price"
            )
        return self

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        xp, net = self.array_namespace(power_kw), self._net_kw(context, power_kw)
        buying, selling = xp.maximum(net, 0.0), xp.maximum(-net, 0.0)
        demand, supply = total(buying), total(selling)
        traded = xp.minimum(demand, supply)
        buy, sell, rating = map(context.value, (self.buy_price, self.sell_price, self.transformer_kw))
        local = sell + self.seller_share * (buy - sell) + xp.zeros_like(traded)
        overload = xp.maximum(xp.abs(power_kw) - xp.maximum(rating, 0.0), 0.0)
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
        xp = self.array_namespace(import_kw)
        net = xp.asarray(np.zeros((len(import_kw), self.households)))
        for power in context.power_kw.values():
            if power is not import_kw:
                net = net - (power if power.shape[1] == self.households else total(power) / self.households)
        gap = total(net) - import_kw
        side = xp.maximum(net * xp.sign(gap), 0.0)
        net = net - side * xp.clip(_per_kw(gap, total(side)), -1.0, 1.0)
        return net + (import_kw - total(net)) / self.households  # an import that nobody used is everybody's

    def formulate(self, builder: Builder) -> Linear:
        """A grid connection, and a price on the power above the transformer's rating. Trades within cancel out.

            overload[t] >= |p[t]| - transformer_kw,  overload[t] >= 0
            cost += overload_price * overload[t] * hours

        A plan on a forecast is also steered to keep `FORECAST_MARGIN` of the rating free.
        """
        power, rating = super().formulate(builder), np.maximum(builder.value(self.transformer_kw), 0.0)
        price, context = self.overload_price * builder.hours, builder.context
        builder.spend(_excess(builder, power, rating) * price)
        if not builder.exact:
            within_margin = _excess(builder, power, rating * (1 - FORECAST_MARGIN))
            builder.spend(within_margin * (price * _MARGIN_PRICE), "steering")
            # `mpc` curtails only at a negative price, so elsewhere its plan must not escape an overload that way.
            earns = (builder.value(self.sell_price) >= 0) & (self.supply_price_in(context) >= 0)
            builder.price_curtailment(earns * price * (1 + 2 * _MARGIN_PRICE))
        return power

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
    return amount / namespace(amount).where(power_kw > 1e-12, power_kw, np.inf)


def _excess(builder: Builder, power: Linear, rating_kw: Array) -> Linear:
    """By how much a power exceeds a rating either way, provided that the result gets a positive price.

    -rating - excess <= power <= rating + excess,  excess >= 0
    """
    low, high = builder.bounds(power)
    excess = builder.variables(0.0, np.maximum(np.maximum(high, -low) - rating_kw, 0.0))
    builder.require(power - excess, high=rating_kw)
    builder.require(power + excess, low=-rating_kw)
    return excess
