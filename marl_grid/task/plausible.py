"""The range in which each measurement is believed, from the site's ratings and its train split.

The ranges are wide. They are to catch a wrong unit or a broken meter, and never a year unlike the training days.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from marl_grid.components.tariffs.series import TariffSeries
from marl_grid.core.base import InputError
from marl_grid.core.notes import warn_once
from marl_grid.network.readings import unit_of_reading
from marl_grid.profiles.units import PRICE, canonical
from marl_grid.sim.plant import Plant
from marl_grid.task.agent import AgentSpec
from marl_grid.task.probe import Probe, rating

Range = tuple[float, float]

OVER_RATING, OVER_POWER, OVER_OTHER = 1.5, 5.0, 20.0
"""The factors on a rating, on the largest power in training, and on the largest value of anything else."""
_OFFSET = 0.05
"""The share of its range by which a quantity that cannot be negative may read below zero."""
SHARE = (-0.05, 1.05)
_BY_UNIT = {
    "share of capacity": SHARE,
    "0 or 1": SHARE,
    "share of sheddable load": SHARE,
    "pu": (-2.0, 2.0),
    "degC": (-90.0, 200.0),
}
_OF_A_NETWORK = {"share of customers": SHARE, "share of rating": (-0.05, 100.0)}
"""A network's loadings are magnitudes. A component's signal in the same unit may have a sign."""
_MAGNITUDES = {"production", "consumption", "demand", "critical", "unserved", "surplus", "import", "export", "peak"}
_MAGNITUDES |= {"available", "curtailed", "output", "profile", "stored", "due"}
_SERIES = ("series", "now", "forecast")
_UNITS = {"kw": "kW", "kwh": "kWh", "kvar": "kvar", "pu": "pu", "kg": "kg", "c": "degC", "soc": "share of capacity"}


def unit_of(scenario: Plant, name: str) -> str | None:
    """A signal's unit: the one that its component declares, or that its name or the setting that reads it implies."""
    owner, key = name.split(".")
    if owner in scenario.components and (unit := scenario.components[owner].declared_units().get(key)):
        return unit.replace("{currency}", scenario.currency)
    if owner == "network" and scenario.network:
        return unit_of_reading(key)
    if owner in _SERIES and isinstance(spec := scenario.series.get(key), TariffSeries) and spec.shows == "demand":
        return f"{scenario.currency}/kW"
    if owner in _SERIES and key in scenario.series and (stated := scenario.series[key].unit):
        return (
            f"{scenario.currency}/kWh"
            if (unit := canonical(stated)) == PRICE
            else unit
            if unit in _UNITS.values()
            else stated
        )
    if owner in ("series", "now", "forecast"):
        key = next((field for c in scenario.components.values() for field, s in c.series().items() if s == key), key)
    special = {"profile": "kW", "co2_kg_per_kwh": "kg/kWh"}
    last = {"price": f"{scenario.currency}/kWh", "cost": scenario.currency, **_UNITS}
    return special.get(key) or last.get(key.rpartition("_")[2])


class Ranges:
    """The plausible ranges of one site. Without its data, the scales of the agents' observations stand in for them."""

    def __init__(self, scenario: Any, agents: Mapping[str, AgentSpec], probe: Probe | None = None) -> None:
        self._site, self._seen = scenario.for_split("train"), _from_scales(agents)
        try:
            probe = probe or Probe(scenario)
            for name in probe.paths:
                counts = name.split(".")[0] in scenario.components and probe.counts(name)
                self._seen[name] = (0.0, math.inf) if counts else probe.extremes(name)
            self._probed = True
        except InputError as error:
            self._probed = False
            warn_once(
                "The train split cannot be read, so the plausible ranges come from the ratings and the scales of the "
                f"observations alone, and some inputs may have none. The cause: {error}"
            )

    def of(self, names: Iterable[str]) -> dict[str, dict[str, float]]:
        """The `min` and `max` of each of these measurements for which anything is known."""
        found = {name: self._range(name) for name in sorted(names)}
        return {
            name: {"min": float(f"{low:.3g}"), "max": float(f"{high:.3g}")}
            for name, (low, high) in found.items()
            if low < high and math.isfinite(high - low)
        }

    def _range(self, name: str) -> Range:
        (owner, key), unit = name.split("."), unit_of(self._site, name)
        part = self._site.components.get(owner)
        charge = part.live_limits().charge if part else None
        if owner == "clock" or name == "bus.outage_hours":
            return 0.0, math.inf
        if owner == "network" and not part and unit in _OF_A_NETWORK:
            return _OF_A_NETWORK[unit]
        if unit in _BY_UNIT or (charge and key == charge.signal):
            return _BY_UNIT.get(unit or "", SHARE)
        commanded = part and (key == "setting" or not part.passive)
        if part and commanded and (rated := rating(part, "power_kw" if key == "setpoint_kw" else key)):
            margin = (OVER_RATING - 1) * max(map(abs, rated))
            return rated[0] - margin, rated[1] + margin
        if owner in _SERIES:
            name = f"series.{key}"
        reach = OVER_RATING * charge.charge_kwh if charge and key == "stored_kwh" else self._reach(name, unit)
        if owner in _SERIES:
            positive = unit == "kW" and self._probed and self._seen[name][0] >= 0
        else:
            positive = key.rpartition("_")[0] in _MAGNITUDES and not (part and ":" in part.type)
        return -reach * (_OFFSET if positive else 1), reach

    def _reach(self, name: str, unit: str | None) -> float:
        """The largest plausible magnitude, or 0 if nothing is known."""
        site, (owner, key), peak = self._site, name.split("."), self._peak(name)
        if not self._probed:
            return OVER_OTHER * peak
        whole_kw = sum(self._reach_kw(other) * part.count for other, part in site.components.items())
        if unit in ("kW", "kvar"):
            readers = [other for other, part in site.components.items() if key in part.series().values()]
            own = readers if owner == "series" else [owner] if owner in site.components else []
            return max(OVER_POWER * peak, max(map(self._reach_kw, own), default=0.0) or whole_kw)
        if unit == f"{site.currency}/kWh":
            prices = [f"series.{other}" for other in site.series if unit_of(site, f"series.{other}") == unit]
            return OVER_OTHER * max([peak, *map(self._peak, prices)])
        if unit == site.currency:
            return max(OVER_OTHER * peak, whole_kw * site.hours * site.bus.unserved_price)
        return OVER_OTHER * peak

    def _reach_kw(self, name: str) -> float:
        """The most power that one unit can have. It is 0 for a grid without limits, which follows the others."""
        parts = self._site.components
        rated = max(map(abs, rating(parts[name], "power_kw") or (0.0,)))
        if not parts[name].passive:
            return OVER_RATING * rated
        largest = max(self._peak(f"{other}.power_kw") for other, part in parts.items() if part.passive)
        return OVER_RATING * rated or max(OVER_POWER * self._peak(f"{name}.power_kw"), largest)

    def _peak(self, name: str) -> float:
        return max(map(abs, self._seen.get(name, (0.0,))))


def _from_scales(agents: Mapping[str, AgentSpec]) -> dict[str, Range]:
    """Three scales either side of the offset, for each input that is observed as it is."""
    seen: dict[str, Range] = {}
    for agent in agents.values():
        for key, term in agent.observe.items():
            name, reach = f"function.{key}" if term.function else term.source, 3 * (term.scale or 0.0)
            low, high = seen.get(name, (0.0, 0.0))
            seen[name] = min(low, (term.offset or 0.0) - reach), max(high, (term.offset or 0.0) + reach)
    return seen
