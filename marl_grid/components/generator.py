"""A generator with a minimum output and a fuel cost."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import TINY_KW, Context, Extreme, Signals, total
from marl_grid.components.builder import Builder
from marl_grid.components.dispatchable import Dispatchable
from marl_grid.components.linear import Linear
from marl_grid.components.ramps import ramped_power
from marl_grid.components.tank import Tank
from marl_grid.core.base import Array, InputError


class Generator(Dispatchable):
    """A diesel generator, turbine or fuel cell. It is either off, or runs between `min_kw` and `max_kw`."""

    min_kw: float = Field(0, ge=0)
    """The lowest power at which the generator can run, in kW."""
    no_load_cost: float = Field(0, ge=0)
    """The cost per hour of running, whatever the power."""
    linear_cost: float = Field(0, ge=0)
    """The cost per kWh that is generated."""
    quadratic_cost: float = Field(0, ge=0)
    """The cost per hour that is multiplied by the square of the power in kW."""
    co2_kg_per_kwh: float = Field(0, ge=0)
    """The emissions in kg of CO₂ per kWh that is generated."""
    start_failure: float = Field(0, ge=0, le=1)
    """The chance that a start fails, which puts the unit out of service. Each unit makes one start when the grid goes
    out, even if it was running."""
    tank: Tank | None = None
    """The fuel tank that each unit has. Without a tank, the generator never runs out of fuel."""

    bus_role: ClassVar[Literal["generator"]] = "generator"
    signal_units = {"fuel_cost": "{currency}", "fuel_litres": "l", "used_litres": "l"}
    runs_on_tensors = True

    @model_validator(mode="after")
    def _minimum_is_reachable(self) -> Self:
        if self.min_kw > self.max_kw:
            raise InputError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        if self.ramp_kw is not None and self.ramp_kw < self.min_kw:
            raise InputError(f"ramp_kw ({self.ramp_kw:g}) is below min_kw ({self.min_kw:g}), so it could never start")
        return self

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (0.0, self.max_kw)}

    def _start_failure(self) -> float:
        return self._built_in("start_failure") or 0.0

    @property
    def _tank(self) -> Tank | None:
        return self.tank and self._built_in("tank")

    def has_tank(self) -> bool:
        return bool(self._tank)

    def lasting_kw(self, own: Signals, hours: float) -> Any:
        return (
            tank.consumption(self.max_kw).power_kw(own["fuel_litres"] / hours) if (tank := self._tank) else self.max_kw
        )

    def firm_supply_kw(self, lowest: Extreme) -> float:
        return 0.0 if self._tank else super().firm_supply_kw(lowest)

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        low, high = super().limits(own, context)
        if not self._tank:
            return low, high
        xp, fuelled = self.array_namespace(own["fuel_litres"]), self.lasting_kw(own, context.hours)
        high = xp.minimum(xp.where(fuelled > self.min_kw - 1e-9, xp.maximum(fuelled, self.min_kw), 0.0), high)
        return xp.minimum(high, low), high

    def cost_per_hour(self, power_kw: Array) -> Array:
        """The fuel cost of one unit."""
        cost = (self.quadratic_cost * power_kw + self.linear_cost) * power_kw
        if (tank := self._tank) and tank.price_per_litre:
            cost = cost + tank.consumption(self.max_kw).litres_per_hour(power_kw) * tank.price_per_litre
        if not self.no_load_cost:
            return cost
        return cost + self.array_namespace(power_kw).where(power_kw > TINY_KW, self.no_load_cost, 0.0)

    def hourly_cost_at(self, power_kw: Array) -> Array:
        return self.cost_per_hour(power_kw)

    @property
    def committed(self) -> bool:
        """Whether running a unit at all is a decision, because it has a minimum output or a cost of its own."""
        return bool(
            self.min_kw or self.no_load_cost or ((tank := self._tank) and tank.consumption(self.max_kw).no_load)
        )

    def needs_commitment(self) -> bool:
        return self.committed

    def supply_price_in(self, context: Context) -> float:
        power = np.linspace(max(self.min_kw, self.max_kw / 20), self.max_kw, 20)
        return float((self.cost_per_hour(power) / power).min())

    def merit_price(self) -> float:
        return float(self.cost_per_hour(np.array(self.max_kw / 2))) / (self.max_kw / 2)

    def start(self, context: Context) -> Signals:
        signals = {"power_kw": self.start_kw, "fuel_cost": 0.0}
        if tank := self._tank:
            litres = tank.capacity_litres if tank.start_litres is None else tank.start_litres
            signals |= {"fuel_litres": litres, "used_litres": 0.0, "_outage": 0.0}
        return signals

    def project(self, power_kw: Any, low: Any, high: Any, *, balancing: bool = False) -> Array:
        power = super().project(power_kw, low, high)
        if not self.min_kw:
            return power
        runs = (power > (TINY_KW if balancing else self.min_kw / 2)) | (low > TINY_KW)
        return self.array_namespace(power).maximum(power, self.min_kw) * (runs & (high >= self.min_kw))

    def take_up(self, power_kw: Array, change_kw: Array, low: Any, high: Any) -> Array:
        if self.count == 1 or not self.committed:
            return super().take_up(power_kw, change_kw, low, high)
        shared = self.dispatch(total(power_kw) + change_kw, power_kw, low, high)
        return self.array_namespace(shared).where(abs(change_kw) > TINY_KW, shared, power_kw)

    def dispatch(self, total_kw: Array, power_kw: Array, low: Any, high: Any) -> Array:
        """The power of each unit for a total, on as few units as it takes. Those with most `power_kw` come first.

        With a quadratic cost the units share the load, and those that run stay on if the total allows it.
        """
        xp = self.array_namespace(power_kw)
        first = xp.argsort(-power_kw, axis=1, stable=True)
        before, low, high = (xp.take_along_axis(kw + 0 * power_kw, first, axis=1) for kw in (power_kw, low, high))
        least, most = xp.maximum(low, self.min_kw), high * (high >= self.min_kw)
        runs = (most.cumsum(1) - most < total_kw - TINY_KW) | (low > TINY_KW)
        if self.quadratic_cost:
            runs |= (before > TINY_KW) & (least.cumsum(1) <= total_kw)
        least, most = least * (runs & (most > 0)), most * runs
        room, rest = most - least, total_kw - total(least)
        part = rest * room / xp.maximum(total(room), 1e-12) if self.quadratic_cost else rest + room - room.cumsum(1)
        return xp.take_along_axis(least + xp.clip(part, 0.0, room), xp.argsort(first, axis=1), axis=1)

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        """One with a ramp keeps its power, since it may have to run up ahead of need."""
        return self.array_namespace(power_kw).minimum(power_kw, self.min_kw) if self.ramp_kw is None else power_kw

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        signals = {"fuel_cost": self.cost_per_hour(power_kw) * context.hours}
        if tank := self._tank:
            burnt = tank.consumption(self.max_kw).litres_per_hour(power_kw) * context.hours
            xp, delivered = (
                self.array_namespace(burnt),
                tank.delivered_litres(context.clock, context.hours, own["_outage"]),
            )
            signals["fuel_litres"] = xp.clip(own["fuel_litres"] - burnt + delivered, 0.0, tank.capacity_litres)
            signals["used_litres"] = own["used_litres"] + burnt
        return signals

    def formulate(self, builder: Builder) -> Linear:
        """Unit commitment with a binary status u, which is left out where running is no decision.

            u[t] * min_kw <= p[t] <= u[t] * max_kw
            |p[t] - p[t-1]| <= ramp_kw
            cost += (no_load_cost * u[t] + linear_cost * p[t] + quadratic_cost * p[t]**2) * hours
            objective += control * p[t]

        Like units start in turn, u[t, i] >= u[t, i+1], or the solver would try every order. Units with a ramp, a tank,
        faults or buses of their own are not alike.
        """
        rating = self.max_kw * builder.rating_share * np.ones(self.count)
        rating = rating * (rating >= self.min_kw)
        output = ramped_power(builder, rating, None if self._tank else self.ramp_kw, builder.own["power_kw"])
        if self._tank and self.ramp_kw:  # it must be free to fall, for a tank that runs dry
            builder.require(output - output.before(builder.own["power_kw"]), high=self.ramp_kw)
        status: Any = 1.0
        if self.committed:
            status = builder.variables(0.0, rating > 0, integer=True)
            builder.require(output - status * rating, high=0.0)
            builder.require(output - status * self.min_kw, low=0.0)
            alike = builder.at_one_bus and not (self.ramp_kw is not None or self._tank or np.ptp(rating, axis=1).any())
            if self.count > 1 and alike:
                later = np.broadcast_to(np.arange(self.count) > 0, status.shape)
                builder.require(status[later[:, ::-1]] - status[later], low=0.0)
            builder.spend(status * (self.no_load_cost * builder.hours))
        builder.spend(output * (self.linear_cost * builder.hours))
        if self.quadratic_cost:
            builder.spend_square(output, self.quadratic_cost * builder.hours, status)
        if tank := self._tank:
            tank.formulate(builder, self.max_kw, output, status)
        builder.penalise(output, "control")
        builder.minimise(output * 0.1, "tie")
        return output

    def approximated(self) -> str | None:
        return "the ramp" if self._tank and self.ramp_kw else None

    def share_plan(self, planned_kw: Array, own: Signals, context: Context) -> Array:
        """The power goes to as few units as it takes, since a plan without integers may spread it over all."""
        if not self.committed:
            return planned_kw
        low, high = self.limits(own, context)
        works = own.get("in_service", 1.0)
        return self.dispatch(total(planned_kw), own["power_kw"], low * works, high * works)

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        emissions = {"co2_kg": (f"{name}.power_kw * {self.co2_kg_per_kwh}", "energy")} if self.co2_kg_per_kwh else {}
        fuel = {"fuel_used_litres": (f"{name}.used_litres * {self.count}", "last")} if self._tank else {}
        return {"generated_kwh": (f"{name}.power_kw", "energy"), **emissions, **fuel}
