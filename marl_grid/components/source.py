"""PV or wind that can be curtailed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import Context, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.live import LiveLimits
from marl_grid.components.profiled import ReactiveProfiled
from marl_grid.core.base import Array, InputError


class Source(ReactiveProfiled):
    """A PV or wind plant. It delivers its profile, unless an agent or the balancing order curtails it."""

    max_kw: float | None = Field(None, gt=0)
    """The source's rated power in kW, which caps its profile. An agent can only curtail a source with a rating."""
    inverter_kva: float | None = Field(None, gt=0)
    """On a network, the inverter's rating S in kVA. With it, reactive power can be commanded within P² + Q² ≤ S², and
    active power has priority. It is also the default of `max_kw`."""

    network_fields = (*ReactiveProfiled.network_fields, "inverter_kva")
    signal_units = {"available_kw": "kW", "curtailed_kw": "kW"}
    can_be_curtailed = True
    runs_on_tensors = True

    @model_validator(mode="after")
    def _inverter_carries_it(self) -> Self:
        if self._kva and self._kva < (self.max_kw or 0):
            raise InputError(f"inverter_kva ({self._kva:g}) is below max_kw ({self.max_kw:g})")
        return self

    @property
    def _kva(self) -> float | None:
        return self.inverter_kva and self._built_in("inverter_kva")

    def ranges(self) -> dict[str, tuple[float, float]]:
        kva, kw = self._kva, self.max_kw or self._kva
        return ({"power_kw": (0.0, kw)} if kw else {}) | ({"reactive_kvar": (-kva, kva)} if kva else {})

    def _available_kw(self, context: Context) -> Any:
        profile, rating = context.value(self.profile), self.max_kw or self._kva
        return profile if rating is None else self.array_namespace(profile).minimum(profile, rating)

    def start(self, context: Context) -> Signals:
        return {"available_kw": 0.0, "curtailed_kw": 0.0}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        available = self._available_kw(context)
        return self.array_namespace(available).minimum(available, 0.0), available

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return self._available_kw(context)

    def reactive(self, power_kw: Array, asked_kvar: Array | None) -> Array | None:
        stated = self._stated_kvar(power_kw, 1.0)
        if self.inverter_kva is None or (kva := self._kva) is None:
            return stated
        xp, wanted = self.array_namespace(power_kw), stated if asked_kvar is None else asked_kvar
        room = xp.sqrt(xp.maximum(kva**2 - power_kw**2, 0.0))
        return xp.minimum(xp.maximum(0.0 if wanted is None else wanted, -room), room)

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        available = self._available_kw(context)
        return {"available_kw": available, "curtailed_kw": available - own["setpoint_kw"]}

    def formulate(self, builder: Builder) -> Linear:
        """Anything up to what is available. Like units at one bus are all curtailed by the same share.

        p[t] = available[t] - curtailed[t],  0 <= curtailed[t] <= available[t]
        """
        low, high = builder.limits()
        room = high - low
        mean = room.mean(axis=1, keepdims=True) if builder.at_one_bus else room + np.zeros(self.count)
        curtailed = builder.variables(0.0, mean)
        builder.minimise(curtailed * (0.5 * self.count / mean.shape[1]), "tie")
        return high - curtailed * (room / np.maximum(mean, 1e-12))

    def adjust_plan(self, planned_kw: Array, own: Signals, assumed: Context, context: Context) -> Any:
        return planned_kw + self.profile_change_kw(assumed, context)

    def live_limits(self) -> LiveLimits:
        """Without a decision it is not curtailed."""
        return replace(super().live_limits(), fallback_kw=self.max_kw or self._kva or 0.0)

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"curtailed_kwh": (f"{name}.curtailed_kw", "energy")}
