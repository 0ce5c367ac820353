"""A consumer that takes its profile."""

from __future__ import annotations

from typing import Any, Self

from pydantic import Field, model_validator

from marl_grid.components.base import Context, Extreme, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.linear import Linear
from marl_grid.components.profiled import ReactiveProfiled
from marl_grid.core.base import Array, InputError
from marl_grid.physics.voltage import kvar_per_kw


class Load(ReactiveProfiled):
    """A consumer that draws its profile. What the site cannot supply is unserved, starting with the sheddable part."""

    critical_share: float = Field(1, ge=0, le=1)
    """The share of the load that is critical. The rest is sheddable, and goes first when supply is short."""
    priority: int | None = Field(None, ge=1, le=100)
    """The rank of the sheddable part: the highest number is shed first, and priority 1 is kept longest. A load with a
    priority can also be switched off by a controller, except for its critical part."""
    power_factor: float = Field(1, gt=0, le=1)
    """The load's power factor. Below 1, the load also draws reactive power."""

    signal_units = {"demand_kw": "kW", "shed_kw": "kW", "shed": "share of sheddable load"}
    runs_on_tensors = True

    @model_validator(mode="after")
    def _has_something_to_shed(self) -> Self:
        if self.shed_priority() and self.critical_share == 1:
            raise InputError(
                "priority ranks load that can be shed, but all of this load is critical. "
                "Set its critical_share below 1, or leave priority out"
            )
        if self.power_factor < 1 and self._built_in("kvar_per_kw"):
            raise InputError(
                "give either power_factor or kvar_per_kw. Null removes the kvar_per_kw of an imported load"
            )
        return self

    def shed_priority(self) -> int | None:
        return self._built_in("priority")

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"shed": (0.0, 1.0)} if self.shed_priority() else {}

    def start(self, context: Context) -> Signals:
        return {"demand_kw": 0.0} | ({"shed": 0.0, "shed_kw": 0.0} if self.shed_priority() else {})

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        power = -context.value(self.profile)
        return power, power

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return -context.value(self.profile)

    def reactive(self, power_kw: Array, asked_kvar: Array | None) -> Array | None:
        stated = self._stated_kvar(power_kw, -1.0)
        if self.power_factor == 1:
            return stated
        lagging = power_kw * kvar_per_kw(self.power_factor)
        return lagging if stated is None else lagging + stated

    def demand(self, power_kw: Array) -> tuple[Array, Array] | None:
        drawn = self.array_namespace(power_kw).maximum(-power_kw, 0.0)
        return drawn, drawn if self.critical_share == 1 else drawn * self.critical_share

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        return {"demand_kw": -power_kw}

    def formulate(self, builder: Builder) -> Linear | Array:
        """Nothing is decided: p[t] = -profile[t]. The bus accounts for what is left unserved."""
        return super().formulate(builder)

    def peak_demand_kw(self, highest: Extreme) -> float:
        return highest(self.profile)

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {f"{name}_shed_kwh": (f"{name}.shed_kw", "energy")} if self.shed_priority() else {}
