"""An electric car that comes home once a day, and is due some energy before it leaves."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import Component, Context, Input, Signals
from marl_grid.core import draws
from marl_grid.core.base import Array, InputError
from marl_grid.core.times import Hours
from marl_grid.profiles.clock import hours_until

_ROUNDING = 1e-9


class Car(Component):
    """A car and its charger. Each day's arrival, departure and energy are drawn evenly from their ranges.

    It is plugged in for the whole steps of its stay, and charges at full power unless it is commanded. A stay that the
    episode's start or end cuts short is due its energy in proportion. Energy counts as missed as soon as the time that
    is left is too short for it. `plugged`, `due_kwh`, `hours_left` and `slack_hours` describe the step to be decided.
    """

    max_kw: float = Field(gt=0)
    """The charger's rating."""
    arrival: tuple[Hours, Hours] = (16.0, 20.0)
    """The earliest and the latest time of day at which it arrives."""
    departure: tuple[Hours, Hours] = (6.0, 9.0)
    """The same for leaving. A time before the arrival is on the next day."""
    energy_kwh: tuple[float, float] = (4.0, 20.0)
    """The least and the most that it is due at the plug. It is never due more than its stay allows."""
    energy_factor: Input = 1.0
    """Multiplies the energy at each arrival. Name a series, so that a stressor can change it."""
    visit_share: float = Field(1, gt=0, le=1)
    """The share of days on which it plugs in."""
    missed_price: float = Field(gt=0)
    """Cost per kWh that it leaves without. Keep it above any price of energy, or missing is the cheapest plan."""

    series_fields: ClassVar[tuple[str, ...]] = ("energy_factor",)

    @model_validator(mode="after")
    def _ranges_are_ordered(self) -> Self:
        for key in ("arrival", "departure"):
            if not getattr(self, key)[0] <= getattr(self, key)[1] <= 24:
                raise InputError(f"{key} must run from an earlier to a later time of one day, up to 24:00")
        if not 0 <= self.energy_kwh[0] <= self.energy_kwh[1]:
            raise InputError("energy_kwh must run from low to high, and not be negative")
        if max(self.arrival[0], self.departure[0]) <= min(self.arrival[1], self.departure[1]):
            raise InputError("the ranges of arrival and departure overlap, so a stay could last a minute or a day")
        return self

    @property
    def fallback_kw(self) -> float:
        """What an exported agent commands when it cannot decide: full power."""
        return -self.max_kw

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-self.max_kw, 0.0)}

    def _visit(self, context: Context, days_ago: int) -> tuple[Array, Array, Array]:
        """A day's visit: its first step counted from the context's, its steps, and the energy due for each of them."""
        day = draws.derive(context.seeds, "car", context.clock["day"].astype(int) - days_ago + 2**20)
        drawn = draws.uniform(day, context.stream, np.arange(4 * self.count).reshape(-1, 4).T[:, None])
        arrival, departure, energy = (
            low + draw * (high - low)
            for draw, (low, high) in zip(drawn, (self.arrival, self.departure, self.energy_kwh), strict=False)
        )
        arrival = np.where(arrival > 0, arrival, 24.0)
        times = arrival, arrival + (departure - arrival) % 24
        comes, leaves = (hours_until(hour - 24 * days_ago, context.clock) / context.hours for hour in times)
        first = np.ceil(comes - _ROUNDING)
        steps = np.maximum(np.floor(leaves + _ROUNDING) - first, 0.0) * (drawn[3] < self.visit_share)
        each = energy * context.value(self.energy_factor) / np.maximum(steps, 1.0)
        return first, steps, np.clip(each, 0.0, self.max_kw * context.hours)

    def arriving(self, context: Context) -> tuple[Array, Array]:
        """The steps and the energy of a stay that begins right after the context's step, or zeros."""
        first, steps, each = self._visit(context, 0)
        steps = np.minimum(steps, context.steps_left) * (first == 1)
        return steps, steps * each

    def start(self, context: Context) -> Signals:
        left = due = np.zeros((1, 1))
        for days_ago in (1, 0):
            first, steps, each = self._visit(context, days_ago)
            steps = np.clip(first + steps, 0.0, context.steps_left) * (first <= 0)
            left, due = np.where(steps, steps, left), np.where(steps, steps * each, due)
        return self._waiting(left * context.hours, due) | {"charged_kwh": 0.0, "missed_kwh": 0.0, "missed_cost": 0.0}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        return -np.clip(own["due_kwh"] / context.hours, 0.0, self.max_kw), 0.0

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return self.limits(own, context)[0]

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        return 0.0

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        hours = context.hours
        left = np.maximum(np.round(own["hours_left"] / hours) - 1, 0.0)
        owed = np.maximum(own["due_kwh"] + power_kw * hours, 0.0)
        due = np.minimum(owed, left * (self.max_kw * hours))
        steps, energy = self.arriving(context)
        return self._waiting(np.where(left, left, steps) * hours, np.where(left, due, energy)) | {
            "charged_kwh": own["charged_kwh"] - power_kw * hours,
            "missed_kwh": own["missed_kwh"] + (owed - due),
            "missed_cost": (owed - due) * self.missed_price,
        }

    def _waiting(self, hours_left: Array, due_kwh: Array) -> Signals:
        return {
            "plugged": (hours_left > 0) * 1.0,
            "hours_left": hours_left,
            "due_kwh": due_kwh,
            "slack_hours": hours_left - due_kwh / self.max_kw,
        }

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"car_charged_kwh": (f"{name}.charged_kwh", "last"), "car_missed_kwh": (f"{name}.missed_kwh", "last")}
