"""The worth today of buying equipment and of running a site.

Equipment is paid for when it is bought, and running costs at the end of each year. What is left of a lifetime when the
project ends is credited in proportion.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from marl_grid.scenario.economics import Economics
from marl_grid.scenario.schema import Scenario


@dataclass(frozen=True)
class Costs:
    """What one design costs, in the scenario's currency."""

    price: float
    """The price of buying all its equipment once."""
    yearly_upkeep: float
    present_cost: float
    """Purchases, replacements, upkeep and running costs over the project, discounted to today."""


def present_factor(rate: float, years: int, growth: float = 0.0) -> float:
    """The worth today of 1 at the end of the first year, and of as much, grown by `growth`, after each later year."""
    return sum((1 + growth) ** (year - 1) / (1 + rate) ** year for year in range(1, years + 1))


def purchase_factor(rate: float, years: int, lifetime_years: float) -> float:
    """The worth today of buying something for 1 whenever its lifetime ends, less what is left of the last one."""
    purchases = math.ceil(years / lifetime_years - 1e-9)
    bought = sum((1 + rate) ** -(count * lifetime_years) for count in range(purchases))
    return bought - (purchases - years / lifetime_years) * (1 + rate) ** -years


def costs(scenario: Scenario, yearly_running_cost: float, terms: Economics) -> Costs:
    """The costs of a scenario's equipment and of running it, with the years and rates of `terms`."""
    rate, years, items = terms.discount_rate, terms.years, scenario.economics.capital
    prices = scenario.economics.prices(scenario)
    upkeep = sum(price * items[name].upkeep for name, price in prices.items())
    present = sum(
        price * purchase_factor(rate, years, items[name].lifetime_years or years) for name, price in prices.items()
    )
    present += upkeep * present_factor(rate, years)
    present += yearly_running_cost * present_factor(rate, years, terms.price_growth)
    return Costs(sum(prices.values()), upkeep, present)
