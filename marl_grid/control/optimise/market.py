"""The constraints and costs of a market behind a transformer."""

from __future__ import annotations

import numpy as np

from marl_grid.components.linear import Linear
from marl_grid.components.market import Market
from marl_grid.components.source import Source
from marl_grid.control.optimise.families import grid
from marl_grid.control.optimise.model import Model, family
from marl_grid.control.optimise.prices import buy_price
from marl_grid.core.base import Array

FORECAST_MARGIN = 0.15
"""The share of a transformer's rating that a plan on a forecast tries to keep free for its errors."""
_MARGIN_PRICE = 0.2
"""What using that margin seems to cost, as a share of the price of an overload."""


@family(Market)
def market(model: Model, name: str, part: Market) -> Linear:
    """A grid connection, and a price on the power above the transformer's rating. Trades within cancel out."""
    power, rating = grid(model, name, part), np.maximum(model.window.value(part.transformer_kw), 0.0)
    price = part.overload_price * model.hours
    model.spend(name, _beyond(model, power, rating) * price)
    if not model.exact:
        model.spend(name, _beyond(model, power, rating * (1 - FORECAST_MARGIN)) * (price * _MARGIN_PRICE), "steering")
        # `mpc` curtails only at a negative price, so elsewhere its plan must not escape an overload that way.
        sources = [model.power[key] for key, each in model.window.components.items() if isinstance(each, Source)]
        thrown_away = model.supply + power - sum(sources)
        paid = (model.window.value(part.sell_price) >= 0) & (buy_price(model.window, part) >= 0)
        model.spend(name, thrown_away * (paid * price * (1 + 2 * _MARGIN_PRICE)), "steering")
    return power


def _beyond(model: Model, power: Linear, rating: Array) -> Linear:
    """By how much a power exceeds a rating either way, provided that this is then paid for."""
    low, high = model.span(power)
    excess = model.variables(0.0, np.maximum(np.maximum(high, -low) - rating, 0.0))
    model.require(power - excess, high=rating)
    model.require(power + excess, low=-rating)
    return excess
