"""The stressors that hardening trains under: a scenario's own with room to vary, or usual ones if it names none."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from marl_grid.components.thermal_store import ThermalStore
from marl_grid.core.base import InputError
from marl_grid.evaluation.resilience.bounds import line
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.simulator import example_signals
from marl_grid.sim.stressors import MOST, NEUTRAL, Stressor, duration_text, varies

_SIZES, _LENGTHS = (0.25, 1.25), (0.25, 1.5)
"""The least and the most that a varied stressor takes of its stated change, and of its stated duration."""
_NOISE = 0.15
"""The strongest noise on a signal, in units of the observation that shows it."""
_MOST_USUAL, _MOST_SENSORS = 12, 12

Combination = list[Stressor]


def varied(scenario: Scenario, split: str, combinations: Iterable[Sequence[Stressor]]) -> list[Combination]:
    """Let each combination start at any time, and give each fixed size a range.

    Combinations that then differ only in their ranges are merged.
    """
    found: dict[object, Combination] = {}
    for combination in combinations:
        parts = [_vary(part, scenario.hours, scenario.timeline(split).steps) for part in combination]
        key = tuple((part.kind, part.target, part.units, part.function, part.daily, _rises(part)) for part in parts)
        found[key] = [_span(*pair) for pair in zip(found.get(key, parts), parts, strict=True)]
    return list(found.values())


def _rises(part: Stressor) -> bool:
    return part.value is not None and part.value[1] > NEUTRAL.get(part.kind, math.inf)


def _span(first: Stressor, second: Stressor) -> Stressor:
    """A stressor whose ranges hold those of two."""
    pairs = {key: (getattr(first, key), getattr(second, key)) for key in ("value", "duration")}
    return first.model_copy(update={key: (min(*a, *b), max(*a, *b)) for key, (a, b) in pairs.items() if a})


def _vary(part: Stressor, hours: float, steps: int) -> Stressor:
    day = min(round(24 / hours), steps)
    room, value = day if part.daily else steps, part.value
    stated = part.duration or (room * hours,) * 2
    shares = (1, 1) if varies(stated) else _LENGTHS
    lengths = [min(max(round(each * share / hours), 1), room) for each, share in zip(stated, shares, strict=True)]
    if value and part.kind in NEUTRAL and not varies(value):
        neutral, least = NEUTRAL[part.kind], -math.inf if part.kind in ("add", "bias") else 0.0
        ends = np.clip([neutral + size * (value[0] - neutral) for size in _SIZES], least, MOST.get(part.kind, math.inf))
        low, high = sorted(float(math.ceil(end) if part.kind == "delay" else f"{end:.6g}") for end in ends)
        value = low, high
    start = (0.0, (day - 1) * hours) if part.daily else "random"
    return part.model_copy(update={"value": value, "at": start, "duration": tuple(n * hours for n in lengths)})


def stated(scenario: Scenario, split: str) -> list[Combination]:
    """The scenario's named stressors, but for those on a series that no component reads."""
    own, found = scenario.for_split(split), []
    for combination in own.stressors.values():
        with suppress(InputError):
            for part in combination:
                part.check_reach(own)
            found.append(combination)
    return found


def usual(scenario: Scenario, split: str) -> list[Combination]:
    """Stressors for any site: less production, more load, less storage, and a supplier that fails for hours.

    Heat pumps add a cold spell, unless their outside temperature is a constant.
    """
    own = scenario.for_split(split)
    a_while = _at_random(own, split, 48)
    heated = (part.series().get("outside_c") for part in own.ranked().values() if isinstance(part, ThermalStore))
    lines = [f"add {series} -12..-4{a_while}" for series in dict.fromkeys(heated) if series]
    for name, part in own.ranked().items():
        if part.passive:
            produces = part.can_be_curtailed or part.ranges().get("power_kw", (0, 0))[1] > 0
            lines.append(f"scale {name} {'0.1..0.9' if produces or not part.series().get('profile') else '1.1..1.5'}")
            lines[-1] += a_while
        elif part.storage:
            lines.append(f"capacity {name} 0.5..0.9")
        elif part.bus_role in ("grid", "generator") and (own.floats or own.bus.unserved_price):  # else it would pay
            lines.append(f"trip {name}{_at_random(own, split, 4)}")
    return list(_possible(own, lines))[:_MOST_USUAL]


def further(scenario: Scenario, split: str) -> list[Combination]:
    """The stressors of `training.hardening`."""
    with at("training.hardening.stressors"):
        found = [scenario.for_split(split).stressor(text) for text in scenario.training.hardening.stressors]
        for part in (part for combination in found for part in combination):
            part.check_window(scenario.hours, scenario.timeline(split).steps)
    return found


def fitting(scenario: Scenario, split: str, combination: Combination) -> Combination:
    """A combination as it is stated, or varied if it does not fit the split's episodes."""
    try:
        for part in combination:
            part.check_window(scenario.hours, scenario.timeline(split).steps)
    except InputError:
        return varied(scenario, split, [combination])[0]
    return combination


def sensor_faults(scenario: Scenario, split: str) -> list[Combination]:
    """Noise, a freeze and a delay on each measured signal that an agent observes. Clocks and tariffs do not fail."""
    own, signals = scenario.for_split(split), example_signals(scenario)
    known = {f"{owner}.{name}" for owner in ("now", "series") for name, spec in own.series.items() if spec.foreseeable}
    noise: dict[str, float] = {}
    for term in (term for agent in scenario.resolved_agents().values() for term in agent.observe.values()):
        for name in sorted(term.names() - known) if not term.looks_ahead else ():
            owner, key = name.split(".")
            if owner != "clock":
                moved = (signals | {owner: signals[owner] | {key: signals[owner][key] + by}} for by in (-1e-3, 1e-3))
                with np.errstate(all="ignore"):
                    here, function = term.compile()(signals), term.compile()
                    slope = max(float(np.max(np.abs(function(each) - here))) for each in moved) / 1e-3
                noise[name] = max(noise.get(name, 0.0), _NOISE * (term.scale or 1) / slope if slope > 0 else 0.0)
    lines, a_while = [], _at_random(own, split, 6)
    for name, most in list(noise.items())[:_MOST_SENSORS]:
        lines += [f"noise {name} 0..{most:.3g}", f"freeze {name}{a_while}", f"delay {name} 1..3{a_while}"]
    return list(_possible(own, lines))


def _at_random(scenario: Scenario, split: str, most_hours: float) -> str:
    """The end of a line, for a window of up to so many hours, and up to a quarter of an episode."""
    hours = scenario.hours
    steps = max(min(round(most_hours / hours), scenario.timeline(split).steps // 4), 1)
    return f" at random for {duration_text(hours)}..{duration_text(steps * hours)}"


def _possible(scenario: Scenario, lines: Iterable[str]) -> Iterator[Combination]:
    """Those of some lines that can do something on the site."""
    for text in lines:
        with suppress(InputError):
            (part,) = scenario.stressor(text)
            part.check_reach(scenario)
            yield [part]


def lines_of(combinations: Iterable[Sequence[Stressor]]) -> list[str]:
    """A line for each combination."""
    return [line(combination) for combination in combinations]
