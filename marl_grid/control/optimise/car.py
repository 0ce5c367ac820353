"""The constraints and costs of cars."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from marl_grid.components.car import Car
from marl_grid.components.grid import Grid
from marl_grid.components.linear import Linear
from marl_grid.control.optimise.model import Model, family
from marl_grid.control.optimise.prices import buy_price
from marl_grid.core.base import Array


@family(Car)
def car(model: Model, name: str, part: Car) -> Linear:
    """Any charging while it is plugged in. Each stay is one constraint: what is due is charged, put off or missed."""
    plugged, steps, energy = _stays(model, name, part)
    charge = model.variables(0.0, part.max_kw * model.window.share(name) * plugged)
    first, unit = np.nonzero(steps)
    if len(first):
        length, due = steps[first, unit, None], energy[first, unit, None]
        ahead = np.arange(int(length.max()))
        step = first[:, None] + ahead
        columns = charge.columns[np.minimum(step, model.steps - 1), unit[:, None], 0]
        hours = ((ahead < length) & (step < model.steps)) * model.hours
        charged = Linear(columns[:, None], hours[:, None], np.zeros(due.shape))
        beyond = np.maximum(first[:, None] + length - model.steps, 0.0)
        put_off = model.variables(0.0, beyond * (part.max_kw * model.hours), steps=len(due))
        missed = model.variables(0.0, due, steps=len(due))
        model.require(charged + put_off + missed - due, 0.0, 0.0)
        model.pay(missed * part.missed_price, "steering" if model.window.scenario.objective else "counted")
        model.pay(put_off * _later_price(model), "steering")
    return -charge


def _stays(model: Model, name: str, part: Car) -> tuple[Array, Array, Array]:
    """Whether each car is plugged in in each step. In the first step of a stay, also its steps and its energy.

    A plan on a forecast knows only the cars that are plugged in. For later ones it draws stays of its own, from a
    fixed seed, which over many cars add up to about what is to be expected.
    """
    window, own = model.window, model.window.state[name]
    context = replace(
        window.context,
        seeds=window.context.seeds if model.exact else np.zeros((1, 1), dtype=np.uint64),
        stream=window.scenario.stream(name),
        steps_left=np.arange(window.steps)[::-1, None] if window.ends else np.inf,
    )
    now = np.maximum(np.round(own["hours_left"] / model.hours), 0.0), np.maximum(own["due_kwh"], 0.0)
    steps, energy = (np.vstack([first, later[:-1]]) for first, later in zip(now, part.arriving(context), strict=True))
    left = steps.copy()
    for t in range(1, window.steps):
        steps[t] *= left[t - 1] <= 1
        left[t] = np.maximum(left[t - 1] - 1, steps[t])
    return left > 0, steps, energy


def _later_price(model: Model) -> float:
    """The least that a kWh will cost after the horizon, if prices repeat."""
    window = model.window
    prices = [buy_price(window, part).min() for part in window.components.values() if isinstance(part, Grid)]
    return float(min(prices, default=0.0))
