"""The site, its tariff and the assumptions, as a client would read them."""

from __future__ import annotations

import calendar
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from marl_grid.components.base import UNLIMITED_KW, Component
from marl_grid.components.grid import Grid
from marl_grid.components.tariffs.tariff import DemandCharge, Tariff
from marl_grid.components.tariffs.windows import Window
from marl_grid.core.base import Array
from marl_grid.core.text import counted
from marl_grid.core.times import clock_text
from marl_grid.evaluation.yearly import HOURS, Coverage, monthly_charges
from marl_grid.network.layout import Layout
from marl_grid.network.spec import NetworkSpec
from marl_grid.profiles.timeline import Timeline
from marl_grid.report.labels import Label, in_words, lower, percent
from marl_grid.report.page import number
from marl_grid.report.tables import Column, Table, text_column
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
_METERING = {
    "net_billing": "Exports are credited as they happen.",
    "net_billing_carryover": "Exports are credited as they happen, and the credit is set against later bills.",
    "net_metering": "Exports are netted against imports, and a month's surplus is carried over in kWh.",
    "net_metering_credits": "Exports are netted against imports, and a month's surplus is carried over as money.",
}
_MOST_WINDOWS = _MOST_OF_A_TYPE = 6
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
            text += f", at a steady {_plain(sum(part.profile * part.count for part in parts))} kW in all"  # type: ignore[attr-defined]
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
        yield f"{power.mean() * HOURS:,.0f} kWh a year, at up to {_plain(power.max())} kW"
    elif not series and isinstance(power_kw := getattr(part, "profile", None), int | float):
        yield f"a steady {_plain(power_kw)} kW"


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
            yield f"{name} {_plain(100 * value)}%"
        elif isinstance(value, int | float):
            yield f"{name} {_plain(value)} {'h' if key == 'every' else label.unit}".strip()


def _plain(value: float) -> str:
    text = number(value)
    return text.rstrip("0").rstrip(".") if "." in text else text


def tariffs(scenario: Scenario, split: str) -> list[dict[str, Any]]:
    """For each grid that charges anything: its name, some facts, and tables of its tariff's periods."""
    own, found = scenario.for_split(split), []
    for name, grid in own.components.items():
        if isinstance(grid, Grid):
            tables = [_energy(grid.tariff, own.currency), _demand(grid.tariff, own.currency)] if grid.tariff else []
            facts = list(_prices(grid, own, scenario.timeline(split)))
            if facts or any(tables):
                found.append({"grid": name, "facts": facts, "tables": tables})
    return found


def _prices(grid: Grid, scenario: Scenario, line: Timeline) -> Iterator[tuple[str, str]]:
    currency, tariff = scenario.currency, grid.tariff
    if tariff and tariff.description:
        yield "Name", tariff.description
    for name, price in ("Import price", grid.buy_price), ("Export price", grid.sell_price):
        if price:
            yield name, _price(price, line, f"{currency} per kWh") + ", on top of the tariff" * bool(tariff) + "."
    if grid.peak_price:
        yield (
            "Demand charge",
            f"{_plain(grid.peak_price)} {currency} per kW of each {grid.peak_period}'s highest import.",
        )
    if tariff is None:
        return
    if tariff.fixed:
        yield "Fixed charge", f"{_plain(tariff.fixed)} {currency} a {tariff.fixed_per}."
    if tariff.minimum:
        yield "Minimum bill", f"{_plain(tariff.minimum)} {currency} a {tariff.minimum_per}."
    if tariff.netted or any(tier.sell_price for period in tariff.energy.values() for tier in period.blocks):
        yield "Exports", _METERING[tariff.metering]
    if tariff.holidays:
        yield "Holidays", f"{counted(len(tariff.holidays), 'date')}, billed like weekend days."


def _price(price: float | str, line: Timeline, unit: str) -> str:
    if not isinstance(price, str):
        return f"{_plain(price)} {unit}"
    spec, values = line.series[price], line.tables[price]
    if values.min() == values.max():
        return f"{_plain(values.min())} {unit}"
    if spec.daily and not spec.weekend and len(spec.daily) <= _MOST_WINDOWS:
        times = sorted(spec.daily)
        prices = spec.adjust(np.array([spec.daily[time] for time in times]))
        steps = [f"{_plain(each)} from {clock_text(time)}" for time, each in zip(times, prices, strict=True)]
        return f"{listed(steps)}, in {unit}"
    return f"From {_plain(values.min())} to {_plain(values.max())} {unit}, and {_plain(values.mean())} on average"


def _energy(tariff: Tariff, currency: str) -> Table:
    periods = tariff.energy.values()

    def prices(key: str) -> list[str]:
        tiers = [
            ([(getattr(tier, key), tier.up_to_kwh) for tier in period.blocks], f"kWh a {period.tiers_per}")
            for period in periods
        ]
        return [_tiers(*each) if any(price for price, _ in each[0]) else "" for each in tiers]

    others = "At other times" if len(periods) > 1 else "Always"
    return Table(
        [
            text_column("Energy period", [name.replace("_", " ").capitalize() for name in tariff.energy]),
            text_column("When", [_when(period.when) or others for period in periods]),
            Column(Label("price", "Import price", f"{currency} per kWh"), prices("price")),
            Column(Label("sell_price", "Export credit", f"{currency} per kWh"), prices("sell_price")),
        ]
    )


def _demand(tariff: Tariff, currency: str) -> Table:
    charges = tariff.demand.values()
    prices = [_tiers([(tier.price, tier.up_to_kw) for tier in charge.blocks], "kW") for charge in charges]
    return Table(
        [
            text_column("Demand charge", [name.replace("_", " ").capitalize() for name in tariff.demand]),
            text_column("When", [_when(charge.when) or "Always" for charge in charges]),
            text_column("Terms", [", ".join(_terms(charge)) for charge in charges]),
            Column(Label("price", "Price of the month's highest import", f"{currency} per kW"), prices),
        ]
    )


def _terms(charge: DemandCharge) -> Iterator[str]:
    if charge.interval:
        yield f"{60 * charge.interval:g}-minute means"
    if charge.min_kw:
        yield f"at least {_plain(charge.min_kw)} kW"
    if ratchet := charge.ratchet:
        yield f"at least {percent(ratchet.share)} of the highest of the last {counted(ratchet.months, 'month')}"


def _tiers(tiers: Sequence[tuple[float, float | None]], unit: str) -> str:
    return ", then ".join(f"{price:.6g}" + (f" up to {_plain(end)} {unit}" if end else "") for price, end in tiers)


def _when(windows: Sequence[Window] | None) -> str:
    def words(given: Any, months: bool) -> str:
        items = given if isinstance(given, list) else [given]
        named = (calendar.month_abbr[item] if isinstance(item, int) else item for item in items)
        return ", ".join(item.title() if months else item for item in named)

    texts = [
        ", ".join(words(given, at == 0) for at, given in enumerate((it.months, it.days, it.hours)) if given is not None)
        for it in windows or ()
    ]
    more = len(texts) - _MOST_WINDOWS
    return "; ".join(texts[:_MOST_WINDOWS]) + (f"; and {more} more" if more > 0 else "")


def listed(words: Sequence[str]) -> str:
    """`a, b and c`."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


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
        shed = f", or {_plain(own.bus.shed_price)} if it is not critical" if own.bus.shed_price is not None else ""
        facts.append(
            ("Lost load", f"Each kWh that is not served counts as a cost of {_plain(price)} {own.currency}{shed}.")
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
            f"Each monthly demand charge is taken over only {_plain(coverage.days_a_bill)} days on average, so it is "
            "too low. Simulate whole months."
        )
    if (share := gifted_kwh[0] / max(gifted_kwh[1], 1e-9)) > _GIFTED_SHARE:
        yield (
            f"Each episode begins with stored energy that it does not put back. That meets {percent(share)} of the "
            "demand for free, and flatters the battery. Lower its start_kwh, or make the episodes longer."
        )
