"""The connection to the public grid: prices, limits, emissions and voltage."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from marl_grid.components.base import UNLIMITED_KW, Component, Context, Extreme, Input, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.tariffs import billing, formulation
from marl_grid.components.tariffs.rates import Moment
from marl_grid.components.tariffs.tariff import TariffField
from marl_grid.core.base import Array, InputError, Spec
from marl_grid.physics.voltage import kvar_per_kw, voltage_pu

_Limit = Annotated[Annotated[float, Field(ge=0)] | str, Field(union_mode="left_to_right")]
_INSIDE = 1 - 1e-6
"""Keeps a planned voltage or power factor clear of its limit by more than rounding noise."""
_CURRENCIES_NEAR_A_EURO = ("EUR", "USD", "GBP", "CHF", "CAD", "AUD", "NZD")


class Line(Spec):
    """The line between the site and a point of the grid with a fixed voltage. It determines the site's voltage."""

    base_kva: float = Field(gt=0)
    """The base power in kVA, which counts as 1 pu."""
    resistance_pu: float = Field(ge=0)
    """The line's resistance: the voltage drop in pu when the site imports 1 pu of active power."""
    reactance_pu: float = Field(ge=0)
    """The line's reactance: the voltage drop in pu when the site imports 1 pu of reactive power."""
    dead_band_pu: float = Field(0.05, gt=0)
    """The largest distance of the voltage from 1 pu that is not a violation."""

    def voltage_pu(self, import_kw: Array, import_kvar: Array) -> Array:
        """The voltage at the site's end."""
        return voltage_pu(import_kw, import_kvar, self.resistance_pu, self.reactance_pu, self.base_kva)


class Peak(NamedTuple):
    """A charge on the highest import of each billing period, in some steps. Each array is (steps, 1)."""

    name: str
    """That of a tariff's demand charge, or empty for the grid's `peak_price`."""
    in_force: Array
    period: Array
    billed_kw: Array
    """What is already paid for in the step's period."""
    price: Array
    """Of each further kW in that period."""


class Grid(Component):
    """A connection to the public grid. Its power is positive when the site imports, and its `count` is always 1.

    It supplies all the reactive power that the site does not supply itself.
    """

    count: Literal[1] = 1
    """A connection is always one unit."""
    buy_price: Input = 0.0
    """The cost per kWh imported, as a number or the name of a series. It may be negative."""
    sell_price: Input = 0.0
    """The revenue per kWh exported, as a number or the name of a series. It may be negative."""
    tariff: TariffField = None
    """A utility's tariff, or the path of a file from the Utility Rate Database (URDB). Its charges add to the grid's
    other prices."""
    max_import_kw: _Limit = UNLIMITED_KW
    """The import limit in kW, as a number or the name of a series."""
    max_export_kw: _Limit = UNLIMITED_KW
    """The export limit in kW, as a number or the name of a series."""
    peak_price: float = Field(0, ge=0)
    """The cost per kW of the highest import in each `peak_period`. An episode that covers only part of a period pays
    the full price."""
    peak_period: Literal["day", "month", "episode"] = "month"
    """The billing period of `peak_price`."""
    ramp_price: float = Field(0, ge=0)
    """The cost per kW by which the grid's power rises or falls from one step to the next. An episode's first step is
    free."""
    co2_kg_per_kwh: _Limit = 0.0
    """The emissions in kg of CO₂ per kWh imported, as a number or the name of a series."""
    co2_price: float = Field(0, ge=0)
    """The cost per kg of CO₂ that the imports emit."""
    min_power_factor: float | None = Field(None, gt=0, le=1)
    """The lowest power factor that the utility allows. Reactive power beyond it is counted in the signal `excess_kvar`,
    and has no price."""
    line: Line | None = None
    """A simple model of the line to the grid, which gives a site without a `network` a voltage."""
    voltage_pu: float = Field(1, ge=0.5, le=1.5)
    """On a network, the voltage in pu at which the grid holds its bus."""
    angle_degrees: float = 0
    """On a network, the phase angle of the grid's voltage, in degrees. It matters only where several grids are
    connected to each other."""

    series_fields: ClassVar[tuple[str, ...]] = (
        "buy_price",
        "sell_price",
        "max_import_kw",
        "max_export_kw",
        "co2_kg_per_kwh",
    )
    network_fields = (*Component.network_fields, "voltage_pu", "angle_degrees")
    bus_role: ClassVar[Literal["grid"]] = "grid"
    signal_units = {
        **dict.fromkeys(("import_kw", "export_kw", "peak_kw", "change_kw", "paid_kw"), "kW"),
        **dict.fromkeys(("trading_cost", "peak_cost", "ramp_cost", "co2_cost", *billing.COSTS), "{currency}"),
        **dict.fromkeys(("voltage_pu", "voltage_step_pu", "voltage_excess_pu"), "pu"),
        "co2_kg": "kg",
        "month_kwh": "kWh",
        "excess_kvar": "kvar",
    }
    limit_words = ("at its export limit", "at its import limit")
    runs_on_tensors = True

    def ranges(self) -> dict[str, tuple[float, float]]:
        export, import_ = (UNLIMITED_KW if isinstance(v, str) else v for v in (self.max_export_kw, self.max_import_kw))
        return {"power_kw": (-export, import_)}

    def series(self) -> dict[str, str]:
        shown = self.tariff.series if self.tariff else {}
        return super().series() | {f"tariff_{side}_price": shown[side] for side in ("buy", "sell") if shown}

    def period(self, clock: Mapping[str, Array]) -> Any:
        """A number that changes when the peak charge starts anew."""
        return 0.0 if self.peak_period == "episode" else clock[self.peak_period]

    def start(self, context: Context) -> Signals:
        before = {"peak_kw": 0.0, "_period": -1.0, "voltage_pu": 1.0, "_last_kw": 0.0, "_running": 0.0}
        unbilled = billing.start(self.tariff, context) if self.tariff else {}
        signals = self.advance(before | unbilled, context, np.zeros((1, 1))) | unbilled
        return signals | ({"_running": 0.0} if self.ramp_price else {})

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        low, high = (
            self.array_namespace(context.inputs[v]).maximum(context.inputs[v], 0.0) if isinstance(v, str) else v
            for v in (self.max_export_kw, self.max_import_kw)
        )
        return -low, high

    def derate(self, low: Any, high: Any, share: Array) -> tuple[Any, Any]:
        return low * share, high * share

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        return 0.0

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        xp = self.array_namespace(power_kw)
        bought = xp.maximum(power_kw, 0.0)
        sold = bought - power_kw
        bill = bought * context.value(self.buy_price) - sold * context.value(self.sell_price)
        signals = {"import_kw": bought, "export_kw": sold, "trading_cost": bill * context.hours}
        if self.peak_price:
            period, before = self.period(context.clock), self._own_peak_kw(own, context)
            peak = xp.maximum(before, bought)
            signals |= {"peak_kw": peak, "peak_cost": (peak - before) * self.peak_price, "_period": period}
        if self.tariff:
            signals |= billing.advance(self.tariff, own, context, signals, xp)
        if self.ramp_price:
            change = (power_kw - own["_last_kw"]) * own["_running"]
            signals |= {"change_kw": change, "ramp_cost": abs(change) * self.ramp_price}
            signals |= {"_last_kw": power_kw, "_running": xp.ones_like(power_kw)}
        if self.co2_kg_per_kwh:
            signals["co2_kg"] = bought * context.value(self.co2_kg_per_kwh) * context.hours
            signals["co2_cost"] = signals["co2_kg"] * self.co2_price
        if self.line or self.min_power_factor:
            signals |= self._reactive(own, context, power_kw)
        return signals

    def _reactive(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        xp = self.array_namespace(power_kw)
        if self._built_in("bus") is None:
            kvar = -sum((q.sum(axis=1, keepdims=True) for q in context.reactive_kvar.values()), xp.zeros_like(power_kw))
        else:
            kvar = own.get("reactive_kvar", 0.0) + xp.zeros_like(power_kw)
        signals = {"reactive_kvar": kvar}
        if self.min_power_factor:
            signals["excess_kvar"] = xp.maximum(abs(kvar) - kvar_per_kw(self.min_power_factor) * abs(power_kw), 0.0)
        if line := self.line:
            volts = line.voltage_pu(power_kw, kvar)
            signals["voltage_pu"] = volts
            signals["voltage_step_pu"] = volts - own["voltage_pu"]
            signals["voltage_excess_pu"] = xp.maximum(abs(volts - 1) - line.dead_band_pu, 0.0)
        return signals

    def supply_price_in(self, context: Context) -> Any:
        """The price of an imported kWh, with that of its emissions. Of a tariff's tiers, the first counts."""
        price = context.value(self.buy_price) + context.value(self.co2_kg_per_kwh) * self.co2_price
        return price + context.inputs[self.tariff.series["buy"]] if self.tariff else price

    def export_price_in(self, context: Context) -> Any:
        price = context.value(self.sell_price)
        return price + context.inputs[self.tariff.series["sell"]] if self.tariff else price

    def has_no_limits(self) -> bool:
        return self.max_import_kw == self.max_export_kw == UNLIMITED_KW

    def billed_peak_kw(self, own: Signals, context: Context) -> Any:
        """Of several charges the lowest counts. It is infinite while none is in force."""
        if not self.has_demand_charges():
            return self._billed_kw(own, context) if self.peak_price else None
        return np.min([np.where(peak.in_force, peak.billed_kw, np.inf) for peak in self.peaks(own, context)], axis=0)

    def _billed_kw(self, own: Signals, context: Context) -> Any:
        return own["peak_kw"] * (own["_period"] == self.period(context.clock))

    def _own_peak_kw(self, own: Signals, context: Context) -> Any:
        """What is paid for under `peak_price`. A subclass may have changed that in `billed_peak_kw`."""
        return self._billed_kw(own, context) if self.tariff else self.billed_peak_kw(own, context)

    def has_demand_charges(self) -> bool:
        """Whether it has a tariff with demand charges."""
        return bool(self.tariff and self.tariff.demand)

    def peaks(self, own: Signals, context: Context) -> list[Peak]:
        """Its `peak_price` and its tariff's demand charges, in the steps of a context."""
        zeros, peaks = np.zeros(context.clock["day"].shape), []
        if self.peak_price:
            period, billed_kw = self.period(context.clock) + zeros, self._own_peak_kw(own, context) + zeros
            peaks.append(Peak("", zeros == 0, period, billed_kw, self.peak_price + zeros))
        if tariff := self.tariff:
            own = billing.opened(tariff, own, now := Moment(tariff.rates, context.clock))
            for charge in tariff.rates.charges:
                billed_kw = billing.covered_kw(charge, own) + zeros
                price = charge.price_above(billed_kw) * now.by_month(charge.months)
                peaks.append(Peak(charge.name, now.by_slot(charge.meter.window) > 0, now.month, billed_kw, price))
        return peaks

    def firm_supply_kw(self, lowest: Extreme) -> float:
        return max(lowest(self.max_import_kw), 0.0)

    def held_voltage_pu(self) -> complex:
        return cmath.rect(self.voltage_pu, math.radians(self.angle_degrees))

    def bus_voltage_pu(self, import_kw: Array, import_kvar: Callable[[], Array]) -> Array | None:
        return None if self.line is None else self.line.voltage_pu(import_kw, import_kvar())

    def best_import_kvar(self, import_kw: Array, drawn_kvar: Array, room_kvar: Array) -> Array | None:
        """Zero, unless the voltage needs another value.

        A voltage that the inverters can bring into its band comes before the power factor. One that they cannot is
        helped as far as the power factor allows.
        """
        wanted = np.zeros(import_kw.shape)
        if not (line := self.line) or not line.reactance_pu:
            return wanted if line or self.min_power_factor else None
        rise, band = line.voltage_pu(import_kw, wanted) - 1, line.dead_band_pu * _INSIDE
        wanted = (rise - np.clip(rise, -band, band)) * (line.base_kva / line.reactance_pu)
        if not self.min_power_factor:
            return wanted
        allowed = kvar_per_kw(self.min_power_factor) * np.abs(import_kw) * _INSIDE
        return np.where(np.abs(drawn_kvar - wanted) <= room_kvar, wanted, np.clip(wanted, -allowed, allowed))

    def formulate(self, builder: Builder) -> Linear:
        """Import i or export x, at prices of any sign, with p = i - x and a peak for each billing period k.

        0 <= i[t] <= max_import_kw,  0 <= x[t] <= max_export_kw,  i[t] * x[t] = 0
        peak[k] >= i[t] for each step t of k,  and peak[0] >= billed, the peak so far
        cost += ((buy_price + co2_kg_per_kwh * co2_price) * i[t] - sell_price * x[t]) * hours
        cost += peak_price * (sum(peak) - billed) + ramp_price * |p[t] - p[t-1]|

        A tariff adds its own bill.
        """
        context = builder.context
        imported, exported = builder.grid_power(*builder.limits())
        buy, sell = self.supply_price_in(context), self.export_price_in(context)
        if tariff := self.tariff:  # Its bill holds the scheduled prices.
            now = Moment(tariff.rates, context.clock)
            buy, sell = buy - now.by_slot(tariff.rates.shown["buy"]), sell - now.by_slot(tariff.rates.shown["sell"])
        bill = (imported * buy - exported * sell) * builder.hours
        builder.spend(bill)
        # Among equal plans, trade as late as possible: what a battery can do now may not be on offer later.
        builder.minimise((imported + exported) * np.linspace(0.4, 0.1, builder.steps)[:, None], "tie")
        if self.peak_price:
            period = (self.period(context.clock) + np.zeros((builder.steps, 1)))[:, 0]
            index = np.cumsum(np.diff(period, prepend=period[0]) != 0)
            billed = np.zeros((index[-1] + 1, 1))
            billed[:1] = self._own_peak_kw(builder.own, context)[:1]
            peak = builder.variables(billed, np.inf, rows=len(billed))
            builder.require(imported - peak[index], high=0.0)
            builder.spend(charge := (peak - billed) * self.peak_price)
            bill = bill + charge[index] * (np.diff(index, prepend=-1)[:, None] > 0) if tariff else bill
        if tariff:
            emissions = imported * (builder.value(self.co2_kg_per_kwh) * (self.co2_price * builder.hours))
            formulation.formulate(tariff, builder, imported, exported, bill - emissions)
        power = imported - exported
        if self.ramp_price:
            counts = np.vstack([builder.own["_running"], np.ones((builder.steps - 1, 1))])
            change = power - power.before(builder.own["_last_kw"])
            builder.spend(builder.magnitude(change) * (counts * self.ramp_price))
        return power

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        metrics = {
            "import_kwh": (f"{name}.import_kw", "energy"),
            "export_kwh": (f"{name}.export_kw", "energy"),
            "peak_import_kw": (f"{name}.import_kw", "max"),
        }
        if self.co2_kg_per_kwh:
            metrics["co2_kg"] = (f"{name}.co2_kg", "sum")
        if self.min_power_factor:
            metrics["excess_kvarh"] = (f"{name}.excess_kvar", "energy")
            metrics["power_factor_violation_hours"] = (f"{name}.excess_kvar > 1e-6", "energy")
        if self.line:
            metrics["voltage_violation_hours"] = (f"{name}.voltage_excess_pu > 1e-9", "energy")
            metrics["max_voltage_deviation_pu"] = (f"abs({name}.voltage_pu - 1)", "max")
        return metrics

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        for key in ("buy_price", "sell_price", "tariff_buy_price") if currency in _CURRENCIES_NEAR_A_EURO else ():
            typical = float(np.median(np.abs(series.get(key, getattr(self, key, 0.0)))))
            name = "the tariff's energy price" if key == "tariff_buy_price" else key
            if typical > 5:
                raise InputError(
                    f"{name} is typically {typical:.4g} {currency} a kWh, which looks like a price per MWh "
                    "or in cents. Scale it by 0.001 or 0.01, or correct the scenario's currency"
                )
            if 0 < typical < 1e-3:
                raise InputError(
                    f"{name} is typically {typical:.3g} {currency} a kWh, which looks like a price per Wh. "
                    "Scale it by 1000"
                )
        if np.median(np.asarray(series.get("co2_kg_per_kwh", self.co2_kg_per_kwh))) > 5:
            raise InputError("co2_kg_per_kwh is above 5, which looks like grams. Scale it by 0.001")
