"""The constraints and costs of the built-in components, one function for each class."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.components.base import Component
from marl_grid.components.battery import Battery
from marl_grid.components.flexible_load import FlexibleLoad
from marl_grid.components.follower import Follower
from marl_grid.components.generator import Generator
from marl_grid.components.grid import Grid
from marl_grid.components.linear import Linear
from marl_grid.components.load import Load
from marl_grid.components.source import Source
from marl_grid.control.optimise.model import Model, family
from marl_grid.control.optimise.prices import buy_price, grid_must_serve, stored_value
from marl_grid.core.base import Array


@family(Component)
@family(Load)
def uncommanded(model: Model, name: str, part: Component) -> Array:
    """It takes the power that it would take if left alone, or at its best setting, in its present state."""
    window, own = model.window, model.window.state[name]
    setting = part.best_setting(own, window.context) if hasattr(part, "best_setting") else None
    return part.project(part.request(own, window.context, setting), *window.limits(name))


@family(Source)
def source(model: Model, name: str, part: Source) -> Linear:
    """Anything up to what is available. Like units are all curtailed by the same share."""
    low, high = model.window.limits(name)
    room = high - low
    mean = room.mean(axis=1, keepdims=True)
    curtailed = model.variables(0.0, mean)
    model.pay(curtailed * (0.5 * part.count), "tie")
    return high - curtailed * (room / np.maximum(mean, 1e-12))


@family(Follower)
def follower(model: Model, name: str, part: Follower) -> Linear:
    """Any output within its ramp, at a price for the distance from its profile."""
    profile, start = model.window.value(part.profile), model.window.state[name]["output_kw"]
    ceiling = np.clip(profile, 0.0, part.max_kw) if part.cap_at_profile else part.max_kw
    output = ramped(model, ceiling + np.zeros((model.steps, part.count)), part.ramp_kw, start)
    deviation = model.magnitude(output - profile)
    model.penalise(name, deviation, model.weights.tracking)
    model.pay(deviation * 0.1, "tie")
    return output * part.sign


@family(FlexibleLoad)
def flexible_load(model: Model, name: str, part: FlexibleLoad) -> Linear:
    """Any consumption within its rating and ramp."""
    rating = part.max_kw * model.window.share(name) * np.ones(part.count)
    taken = ramped(model, rating, part.ramp_kw, -model.window.state[name]["power_kw"], name)
    model.penalise(name, taken, model.weights.control)
    model.pay(taken * 0.1, "tie")
    return -taken


@family(Generator)
def generator(model: Model, name: str, part: Generator) -> Linear:
    """Off, or between its minimum and its rating, within its ramp."""
    rating = part.max_kw * model.window.share(name) * np.ones(part.count)
    rating = rating * (rating >= part.min_kw)
    output = ramped(model, rating, part.ramp_kw, model.window.state[name]["power_kw"])
    on: Any = 1.0
    if part.committed:
        on = model.variables(0.0, rating > 0, integer=True)
        model.require(output - on * rating, high=0.0)
        model.require(output - on * part.min_kw, low=0.0)
        if part.count > 1 and part.ramp_kw is None:  # units start in turn, or the solver would try every order
            later = np.broadcast_to(np.arange(part.count) > 0, on.shape)
            model.require(on[later[:, ::-1]] - on[later], low=0.0)
        model.spend(name, on * (part.no_load_cost * model.hours))
    model.spend(name, output * (part.linear_cost * model.hours))
    if part.quadratic_cost and not model.window.scenario.objective:
        model.pay_square(output, part.quadratic_cost * model.hours, on)
    model.penalise(name, output, model.weights.control)
    model.pay(output * 0.1, "tie")
    return output


def ramped(model: Model, ceiling: Array, ramp_kw: float | None, start_kw: Array, load: str | None = None) -> Linear:
    """A power from zero to a ceiling, that changes by at most a ramp unless a falling ceiling forces it down.

    That of a flexible `load` also falls faster when the bus cuts it back.
    """
    power = model.variables(0.0, ceiling)
    if ramp_kw is None:
        return power
    before = power.before(start_kw)
    change, fall = power - before, np.maximum(model.span(before)[1] - ramp_kw - ceiling, 0.0)
    if fall.any():
        forced = model.variables(0.0, fall)
        model.exclusive(forced, ceiling - power)
        model.pay(forced, "tie")
        change = change + forced
    if load and not model.window.scenario.floats:
        cut = model.variables(0.0, np.maximum(model.span(before)[1] - ramp_kw, 0.0))
        model.cut_back.append(model.total(load, cut))
        change = change + cut
    model.require(change, -ramp_kw, ramp_kw)
    return power


@family(Battery)
def battery(model: Model, name: str, part: Battery) -> Linear:
    """Charging or discharging at constant efficiencies. Like units are planned as one where that loses nothing."""
    window, hours = model.window, model.hours
    start = np.clip(window.state[name]["stored_kwh"], part.min_kwh, part.capacity_kwh)
    lossy = part.charge_efficiency * part.discharge_efficiency < 1
    grids = [grid for grid in window.components.values() if isinstance(grid, Grid)]
    paid_to_waste = lossy & (sum(buy_price(window, grid) for grid in grids) < window.zeros)
    if not model.exact or not (np.ptp(start) or paid_to_waste.any() or (lossy and window.scenario.objective)):
        start = start.mean(axis=1, keepdims=True)
    rated, (least, most) = window.share(name) * np.ones(start.shape), part.ranges()["power_kw"]
    charge, discharge = model.variables(0.0, -least * rated), model.variables(0.0, most * rated)
    model.exclusive(charge, discharge, tempting=paid_to_waste)

    ceiling = part.ceiling_kwh(window.capacity_share.get(name, 1.0)) + np.zeros(rated.shape)
    stored = model.variables(part.min_kwh, ceiling)
    held = stored.before(start)
    if (fall := np.maximum(model.span(held)[1] - ceiling, 0.0)).any():
        lost = model.variables(0.0, fall)
        held = held - lost
        model.require(ceiling - held, low=0.0)
        model.exclusive(lost, ceiling - held)
        model.pay(lost * (2 * part.count / hours), "tie")
    gain = charge * (part.charge_efficiency * hours) - discharge * (hours / part.discharge_efficiency)
    model.require(stored - held - gain, 0.0, 0.0)

    model.charging.append(model.total(name, charge))
    model.discharging.append(model.total(name, discharge))
    throughput = charge + discharge
    model.pay(model.total(name, throughput) * 0.02, "tie")
    if part.wear_price:
        model.spend(name, throughput * (part.wear_price * hours))
    if not window.ends:
        model.spend(name, stored[-1:] * -stored_value(window, part), "steering")
    elif part.end_kwh is not None:
        shortfall = model.variables(np.zeros(start.shape), part.end_kwh, steps=1)
        model.require(stored[-1:] + shortfall, low=part.end_kwh)
        model.spend(name, shortfall * part.shortfall_price)
    return discharge - charge


@family(Grid)
def grid(model: Model, name: str, part: Grid) -> Linear:
    """Import or export, at prices of any sign, and a charge on the highest import of each period."""
    window = model.window
    (low, high), (least, most) = window.limits(name), model.span(model.supply)
    low, high = np.maximum(low, np.minimum(-most, 0.0)), np.minimum(high, np.maximum(-least, 0.0))
    bought, sold = model.variables(0.0, high), model.variables(0.0, -low)
    buy, sell = buy_price(window, part), window.value(part.sell_price)
    model.exclusive(bought, sold, tempting=sell > buy)
    model.spend(name, (bought * buy - sold * sell) * model.hours)
    model.imports.append((bought, buy))
    model.exports.append(sold)
    if grid_must_serve(window.scenario, name):
        model.must_serve(high - bought + sold, high - low)
    # Among equal plans, trade as late as possible: what a battery can do now may not be on offer later.
    model.pay((bought + sold) * np.linspace(0.4, 0.1, model.steps)[:, None], "tie")
    if part.peak_price:
        period, own = (part.period(window.context.clock) + window.zeros)[:, 0], window.state[name]
        index = np.cumsum(np.diff(period, prepend=period[0]) != 0)
        paid = np.zeros((index[-1] + 1, 1))
        paid[:1] = own["peak_kw"] * (own["_period"] == period[0])
        peak = model.variables(paid, np.inf, steps=len(paid))
        model.require(bought - peak[index], high=0.0)
        model.spend(name, (peak - paid) * part.peak_price)
    return bought - sold
