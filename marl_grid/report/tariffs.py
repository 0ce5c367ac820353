"""What the grid charges, as a client would read it."""

from __future__ import annotations

import calendar
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from marl_grid.components.grid import Grid
from marl_grid.components.tariffs.tariff import DemandCharge, Tariff
from marl_grid.components.tariffs.windows import Window
from marl_grid.core.text import counted, listed
from marl_grid.core.times import clock_text
from marl_grid.profiles.timeline import Timeline
from marl_grid.report.labels import Label, percent, trimmed
from marl_grid.report.tables import Column, Table, text_column
from marl_grid.scenario.schema import Scenario

_METERING = {
    "net_billing": "Exports are credited as they happen.",
    "net_billing_carryover": "Exports are credited as they happen, and the credit is set against later bills.",
    "net_metering": "Exports are netted against imports, and a month's surplus is carried over in kWh.",
    "net_metering_credits": "Exports are netted against imports, and a month's surplus is carried over as money.",
}
_MOST_WINDOWS = 6


def section(scenario: Scenario, split: str) -> list[dict[str, Any]]:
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
            f"{trimmed(grid.peak_price)} {currency} per kW of each {grid.peak_period}'s highest import.",
        )
    if tariff is None:
        return
    if tariff.fixed:
        yield "Fixed charge", f"{trimmed(tariff.fixed)} {currency} a {tariff.fixed_per}."
    if tariff.minimum:
        yield "Minimum bill", f"{trimmed(tariff.minimum)} {currency} a {tariff.minimum_per}."
    if tariff.netted or any(tier.sell_price for period in tariff.energy.values() for tier in period.blocks):
        yield "Exports", _METERING[tariff.metering]
    if tariff.holidays:
        yield "Holidays", f"{counted(len(tariff.holidays), 'date')}, billed like weekend days."


def _price(price: float | str, line: Timeline, unit: str) -> str:
    if not isinstance(price, str):
        return f"{trimmed(price)} {unit}"
    spec, values = line.series[price], line.tables[price]
    if values.min() == values.max():
        return f"{trimmed(values.min())} {unit}"
    if spec.daily and not spec.weekend and len(spec.daily) <= _MOST_WINDOWS:
        times = sorted(spec.daily)
        prices = spec.adjust(np.array([spec.daily[time] for time in times]))
        steps = [f"{trimmed(each)} from {clock_text(time)}" for time, each in zip(times, prices, strict=True)]
        return f"{listed(steps)}, in {unit}"
    return f"From {trimmed(values.min())} to {trimmed(values.max())} {unit}, and {trimmed(values.mean())} on average"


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
        yield f"at least {trimmed(charge.min_kw)} kW"
    if ratchet := charge.ratchet:
        yield f"at least {percent(ratchet.share)} of the highest of the last {counted(ratchet.months, 'month')}"


def _tiers(tiers: Sequence[tuple[float, float | None]], unit: str) -> str:
    return ", then ".join(f"{price:.6g}" + (f" up to {trimmed(end)} {unit}" if end else "") for price, end in tiers)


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
