"""The site and the assumptions, as a client would read them."""

from __future__ import annotations

import calendar
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import BaseModel

from marl_grid.components.base import UNLIMITED_KW, Component
from marl_grid.core.base import Array
from marl_grid.core.text import counted, listed
from marl_grid.evaluation.yearly import HOURS, Coverage, monthly_charges
from marl_grid.network.layout import Layout
from marl_grid.network.spec import NetworkSpec
from marl_grid.profiles.timeline import Timeline
from marl_grid.report.labels import in_words, lower, percent, trimmed
from marl_grid.scenario.schema import Scenario

Facts = list[tuple[str, str]]

_KINDS = {"source": "PV or wind", "grid": "Grid connection", "twin": "Battery", "pv-array": "PV array"}
_SETTINGS = {"max_kw": "power", "min_kw": "least power", "reserve_kwh": "reserve for outages"}
_SETTINGS |= {"min_kwh": "least charge", "start_failure": "starts that fail", "critical_share": "critical"}
_SETTINGS |= {"max_import_kw": "import limit", "max_export_kw": "export limit", "linear_cost": "cost per kWh"}
_SETTINGS |= {"no_load_cost": "cost per running hour", "wear_price": "wear per kWh", "start_kwh": "charge at the start"}
_SETTINGS |= {"litres_per_kwh": "litres per kWh"}
_SHARES = ("efficiency", "share", "availability", "start_failure")
_ELSEWHERE = ("type", "count", "profile", "buy_price", "sell_price", "peak_price", "peak_period", "tariff")
_MOST_OF_A_TYPE = 6
_GIFTED_SHARE = 0.01


def equipment(scenario: Scenario, split: str) -> Facts:
    """Each component, with its profile and the settings that it was given. A network's many of a type are counted."""
    own, found = scenario.for_split(split), []
    types = Counter(part.type for part in own.components.values()) if own.network else Counter()
    if own.network:
        found.append(("Network", _network(own.network)))
    for name, part in own.components.items():
        if types[part.type] <= _MOST_OF_A_TYPE and part.type != "switch":
            details = ", ".join([*_profile(part, scenario.timeline(split)), *_settings(part)])
            kind = _kind(part) + (_place(part, own.network) if own.network else "")
            found.append((name, f"{kind}: {details}." if details else f"{kind}."))
    for kind in (kind for kind, count in types.items() if count > _MOST_OF_A_TYPE and kind != "switch"):
        parts = [part for part in own.components.values() if part.type == kind]
        text = f"{counted(sum(part.count for part in parts), 'unit')} in {len(parts):,} components"
        if all(isinstance(getattr(part, "profile", None), int | float) for part in parts):
            text += f", at a steady {trimmed(sum(part.profile * part.count for part in parts))} kW in all"  # type: ignore[attr-defined]
        found.append((_KINDS.get(kind, kind.capitalize()), f"{text}."))
    return found


def _network(network: NetworkSpec) -> str:
    ties = sum(not switch.closed for switch in network.switches.values())
    counts = {name: len(getattr(network, name)) for name in ("buses", "lines", "transformers")}
    text = ", ".join(f"{name}: {count:,}" for name, count in counts.items()).capitalize()
    low, high = np.array([network.band(bus) for bus in network.buses.values()]).T
    band = "each bus's own limits" if np.ptp(low) or np.ptp(high) else f"{low[0]:g} to {high[0]:g} pu"
    return f"{text}, open switches: {ties:,}. Voltages must stay within {band}."


def limits(scenario: Scenario, layout: Layout) -> str:
    """A sentence with a network's limits, and those of them that its file set."""

    def span(values: Any) -> str:
        low, high = min(values), max(values)
        return f"{low:g}" if low == high else f"between {low:g} and {high:g}"

    def origin(*fields: str) -> str:
        return " (from the network's file)" * bool(imported.intersection(fields))

    imported, low, high = scenario._imported_limits(), layout.min_voltage_pu, layout.max_voltage_pu
    band = f"{low[0]:g} to {high[0]:g} pu"
    if np.ptp(low) or np.ptp(high):
        band = f"each bus's own, with a floor of {span(low)} pu and a ceiling of {span(high)} pu"
    text = f"The voltage limits are {band}{origin('min_voltage_pu', 'max_voltage_pu')}"
    if rated := [100 * branch.max_loading for branch in layout.branches if np.isfinite(branch.rated_kva[0])]:
        return f"{text}, and the loading limit is {span(rated)}%{origin('max_loading')}."
    return f"{text}, and no line has a rating."


def _place(part: Component, network: NetworkSpec) -> str:
    names = network.bus_names()
    buses = list(dict.fromkeys(names[bus] for bus in part.unit_buses()))
    if len(buses) > _MOST_OF_A_TYPE:
        return f", at {len(buses):,} buses"
    return f", at {'buses' if buses[1:] else 'bus'} {listed(buses)}"


def _kind(part: Component) -> str:
    kind = _KINDS.get(part.type, part.type if ":" in part.type else part.type.replace("-", " ").capitalize())
    return f"{kind}, each of {part.count:,} units" if part.count > 1 else kind


def _profile(part: Component, line: Timeline) -> Iterator[str]:
    if (series := part.series().get("profile")) and not line.series[series].generated:
        power = line.tables[series]
        yield f"{power.mean() * HOURS:,.0f} kWh a year, at up to {trimmed(power.max())} kW"
    elif not series and isinstance(power_kw := getattr(part, "profile", None), int | float):
        yield f"a steady {trimmed(power_kw)} kW"


def _settings(model: BaseModel, owner: str = "") -> Iterator[str]:
    """Those that all components have come last."""
    for key, field in sorted(type(model).model_fields.items(), key=lambda item: item[0] in Component.model_fields):
        if (value := getattr(model, key)) == field.default or key in _ELSEWHERE or value == UNLIMITED_KW:
            continue
        label = in_words(key)
        name = owner + _SETTINGS.get(key, lower(label.name))
        if isinstance(value, BaseModel):
            yield from _settings(value, f"{name} ")
        elif isinstance(value, bool):
            yield f"{name} ({'yes' if value else 'no'})"
        elif isinstance(value, int | float) and key.endswith(_SHARES):
            yield f"{name} {trimmed(100 * value)}%"
        elif isinstance(value, int | float):
            yield f"{name} {trimmed(value)} {'h' if key == 'every' else label.unit}".strip()


def assumptions(scenario: Scenario, split: str, coverage: Coverage) -> Facts:
    """The days that were simulated, how they became a year, and what lost load is worth."""
    own, stamps = scenario.for_split(split), scenario.timeline(split).stamps
    months = (
        "every month" if len(coverage.months) == 12 else listed([calendar.month_name[at] for at in coverage.months])
    )
    years = "-".join(dict.fromkeys(str(stamp.year) for stamp in (stamps[0], stamps[-2])))
    days = f"{counted(coverage.days, 'day')} of the {split} split, in {months} of {years}"
    days += f", at steps of {own.step_minutes:g} minutes. They run as {counted(coverage.episodes, 'episode')}: "
    facts = [("Days simulated", days + "stretches that each begin in the same state.")]
    if own.floats:
        return facts
    scaled = f"The totals of those {coverage.hours:,.0f} hours are scaled to the {HOURS:,} of a year."
    if monthly_charges(own):
        bills = (
            "those of the one monthly bill" if coverage.bills == 1 else f"the mean of {coverage.bills} monthly bills"
        )
        scaled += f" Demand charges are 12 times {bills}."
    facts.append(("Yearly figures", scaled))
    if price := own.bus.unserved_price:
        shed = f", or {trimmed(own.bus.shed_price)} if it is not critical" if own.bus.shed_price is not None else ""
        facts.append(
            ("Lost load", f"Each kWh that is not served counts as a cost of {trimmed(price)} {own.currency}{shed}.")
        )
    return facts


def doubts(scenario: Scenario, coverage: Coverage, gifted_kwh: Array) -> Iterator[str]:
    """A sentence for each reason why the yearly figures may be off."""
    # With a month of every season, no two neighbours are more than four months apart.
    gaps = np.diff(coverage.months, append=coverage.months[0] + 12)
    if max(gaps) > 4 or coverage.days < 28:
        months = listed([calendar.month_name[at] for at in coverage.months])
        yield (
            f"The yearly figures are scaled up from {counted(coverage.days, 'day')} in {months}. "
            "Other days and seasons may differ widely."
        )
    if monthly_charges(scenario) and coverage.has_short_bills:
        yield (
            f"Each monthly demand charge is taken over only {trimmed(coverage.days_a_bill)} days on average, so it is "
            "too low. Simulate whole months."
        )
    if (share := gifted_kwh[0] / max(gifted_kwh[1], 1e-9)) > _GIFTED_SHARE:
        yield (
            f"Each episode begins with stored energy that it does not put back. That meets {percent(share)} of the "
            "demand for free, and flatters the battery. Lower its start_kwh, or make the episodes longer."
        )
