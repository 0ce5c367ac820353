"""The single failures of a site, which engineers call its N-1 contingencies."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from marl_grid.components.base import Component
from marl_grid.core.base import InputError
from marl_grid.evaluation.yearly import HOURS
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.stressors import Stressor

DEFAULT_WINDOW = "at 17:00 for 4h"
"""The evening peak. Episodes that do not hold it have each failure from their start to their end."""
_MOST_AT_ONCE, _CIRCUIT_BYTES, _BYTES_A_PAIR_OF_BUSES = 20, 2**27, 96


class Contingency(NamedTuple):
    """One element that is out of service for a while."""

    stressor: Stressor
    kind: str
    """`line`, `transformer`, or the type of a component."""
    alike: int
    """The units that it stands for: those of its component at the same bus."""
    failures_per_year: float | None
    """Of all those together, if the scenario gives a rate."""

    @property
    def element(self) -> str:
        """Such as `line_5` or `battery[2]`."""
        return self.stressor.target + "".join(f"[{unit}]" for unit in self.stressor.units or ())


def contingencies_of(scenario: Scenario, split: str, window: str | None) -> dict[str, Contingency]:
    """Each failure by its name as a stressor. `window` is the end of a stressor's line, such as `at 10:00 for 2h`."""
    own = scenario.for_split(split)
    trip = _default_trip(scenario, split) if window is None else _trip(scenario, split, window)
    found = [*_branches(own, trip), *(each for item in own.components.items() for each in _units(*item, trip))]
    if not found:
        raise InputError("contingencies: the site has no line, grid, generator, store or source that could fail")
    return {f"trip {each.element}": each for each in found}


def at_once(scenario: Scenario) -> int:
    """How many failures share a batch. Each has a circuit of its own, and those must fit into the solver's cache."""
    buses = len(scenario.network.buses) if scenario.network else 1
    return min(max(_CIRCUIT_BYTES // (_BYTES_A_PAIR_OF_BUSES * buses**2), 1), _MOST_AT_ONCE)


def _trip(scenario: Scenario, split: str, window: str) -> Stressor:
    if not isinstance(window, str) or window.split()[:1] not in (["at"], ["for"]) or "+" in window or "daily" in window:
        raise InputError(f"window: write when each failure happens as in '{DEFAULT_WINDOW}', not {window!r:.200}")
    with at("window"):
        trip = Stressor.model_validate(f"trip ELEMENT {window}")
        trip.check_window(scenario.hours, scenario.timeline(split).steps)
    return trip


def _default_trip(scenario: Scenario, split: str) -> Stressor:
    trip = Stressor.model_validate(f"trip ELEMENT {DEFAULT_WINDOW}")
    try:
        trip.check_window(scenario.hours, int(scenario.timeline(split).episodes().length.min()))
    except InputError:
        return Stressor.model_validate("trip ELEMENT")
    return trip


def _branches(scenario: Scenario, trip: Stressor) -> Iterator[Contingency]:
    if (network := scenario.network) is None:
        return
    for kind, table in ("line", network.lines), ("transformer", network.transformers):
        for name, branch in table.items():
            if name in scenario.components:
                raise InputError(f"contingencies: {name} names both a {kind} and a component. Rename one of them")
            if branch.in_service:
                yield Contingency(trip.model_copy(update={"target": name}), kind, 1, branch.failures_per_year)


def _units(name: str, part: Component, trip: Stressor) -> Iterator[Contingency]:
    """The first unit at each bus of a component that supplies power. A grid fails as a whole.

    A unit fails once in each cycle of its mean time to failure and its mean time to repair.
    """
    if not (part.storage or part.bus_role == "grid" or _produces(part)):
        return
    rates, yearly = part.reliability(), None
    if rates and rates.failures_per_hour:
        yearly = HOURS / sum(1 / rate for rate in (rates.failures_per_hour, rates.repairs_per_hour) if rate)
    if part.count == 1 or part.bus_role == "grid":
        yield Contingency(trip.model_copy(update={"target": name}), part.type, 1, yearly)
        return
    buses = part.unit_buses()
    for bus in dict.fromkeys(buses):
        one, alike = trip.model_copy(update={"target": name, "units": (buses.index(bus),)}), buses.count(bus)
        yield Contingency(one, part.type, alike, yearly and yearly * alike)


def _produces(part: Component) -> bool:
    return part.can_be_curtailed or part.ranges().get("power_kw", (0, 0))[1] > 0
