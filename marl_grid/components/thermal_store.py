"""What a heated building and a hot-water tank share: a heat pump, one temperature, and a band to keep it in."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from marl_grid.components.base import Context, Input, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.flexible_demand import FlexibleDemand
from marl_grid.components.linear import Linear
from marl_grid.core import draws
from marl_grid.core.base import Array, InputError
from marl_grid.core.times import Hours
from marl_grid.physics.heat_pump import step_response

UNNOTICED_K = 0.05
"""A temperature this close to the band does not count toward the hours outside it."""
_FORECAST_MARGIN = 0.15
"""The share of the band that a plan on a forecast keeps clear of, at the edge toward which the store drifts."""
_ROUNDING_K = 1e-8


class Balance(NamedTuple):
    """A store's heat balance in a step, C dT/dt = sign * cop * |P| - conductance * (T - free_c)."""

    conductance_kw_per_k: Any
    free_c: Any
    """The temperature at which it would settle with the heat pump off."""
    cop: Any
    sign: Any = 1.0
    """1 where the heat pump heats, and -1 where it cools."""


class ThermalStore(FlexibleDemand):
    """A heat pump and the body that it keeps within a band. A subclass gives that body's heat `balance`."""

    max_kw: float = Field(gt=0)
    """The highest electric power that the heat pump draws, in kW."""
    outside_c: Input
    """The temperature of the outside air in °C, as a number or the name of a series. A stressor such as a cold spell
    can only change a series."""
    supply_c: float
    carnot_share: float = Field(0.4, gt=0, le=1)
    """The heat pump's coefficient of performance (COP), as a share of an ideal Carnot heat pump's."""
    min_c: Input
    max_c: Input
    thermostat_c: Input | None = None
    """The temperature in °C that the heat pump holds when it gets no command, as a number or the name of a series. The
    default is halfway between `min_c` and `max_c`."""
    response_hours: Hours
    start_c: float | None = None
    """The temperature at the start of an episode, in °C. The default is the thermostat's temperature."""
    start_spread_k: float = Field(0, ge=0, le=50)
    """Each unit starts up to this many kelvin warmer or colder than `start_c`, by a uniform random draw."""
    keeps_band: bool = False
    """If true, the heat pump overrides any command that would let the temperature leave the band from `min_c` to
    `max_c`, as far as its rating and the supply allow."""
    discomfort_price: float = Field(gt=0)
    """The cost per kelvin and hour outside the band from `min_c` to `max_c`. Keep it well above what one kelvin less
    saves in an hour."""
    reheat_price: float = Field(gt=0)
    """The cost per kWh of heat that is missing at the end of an episode, compared with its start. Keep it above the
    electricity price divided by the COP, or the cheapest plan is to end cold."""

    series_fields: ClassVar[tuple[str, ...]] = ("outside_c", "min_c", "max_c", "thermostat_c")
    signal_units = {
        **dict.fromkeys(("temperature_c", "start_c"), "degC"),
        **dict.fromkeys(("discomfort_cost", "reheat_cost"), "{currency}"),
        "cop": "kW of heat per kW",
        "heat_kw": "kW",
        "discomfort_k": "K",
        "outside_band": "0 or 1",
        "reheat_kwh": "kWh",
    }
    observed = ("temperature_c", "reheat_kwh")

    def heat_capacity(self) -> float:
        """The heat that warms the body by a kelvin, in kWh/K."""
        raise NotImplementedError

    def balance(self, context: Context) -> Balance:
        """The terms of its heat balance in a step."""
        raise NotImplementedError

    def can_cool(self) -> bool:
        """Whether it can do anything about a temperature above the band. If not, that is no discomfort."""
        return False

    def ranges(self) -> dict[str, tuple[float, float]]:
        """A `setting` moves the thermostat within the band, from its lower edge at 0 to its upper edge at 1."""
        return {"power_kw": (-self.max_kw, 0.0), "setting": (0.0, 1.0)}

    def start(self, context: Context) -> Signals:
        start_c = self._thermostat_c(context) if self.start_c is None else self.start_c
        if self.start_spread_k:
            drawn = draws.uniform(context.seeds, f"start temperature{context.stream}", np.arange(self.count))
            start_c = start_c + self.start_spread_k * (2 * drawn - 1)
        at_rest = ("heat_kw", "discomfort_k", "outside_band", "discomfort_cost", "reheat_kwh", "reheat_cost")
        state = {"temperature_c": start_c, "start_c": start_c, "setting": 0.5, "cop": self.balance(context).cop}
        return state | dict.fromkeys(at_rest, 0.0)

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        """It never drives the temperature out of the band."""
        xp, edges = self.array_namespace(own["temperature_c"]), self._band(context)
        one, other = self._power_to_reach(own, context, *edges)
        return xp.minimum(one, other), xp.maximum(one, other) if self.keeps_band else 0.0

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        """The thermostat closes its gap with the time constant `response_hours`, and returns to the band at once."""
        xp, (low, high) = self.array_namespace(own["temperature_c"]), self._band(context)
        aim = self._thermostat_c(context) if setting is None else low + setting * (high - low)
        if self.response_hours:
            aim = aim + (own["temperature_c"] - aim) * math.exp(-context.hours / self.response_hours)
        return self._power_to_reach(own, context, xp.minimum(xp.maximum(aim, low), high))[0]

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        """Without supply it stops. The harm is the discomfort that follows, and no unserved load."""
        return 0.0

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        xp, balance, (low, high) = self.array_namespace(power_kw), self.balance(context), self._band(context)
        kept, drift_c, k_per_kw = self._coefficients(balance, context.hours)
        temperature = own["temperature_c"] * kept + drift_c - k_per_kw * power_kw
        discomfort = xp.maximum(low - temperature, 0.0)
        if self.can_cool():
            discomfort = discomfort + xp.maximum(temperature - high, 0.0)
        reheat = xp.maximum((own["start_c"] - temperature) * balance.sign, 0.0) * self.heat_capacity()
        return {
            "temperature_c": temperature,
            "cop": balance.cop + xp.zeros_like(power_kw),
            "heat_kw": -power_kw * balance.cop * balance.sign,
            "discomfort_k": discomfort,
            "outside_band": xp.where(discomfort > UNNOTICED_K, 1.0, 0.0),
            "discomfort_cost": discomfort * (self.discomfort_price * context.hours),
            "reheat_kwh": reheat,
            # Booked as it arises and given back as it is made up, so the sum is right wherever an episode ends.
            "reheat_cost": (reheat - own["reheat_kwh"]) * self.reheat_price,
        }

    def _band(self, context: Context) -> tuple[Any, Any]:
        return context.value(self.min_c), context.value(self.max_c)

    def _thermostat_c(self, context: Context) -> Any:
        return sum(self._band(context)) / 2 if self.thermostat_c is None else context.value(self.thermostat_c)

    def _coefficients(self, balance: Balance, hours: float) -> tuple[Any, Any, Any]:
        """The a, d and b of T = a T' + d + b |P|. While it cools, b is negative."""
        kept, k_per_kw = step_response(balance.conductance_kw_per_k, self.heat_capacity(), hours)
        return kept, balance.free_c * (1 - kept), k_per_kw * balance.cop * balance.sign

    def _power_to_reach(self, own: Signals, context: Context, *temperatures_c: Any) -> list[Array]:
        """The power within its rating that ends the step nearest to each temperature."""
        xp = self.array_namespace(own["temperature_c"])
        kept, drift_c, k_per_kw = self._coefficients(self.balance(context), context.hours)
        coasting_c = own["temperature_c"] * kept + drift_c
        return [xp.clip((coasting_c - each) / k_per_kw, -self.max_kw, 0.0) for each in temperatures_c]

    def formulate(self, builder: Builder) -> Linear:
        """Any consumption q = -p within its rating. The coefficients depend on the inputs alone, so the step is linear.

            T[t] = a[t] * T[t-1] + d[t] + b[t] * q[t]
            cold[t] >= min_c[t] - T[t],  warm[t] >= T[t] - max_c[t]
            q[t] * warm[t] = 0  while it heats,  q[t] * cold[t] = 0  while it cools
            reheat >= C * sign * (start_c - T[last])
            cost += discomfort_price * (cold[t] + warm[t] if it can cool) * hours + reheat_price * reheat

        With `keeps_band`, it falls behind the band only at its full rating, less what the bus cuts:

            (cold[t] while it heats, or warm[t] while it cools) * (rating[t] - q[t] - cut[t]) = 0
        """
        own, context, zeros = builder.own, builder.context, np.zeros((builder.steps, self.count))
        balance, rating = self.balance(context), self.max_kw * builder.rating_share + zeros
        kept, drift_c, k_per_kw = (each + zeros for each in self._coefficients(balance, builder.hours))
        (low, high), heats = (each + zeros for each in self._band(context)), k_per_kw > 0
        coldest, warmest = _reachable(own["temperature_c"], kept, drift_c, k_per_kw * rating, low, high)
        taken = builder.variables(0.0, rating)
        temperature = builder.variables(coldest - _ROUNDING_K, warmest + _ROUNDING_K)
        builder.require(
            temperature - temperature.before(own["temperature_c"]) * kept - taken * k_per_kw, drift_c, drift_c
        )

        margin = 0.0 if builder.exact else _FORECAST_MARGIN * (high - low)
        low, high = low + margin * heats, high - margin * ~heats
        cold, warm = (builder.variables(0.0, np.maximum(most, 0.0)) for most in (low - coldest, warmest - high))
        builder.require(temperature + cold, low=low - _ROUNDING_K)
        builder.require(temperature - warm, high=high + _ROUNDING_K)
        builder.exclusive(taken, warm * heats + cold * ~heats)
        if self.keeps_band and builder.exact:
            spare = rating - taken - builder.forced_cut(rating)
            builder.require(spare, low=0.0)
            builder.exclusive(cold * heats + warm * ~heats, spare)

        lacking = ((own["start_c"] - temperature) * np.sign(k_per_kw) * self.heat_capacity())[-1:]
        reheat = builder.variables(0.0, np.maximum(builder.bounds(lacking)[1], 0.0), rows=1)
        builder.require(reheat - lacking, low=0.0)
        role: Any = "counted" if builder.scores_cost else "steering"
        builder.minimise((cold + warm * float(self.can_cool())) * (self.discomfort_price * builder.hours), role)
        builder.minimise((reheat - own["reheat_kwh"]) * self.reheat_price, role)
        builder.minimise(warm + taken * 0.1, "tie")
        return -taken

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        outside, low, high = (
            np.asarray(series.get(key, getattr(self, key))) for key in ("outside_c", "min_c", "max_c")
        )
        if outside.max() > 60 or outside.min() < -90:
            raise InputError(
                f"outside_c runs from {outside.min():.4g} to {outside.max():.4g}, but must be a temperature in °C. "
                "For a file in °F or K, give the column's unit under read.units"
            )
        if low.min() < -40 or high.max() > 100:
            raise InputError(f"its band runs from {low.min():.4g} to {high.max():.4g}, but must be in °C")
        if np.any(low > high if low.shape == high.shape else np.atleast_2d(low).max(0) > np.atleast_2d(high).min(0)):
            raise InputError("min_c is above max_c")
        if self.thermostat_c is not None:
            aim = np.asarray(series.get("thermostat_c", self.thermostat_c))
            if aim.min() < low.min() or aim.max() > high.max():
                raise InputError("thermostat_c lies outside the band from min_c to max_c")
        if self.start_c is not None and not -40 <= self.start_c <= 100:
            raise InputError(f"start_c is {self.start_c:g}, but must be in °C")
        if high.max() > self.supply_c:
            raise InputError(
                f"max_c reaches {high.max():g}, but it supplies heat at only {self.supply_c:g} °C (supply_c)"
            )

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        """A trace has the mean of the units' temperatures, so the count turns those into sums."""
        return {
            "heat_pump_kwh": (f"-{name}.power_kw", "energy"),
            "heat_moved_kwh": (f"abs({name}.heat_kw)", "energy"),
            "discomfort_kelvin_hours": (f"{name}.discomfort_k * {self.count}", "energy"),
            "discomfort_hours": (f"{name}.outside_band * {self.count}", "energy"),
        }


def _reachable(start_c: Array, kept: Array, drift_c: Array, most_k: Array, low: Array, high: Array) -> Array:
    """The coldest and the warmest that a store can be after each step, (2, steps, units).

    `most_k` is what full power adds in a step. These bounds spare a plan nearly all of its binary variables.
    """
    ends, found = np.vstack([start_c, start_c]), np.empty((2, *kept.shape))
    for t in range(len(kept)):
        coasting = ends * kept[t] + drift_c[t]
        driven = np.clip(coasting + most_k[t], np.minimum(coasting, low[t]), np.maximum(coasting, high[t]))
        found[:, t] = ends = np.stack([np.minimum(coasting, driven)[0], np.maximum(coasting, driven)[1]])
    return found
