"""A battery with constant efficiencies, or with losses that depend on its power and charge."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import Component, Context, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.live import ChargeLimits, LiveLimits
from marl_grid.components.store_limits import SharedInverter, StoreLimits
from marl_grid.core import draws
from marl_grid.core.base import Array, InputError, Spec
from marl_grid.physics import battery as physics


class Polarisation(Spec):
    """Nonlinear losses from the cells' resistance and polarisation. They replace the constant efficiencies."""

    cells: int = Field(1, ge=1)
    """The number of cells, which share the battery's power equally."""
    resistance_ohm: float = Field(0.01, ge=0)
    """The internal resistance of one cell, in ohm."""
    polarisation_ohm: float = Field(0.06, ge=0)
    """The polarisation constant of one cell, in ohm."""
    volts: float = Field(51.8, gt=0)
    """The nominal voltage of one cell, in V."""
    linear_term: bool = True
    """If true, the losses include a term that is linear in the power and grows as the battery empties."""


class Battery(Component):
    """A battery or other storage. A requested power is cut to what its power rating and its charge allow."""

    capacity_kwh: float = Field(gt=0)
    """The most energy that the battery can store, in kWh."""
    max_kw: float = Field(gt=0)
    """The highest discharging power in kW, which is also the default of `max_charge_kw`."""
    max_charge_kw: float | None = Field(None, gt=0)
    """The highest charging power, in kW. The default is `max_kw`."""
    min_kwh: float = Field(0, ge=0)
    """The stored energy below which the battery never discharges, in kWh."""
    start_kwh: float | None = Field(None, ge=0)
    """The stored energy at the start of an episode, in kWh. The default is halfway between `min_kwh` and
    `capacity_kwh`. A value below `reserve_kwh` is raised to that."""
    random_start: bool = False
    """If true, each episode starts at a random charge, which helps in training."""
    charge_efficiency: float = Field(1, gt=0, le=1)
    """The share of the charging energy that is stored."""
    discharge_efficiency: float = Field(1, gt=0, le=1)
    """The share of the energy taken from storage that reaches the bus."""
    nonlinear: Polarisation | None = None
    """A model of losses that depend on the power and the charge, in place of the two efficiencies."""
    wear_price: float = Field(0, ge=0)
    """The cost of wear per kWh that is charged or discharged."""
    end_kwh: float | None = Field(None, ge=0)
    """The energy that the battery should hold at the end of an episode, in kWh. See `shortfall_price`."""
    shortfall_price: float = Field(0, ge=0)
    """The cost per kWh by which the battery ends an episode below `end_kwh`."""
    inverter_kva: float | None = Field(None, gt=0)
    """The inverter's rating S in kVA. With it, the battery can also give reactive power within P² + Q² ≤ S², and active
    power has priority."""
    reserve_kwh: float = Field(0, ge=0)
    """The stored energy that is kept for outages, in kWh. The battery discharges below it only in an outage."""
    charges_from_grid: bool = True
    """If false, the battery never charges while the site imports."""
    exports_to_grid: bool = True
    """If false, the battery never discharges while the site exports."""
    shared_inverter: SharedInverter | None = None
    """An inverter that the battery shares with a source, and which limits their combined power."""

    storage: ClassVar[bool] = True
    signal_units = {
        "stored_kwh": "kWh",
        "soc": "share of capacity",
        **dict.fromkeys(("storing_kw", "loss_kw", "throughput_kw"), "kW"),
        **dict.fromkeys(("wear_cost", "shortfall_cost"), "{currency}"),
    }
    runs_on_tensors = True

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        if self.min_kwh >= self.capacity_kwh:
            raise InputError(f"min_kwh ({self.min_kwh:g}) must be below capacity_kwh ({self.capacity_kwh:g})")
        for key in ("start_kwh", "end_kwh"):
            if (value := getattr(self, key)) is not None and not self.min_kwh <= value <= self.capacity_kwh:
                raise InputError(
                    f"{key} ({value:g}) must lie between min_kwh ({self.min_kwh:g}) "
                    f"and capacity_kwh ({self.capacity_kwh:g})"
                )
        if self.inverter_kva is not None and self.inverter_kva < max(self.max_kw, self.max_charge_kw or 0):
            raise InputError(f"inverter_kva ({self.inverter_kva:g}) is below the battery's power rating")
        if self._reserve_kwh and not self.min_kwh < self._reserve_kwh <= self.capacity_kwh:
            raise InputError(
                f"reserve_kwh ({self.reserve_kwh:g}) must be above min_kwh ({self.min_kwh:g}) "
                f"and at most capacity_kwh ({self.capacity_kwh:g})"
            )
        if self.shared_inverter and self.inverter_kva:
            raise InputError("a shared_inverter gives no reactive power, so it cannot go with inverter_kva")
        return self

    @property
    def _reserve_kwh(self) -> float:
        return self.reserve_kwh and (self._built_in("reserve_kwh") or 0.0)

    def store_limits(self) -> StoreLimits:
        return StoreLimits(self._reserve_kwh, self.charges_from_grid, self.exports_to_grid, self.shared_inverter)

    def _floor_kwh(self, own: Signals) -> Any:
        """The charge down to which it may discharge now."""
        if not (reserve := self._reserve_kwh):
            return self.min_kwh
        return reserve - (reserve - self.min_kwh) * own["_outage"]

    def ranges(self) -> dict[str, tuple[float, float]]:
        reactive = {"reactive_kvar": (-self.inverter_kva, self.inverter_kva)} if self.inverter_kva else {}
        return {"power_kw": (-(self.max_charge_kw or self.max_kw), self.max_kw), **reactive}

    def losses(self, stored_kwh: Array) -> physics.Losses:
        """The loss coefficients at a charge."""
        if (cell := self.nonlinear) is None:
            return physics.Losses(float(self.charge_efficiency), 0.0, 1 / self.discharge_efficiency, 0.0)
        return physics.polarisation_losses(
            stored_kwh / self.capacity_kwh,
            *(self.capacity_kwh, cell.cells, cell.resistance_ohm, cell.polarisation_ohm, cell.volts, cell.linear_term),
        )

    def ceiling_kwh(self, capacity_share: Any) -> Any:
        """The most it stores when a stressor leaves only a share of its usable capacity."""
        return self.min_kwh + (self.capacity_kwh - self.min_kwh) * capacity_share

    def start(self, context: Context) -> Signals:
        stored: Any = self.ceiling_kwh(0.5) if self.start_kwh is None else self.start_kwh
        if self.random_start:
            stored = self.ceiling_kwh(draws.uniform(context.seeds, f"charge{context.stream}", np.arange(self.count)))
        reserve: Signals = {}
        if self._reserve_kwh:
            stored, reserve = np.maximum(stored, self._reserve_kwh), {"_outage": 0.0}
        costs = {"wear_cost": 0.0} if self.wear_price else {}
        costs |= {} if self.end_kwh is None else {"shortfall_cost": 0.0}
        flows = {"storing_kw": 0.0, "loss_kw": 0.0} | ({"throughput_kw": 0.0} if self.count > 1 else {})
        return {"stored_kwh": stored, "soc": stored / self.capacity_kwh, **flows, **costs, **reserve}

    def merit_price(self) -> float:
        return self.wear_price

    def _held(self, own: Signals) -> tuple[Array, Any]:
        """The stored energy and its ceiling. Energy above a lowered ceiling is lost."""
        if "_capacity_share" not in own:
            return own["stored_kwh"], self.capacity_kwh
        ceiling = self.ceiling_kwh(own["_capacity_share"])
        return self.array_namespace(own["stored_kwh"]).minimum(own["stored_kwh"], ceiling), ceiling

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        stored, ceiling = self._held(own)
        xp = self.array_namespace(stored)
        usable = xp.maximum(stored - self._floor_kwh(own), 0.0) if self.reserve_kwh else stored - self.min_kwh
        if self.nonlinear is None:
            charge = (ceiling - stored) / (context.hours * self.charge_efficiency)
            discharge = usable * (self.discharge_efficiency / context.hours)
        else:
            losses = self.losses(stored)
            charge = physics.charge_kw((ceiling - stored) / context.hours, losses)
            discharge = physics.discharge_kw(usable / context.hours, losses)
        return -xp.minimum(charge, self.max_charge_kw or self.max_kw), xp.minimum(discharge, self.max_kw)

    def reactive(self, power_kw: Array, asked_kvar: Array | None) -> Array | None:
        if self.inverter_kva is None:
            return None
        xp = self.array_namespace(power_kw)
        room = xp.sqrt(xp.maximum(self.inverter_kva**2 - power_kw**2, 0.0))
        return xp.minimum(xp.maximum(0.0 if asked_kvar is None else asked_kvar, -room), room)

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        xp, (held, ceiling) = self.array_namespace(power_kw), self._held(own)
        stored = held + physics.storing_kw(power_kw, self.losses(held)) * context.hours
        return self._account(own, context, power_kw, xp.clip(stored, self.min_kwh, ceiling))

    def _account(
        self, own: Signals, context: Context, power_kw: Array, stored_kwh: Array, health: Any = 1.0
    ) -> Signals:
        """The signals that follow from the new stored energy. `end_kwh` shrinks with `health`."""
        storing = (stored_kwh - own["stored_kwh"]) / context.hours
        signals = {
            "stored_kwh": stored_kwh,
            "soc": stored_kwh / self.capacity_kwh,
            "storing_kw": storing,
            "loss_kw": -power_kw - storing,
        }
        if self.count > 1:  # in a trace, the power of one unit may cancel that of another
            signals["throughput_kw"] = abs(power_kw)
        if self.wear_price:
            signals["wear_cost"] = abs(power_kw) * (self.wear_price * context.hours)
        if self.end_kwh is not None:
            shortfall = self.array_namespace(stored_kwh).maximum(self.end_kwh * health - stored_kwh, 0.0)
            signals["shortfall_cost"] = shortfall * context.last * self.shortfall_price
        return signals

    def deliverable_kwh(self, own: Signals) -> Any:
        return np.maximum(own["stored_kwh"] - self._floor_kwh(own), 0.0) * self.discharge_efficiency

    def formulate(self, builder: Builder) -> Linear:
        """Charging c and discharging d at constant efficiencies, with the stored energy e and p = d - c.

            0 <= c[t] <= max_charge_kw,  0 <= d[t] <= max_kw,  c[t] * d[t] = 0
            e[t] = e[t-1] - spilled[t] + (charge_efficiency * c[t] - d[t] / discharge_efficiency) * hours
            min_kwh <= e[t] <= ceiling[t]
            cost += wear_price * (c[t] + d[t]) * hours + shortfall_price * max(end_kwh - e[last], 0)

        `spilled` is the energy above a ceiling that a stressor has lowered. Like units are planned as one where that
        loses nothing. Energy that is left before the episode ends is valued by `stored_value`.
        """
        if self.nonlinear is not None:
            return Battery.formulate(self._at_half_load(), builder)
        hours, start = builder.hours, np.clip(builder.own["stored_kwh"], self.min_kwh, self.capacity_kwh)
        lossy = self.charge_efficiency * self.discharge_efficiency < 1
        losses_earn = lossy & (builder.import_price() < 0)
        if not builder.exact:  # the relays refill the reserve
            start = np.maximum(start, self._reserve_kwh * (1 - builder.outage[:1]))
        differ = np.ptp(start) or builder.rating_share.shape[1] > 1
        alike = not (differ or losses_earn.any() or (lossy and not builder.scores_cost))
        if builder.at_one_bus and (alike or not builder.exact):
            start = start.mean(axis=1, keepdims=True)
        rated, (least, most) = builder.rating_share * np.ones(start.shape), self.ranges()["power_kw"]
        charge, discharge = builder.variables(0.0, -least * rated), builder.variables(0.0, most * rated)
        builder.exclusive(charge, discharge, likely=losses_earn)

        ceiling = self.ceiling_kwh(builder.capacity_share) + np.zeros(rated.shape)
        stored = self._stored_kwh(builder, start, ceiling, discharge)
        held = stored.before(start)
        if (fall := np.maximum(builder.bounds(held)[1] - ceiling, 0.0)).any():
            spilled = builder.variables(0.0, fall)
            held = held - spilled
            builder.require(ceiling - held, low=0.0)
            builder.exclusive(spilled, ceiling - held)
            builder.minimise(spilled * (2 * self.count / hours), "tie")
        self._limit_by_charge(builder, charge, discharge, held)
        gain = charge * (self.charge_efficiency * hours) - discharge * (hours / self.discharge_efficiency)
        builder.require(stored - held - gain, 0.0, 0.0)

        throughput = charge + discharge
        builder.minimise(throughput * (self.count / start.shape[1]) * 0.02, "tie")
        if self.wear_price:
            builder.spend(throughput * (self.wear_price * hours))
        if not builder.ends_episode:
            builder.spend(stored[-1:] * -self.stored_value(builder.replacement_price()), "steering")
        elif self.end_kwh is not None:
            shortfall = builder.variables(np.zeros(start.shape), self.end_kwh, rows=1)
            builder.require(stored[-1:] + shortfall, low=self.end_kwh)
            builder.spend(shortfall * self.shortfall_price)
        return builder.storage_power(charge, discharge)

    def _stored_kwh(self, builder: Builder, start_kwh: Array, ceiling_kwh: Array, discharge_kw: Linear) -> Linear:
        """Variables for the stored energy e, which keep the reserve until an outage or a lowered ceiling takes from it.

        From then on, and outside outages, a binary b marks the steps that end below the reserve:

            b[t] = 0 gives e[t] >= reserve_kwh,  b[t] = 1 gives e[t] <= reserve_kwh and d[t] = 0,  b[t] <= b[t-1]
        """
        if not (reserve := self._reserve_kwh):
            return builder.variables(self.min_kwh, ceiling_kwh)
        broken = np.maximum.accumulate((builder.outage > 0) | (np.minimum(start_kwh, ceiling_kwh) < reserve), axis=0)
        stored = builder.variables(np.where(broken, self.min_kwh, reserve), ceiling_kwh)
        if (guarded := broken & (builder.outage == 0)).any():
            below = builder.variables(0.0, guarded)
            # Most plans refill it within a day, so the later steps become binary only where they have to.
            lately = np.convolve(builder.outage.max(axis=1), np.ones(round(24 / builder.hours)))
            builder.exclusive(below, 1 - below, likely=guarded & (lately[: builder.steps, None] > 0) & builder.exact)
            builder.minimise(below, "tie")
            builder.require((stored - reserve) * guarded + below * (reserve - self.min_kwh), low=0.0)
            builder.require(stored + below * (self.capacity_kwh - reserve), high=self.capacity_kwh)
            builder.require(discharge_kw + below * self.max_kw, high=self.max_kw)
            stays_refilled = np.vstack([np.zeros_like(guarded[:1]), guarded[:-1]]) & (ceiling_kwh >= reserve)
            builder.require((below - below.before(0.0)) * stays_refilled, high=0.0)
        return stored

    def _limit_by_charge(self, builder: Builder, charge_kw: Linear, discharge_kw: Linear, held_kwh: Linear) -> None:
        """Add the limits on its power that depend on the energy held before each step. Here there are none."""

    def stored_value(self, replacement_price: float) -> float:
        """The worth of a kWh that is still stored when a plan ends before the episode does.

        It is just below that of the cheapest supply in sight. So a surplus is stored, but nothing is bought to be kept.
        """
        return 0.99 * max(replacement_price - self.wear_price, 0.0) * self.discharge_efficiency

    def approximated(self) -> str | None:
        return None if self.nonlinear is None else "the nonlinear losses"

    def _at_half_load(self) -> Battery:
        """A battery with the constant efficiencies that this one has at half its charge and a four-hour rate."""
        losses, kw = self.losses(self.ceiling_kwh(0.5)), min(self.capacity_kwh / 4, self.max_kw)
        efficiencies = {
            "charge_efficiency": max(float(losses.gain - losses.charge_curve * kw), 0.01),
            "discharge_efficiency": 1 / float(losses.drain + losses.discharge_curve * kw),
        }
        return self.model_copy(update={"nonlinear": None, **efficiencies})

    def share_plan(self, planned_kw: Array, own: Signals, context: Context) -> Array:
        """The power of the mean unit is shared by the energy, or the room, that each unit has."""
        stored = own["stored_kwh"]
        room = np.maximum(np.where(planned_kw > 0, stored - self.min_kwh, self.capacity_kwh - stored), 1e-9)
        return planned_kw * room / room.mean(axis=1, keepdims=True)

    def live_limits(self) -> LiveLimits:
        """Where the losses vary, only an empty or a full battery is certain to refuse, so the limits are wide."""
        constant = self.nonlinear is None and self.steps_like(Battery)
        charge = ChargeLimits(
            discharge_kwh=self.capacity_kwh * (self.discharge_efficiency if constant else 2),
            charge_kwh=self.capacity_kwh / (self.charge_efficiency if constant else 0.25),
            empty=self.min_kwh / self.capacity_kwh,
        )
        return replace(super().live_limits(), charge=charge)

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {
            "battery_loss_kwh": (f"{name}.loss_kw", "energy"),
            "battery_throughput_kwh": (
                f"{name}.throughput_kw" if self.count > 1 else f"abs({name}.power_kw)",
                "energy",
            ),
        }
