"""A battery as a data sheet gives it: curves of efficiency and power, and a fade with each cycle."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import Context, Signals
from marl_grid.components.battery import Battery
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.live import ChargeLimits, LiveLimits
from marl_grid.core.base import Array, InputError
from marl_grid.physics.curves import Points, storing_table

_Share = Annotated[float, Field(ge=0, le=1)]
_Points = Annotated[tuple[tuple[_Share, _Share], ...], Field(min_length=1, max_length=100)]
_LEAST_HEALTH = 0.01


class _Curves(NamedTuple):
    """Each is the rising x and the y of its points."""

    storing_kw: Array
    """By terminal power."""
    power_kw: Array
    """By the rate of storing."""
    rating_share: Array
    """By state of charge."""


@functools.lru_cache(maxsize=64)
def _curves(efficiency: Points, power: Points, max_charge_kw: float, max_kw: float) -> _Curves:
    power_kw, storing_kw = storing_table(efficiency, max_charge_kw, max_kw)
    if (np.diff(storing_kw) >= 0).any():
        raise InputError("efficiency_curve is too steep: more power must always store more, and drain more")
    return _Curves(*map(np.array, ([power_kw, storing_kw], [storing_kw[::-1], power_kw[::-1]], np.transpose(power))))


class CurveBattery(Battery):
    """A battery as a data sheet describes it, with curves of its efficiency and power, and a fading capacity.

    Its sizes in kWh are those of a new battery, and shrink with its health, the share of the capacity that is left.
    Give its losses as `efficiency_curve`: it refuses `charge_efficiency`, `discharge_efficiency` and `nonlinear`.
    """

    efficiency_curve: _Points = ((0.0, 1.0),)
    """The efficiency at each power, as points `[share of the power rating, round-trip efficiency]`. Charging and
    discharging each have the square root of the round-trip efficiency."""
    power_curve: _Points = ((0.0, 1.0),)
    """The power limit at each charge, as points `[state of charge, share of the power rating]`. The charge at the start
    of a step limits both charging and discharging."""
    fade_per_cycle: float = Field(0, ge=0, le=0.01)
    """The share of the original capacity that is lost in one full cycle of the present capacity."""

    signal_units = {"health": "share of capacity"}

    @model_validator(mode="after")
    def _curves_fit(self) -> Self:
        for key, unset in (("charge_efficiency", 1), ("discharge_efficiency", 1), ("nonlinear", None)):
            if getattr(self, key) != unset:
                raise InputError(f"{key} does not apply to this type: give its losses as efficiency_curve")
        for key in ("efficiency_curve", "power_curve"):
            if (np.diff([x for x, _ in getattr(self, key)]) < 1e-6).any():
                raise InputError(f"{key}: the first numbers of its points must rise")
        if min(efficiency for _, efficiency in self.efficiency_curve) < 0.01:
            raise InputError("efficiency_curve: an efficiency must be at least 0.01")
        _ = self._tables
        return self

    @property
    def _tables(self) -> _Curves:
        return _curves(self.efficiency_curve, self.power_curve, self.max_charge_kw or self.max_kw, self.max_kw)

    def start(self, context: Context) -> Signals:
        return super().start(context) | {"health": 1.0}

    def _bounds(self, own: Signals) -> tuple[Any, Any, Any]:
        """The stored energy, and its floor and ceiling. Energy above a lowered ceiling is lost."""
        health = own["health"]
        ceiling = health * (self.ceiling_kwh(own["_capacity_share"]) if "_capacity_share" in own else self.capacity_kwh)
        return np.minimum(own["stored_kwh"], ceiling), health * self.min_kwh, ceiling

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        held, floor, ceiling = self._bounds(own)
        curves = self._tables
        share = np.interp(held / (own["health"] * self.capacity_kwh), *curves.rating_share)
        floor = np.minimum(own["health"] * self._floor_kwh(own), held) if self.reserve_kwh else floor
        low, high = (np.interp((end - held) / context.hours, *curves.power_kw) for end in (ceiling, floor))
        return np.maximum(low, share * -(self.max_charge_kw or self.max_kw)), np.minimum(high, share * self.max_kw)

    def advance(self, own: Signals, context: Context, power_kw: Any) -> Signals:
        (held, floor, ceiling), health = self._bounds(own), own["health"]
        stored = np.clip(held + np.interp(power_kw, *self._tables.storing_kw) * context.hours, floor, ceiling)
        soc = stored / (health * self.capacity_kwh)
        if self.fade_per_cycle:
            wear = abs(power_kw) * (self.fade_per_cycle * context.hours / (2 * self.capacity_kwh))
            health = np.maximum(health - wear / health, _LEAST_HEALTH)
        return self._account(own, context, power_kw, stored, health) | {"soc": soc, "health": health}

    def _one_way(self) -> float:
        """The efficiency at a four-hour rate, which is typical of daily cycles."""
        return float(np.sqrt(np.interp(self.capacity_kwh / 4 / self.max_kw, *np.transpose(self.efficiency_curve))))

    def deliverable_kwh(self, own: Signals) -> Any:
        return np.maximum(own["stored_kwh"] - self._floor_kwh(own) * own["health"], 0.0) * self._one_way()

    def formulate(self, builder: Builder) -> Linear:
        """A battery at its present health and at the efficiency of a four-hour rate, within its power curve.

            c[t] <= max_charge_kw * (a[k] + b[k] * soc[t-1]),  d[t] <= max_kw * (a[k] + b[k] * soc[t-1])

        for each straight piece k of the curve. A curve that is not concave is left out.
        """
        health, efficiency = float(np.mean(builder.own["health"])), self._one_way()
        sizes = {key: kwh * health for key, kwh in self if key.endswith("_kwh") and kwh}
        plain = self.model_copy(update=sizes | {"charge_efficiency": efficiency, "discharge_efficiency": efficiency})
        return Battery.formulate(plain, builder)

    def _limit_by_charge(self, builder: Builder, charge_kw: Linear, discharge_kw: Linear, held_kwh: Linear) -> None:
        """c[t] / max_charge_kw <= a[k] + b[k] * soc[t-1],  and likewise d[t] / max_kw,  for each piece k"""
        for intercept, slope in self._pieces() or ():
            share = held_kwh * (slope / self.capacity_kwh) + intercept
            builder.require(share * (self.max_charge_kw or self.max_kw) - charge_kw, low=0.0)
            builder.require(share * self.max_kw - discharge_kw, low=0.0)

    def _pieces(self) -> list[tuple[float, float]] | None:
        """The intercept and slope of each piece of the power curve that limits anything. None if it is not concave."""
        soc = np.union1d([x for x, _ in self.power_curve], [0.0, 1.0])
        share = np.interp(soc, *self._tables.rating_share)
        slopes = np.diff(share) / np.diff(soc)
        if (np.diff(slopes) > 1e-9).any():
            return None
        return [piece for piece in zip(share[1:] - slopes * soc[1:], slopes, strict=True) if piece != (1, 0)]

    def approximated(self) -> str | None:
        parts = {
            "the efficiency curve": len({efficiency for _, efficiency in self.efficiency_curve}) > 1,
            "the power curve": self._pieces() is None,
            "the capacity fade": self.fade_per_cycle,
        }
        return " and ".join(name for name, inexact in parts.items() if inexact) or None

    def live_limits(self) -> LiveLimits:
        """The limits of its charge are those at its most favourable efficiency, so they cut no feasible request."""
        one_way = [efficiency**0.5 for _, efficiency in self.efficiency_curve]
        charge = ChargeLimits(
            discharge_kwh=self.capacity_kwh * max(one_way),
            charge_kwh=self.capacity_kwh / min(one_way),
            empty=self.min_kwh / self.capacity_kwh,
            power_curve=self.power_curve if any(share < 1 for _, share in self.power_curve) else (),
        )
        return replace(super().live_limits(), charge=charge)

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return super().metrics(name) | {f"{name}_health": (f"{name}.health", "last")}
