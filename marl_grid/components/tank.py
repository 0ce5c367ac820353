"""A generator's fuel: its tank, its consumption curve and its deliveries."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import TINY_KW
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.core.arrays import namespace
from marl_grid.core.base import Array, InputError, Spec
from marl_grid.core.times import Hours

_Point = tuple[Annotated[float, Field(ge=0, le=1)], Annotated[float, Field(ge=0)]]


class Deliveries(Spec):
    """Regular fuel deliveries. Each arrives at the end of a step, and brings no more than fits into the tank."""

    every: Hours = Field(ge=1)
    """The time between two deliveries, such as `7d`. It is counted from midnight on Thursday, 1 January 1970."""
    litres: float | None = Field(None, gt=0)
    """The most fuel that one delivery brings to each tank, in litres. By default, a delivery fills the tank."""
    during_outages: bool = True
    """If false, a delivery that falls in an outage is lost."""


class Consumption(NamedTuple):
    """A running unit burns `no_load` litres an hour, and more for each kW that it has of each piece in turn."""

    no_load: float
    pieces: tuple[tuple[float, float], ...]
    """The width of each in kW, and its litres per kWh."""

    def litres_per_hour(self, power_kw: Any) -> Any:
        """The flow at a power. A unit that is off burns nothing."""
        xp = namespace(power_kw)
        flow = xp.where(power_kw > TINY_KW, self.no_load, 0.0)
        for width_kw, slope in self.pieces:
            flow, power_kw = flow + xp.minimum(xp.maximum(power_kw, 0.0), width_kw) * slope, power_kw - width_kw
        return flow

    def power_kw(self, litres_per_hour: Any) -> Any:
        """The most power that a flow allows."""
        xp, left, power = namespace(litres_per_hour), litres_per_hour - self.no_load, 0.0
        for width_kw, slope in self.pieces:
            power, left = power + xp.minimum(xp.maximum(left / slope, 0.0), width_kw), left - width_kw * slope
        return power


@functools.lru_cache(maxsize=256)
def _consumption(curve: tuple[tuple[float, float], ...], max_kw: float) -> Consumption:
    shares, flows = np.transpose(curve)
    slopes = np.diff(flows) / np.diff(shares)
    no_load = flows[0] - slopes[0] * shares[0]
    if no_load < 0:  # the first piece would reach zero too early, so another joins it to the origin
        shares, slopes, no_load = np.append(0.0, shares), np.append(flows[0] / shares[0], slopes), 0.0
    widths = np.diff([0.0, *shares[1:-1], 1.0])
    return Consumption(float(no_load), tuple(zip((widths * max_kw).tolist(), (slopes / max_kw).tolist(), strict=True)))


class Tank(Spec):
    """The fuel tank of one generator unit, which stops when it is empty. Give either `litres_per_kwh` or `curve`."""

    capacity_litres: float = Field(gt=0)
    """The volume of the tank, in litres."""
    start_litres: float | None = Field(None, ge=0)
    """The fuel in the tank at the start of an episode, in litres. By default, the tank is full."""
    litres_per_kwh: float | None = Field(None, gt=0)
    """The fuel consumption in litres per kWh, for a generator that burns fuel in proportion to its power."""
    curve: tuple[_Point, ...] | None = Field(None, min_length=2, max_length=20)
    """The fuel consumption as on a data sheet, as points `[share of max_kw, litres an hour]`. The curve is linear
    between and beyond the points."""
    price_per_litre: float = Field(0, ge=0)
    """The cost per litre that is burnt. It adds to the generator's other costs."""
    deliveries: Deliveries | None = None
    """The schedule on which the tank is refilled. By default, it is never refilled."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.curve is None) == (self.litres_per_kwh is None):
            raise InputError("give the consumption either as litres_per_kwh or as a curve")
        if self.curve and ((np.diff(self.curve, axis=0) < 1e-6).any() or (self.curve[0][0] and not self.curve[0][1])):
            raise InputError("curve: the shares and the litres an hour must both rise from point to point")
        if (self.litres_per_kwh or 0) > 10:
            raise InputError(
                f"litres_per_kwh is {self.litres_per_kwh:g}, which looks like grams or millilitres. "
                "A diesel generator burns about 0.3"
            )
        if (self.start_litres or 0) > self.capacity_litres:
            raise InputError(
                f"start_litres ({self.start_litres:g}) is above capacity_litres ({self.capacity_litres:g})"
            )
        return self

    def consumption(self, max_kw: float) -> Consumption:
        """The curve of a unit with this rating."""
        return _consumption(self.curve or ((0.0, 0.0), (1.0, (self.litres_per_kwh or 0.0) * max_kw)), max_kw)

    def delivered_litres(self, clock: Mapping[str, Array], hours: float, outage: Any) -> Any:
        """The most that arrives at the end of a step."""
        if (plan := self.deliveries) is None:
            return 0.0
        now = clock["day"] * 24 + clock["hour"] + 1e-6
        due = np.floor((now + hours) / plan.every) - np.floor(now / plan.every)
        return due * (plan.litres or self.capacity_litres) * (1.0 if plan.during_outages else 1 - outage)

    def formulate(self, builder: Builder, max_kw: float, output: Linear, status: Any) -> None:
        """The fuel f of units with an output p, which is the sum of the curve's pieces q, and a status u.

            burnt[t] = (no_load * u[t] + sum(slope[k] * q[t, k])) * hours <= f[t-1]
            0 <= q[t, k] <= width[k] * u[t],  q[t, k+1] * (width[k] * u[t] - q[t, k]) = 0
            f[t] <= f[t-1] - burnt[t] + delivered[t],  0 <= f[t] <= capacity_litres
            cost += price_per_litre * burnt[t]

        The pieces of a convex curve fill in turn without being made to.
        """
        (no_load, pieces), zeros = self.consumption(max_kw), np.zeros(output.shape)
        convex = (np.diff([slope for _, slope in pieces]) >= 0).all()
        flow, rest, room = Linear.of(zeros) + status * no_load, output, None
        for at, (width_kw, slope) in enumerate(pieces):
            piece = builder.variables(zeros, width_kw)
            if room is not None and not convex:
                builder.exclusive(piece, room)
            room = status * width_kw - piece
            builder.require(room, low=0.0)
            builder.minimise(piece * (0.01 * at), "tie")
            flow, rest = flow + piece * slope, rest - piece
        builder.require(rest, 0.0, 0.0)
        fuel, burnt = builder.variables(zeros, self.capacity_litres), flow * builder.hours
        left = fuel.before(np.clip(builder.own["fuel_litres"], 0.0, self.capacity_litres)) - burnt
        builder.require(left, low=0.0)
        builder.require(
            fuel - left - self.delivered_litres(builder.context.clock, builder.hours, builder.outage), high=0.0
        )
        builder.spend(burnt * self.price_per_litre)
