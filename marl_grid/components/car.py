"""An electric car that comes home once a day, and is due some energy before it leaves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import Component, Context, Input, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.live import LiveLimits
from marl_grid.core import draws
from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array, InputError
from marl_grid.core.times import Hours
from marl_grid.profiles.clock import hours_until

_ROUNDING = 1e-9


class Car(Component):
    """An electric car and its charger. Each day's arrival, departure and energy need are drawn uniformly.

    The car is plugged in for the whole steps of its stay, and charges at full power unless it is commanded. If the
    episode's start or end cuts a stay short, the energy need shrinks in proportion. Energy counts as missed as soon as
    the remaining time is too short to charge it. The signals `plugged`, `due_kwh`, `hours_left` and `slack_hours`
    describe the step that is about to be decided.
    """

    max_kw: float = Field(gt=0)
    """The charger's rated power, in kW."""
    arrival: tuple[Hours, Hours] = (16.0, 20.0)
    """The earliest and the latest time of day at which the car arrives."""
    departure: tuple[Hours, Hours] = (6.0, 9.0)
    """The earliest and the latest time of day at which the car leaves. A time before the arrival is on the next day."""
    energy_kwh: tuple[float, float] = (4.0, 20.0)
    """The least and the most energy that the car needs in one stay, in kWh at the plug. The need is cut to what the
    charger can deliver during the stay."""
    energy_factor: Input = 1.0
    """A factor on the energy need at each arrival. Give the name of a series if a stressor is to change it."""
    visit_share: float = Field(1, gt=0, le=1)
    """The share of days on which the car plugs in."""
    missed_price: float = Field(gt=0)
    """The cost per kWh that the car still needs when it leaves. Keep it above every energy price, or the cheapest plan
    is not to charge."""

    series_fields: ClassVar[tuple[str, ...]] = ("energy_factor",)
    signal_units = {
        **dict.fromkeys(("due_kwh", "charged_kwh", "missed_kwh"), "kWh"),
        **dict.fromkeys(("hours_left", "slack_hours"), "h"),
        "plugged": "0 or 1",
        "missed_cost": "{currency}",
    }
    runs_on_tensors = True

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

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-self.max_kw, 0.0)}

    def _visit(self, context: Context, days_ago: int) -> tuple[Array, Array, Array]:
        """A day's visit: its first step counted from the context's, its steps, and the energy due for each of them."""
        clock = {key: to_numpy(value) for key, value in context.clock.items()}  # the draws have no gradient
        day = draws.derive(context.seeds, "car", clock["day"].astype(int) - days_ago + 2**20)
        drawn = draws.uniform(day, context.stream, np.arange(4 * self.count).reshape(-1, 4).T[:, None])
        arrival, departure, energy = (
            low + draw * (high - low)
            for draw, (low, high) in zip(drawn, (self.arrival, self.departure, self.energy_kwh), strict=False)
        )
        arrival = np.where(arrival > 0, arrival, 24.0)
        times = arrival, arrival + (departure - arrival) % 24
        comes, leaves = (hours_until(hour - 24 * days_ago, clock) / context.hours for hour in times)
        first = np.ceil(comes - _ROUNDING)
        steps = np.maximum(np.floor(leaves + _ROUNDING) - first, 0.0) * (drawn[3] < self.visit_share)
        factor = context.value(self.energy_factor)
        xp = self.array_namespace(context.clock["hour"], factor)
        first, steps = xp.asarray(first), xp.asarray(steps)
        each = xp.asarray(energy) * factor / xp.maximum(steps, 1.0)
        return first, steps, xp.clip(each, 0.0, self.max_kw * context.hours)

    def arriving(self, context: Context) -> tuple[Array, Array]:
        """The steps and the energy of a stay that begins right after the context's step, or zeros."""
        first, steps, each = self._visit(context, 0)
        steps = self.array_namespace(steps).minimum(steps, context.steps_left) * (first == 1)
        return steps, steps * each

    def start(self, context: Context) -> Signals:
        left = due = np.zeros((1, 1))
        for days_ago in (1, 0):
            first, steps, each = self._visit(context, days_ago)
            steps = np.clip(first + steps, 0.0, context.steps_left) * (first <= 0)
            left, due = np.where(steps, steps, left), np.where(steps, steps * each, due)
        return self._waiting(left * context.hours, due) | {"charged_kwh": 0.0, "missed_kwh": 0.0, "missed_cost": 0.0}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        return -self.array_namespace(own["due_kwh"]).clip(own["due_kwh"] / context.hours, 0.0, self.max_kw), 0.0

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return self.limits(own, context)[0]

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        return 0.0

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        xp, hours = self.array_namespace(power_kw), context.hours
        left = xp.maximum(xp.round(own["hours_left"] / hours) - 1, 0.0)
        owed = xp.maximum(own["due_kwh"] + power_kw * hours, 0.0)
        due = xp.minimum(owed, left * (self.max_kw * hours))
        steps, energy = self.arriving(context)
        return self._waiting(xp.where(left > 0, left, steps) * hours, xp.where(left > 0, due, energy)) | {
            "charged_kwh": own["charged_kwh"] - power_kw * hours,
            "missed_kwh": own["missed_kwh"] + (owed - due),
            "missed_cost": (owed - due) * self.missed_price,
        }

    def _waiting(self, hours_left: Array, due_kwh: Array) -> Signals:
        return {
            "plugged": self.array_namespace(hours_left).sign(hours_left),
            "hours_left": hours_left,
            "due_kwh": due_kwh,
            "slack_hours": hours_left - due_kwh / self.max_kw,
        }

    def formulate(self, builder: Builder) -> Linear:
        """Any charging c = -p while it is plugged in, with one energy balance for each stay s.

            0 <= c[t] <= max_kw * plugged[t]
            sum(c[t] * hours for t in s) + deferred[s] + missed[s] = due[s]
            cost += missed_price * missed[s]

        `deferred` is what it can still charge after the plan's end, at the lowest import price in the plan.
        """
        plugged, steps, energy = self._stays(builder)
        charge = builder.variables(0.0, self.max_kw * builder.rating_share * plugged)
        first, unit = np.nonzero(steps)
        if len(first):
            length, due = steps[first, unit, None], energy[first, unit, None]
            ahead = np.arange(int(length.max()))
            step = first[:, None] + ahead
            hours = ((ahead < length) & (step < builder.steps)) * builder.hours
            charged = charge.sums(np.minimum(step, builder.steps - 1), unit[:, None], hours)
            beyond = np.maximum(first[:, None] + length - builder.steps, 0.0)
            deferred = builder.variables(0.0, beyond * (self.max_kw * builder.hours), rows=len(due))
            missed = builder.variables(0.0, due, rows=len(due))
            builder.require(charged + deferred + missed - due, 0.0, 0.0)
            builder.minimise(missed * self.missed_price, "counted" if builder.scores_cost else "steering")
            builder.minimise(deferred * float(builder.import_price().min()), "steering")
        return -charge

    def _stays(self, builder: Builder) -> tuple[Array, Array, Array]:
        """Whether each car is plugged in in each step. In the first step of a stay, also its steps and its energy.

        A plan on a forecast knows only the cars that are plugged in. For later ones it draws stays of its own, from the
        fixed seed of its context, which over many cars add up to about what is to be expected.
        """
        own, coming = builder.own, self.arriving(builder.context)
        now = np.maximum(np.round(own["hours_left"] / builder.hours), 0.0), np.maximum(own["due_kwh"], 0.0)
        steps, energy = (np.vstack([first, later[:-1]]) for first, later in zip(now, coming, strict=True))
        left = steps.copy()
        for t in range(1, builder.steps):
            steps[t] *= left[t - 1] <= 1
            left[t] = np.maximum(left[t - 1] - 1, steps[t])
        return left > 0, steps, energy

    def live_limits(self) -> LiveLimits:
        """Without a decision it charges at full power."""
        return replace(super().live_limits(), fallback_kw=-self.max_kw)

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"car_charged_kwh": (f"{name}.charged_kwh", "last"), "car_missed_kwh": (f"{name}.missed_kwh", "last")}
