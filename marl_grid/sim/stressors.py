"""Stressors as a scenario describes them, in fields or in one line such as `scale pv 0.5 at 10:00 for 5h`."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from marl_grid._base import Array, InputError, Spec, unknown
from marl_grid._times import Hours, clock_text
from marl_grid.sim.components.base import UNLIMITED_KW
from marl_grid.sim.components.grid import Grid
from marl_grid.sim.plant import Plant

Kind = Literal[
    "scale", "add", "ramp", "trip", "derate", "outage", "capacity", "noise", "bias", "freeze", "delay", "silent", "fallback", "custom"
]  # fmt: skip
SENSOR_KINDS = ("noise", "bias", "freeze", "delay")
NEUTRAL = {
    "scale": 1.0,
    "add": 0.0,
    "ramp": 1.0,
    "derate": 1.0,
    "capacity": 1.0,
    "noise": 0.0,
    "bias": 0.0,
    "delay": 0.0,
}
"""The kinds that take a value, each with the value that does nothing."""
MAX_DELAY_STEPS = 1000

JOINER = re.compile(r"\s+\+\s+")
_LINE = re.compile(
    r"(?P<kind>\S+)\s+(?P<target>\S+)(?:\s+(?P<value>[-+.\d]\S*))?"
    r"(?:\s+at\s+(?P<at>.+?))?(?:\s+for\s+(?P<duration>.+?))?(?P<daily>\s+daily)?"
)


def _pair(value: Any) -> Any:
    """A fixed value is a range of one."""
    if isinstance(value, str) and ".." in value:
        return value.split("..")
    return value if isinstance(value, list | tuple) else (value, value)


Values = Annotated[tuple[float, float], BeforeValidator(_pair)]
Times = Annotated[tuple[Hours, Hours], BeforeValidator(_pair)]


class Stressor(Spec):
    """One disturbance. `value`, `at` and `duration` may each be a range, `low..high`, drawn anew for each episode."""

    kind: Kind
    """What happens."""
    target: str
    """The series, component, agent or signal that it happens to."""
    value: Values | None = None
    """Its size: a factor, an amount, the share that is left, or a number of steps."""
    at: Literal["random"] | Times = (0.0, 0.0)
    """When it starts, from the start of the episode."""
    duration: Times | None = None
    """How long it lasts. The default is to the end of the episode."""
    daily: bool = False
    """Repeats it every day from then on."""
    function: str | None = None
    """For `custom`: the import path of `function(values, value, progress)`, which returns the stressed series."""

    @model_validator(mode="before")
    @classmethod
    def _from_line(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        if not (line := _LINE.fullmatch(data.strip())):
            raise InputError(
                f"cannot read the stressor {data!r}: write KIND TARGET [VALUE] [at TIME] [for DURATION] [daily]"
            )
        fields: dict[str, Any] = {key: value for key, value in line.groupdict().items() if value}
        if ":" in fields["kind"]:
            fields |= {"kind": "custom", "function": fields["kind"]}
        if fields["kind"] not in get_args(Kind):
            raise unknown("stressor kind", fields["kind"], get_args(Kind))
        return fields | {"daily": "daily" in fields}

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if (self.kind == "custom") != (self.function is not None):
            raise InputError("a function goes with the kind custom, and only with it")
        if self.kind != "custom" and (self.value is None) == (self.kind in NEUTRAL):
            raise InputError(f"{self.kind} {'needs a' if self.value is None else 'takes no'} value")
        for key in ("value", "at", "duration"):
            if isinstance(span := getattr(self, key), tuple) and span[0] > span[1]:
                raise InputError(f"the range of {key} must run from low to high")
        if self.value and self.kind in NEUTRAL:
            if self.value == (NEUTRAL[self.kind],) * 2:
                raise InputError(f"{self.kind} by {self.value[0]:g} would do nothing")
            most = {"derate": 1, "capacity": 1, "delay": MAX_DELAY_STEPS}.get(self.kind, np.inf)
            if self.kind not in ("add", "bias") and not 0 <= self.value[0] <= self.value[1] <= most:
                raise InputError(f"the value of {self.kind} must lie between 0 and {most:g}")
            if self.kind == "delay" and round(self.value[1]) < 1:
                raise InputError("a delay is a number of steps, at least 1")
        if self.daily and (self.duration is None or self.duration[1] > 24):
            raise InputError("a daily stressor needs a duration of at most a day")
        return self

    def __str__(self) -> str:
        def span(values: tuple[float, float], text: Any) -> str:
            return "..".join(dict.fromkeys(map(text, values)))

        parts = [self.function or self.kind, self.target]
        parts += [span(self.value, lambda value: f"{value:.10g}")] if self.value else []
        parts += ["at", self.at if isinstance(self.at, str) else span(self.at, clock_text)]
        parts += ["for", span(self.duration, lambda hours: f"{hours:.10g}h")] if self.duration else []
        return " ".join(parts + ["daily"] * self.daily)

    def touches(self, plant: Plant) -> tuple[str, list[str]]:
        """What it acts on (`series`, `power`, `capacity`, `command` or `sensor`) and the names of those."""
        kind, target = self.kind, self.target
        if kind in SENSOR_KINDS:
            return "sensor", [target]
        if kind in ("silent", "fallback"):
            return "command", plant.commanded_by(target) or [target]
        if kind == "capacity":
            return "capacity", [target]
        if kind in ("trip", "derate", "outage") or (kind == "scale" and target in plant.components):
            return "power", [target]
        return "series", [target.removeprefix("series.")]

    def check(self, plant: Plant, signals: Collection[str]) -> None:
        """Refuse a target that does not exist, or that this kind cannot touch."""
        what, names = self.touches(plant)
        for name in names:
            known = {"sensor": signals, "series": plant.series}.get(what, plant.components)
            if name not in known:
                raise unknown(
                    {"sensor": "signal", "series": "series", "command": "agent"}.get(what, "component"), name, known
                )
            if what == "series" and not any(name in c.series().values() for c in plant.components.values()):
                raise InputError(f"no component reads the series {name!r}, so stressing it would do nothing")
            if what in ("sensor", "series"):
                continue
            component = plant.components[name]
            if self.kind == "scale" and not component.passive:
                raise InputError(f"{name} has no profile to scale: derate it instead")
            if self.kind == "capacity" and not component.storage:
                raise InputError(f"{name} is not a battery, so it has no capacity to lose")
            if self.kind == "outage" and not isinstance(component, Grid):
                raise InputError(f"{name} is not a grid connection: trip it instead")
            if (
                self.kind == "derate"
                and isinstance(component, Grid)
                and component.max_import_kw == component.max_export_kw == UNLIMITED_KW
            ):
                raise InputError(f"{name} has no import or export limit to derate")
            if (what == "command" or not component.passive) and not component.ranges():
                raise InputError(f"{name} takes no commands, so {self.kind} cannot touch it")

    def check_window(self, step_hours: float, steps: int) -> None:
        """Refuse a window that lies outside an episode of so many steps, or that holds no step."""
        first, last = (0.0, 0.0) if isinstance(self.at, str) else self.at
        shortest = self.duration[0] if self.duration else step_hours
        if round(shortest / step_hours) < 1:
            raise InputError(f"stressor '{self}': it is shorter than a step of {step_hours * 60:g} minutes")
        if round(last / step_hours) >= steps or round(first / step_hours) + round(shortest / step_hours) > steps:
            raise InputError(
                f"stressor '{self}': its window is outside the episode, which lasts {steps * step_hours:g} hours"
            )

    def place(self, knobs: Array, step_hours: float, length: Array) -> tuple[Array, Array, Array]:
        """Its value, first step and number of steps, at `knobs` (worlds, 3) in [0, 1] within the three ranges."""

        def whole(low: Any, high: Any, knob: Array) -> Array:
            return np.minimum(low + np.floor(knob * (high - low + 1)), high).astype(int)

        low, high = self.value or (0.0, 0.0)
        steps = whole(*(round(hours / step_hours) for hours in self.duration), knobs[:, 2]) if self.duration else None
        if isinstance(self.at, str):
            start = whole(0, np.maximum(length - (1 if steps is None else steps), 0), knobs[:, 1])
        else:
            start = whole(*(round(hours / step_hours) for hours in self.at), knobs[:, 1])
        return low + knobs[:, 0] * (high - low), start, np.maximum(length - start, 1) if steps is None else steps


def _combination(value: Any) -> Any:
    if isinstance(value, str):
        return JOINER.split(value.strip())
    return value if isinstance(value, list | tuple) else [value]


Combination = Annotated[list[Stressor], BeforeValidator(_combination), Field(min_length=1, max_length=20)]
"""Stressors that happen in the same episode. In one line they are joined by `+`."""
