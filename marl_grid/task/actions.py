"""How an agent's numbers become a command."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import UNLIMITED_KW, Signals
from marl_grid.core.base import Array, InputError, Spec, unknown
from marl_grid.sim.command import Command, component_of
from marl_grid.sim.plant import Plant


class Action(Spec):
    """One part of an agent's action: a number from -1 to 1, or one of `levels` evenly spaced choices in that range."""

    kind: Literal["setpoint", "increment", "share", "mode"] = "setpoint"
    """How the action becomes a command. A `setpoint` is a value within `range`. An `increment` changes the last value
    by up to `step` either way. A `share` is the part of this step's active or reactive net load that the component
    covers, on top of any set-point. A `mode` selects one of `modes`."""
    component: str | None = None
    """The name of the component that the action commands. Every kind but `mode` needs one."""
    channel: Literal["power_kw", "reactive_kvar", "setting", "shed", "closed"] = "power_kw"
    """The quantity that the action commands. `setting` is a component's own control, such as a thermostat or a duty
    cycle. `shed` is the share of a load's sheddable part that is switched off. `closed` is the position of a network's
    switch, and needs `levels: 2`."""
    levels: int = Field(0, ge=0, le=1001)
    """The number of choices of a discrete action. With 0, the action is continuous."""
    range: tuple[float, float] | None = None
    """The commanded values at the actions -1 and 1, in the channel's unit. The default is the component's whole range,
    or 0 to 1 for a `share`. If the range spans zero, the action 0 commands 0."""
    step: float | None = Field(None, gt=0)
    """The largest change that an `increment` makes, in the channel's unit. The default is the component's `ramp_kw`."""
    reverse: bool = False
    """If true, the action's sign is flipped, so that a higher action means more consumption."""
    modes: dict[str, list[str]] | None = Field(None, min_length=2, max_length=64)
    """The balancing orders among which a `mode` action chooses, by name. Each is a list like `bus.order`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.kind == "mode") != (self.modes is not None) or (self.kind == "mode") == (self.component is not None):
            raise InputError("kind: mode takes modes, and every other kind a component")
        if self.levels == 1:
            raise InputError("levels must be 0, for a continuous action, or at least 2")
        if self.range and self.range[0] >= self.range[1]:
            raise InputError("range must run from low to high")
        if self.kind == "share" and self.channel in ("setting", "shed"):
            raise InputError("a share is of active or reactive power")
        if self.channel == "closed" and (
            self.kind != "setpoint" or self.levels != 2 or self.range not in (None, (0, 1))
        ):
            raise InputError("a switch is open or closed: give its action levels: 2, and no kind or range")
        return self

    @property
    def choices(self) -> int:
        """The number of choices, or 0 if it is continuous."""
        return len(self.modes) if self.modes else self.levels

    @property
    def components(self) -> list[str]:
        """The components that it moves."""
        named = (component_of(entry) for order in (self.modes or {}).values() for entry in order)
        return [self.component] if self.component else list(dict.fromkeys(named))

    @property
    def signal(self) -> str:
        """The component's signal that an increment is added to."""
        return "setpoint_kw" if self.channel == "power_kw" else self.channel

    def resolved(self, plant: Plant) -> Action:
        """This action with the `range` and `step` that it takes from its component."""
        if self.component is None:
            for name, order in (self.modes or {}).items():
                plant.check_order(order, f"modes.{name}")
            return self
        if self.component not in plant.components:
            if plant.network and self.component in plant.network.switches:
                raise InputError(f"the switch {self.component} takes no commands: give it commandable: true")
            raise unknown("component", self.component, plant.components)
        component = plant.components[self.component]
        if self.channel not in component.ranges():
            raise InputError(
                f"{self.component} has no {self.channel} to command "
                "(a source needs max_kw, reactive power inverter_kva, a load a priority, a switch channel: closed)"
            )
        span = self.range or ((0.0, 1.0) if self.kind == "share" else component.ranges()[self.channel])
        step = self.step or component.live_limits().ramp_kw
        if self.kind == "increment" and step is None:
            raise InputError(f"an increment needs a step, or a ramp_kw on {self.component}")
        if self.kind == "setpoint" and max(map(abs, span)) >= UNLIMITED_KW:
            raise InputError(f"{self.component} has no fixed limits, so the action needs a range")
        return self.model_copy(update={"range": span, "step": step if self.kind == "increment" else None})

    def decode(self, action: Array, signals: Mapping[str, Signals], command: Command) -> None:
        """Enter a resolved action (worlds, units) into a command."""
        if self.modes:
            command.modes, command.mode = list(self.modes.values()), action.astype(int)
            return
        assert self.component is not None and self.range is not None
        unit = action * (2 / (self.levels - 1)) - 1 if self.levels else np.minimum(np.maximum(action, -1.0), 1.0)
        unit = -unit if self.reverse else unit
        low, high = self.range
        if self.step:
            value = signals[self.component][self.signal] + unit * self.step
        elif low < 0 < high:
            value = unit * np.where(unit > 0, high, -low)
        else:
            value = low + (unit + 1) * ((high - low) / 2)
        shares = command.share if self.channel == "power_kw" else command.reactive_share
        (shares if self.kind == "share" else getattr(command, self.channel))[self.component] = value

    def encode(self, value: Array, signals: Mapping[str, Signals]) -> Array:
        """The resolved action whose command comes nearest to a value. It is the inverse of `decode`, but for modes."""
        assert self.component is not None and self.range is not None
        low, high = self.range
        if self.step:
            unit = (value - signals[self.component][self.signal]) / self.step
        elif low < 0 < high:
            unit = value / np.where(value > 0, high, -low)
        else:
            unit = (value - low) * (2 / (high - low)) - 1
        unit = np.clip(-unit if self.reverse else unit, -1.0, 1.0)
        return np.round((unit + 1) * ((self.levels - 1) / 2)) if self.levels else unit
