"""The `Builder` that a component is handed: its own view of the site's programme."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from marl_grid.components.base import UNLIMITED_KW
from marl_grid.components.builder import Builder, Role
from marl_grid.components.linear import Linear
from marl_grid.control.optimise.prices import grid_must_serve, replacement_price
from marl_grid.core.base import Array, InputError

if TYPE_CHECKING:
    from marl_grid.control.optimise.site import SiteProgramme

_BEYOND_ANY_SITE_KW = UNLIMITED_KW / 100


class ComponentBuilder(Builder):
    """Adds the equations of the component `name` to a site's programme."""

    def __init__(self, site: SiteProgramme, name: str) -> None:
        self.site, self.name, self._window = site, name, (window := site.window)
        self.steps, self.hours, self.exact, self.own = site.steps, site.hours, site.exact, window.state[name]
        self.ends_episode, self.scores_cost = window.ends, window.scenario.objective is None
        self.rating_share, self.outage = window.share(name), site.outage_at(name)
        self.at_one_bus = window.components[name].at_one_bus()
        self.capacity_share = window.capacity_share.get(name, 1.0) + window.zeros
        self.context = replace(
            window.context,
            seeds=window.context.seeds if site.exact else np.zeros((1, 1), dtype=np.uint64),  # they tell the future
            stream=window.scenario.stream(name),
            steps_left=np.arange(window.steps)[::-1, None] if window.ends else np.inf,
        )

    def limits(self) -> tuple[Array, Array]:
        return self._window.limits(self.name)

    def import_price(self) -> Array:
        prices = [self._window.trade_prices(name)[0] for name in self._window.grids]
        return np.min(prices, axis=0) if prices else self._window.zeros

    def net_load_kw(self) -> Array:
        parts, site = self._window.components, self.site
        fed = (site.span(kw)[1] for name, kw in site.power.items() if parts[name].passive)
        return -sum(fed, site.zeros).sum(axis=1, keepdims=True)

    def replacement_price(self) -> float:
        return replacement_price(self._window)

    def variables(self, low: Any, high: Any, *, rows: int | None = None, integer: bool = False) -> Linear:
        return self.site.variables(low, high, steps=rows, integer=integer)

    def require(self, value: Linear, low: Any = -np.inf, high: Any = np.inf) -> None:
        self.site.require(Linear.of(value) + np.zeros(np.broadcast(low, high).shape), low, high)

    def exclusive(self, a: Linear, b: Linear, likely: Any = False) -> None:
        self.site.exclusive(a, b, likely)

    def regimes(self, a: Linear, b: Linear) -> None:
        self.site.regimes(a, b)

    def bounds(self, value: Linear) -> tuple[Array, Array]:
        return self.site.span(value)

    def magnitude(self, value: Linear) -> Linear:
        return self.site.magnitude(value)

    def spend(self, money: Linear, role: Role = "counted") -> None:
        self.site.spend(self.name, Linear.of(money), role)

    def spend_square(self, value: Linear, price: float, on: Any = 1.0) -> None:
        if self.scores_cost:
            units = self._window.components[self.name].count / value.shape[1]
            self.site.pay_square(value, price * units, on)

    def penalise(self, power_kw: Linear, weight: Literal["tracking", "control"]) -> None:
        weights = self.site.weights
        if factor := {"tracking": weights.tracking, "control": weights.control}[weight]:
            self.site.pay(self.site.total(self.name, power_kw) * (factor / weights.unit_kw))

    def minimise(self, value: Linear, role: Role) -> None:
        self.site.pay(Linear.of(value), role)

    def storage_power(self, charge_kw: Linear, discharge_kw: Linear) -> Linear:
        name, site = self.name, self.site
        site.stores.append((name, site.by_part(name, charge_kw), site.by_part(name, discharge_kw)))
        return discharge_kw - charge_kw

    def grid_power(self, low_kw: Array, high_kw: Array) -> tuple[Linear, Linear]:
        """The bounds are tightened to what the site can use or spare, plus what it pays to pass on to other grids.

        0 <= import[t] <= min(high[t], the site's largest deficit + passed_on[t])
        0 <= export[t] <= min(-low[t], the site's largest surplus + passed_in[t])
        import[t] * export[t] = 0
        """
        site, (buy, sell) = self.site, self._window.trade_prices(self.name)
        least, most = site.grid_reach_kw(self.name)
        passed_on, passed_in = self._transit_kw(buy, sell)
        high = np.minimum(high_kw, np.maximum(-least, 0.0) + passed_on)
        low = np.maximum(low_kw, np.minimum(-most, 0.0) - passed_in)
        if (np.minimum(high, passed_on) > _BEYOND_ANY_SITE_KW).any():
            raise InputError(
                "it imports for less than another grid pays for exports, and no limit bounds that profit. "
                "Set its max_import_kw, or the other's max_export_kw"
            )
        imported, exported = site.variables(0.0, high), site.variables(0.0, -low)
        site.exclusive(imported, exported, likely=sell > buy)
        site.imports.append((site.by_part(self.name, imported), buy))
        site.exports.append(site.by_part(self.name, exported))
        if grid_must_serve(self._window.scenario, self.name):
            spare = site.by_part(self.name, high - imported + exported)
            site.must_serve(spare, site.by_part(self.name, high - low))
        return imported, exported

    def _transit_kw(self, buy: Array, sell: Array) -> tuple[Array, Array]:
        """What the other grids could take from this one at a profit, and what they could give it at a profit."""
        window, taken, given = self._window, self._window.zeros, self._window.zeros
        for other in window.grids if self.scores_cost else ():
            if other != self.name:
                (low, high), (its_buy, its_sell) = window.limits(other), window.trade_prices(other)
                can = self.site.can_trade(self.name, other)
                taken = taken - window.total(other, low) * (can & (its_sell > buy))
                given = given + window.total(other, high) * (can & (sell > its_buy))
        return taken, given

    def forced_cut(self, most_kw: Array) -> Linear:
        if self._window.scenario.floats:  # such a bus cuts nothing
            return Linear.of(np.zeros(most_kw.shape))
        cut = self.site.variables(0.0, most_kw)
        self.site.cut_back.append(self.site.by_part(self.name, cut))
        return cut

    def price_curtailment(self, price: Array) -> None:
        if self.scores_cost:
            self.site.curtailment_prices.append(price)
