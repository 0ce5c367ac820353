"""Stressors as a scenario describes them, in fields or in one line such as `scale pv 0.5 at 10:00 for 5h`."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from marl_grid.core import draws
from marl_grid.core.base import Array, InputError, Spec, unknown
from marl_grid.core.plugins import resolve
from marl_grid.core.times import Hours, clock_text
from marl_grid.profiles.splits import MAX_DAYS, Episodes
from marl_grid.sim.plant import Plant

Kind = Literal[
    "scale", "add", "ramp", "trip", "derate", "outage", "capacity",
    "noise", "bias", "freeze", "delay", "silent", "fallback", "custom"
]  # fmt: skip
SERIES_KINDS = ("scale", "add", "ramp", "custom")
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
MOST = {"derate": 1.0, "capacity": 1.0, "delay": 1000.0}
"""The kinds whose value has an upper limit."""

MAX_LINE = 2000
_LINE = re.compile(r"(?P<kind>\S+) (?P<target>\S+?)(?:\[(?P<units>\S+)\])?(?: (?P<value>[-+.\d]\S*))?")
_TRIP = re.compile(r"(?P<kind>trip) (?P<target>\S+ (?![-+]?\d*\.\d+$)[^+]+)")
"""The name of a line in a file may hold spaces."""
_CLAUSE = re.compile(r" (at|for) ")


def parts_of(text: str) -> list[str]:
    """The stressors that a line joins with `+`, each with single spaces."""
    if len(text) > MAX_LINE:
        raise InputError(f"a line of stressors may hold at most {MAX_LINE:,} characters")
    return " ".join(text.split()).split(" + ")


def _pair(value: Any) -> Any:
    """A fixed value is a range of one."""
    if isinstance(value, str) and ".." in value:
        return value.split("..")
    return value if isinstance(value, list | tuple) else (value, value)


def _times(value: Any) -> Any:
    """`1..3d` could begin with an hour or with a day."""
    if isinstance(value, str) and (
        span := re.fullmatch(r"\s*([1-9][\d.]{0,20}?)\s*\.\.\s*[\d.]{1,20}\s*([dms]\w*)\s*", value)
    ):
        raise InputError(f"give both ends of the range {value!r} a unit, such as {span[1]}{span[2]} or {span[1]}h")
    return _pair(value)


def varies(span: object) -> bool:
    """Whether a stressor's value, start or duration is a range."""
    return span == "random" or (isinstance(span, tuple) and span[0] < span[1])


def duration_text(hours: float) -> str:
    """A duration in the largest unit that gives a short number."""
    seconds = round(hours * 3600)
    if seconds > 86400 and seconds % 86400 == 0:
        return f"{seconds // 86400}d"
    if seconds >= 3600 and seconds % 900 == 0:
        return f"{seconds / 3600:.10g}h"
    return f"{seconds // 60}min" if seconds % 60 == 0 else f"{hours * 3600:.10g}s"


Values = Annotated[tuple[float, float], BeforeValidator(_pair)]
Times = Annotated[tuple[Hours, Hours], BeforeValidator(_times)]


class Stressor(Spec):
    """One disturbance, given by these fields or as a line: `KIND TARGET [VALUE] [at TIME] [for DURATION] [daily]`.

    `value`, `at` and `duration` may each be a range, `low..high`, from which every episode draws anew.
    """

    kind: Kind
    """The kind of disturbance."""
    target: str
    """The name of what is disturbed: a series, component, agent or signal, or a line, transformer or switch that
    trips."""
    units: tuple[Annotated[int, Field(ge=0)], ...] | None = Field(None, min_length=1)
    """The units that are disturbed, numbered from 0, if the target is a component with a `count`. In a line, write them
    as in `trip battery[0,3]`."""
    value: Values | None = None
    """The size of the disturbance. It is a factor for `scale` and `ramp`, an amount for `add` and `bias`, a standard
    deviation for `noise`, the share that is left for `derate` and `capacity`, and a number of steps for `delay`."""
    at: Literal["random"] | Times = (0.0, 0.0)
    """The time from the start of the episode at which the disturbance begins, or `random`."""
    duration: Times | None = None
    """How long the disturbance lasts. By default, it lasts until the end of the episode."""
    daily: bool = False
    """If true, the disturbance repeats every day after its start."""
    function: str | None = None
    """The function of a `custom` stressor, as `module:function`. It is called as `function(values, value, progress)`,
    and returns the disturbed series."""

    @model_validator(mode="before")
    @classmethod
    def _from_line(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        text = " + ".join(parts_of(data))
        head, *clauses = _CLAUSE.split(text.removesuffix(" daily"))
        if not (line := _TRIP.fullmatch(head) or _LINE.fullmatch(head)):
            raise InputError(
                f"cannot read the stressor {data!r:.200}: write KIND TARGET [VALUE] [at TIME] [for DURATION] [daily]"
            )
        fields: dict[str, Any] = {key: value for key, value in line.groupdict().items() if value}
        if "units" in fields:
            fields["units"] = fields["units"].split(",")
        for word, given in zip(clauses[::2], clauses[1::2], strict=True):
            key, what = ("at", "start times") if word == "at" else ("duration", "durations")
            if key in fields:
                raise InputError(f"the stressor {data!r:.200} has two {what}: join two stressors with ' + '")
            fields[key] = given
        if ":" in fields["kind"]:
            fields |= {"kind": "custom", "function": fields["kind"]}
        if fields["kind"] not in get_args(Kind):
            raise unknown("stressor kind", fields["kind"], get_args(Kind))
        return fields | {"daily": text.endswith(" daily")}

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if (self.kind == "custom") != (self.function is not None):
            raise InputError("a function goes with the kind custom, and only with it")
        if self.kind != "custom" and (self.value is None) == (self.kind in NEUTRAL):
            raise InputError(f"{self.kind} {'needs a' if self.value is None else 'takes no'} value")
        for key in ("value", "at", "duration"):
            if isinstance(span := getattr(self, key), tuple) and span[0] > span[1]:
                raise InputError(f"the range of {key} must run from low to high")
        if max((*(() if self.at == "random" else self.at), *(self.duration or ())), default=0) > 24 * MAX_DAYS:
            raise InputError(f"its times lie beyond the limit of {MAX_DAYS:,} days")
        if self.value and self.kind in NEUTRAL:
            if self.value == (NEUTRAL[self.kind],) * 2:
                raise InputError(f"{self.kind} by {self.value[0]:g} would do nothing")
            most = MOST.get(self.kind, np.inf)
            if self.kind not in ("add", "bias") and not 0 <= self.value[0] <= self.value[1] <= most:
                allowed = f"lie between 0 and {most:g}" if most < np.inf else "not be negative"
                raise InputError(f"the value of {self.kind} must {allowed}")
            if self.kind == "delay" and any(steps % 1 for steps in self.value):
                raise InputError("a delay is a whole number of steps")
        if self.daily and (self.duration is None or self.duration[1] > 24):
            raise InputError("a daily stressor needs a duration of at most a day")
        return self

    def __str__(self) -> str:
        def span(values: tuple[float, float], text: Any) -> str:
            return "..".join(dict.fromkeys(map(text, values)))

        parts = [
            self.function or self.kind,
            self.target + (f"[{','.join(map(str, self.units))}]" if self.units else ""),
        ]
        parts += [span(self.value, lambda value: f"{value:.10g}")] if self.value else []
        if self.at != (0, 0) or self.duration:
            parts += ["at", self.at if isinstance(self.at, str) else span(self.at, clock_text)]
        parts += ["for", span(self.duration, duration_text)] if self.duration else []
        return " ".join(parts + ["daily"] * self.daily)

    def touches(self, plant: Plant) -> tuple[str, list[str]]:
        """What it acts on (`series`, `power`, `capacity`, `command`, `sensor` or `link`) and the names of those."""
        kind, target = self.kind, self.target
        if kind in SENSOR_KINDS:
            return "sensor", [target]
        if kind in ("silent", "fallback"):
            return "command", plant.commanded_by(target) or [target]
        if kind == "capacity":
            return "capacity", [target]
        if kind == "trip" and (link := _link(plant, target)):
            return "link", [link]
        if kind in ("trip", "derate", "outage"):
            return "power", [target]
        if (part := plant.components.get(target)) is None or (not part.passive and target in plant.series):
            return "series", [target.removeprefix("series.")]
        # Where it can, it changes the component's profile, so that whatever measures that series sees the change.
        profile = part.series().get("profile")
        if profile and (kind != "scale" or (_readers(plant, profile) == [target] and not part.tracking_signals)):
            return "series", [profile]
        return "series" if kind != "scale" and target in plant.series else "power", [target]

    def islands(self, plant: Plant) -> bool:
        """Whether it cuts a grid connection."""
        part = plant.components.get(self.target)
        return self.kind in ("outage", "trip") and part is not None and part.bus_role == "grid"

    def check(self, plant: Plant, signals: Collection[str]) -> None:
        """Refuse a target that does not exist, or that this kind cannot touch."""
        what, names = self.touches(plant)
        if self.function:
            resolve(self.function)
        if what == "link":
            if self.units:
                raise InputError(f"{names[0]} trips as a whole, so it has no units to pick")
            return
        if what == "power" and _link(plant, self.target):
            raise InputError(f"{self.target} is part of the network, which {self.kind} cannot touch: trip it instead")
        if (network := plant.network) and self.kind == "trip" and self.target not in plant.components:
            raise unknown("component or line", self.target, {*plant.components, *network.lines, *network.transformers})
        for name in names:
            known = {"sensor": signals, "series": plant.series}.get(what, plant.components)
            if name not in known:
                if what == "series":
                    passive = [name for name, part in plant.components.items() if part.passive]
                    raise unknown("series or component", name, {*known, *passive})
                if what == "sensor" and (own := sorted(signal for signal in signals if name in signal.split("."))):
                    raise InputError(f"{self.kind} is a fault of one signal: name one of {', '.join(own)}")
                raise unknown({"sensor": "signal", "command": "agent"}.get(what, "component"), name, known)
            if self.units:
                self._check_units(what, name, plant)
            if what in ("sensor", "series"):
                continue
            component = plant.components[name]
            if self.kind in SERIES_KINDS and not (component.passive and self.kind == "scale"):
                hint = f"name its series ({', '.join(component.series().values())})" if component.series() else ""
                raise InputError(f"{name} has no profile to change: {hint or 'derate or trip it instead'}")
            if self.kind == "capacity" and not component.storage:
                raise InputError(f"{name} is not a battery, so it has no capacity to lose")
            if self.kind == "outage" and component.bus_role != "grid":
                raise InputError(f"{name} is not a grid connection: trip it instead")
            if self.kind == "derate" and component.bus_role == "grid" and component.has_no_limits():
                raise InputError(f"{name} has no import or export limit to derate")
            if (what == "command" or not component.passive) and not component.ranges():
                raise InputError(f"{name} takes no commands, so {self.kind} cannot touch it")

    def _check_units(self, what: str, name: str, plant: Plant) -> None:
        if what in ("sensor", "series") or plant.components[name].bus_role == "grid":
            whole = {"sensor": "signal", "series": "series"}.get(what, "grid")
            raise InputError(f"{self.kind} acts on the whole of a {whole}, so it cannot pick units of {name}")
        if max(self.units or ()) >= (count := plant.components[name].count):
            raise InputError(f"the units of {name} are numbered 0 to {count - 1}")

    def check_reach(self, plant: Plant) -> None:
        """Refuse to run on a series that is not in use. A scenario may still hold such a stressor."""
        what, names = self.touches(plant)
        if what == "link" and plant.network:
            branch = plant.network.lines.get(names[0]) or plant.network.transformers.get(names[0])
            if branch and not branch.in_service:
                raise InputError(f"stressor '{self}': {names[0]} is out of service, so it would do nothing")
        if what == "series" and not _readers(plant, names[0]):
            raise InputError(f"stressor '{self}': no component reads the series {names[0]!r}, so it would do nothing")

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

    @property
    def ranged(self) -> bool:
        """Whether it differs from one episode to the next."""
        return any(map(varies, (self.value, self.at, self.duration)))

    @staticmethod
    def knobs(episodes: Episodes, at: int) -> Array:
        """Where the stressor in a place of its combination falls within its three ranges, in each episode."""
        if episodes.knobs is None:
            return draws.uniform(episodes.seed[:, None], f"stress/{at}", np.arange(3))
        return episodes.knobs[:, at]

    def place(self, knobs: Array, step_hours: float, length: Array) -> tuple[Array, Array, Array]:
        """Its value, first step and number of steps, at `knobs` (worlds, 3) in [0, 1] within the three ranges."""

        def whole(low: Any, high: Any, knob: Array) -> Array:
            return np.minimum(low + np.floor(knob * (high - low + 1)), high).astype(int)

        def steps_within(hours: tuple[float, float], knob: Array) -> Array:
            return whole(round(hours[0] / step_hours), round(hours[1] / step_hours), knob)

        low, high = self.value or (0.0, 0.0)
        steps = steps_within(self.duration, knobs[:, 2]) if self.duration else None
        if isinstance(self.at, str):
            start = whole(0, np.maximum(length - (1 if steps is None else steps), 0), knobs[:, 1])
        else:
            start = steps_within(self.at, knobs[:, 1])
        if self.kind == "delay":
            value = whole(low, high, knobs[:, 0]).astype(float)
        else:  # in short decimals, so that its line states it exactly
            decimals = 3 - int(np.floor(np.log10((high - low) or 1) + 0.5))
            value = np.clip(np.round(low + knobs[:, 0] * (high - low), decimals), low, high)
        left = np.maximum(length - start, 1)
        return value, start, left if steps is None else np.minimum(steps, left)

    def window(self, t: Array, start: Array, steps: Array, step_hours: float) -> tuple[Array, Array]:
        """Whether it is active in step `t`, once placed, and the steps since it began.

        For a daily stressor, `t` counts steps by the local clock.
        """
        since = t - start
        if self.daily:
            since = np.where(since < 0, since, since % round(24 / step_hours))
        return (since >= 0) & (since < steps), since


def _link(plant: Plant, target: str) -> str | None:
    """The line, transformer or switch that a target names, if it names no other component."""
    if plant.network is None or (target in plant.components and target not in plant.network.switches):
        return None
    return plant.network.link_names().find(target)


def _readers(plant: Plant, series: str) -> list[str]:
    return [name for name, component in plant.components.items() if series in component.series().values()]


def _combination(value: Any) -> Any:
    if isinstance(value, str):
        return parts_of(value)
    return value if isinstance(value, list | tuple) else [value]


Combination = Annotated[list[Stressor], BeforeValidator(_combination), Field(min_length=1, max_length=20)]
"""Stressors that happen in the same episode. In one line they are joined by `+`."""
