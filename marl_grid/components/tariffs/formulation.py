"""The bill in a linear or mixed-integer programme.

An exact plan covers a whole episode. A plan on a forecast starts from the month so far, and expects the rest of the
month to go on at the same rate. It has no integers, so it sees falling tier prices as flat, and no minimum charge.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.tariffs import billing
from marl_grid.components.tariffs.rates import Meter, Moment
from marl_grid.components.tariffs.tariff import Tariff
from marl_grid.core.base import Array

CARRIED_WORTH = 0.5
"""The share of its price that a plan on a forecast expects from a surplus kWh, if later months may still use it."""


def formulate(tariff: Tariff, builder: Builder, imported: Linear, exported: Linear, other: Linear) -> None:
    """Pay the bill of each month in a plan. `other` is the grid's other cost in each step, which the minimum counts."""
    month = Moment(tariff.rates, builder.context.clock).month[:, 0]
    bills = _Bills(tariff, builder, imported, exported)
    for steps in np.split(np.arange(builder.steps), np.flatnonzero(np.diff(month)) + 1):
        bills.add_month(steps, other)


def fixed_cost(tariff: Tariff, clock: Mapping[str, Array], hours: float) -> float:
    """The fixed charge for consecutive steps."""
    now = Moment(tariff.rates, clock)
    reached = np.maximum.accumulate(now.month + now.position(hours), axis=0)
    shares = np.diff(reached, axis=0, prepend=(now.month + now.position(0.0))[:1])
    return tariff.fixed * float((shares * billing.per_month(tariff.fixed_per, now.days)).sum())


class _Bills:
    """Adds one month after another, and keeps what they carry over. Sums of a month are (1, 1)."""

    def __init__(self, tariff: Tariff, builder: Builder, imported: Linear, exported: Linear) -> None:
        self._tariff, self._rates, self._builder = tariff, tariff.rates, builder
        self._imported, self._exported, self._own = imported, exported, builder.own
        self._expected_kwh = builder.net_load_kw() * builder.hours
        self._carried: Linear | None = None
        self._credit = self._surplus_kwh = self._year_short = Linear.of(0.0)
        self._peaks: list[list[Linear]] = [[] for _ in self._rates.histories]

    def add_month(self, steps: Array, other: Linear) -> None:
        tariff, builder = self._tariff, self._builder
        clock = {key: builder.context.clock[key][steps] for key in ("day", "hour")}
        self._steps, self._now = steps, Moment(self._rates, clock)
        self._first = first = Moment(self._rates, {key: values[:1] for key, values in clock.items()})
        self._own = billing.opened(tariff, self._own, first)
        self._month, self._days = int(first.month.item()) % 12, first.days.item()
        self._edges = np.array([edge.item() for edge in first.edges()])
        end = self._now.position(builder.hours)[-1].item()
        share = end - first.position(0.0).item()
        hours_left = self._own["_hours_left"].item() - (steps[-1] + 1) * builder.hours
        rest = 0.0 if builder.ends_episode else max(min(1 - end, hours_left / (24 * self._days)), 0.0)
        self._growth = rest / max(self._own["_covered"].item() + share, 1e-9)
        """What the rest of the month is expected to add, as a multiple of the month up to the plan's end."""
        last = hours_left < (rest * 24 * self._days) + builder.hours / 2
        self._true_up = last or self._month + 1 == tariff.true_up_month

        energy, earned = self._net_metering() if tariff.netted else self._net_billing()
        charges = self._demand() + share * tariff.fixed * billing.per_month(tariff.fixed_per, self._days)
        builder.spend(energy - earned + charges)
        if tariff.minimum and builder.exact:
            rest_of_bill = charges + _sum(other[steps])
            earns = builder.bounds(earned)[1].item() > 0 and tariff.metering == "net_billing"
            negative = earns or self._rates.buy.min() < 0 or builder.bounds(rest_of_bill)[0].item() < 0
            bill = self._due(energy, earned) + rest_of_bill
            self._minimum(bill, share, may_be_negative=negative, year_ends=last or self._month == 11)

    def _net_billing(self) -> tuple[Linear, Linear]:
        """energy = sum(price[period[t], tier[t]] * import[t]) * hours, and likewise what the exports earn."""
        steps, hours, period = self._steps, self._builder.hours, self._now.by_slot(self._rates.period)[:, 0]
        sides = []
        for sign, power, table, key in (
            (1, self._imported, self._rates.buy, "month_kwh"),
            (-1, self._exported, self._rates.sell, "_export_kwh"),
        ):
            expected, before = np.maximum(sign * self._expected_kwh[steps, 0], 0.0), self._own[key].item()
            tier = np.searchsorted(self._edges, before + expected.cumsum())
            shares = np.eye(len(self._edges) + 1)[tier]
            outside = before + (before + expected.sum()) * self._growth
            prices = sign * table[period, :, self._month]
            sides.append(self._priced(power[steps] * hours, prices, expected, shares, outside) * sign)
        return sides[0], sides[1]

    def _net_metering(self) -> tuple[Linear, Linear]:
        """use[p] - surplus[p] = sum(import[t] - export[t] for t in period p) * hours - carried[p]

        One of the two is zero. The use is priced. The surplus is carried to the next month, or earns a credit.
        """
        tariff, rates, builder, steps = self._tariff, self._rates, self._builder, self._steps
        periods = np.arange(len(rates.buy))
        within = (self._now.by_slot(rates.period)[:, 0] == periods[:, None]) * 1.0
        so_far, carried = (np.vstack([self._own[f"_{key}_{at}"] for at in periods]) for key in ("net", "carried"))
        expected = so_far + within @ self._expected_kwh[steps]
        outside = so_far + expected * self._growth
        net = _times(within * builder.hours, (self._imported - self._exported)[steps]) + outside
        use, surplus = self._split(net - (carried if self._carried is None else self._carried))
        expected = (expected * (1 + self._growth) - carried)[:, 0]

        def priced(kwh: Linear, prices: Array, amounts: Array) -> Linear:
            reached = np.minimum(np.r_[0.0, self._edges, np.inf], whole := max(amounts.sum(), 1e-9))
            return self._priced(kwh, prices, amounts, np.diff(reached) / whole, 0.0)

        buy, sell = rates.buy[..., self._month], rates.sell[..., self._month]
        energy, target = priced(use, buy, np.maximum(expected, 0.0)), rates.carried_to[:, self._month]
        if tariff.metering == "net_metering_credits":
            sell = sell if builder.exact else np.minimum(sell, buy.min(axis=1, keepdims=True))
            return energy, -priced(surplus, -sell, np.maximum(-expected, 0.0))
        if not builder.exact:
            cheapest = np.maximum(buy.min(axis=1), 0.0)
            worth = np.maximum(CARRIED_WORTH * cheapest * (target >= 0) * (not self._true_up), tariff.surplus_price)
            builder.spend(surplus * -np.minimum(worth, cheapest)[:, None], "steering")
            return energy, Linear.of(0.0)
        self._carried = _times((target == periods[:, None]) * 1.0, surplus)
        if tariff.surplus_price:
            self._surplus_kwh = self._split(self._surplus_kwh - _sum(net))[0]
            if self._true_up:
                builder.spend(self._surplus_kwh * -tariff.surplus_price)
                self._surplus_kwh = Linear.of(0.0)
        return energy, Linear.of(0.0)

    def _priced(self, kwh: Linear, prices: Array, expected: Array, shares: Array, outside: float) -> Linear:
        """The cost of some amounts at `prices` of (amounts, tiers), in a month with `outside` kWh besides them.

        What a tier adds to all prices alike is a function of the month's total, and is exact. Any rest is not linear,
        and is estimated from the `shares` of each amount that are `expected` in each tier.
        """
        if not np.ptp(prices, axis=1).any():
            return _sum(kwh * prices[:, :1])
        common = np.average(prices - prices[:, :1], axis=0, weights=expected + 1e-9)
        own = ((prices - common) * shares).sum(axis=1, keepdims=True)
        common = self._convex(common, self._edges, outside + expected.sum())
        return _sum(kwh * own) + _sum(self._tiers(_sum(kwh) + outside, self._edges, common) * common[:, None])

    def _demand(self) -> Linear:
        """peak >= each mean import in its windows,  peak >= floor,  peak >= share * each earlier month's demand"""
        builder, cost = self._builder, Linear.of(0.0)
        for charge in (charge for charge in self._rates.charges if charge.months[self._month]):
            earlier = []
            if charge.history is not None:
                months = self._rates.histories[charge.history].months
                earlier = [peak * charge.ratchet_share for peak in self._peaks[charge.history][-months:]]
            floor = self._own[f"{charge.name}_peak_kw"].item()
            peak = self._highest(floor, [*earlier, *self._means(charge.meter)])
            if len(charge.edges):
                expected = max(floor, self._expected_kwh[self._steps].max() / builder.hours)
                prices = self._convex(charge.prices, charge.edges, expected)
                cost = cost + _sum(self._tiers(peak, charge.edges, prices) * prices[:, None])
            else:
                cost = cost + peak * charge.prices[0]
        for peaks, history in zip(self._peaks, self._rates.histories, strict=True):
            if self._steps[-1] + 1 < builder.steps:
                peaks.append(self._highest(0.0, self._means(history.meter)))
        return cost

    def _means(self, meter: Meter) -> list[Linear]:
        """The mean import in each of the month's intervals that lie within a meter's windows, if there are any."""
        inside, imported = self._now.by_slot(meter.window)[:, 0] > 0, self._imported[self._steps]
        if (length := round(meter.minutes / 60 / self._builder.hours)) <= 1:
            return [imported[inside]] if inside.any() else []
        starts = self._now.starts_interval(meter.minutes)[:, 0]
        firsts = np.union1d(0, np.flatnonzero(starts))
        rows = firsts[:, None] + np.arange(length)
        weights = (rows < np.append(firsts[1:], len(starts))[:, None]) / length
        so_far = np.zeros((len(firsts), 1))
        so_far[0] = 0.0 if starts[0] else self._own[f"_mean_{meter.minutes}"].item()
        means = imported.sums(np.minimum(rows, len(starts) - 1), 0 * rows, weights) + so_far
        return [means[inside[firsts]]] if inside.any() else []

    def _due(self, energy: Linear, earned: Linear) -> Linear:
        """What the month's bill shows for energy, after the credits that it may use.

        due - left = energy - credit,  due * left = 0

        What is `left` becomes the next month's credit. Netted earnings count at once, and others a month later.
        """
        tariff = self._tariff
        if tariff.metering in ("net_billing", "net_metering"):
            return energy - earned
        due, left = self._split(energy - self._credit - (earned if tariff.netted else 0.0))
        self._credit = Linear.of(0.0) if self._true_up else left + (0.0 if tariff.netted else earned)
        return due

    def _minimum(self, bill: Linear, share: float, *, may_be_negative: bool, year_ends: bool) -> None:
        """cost += max(minimum - max(bill, 0), 0), for each month or for the sum of a year's"""
        tariff = self._tariff
        least = share * tariff.minimum * billing.per_month(tariff.minimum_per, self._days)
        self._year_short = self._year_short + least - (self._split(bill)[0] if may_be_negative else bill)
        if year_ends or tariff.minimum_per != "year":
            self._builder.spend(self._highest(0.0, [self._year_short]))
            self._year_short = Linear.of(0.0)

    def _highest(self, floor: float, values: list[Linear]) -> Linear:
        """A variable for the largest of some values:  highest >= floor,  highest >= each entry of the values."""
        builder = self._builder
        most = max([floor, *(builder.bounds(value)[1].max() for value in values)])
        highest = builder.variables(floor, most, rows=1)
        for value in values:
            builder.require(highest - value, low=0.0)
        return highest

    def _split(self, value: Linear) -> tuple[Linear, Linear]:
        """The positive and the negative part of each row:  value = above - below,  above * below = 0."""
        builder, (low, high) = self._builder, self._builder.bounds(value)
        above, below = (builder.variables(0.0, np.maximum(most, 0.0), rows=len(low)) for most in (high, -low))
        builder.require(value - above + below, 0.0, 0.0)
        builder.regimes(above, below)
        builder.minimise(below * 0.01, "tie")
        return above, below

    def _tiers(self, amount: Linear, edges: Array, prices: Array) -> Linear:
        """The part of an amount in each tier, (tiers, 1).

            sum(part[k]) = amount,  0 <= part[k] <= width[k]

        Rising prices fill the tiers in order by themselves. Otherwise, for each edge, the room that is left below it
        times the amount above it must be 0.
        """
        builder = self._builder
        widths = np.diff(np.minimum(np.r_[0.0, edges, np.inf], builder.bounds(amount)[1].item()))[:, None]
        parts = builder.variables(0.0, widths, rows=len(widths))
        builder.require(_sum(parts) - amount, 0.0, 0.0)
        if builder.exact and (np.diff(prices) < -1e-12).any():
            below = np.tri(len(edges), len(widths))
            builder.regimes(_times(below, widths - parts), _times(1 - below, parts))
        return parts

    def _convex(self, prices: Array, edges: Array, expected: float) -> Array:
        """For a plan without integers: tier prices that never fall, and are right at the expected amount."""
        if self._builder.exact:
            return prices
        at = int(np.searchsorted(edges, expected))
        return np.r_[np.minimum.accumulate(prices[at::-1])[:0:-1], np.maximum.accumulate(prices[at:])]


def _times(matrix: Array, column: Linear) -> Linear:
    """The product of a matrix and a column of expressions."""
    rows = np.indices(matrix.shape)[1]
    return column.sums(rows, 0 * rows, matrix)


def _sum(column: Linear) -> Linear:
    return _times(np.ones((1, column.shape[0])), column)
