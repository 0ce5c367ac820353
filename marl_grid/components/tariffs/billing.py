"""The bill, step by step. A step costs what it adds to its month's bill, so the steps add up to the bill.

The rules are those of the System Advisor Model's `Utilityrate5`. Credits and minimum charges are settled in a month's
last step, and in the episode's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from marl_grid.components.context import Context, Signals
from marl_grid.components.tariffs.rates import Charge, Meter, Moment
from marl_grid.components.tariffs.tariff import Per, Tariff
from marl_grid.core.base import Array

COSTS = ("energy_cost", "export_cost", "demand_cost", "fixed_cost", "minimum_cost", "credit_cost")
_UNDER_THE_MINIMUM = ("trading_cost", "peak_cost", "energy_cost", "export_cost", "demand_cost", "fixed_cost")
_MONTH_OF_YEAR = np.arange(1.0, 13.0)
_TOTALS = ("month_kwh", "_export_kwh", "_energy", "_earned", "_charged", "_covered", "_position")
"""The state that every month starts at zero."""
_LONGEST_HOURS = 1e6


def start(tariff: Tariff, context: Context) -> Signals:
    """The signals before the first step. Nothing has been billed or carried over."""
    rates, now = tariff.rates, Moment(tariff.rates, context.clock)
    own: Signals = dict.fromkeys((*COSTS, *_TOTALS, "_credit", "_surplus_kwh", "_year_short"), 0.0)
    own |= {f"_mean_{minutes}": 0.0 for minutes in rates.intervals}
    own |= {f"_{key}_{at}": 0.0 for key in ("net", "carried") for at in range(len(rates.buy) * tariff.netted)}
    for at, history in enumerate(rates.histories):
        own |= {f"_history_{at}_{age}": history.earlier_kw for age in range(history.months + 1)}
    own |= {f"{charge.name}_charge": 0.0 for charge in rates.charges}
    own |= _new_month(tariff, own, now, np)
    own["_hours_left"] = np.minimum(context.steps_left * context.hours, _LONGEST_HOURS)
    return own | {"_position": now.position(0.0), "paid_kw": _paid_kw(tariff, own, now, np)}


def advance(tariff: Tariff, own: Signals, context: Context, grid: Signals, xp: Any) -> Signals:
    """The signals that a step changes, given the `grid`'s own: its import, its export and its other costs."""
    now, hours = Moment(tariff.rates, context.clock, xp), context.hours
    before, own = own, opened(tariff, own, now, xp)
    position = xp.maximum(now.position(hours), own["_position"])  # A clock change may repeat an hour.
    share = position - own["_position"]
    new = {"_position": position, "_covered": own["_covered"] + share, "_hours_left": own["_hours_left"] - hours}
    new["fixed_cost"] = share * (tariff.fixed * per_month(tariff.fixed_per, now.days))
    energy = _net_metering if tariff.netted else _net_billing
    new |= energy(tariff, own, now, grid["import_kw"] * hours, grid["export_kw"] * hours, xp)
    new |= _demand(tariff, own, now, grid["import_kw"], hours, xp)
    # A stressor may move the series off the schedule. The difference is settled step by step.
    buy, sell = (context.inputs[tariff.series[k]] - now.by_slot(tariff.rates.shown[k]) for k in ("buy", "sell"))
    new["trading_cost"] = grid["trading_cost"] + (grid["import_kw"] * buy - grid["export_kw"] * sell) * hours
    new["minimum_cost"] = new["credit_cost"] = xp.zeros_like(share)
    if tariff.minimum:
        costs = grid | new
        new["_charged"] = sum((costs[key] for key in _UNDER_THE_MINIMUM if key in costs), own["_charged"])
    own = own | new
    if (tariff.minimum or tariff.metering != "net_billing") and _any(closes := (position > 1 - 1e-9) | context.last):
        own |= _settle(tariff, own, now, closes, context.last, xp)
    if tariff.demand:
        coming = now.later(hours)
        own["paid_kw"] = _paid_kw(tariff, opened(tariff, own, coming, xp), coming, xp)
    return {key: value for key, value in own.items() if value is not before.get(key)}


def opened(tariff: Tariff, own: Signals, now: Moment, xp: Any = np) -> Signals:
    """The state as a step finds it: as it is, or that of a new month."""
    if not _any(new := now.month != own["_month"]):
        return own
    return own | {key: xp.where(new, value, own[key]) for key, value in _new_month(tariff, own, now, xp).items()}


def per_month(per: Per, days: Any) -> Any:
    """How many days, months or years a month counts as."""
    return days if per == "day" else 1.0 if per == "month" else 1 / 12


def tiered(amount: Any, edges: Sequence[Any] | Array, prices: Sequence[Any] | Array, xp: Any = np) -> Any:
    """The cost of an amount whose price changes at some edges."""
    cost = amount * prices[0]
    for at, edge in enumerate(edges):
        cost = cost + xp.maximum(amount - edge, 0.0) * (prices[at + 1] - prices[at])
    return cost


def _any(mask: Any) -> bool:
    """`any`, in a form that the one-world tracer can follow."""
    return not (mask == 0).all()


def _new_month(tariff: Tariff, own: Signals, now: Moment, xp: Any) -> Signals:
    """What changes when a month starts. A demand charge starts at its floor, which its first step pays."""
    rates = tariff.rates
    new: Signals = dict.fromkeys(_TOTALS, 0.0) | {"_month": now.month}
    for at, history in enumerate(rates.histories):
        new |= {f"_history_{at}_{age + 1}": own[f"_history_{at}_{age}"] for age in range(history.months)}
        new[f"_history_{at}_0"] = 0.0
    for charge in rates.charges:
        floor: Any = charge.min_kw
        for age in range(rates.histories[charge.history].months) if charge.history is not None else ():
            floor = xp.maximum(floor, own[f"_history_{charge.history}_{age}"] * charge.ratchet_share)
        new |= {f"{charge.name}_peak_kw": now.by_month(charge.months) * floor, f"_paid_{charge.name}": 0.0}
    periods = range(len(rates.buy) * tariff.netted)
    new |= {f"_{key}_{at}": 0.0 for key in ("net", "carried") for at in periods}
    for source in periods if tariff.metering == "net_metering" else ():
        surplus = xp.maximum(own[f"_carried_{source}"] - own[f"_net_{source}"], 0.0)
        target = now.by_month(np.roll(rates.carried_to[source], 1))
        new |= {f"_carried_{at}": new[f"_carried_{at}"] + xp.where(target == at, surplus, 0.0) for at in periods}
    return new


def _net_billing(tariff: Tariff, own: Signals, now: Moment, bought_kwh: Any, sold_kwh: Any, xp: Any) -> Signals:
    """Each kWh has the price of its period, in the tier that the month's imports or exports have reached."""
    rates, edges = tariff.rates, now.edges()

    def cost(before: Any, kwh: Any, table: Array) -> Any:
        prices = [now.by_slot(tier) for tier in table]
        if len(prices) == 1:
            return kwh * prices[0]
        return tiered(before + kwh, edges, prices, xp) - tiered(before, edges, prices, xp)

    energy = cost(own["month_kwh"], bought_kwh, rates.slot_buy)
    earned = cost(own["_export_kwh"], sold_kwh, rates.slot_sell if rates.sell_tiered else rates.slot_sell[:1])
    new = {"energy_cost": energy, "export_cost": -earned, "month_kwh": own["month_kwh"] + bought_kwh}
    if rates.sell_tiered:
        new["_export_kwh"] = own["_export_kwh"] + sold_kwh
    if tariff.metering != "net_billing":
        new |= {"_energy": own["_energy"] + energy, "_earned": own["_earned"] + earned}
    return new


def _net_metering(tariff: Tariff, own: Signals, now: Moment, bought_kwh: Any, sold_kwh: Any, xp: Any) -> Signals:
    """Each period's balance is priced. The periods share each tier in proportion to their balances."""
    rates, edges, net_kwh = tariff.rates, now.edges(), bought_kwh - sold_kwh
    period, periods = now.by_slot(rates.period), range(len(rates.buy))
    new = {f"_net_{at}": own[f"_net_{at}"] + xp.where(period == at, net_kwh, 0.0) for at in periods}
    balances = [new[f"_net_{at}"] - own[f"_carried_{at}"] for at in periods]

    def cost(amounts: list[Any], table: Array) -> tuple[Any, Any]:
        whole = sum(amounts[1:], amounts[0])
        sums = [sum(amounts[at] * now.by_month(tier[at]) for at in periods) for tier in table.swapaxes(0, 1)]
        money = sums[0]
        for at, edge in enumerate(edges):
            money = money + (sums[at + 1] - sums[at]) * (1 - edge / xp.maximum(whole, edge))
        return whole, money

    new["month_kwh"], new["_energy"] = cost([xp.maximum(kwh, 0.0) for kwh in balances], rates.buy)
    if tariff.metering == "net_metering_credits":
        new["_earned"] = cost([xp.maximum(-kwh, 0.0) for kwh in balances], rates.sell)[1]
        new["export_cost"] = own["_earned"] - new["_earned"]
    return new | {"energy_cost": new["_energy"] - own["_energy"]}


def _demand(tariff: Tariff, own: Signals, now: Moment, import_kw: Any, hours: float, xp: Any) -> Signals:
    rates, new = tariff.rates, {}
    for minutes in (minutes for minutes in rates.intervals if minutes > 60 * hours + 1e-6):
        so_far = xp.where(now.starts_interval(minutes), 0.0, own[f"_mean_{minutes}"])
        new[f"_mean_{minutes}"] = so_far + import_kw * (60 * hours / minutes)

    def highest(key: str, meter: Meter) -> Any:
        return xp.maximum(own[key], new.get(f"_mean_{meter.minutes}", import_kw) * now.by_slot(meter.window))

    for at, history in enumerate(rates.histories):
        new[f"_history_{at}_0"] = highest(f"_history_{at}_0", history.meter)
    for charge in rates.charges:
        name = charge.name
        new[f"{name}_peak_kw"] = peak_kw = highest(f"{name}_peak_kw", charge.meter)
        new[f"_paid_{name}"] = tiered(peak_kw, charge.edges.tolist(), charge.prices.tolist(), xp)
        new[f"{name}_charge"] = rise = new[f"_paid_{name}"] - own[f"_paid_{name}"]
        new["demand_cost"] = new["demand_cost"] + rise if "demand_cost" in new else rise
    return new


def covered_kw(charge: Charge, own: Signals, xp: Any = np) -> Any:
    """The import up to which a demand charge does not rise."""
    peak_kw = own[f"{charge.name}_peak_kw"]
    return xp.maximum(peak_kw, charge.free_kw) if charge.free_kw else peak_kw


def _paid_kw(tariff: Tariff, own: Signals, now: Moment, xp: Any) -> Any:
    """The import that raises none of the charges in force. While none is, the highest that any has billed."""
    levels = [covered_kw(charge, own, xp) for charge in tariff.rates.charges] or [0.0]
    paid_kw = levels[0]
    for level in levels[1:]:
        paid_kw = xp.maximum(paid_kw, level)
    for charge, level in zip(tariff.rates.charges, levels, strict=True) if len(levels) > 1 else ():
        paid_kw = xp.where(now.by_slot(charge.meter.window) > 0, xp.minimum(paid_kw, level), paid_kw)
    return paid_kw


def _settle(tariff: Tariff, own: Signals, now: Moment, closes: Any, last: Any, xp: Any) -> Signals:
    """Carry credits over, raise the bill to its minimum, and then pay out the credits that have come to a true-up."""
    month = now.by_month(_MONTH_OF_YEAR)
    true_up, zero = (month == tariff.true_up_month) | last, xp.zeros_like(month)
    new: Signals = {}
    deferred = payout = zero
    if tariff.metering == "net_metering":
        net_kwh = sum(own[f"_net_{at}"] for at in range(len(tariff.rates.buy)))
        surplus_kwh = xp.maximum(own["_surplus_kwh"] - net_kwh, 0.0)
        new["_surplus_kwh"], payout = xp.where(true_up, 0.0, surplus_kwh), surplus_kwh * tariff.surplus_price
    elif tariff.metering != "net_billing":
        at_once = own["_earned"] if tariff.netted else 0.0
        due = xp.maximum(own["_energy"] - own["_credit"] - at_once, 0.0)
        deferred = due - (own["_energy"] - own["_earned"])
        payout = own["_credit"] + deferred
        new["_credit"] = xp.where(true_up, 0.0, payout)
    new["credit_cost"] = deferred - xp.where(true_up, payout, 0.0)
    if tariff.minimum:
        least = own["_covered"] * (tariff.minimum * per_month(tariff.minimum_per, now.days))
        short = least - xp.maximum(own["_charged"] + deferred, 0.0)
        if tariff.minimum_per == "year":
            short, year_ends = short + own["_year_short"], (month == 12) | last
            new["_year_short"], short = xp.where(year_ends, 0.0, short), xp.where(year_ends, short, 0.0)
        new["minimum_cost"] = xp.maximum(short, 0.0)
    return {key: xp.where(closes, value, own[key]) for key, value in new.items()}
