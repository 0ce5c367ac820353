"""Reading a rate from OpenEI's Utility Rate Database (URDB) into a tariff's fields.

It reads the names of the API's versions 3 to 8, and those of the database's bulk download.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from marl_grid.components.tariffs.windows import MONTHS
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.core.notes import warn_once
from marl_grid.core.records import read_json
from marl_grid.core.text import printable

MAX_BYTES = 20_000_000
_NO_END = 1e30
_OTHER_NAMES = {
    "energyratestrux": "energyratestructure",
    "demandratestrux": "demandratestructure",
    "flatdemandstrux": "flatdemandstructure",
    "coincidentratestrux": "coincidentratestructure",
    **{f"{k}week{d}sched": f"{k}week{d}schedule" for k in ("energy", "demand") for d in ("day", "end")},
    "flatdemandunits": "flatdemandunit",
    "demandrateunits": "demandrateunit",
    "ratename": "name",
    "utilityname": "utility",
}
_NO_PART_OF_THE_BILL = frozenset(
    """
    id label uri type eiaid approved isdefault startdate enddate effectivedate latestupdate revisions supercedes
    supersedes sector servicetype description source sourceparent sourcereference country voltagecategory phasewiring
    peakkwcapacitymin peakkwcapacitymax peakkwcapacityhistory peakkwhusagemin peakkwhusagemax peakkwhusagehistory
    voltageminimum voltagemaximum voltagemin voltagemax demandmin demandmax demandhist demandunits energymin energymax
    energyhist servicemax fixedchargeeaaddl coincidentrateschedule coincidentsched coincidentrateunit
    energytoulabels demandtoulabels
    """.split()  # noqa: SIM905
)
"""Descriptions, the conditions for taking the rate, the charge for further meters, and parts of refused fields."""
_NOT_MODELLED = {
    "coincidentratestructure": "a charge on the demand at the utility's own peak",
    "demandreactivepowercharge": "a charge on reactive power",
    "demandratchetpercentage": "a ratchet that does not say how far it looks back",
}
_METERING = {
    "net metering": "net_metering",
    "net billing instantaneous": "net_billing",
    "net billing hourly": "net_billing_carryover",
}
"""As PySAM's `URDBv8_to_ElectricityRates` reads them."""


def read_urdb(path: Path, metering: str | None = None) -> dict[str, Any]:
    """The fields of a `Tariff` for a file. A `metering` takes the place of the file's."""
    if not path.is_file():
        raise FileError(f"there is no file {path}")
    if path.stat().st_size > MAX_BYTES:
        raise FileError(f"{path.name} is above the limit of {MAX_BYTES // 10**6} MB. Save the one rate that you need")
    data = read_json(path, path.name)
    try:
        return _Rate(_unwrapped(data), path.name).tariff(metering)
    except InputError as error:
        raise FileError(f"{path.name}: {error}") from None
    except RecursionError:
        raise FileError(f"{path.name} is nested too deeply to be a URDB rate") from None


def _unwrapped(data: Any) -> Mapping[str, Any]:
    """The rate in the API's answer, or in an input of REopt."""
    if isinstance(data, list):
        if len(data) != 1:
            raise InputError(f"it holds {len(data)} rates. Save one, as the API gives it for getpage=LABEL")
        return _unwrapped(data[0])
    if not isinstance(data, dict):
        raise InputError("it holds no URDB rate")
    if "error" in data:
        raise InputError(f"it holds an error of the API, and no rate: {data['error']!r:.200}")
    if "urdb_response" in data:
        for key in (key for key, value in data.items() if key != "urdb_response" and _has_number(value)):
            raise InputError(f"{key!r:.60} beside urdb_response may change the bill, and is not modelled")
    wrapper = next((key for key in ("items", "ElectricTariff", "urdb_response") if key in data), None)
    return _unwrapped(data[wrapper]) if wrapper else data


class _Rate:
    """Takes each field out as it is read, so that what is left over can be refused."""

    def __init__(self, data: Mapping[str, Any], file: str) -> None:
        self._file = file
        self._left: dict[str, Any] = {}
        self._spelled: dict[str, str] = {}
        for key, value in data.items():
            name = key.lower().replace("_", "")
            name = _OTHER_NAMES.get(name, name)
            if value not in (None, "", []):
                if name in self._left:
                    raise InputError(f"it has both {self._spelled[name]!r:.60} and {key!r:.60}")
                self._left[name], self._spelled[name] = value, key

    def tariff(self, metering: str | None) -> dict[str, Any]:
        title = ", ".join(str(self._left.pop(key)) for key in ("utility", "name") if key in self._left)
        energy, demand = self._energy(), self._demand()
        fields = {"description": printable(title), "energy": energy, "demand": demand}
        fields |= self._amount("fixed", "fixedchargefirstmeter", "fixedchargeunits", fixedmonthlycharge="month")
        fields |= self._amount(
            "minimum", "mincharge", "minchargeunits", minmonthlycharge="month", annualmincharge="year"
        )
        fields["metering"] = self._metering(metering, bool(energy))
        if not (energy or demand or "fixed" in fields or "minimum" in fields):
            raise InputError("it holds no URDB rate: there is no energyratestructure, nor any other charge")
        self._refuse_the_rest()
        if fields["metering"] == "net_metering":
            tiers = [tier for period in energy.values() for tier in period.get("tiers", [period])]
            if any([tier.pop("sell_price", 0) for tier in tiers]):  # noqa: C419 - each one must be removed
                warn_once(
                    f"{self._file}: its `sell` rates earn nothing under net metering, which carries a surplus in kWh. "
                    "If they are paid, set the tariff's metering to net_billing or net_metering_credits."
                )
        return {key: value for key, value in fields.items() if value}

    def _name(self, key: str) -> str:
        return printable(self._spelled.get(key, key))[:60]

    def _number(self, key: str) -> float:
        return _number(self._left.pop(key, 0), self._name(key))

    def _monthly(self, key: str) -> list[float]:
        values = self._left.pop(key, [0] * 12)
        if not isinstance(values, list) or len(values) != 12:
            raise InputError(f"{self._name(key)} must be a list of 12 values, one for each month")
        return [_number(value, self._name(key)) for value in values]

    def _structure(self, key: str) -> list[list[dict[str, Any]]]:
        """The tiers of each period."""
        periods = self._left.pop(key, [])
        if isinstance(periods, list):  # The bulk download wraps each period's tiers in a mapping.
            periods = [next(iter(p.values())) if isinstance(p, dict) and len(p) == 1 else p for p in periods]
            if all(isinstance(tiers, list) and all(isinstance(tier, dict) for tier in tiers) for tiers in periods):
                return periods
        raise InputError(f"{self._name(key)} must be a list of periods, each with a list of tiers")

    def _schedules(self, kind: str, periods: int) -> list[list[list[int]]]:
        """The period in each month and hour, on weekdays and on weekends."""
        tables = []
        for key in (f"{kind}weekdayschedule", f"{kind}weekendschedule"):
            rows = self._left.pop(key, None)
            if rows is None and periods == 1:
                rows = [[0] * 24] * 12
            if not periods:
                continue
            if not isinstance(rows, list) or [len(row) if isinstance(row, list) else 0 for row in rows] != [24] * 12:
                raise InputError(f"{self._name(key)} must have 12 rows, one for each month, of 24 periods each")
            tables.append([[self._period(value, periods, key) for value in row] for row in rows])
        return tables

    def _period(self, value: Any, periods: int, key: str) -> int:
        if (period := _number(value, self._name(key))) not in range(periods):
            raise InputError(f"{self._name(key)} names the period {period:g}, but its rates have 0 to {periods - 1}")
        return int(period)

    def _energy(self) -> dict[str, Any]:
        key = "energyratestructure"
        structure, fuel = self._structure(key), self._monthly("fueladjustmentsmonthly")
        if any(fuel) and not structure:
            structure = [[{"rate": 0}]]
        schedules, periods = self._schedules("energy", len(structure)), {}
        for at, tiers in enumerate(structure):
            for extra in dict.fromkeys(fuel):
                months = [month for month in range(12) if fuel[month] == extra]
                if windows := _windows(schedules, at, months):
                    name = f"period_{at}" + f"_{MONTHS[months[0]][:3]}" * (len(months) < 12)
                    periods[name] = _prices(tiers, f"{self._name(key)}[{at}]", "kwh", extra) | _when(windows)
        return periods

    def _demand(self) -> dict[str, Any]:
        charges: dict[str, Any] = {}
        flat, timed = self._structure("flatdemandstructure"), self._structure("demandratestructure")
        if len(flat) > 1 and "flatdemandmonths" not in self._left:
            raise InputError(
                f"{self._name('flatdemandstructure')} has several periods, but there is no flatdemandmonths"
            )
        seasons: list[tuple[dict[str, Any], list[int]]] = []
        for month, value in enumerate(self._monthly("flatdemandmonths")):
            if flat:
                at = self._period(value, len(flat), "flatdemandmonths")
                prices = _prices(flat[at], f"{self._name('flatdemandstructure')}[{at}]", "kw")
                if prices not in (known for known, _ in seasons):
                    seasons.append((prices, []))
                next(months for known, months in seasons if known == prices).append(month)
        for prices, months in seasons:
            if _costs(prices):
                name = "flat" + f"_{MONTHS[months[0]][:3]}" * (len(months) < 12)
                charges[name] = prices | _when([_months(months)])
        self._check_unit("flatdemandunit", bool(charges))
        if ratchet := self._ratchet():
            if not charges and any(_costs(_prices(tiers, "demandratestructure", "kw")) for tiers in timed):
                raise InputError(
                    f"{self._name('lookbackpercent')} is modelled for flat demand charges, and this rate has only "
                    "time-of-use ones. Take it out of the file, and give the right charges a ratchet in the scenario"
                )
            charges = {name: charge | {"ratchet": ratchet} for name, charge in charges.items()}
        schedules, flat_charges = self._schedules("demand", len(timed)), len(charges)
        for at, tiers in enumerate(timed):
            if windows := _windows(schedules, at, list(range(12))):
                prices = _prices(tiers, f"{self._name('demandratestructure')}[{at}]", "kw")
                charges |= {f"period_{at}": prices | _when(windows)} if _costs(prices) else {}
        self._check_unit("demandrateunit", len(charges) > flat_charges)
        if (minutes := self._number("demandwindow")) and charges:
            if minutes not in range(1, 61) or 60 % minutes:
                raise InputError(f"{self._name('demandwindow')} is {minutes:g} minutes, and must divide an hour")
            charges = {name: charge | {"interval": f"{minutes:g}min"} for name, charge in charges.items()}
        return charges

    def _check_unit(self, key: str, used: bool) -> None:
        if str(unit := self._left.pop(key, "kW")).strip().lower() != "kw" and used:
            raise InputError(f"{self._name(key)} is {unit!r:.40}, which is not modelled: demand must be in kW")

    def _ratchet(self) -> dict[str, Any] | None:
        share, reach = self._number("lookbackpercent"), self._number("lookbackrange")
        months = [month for month, counts in enumerate(self._monthly("lookbackmonths")) if counts]
        if not share:
            return None
        if not 0 < share <= 1:
            raise InputError(f"{self._name('lookbackpercent')} is {share:g}, but must be a share from 0 to 1")
        if not (reach or months):
            raise InputError(f"{self._name('lookbackpercent')} needs lookbackrange or lookbackmonths")
        if reach not in range(61):
            raise InputError(f"{self._name('lookbackrange')} is {reach:g}, but must be a number of months up to 60")
        return {"share": share, "months": int(reach) or 11} | _when([_months(months or list(range(12)))])

    def _amount(self, field: str, key: str, unit_key: str, **older: str) -> dict[str, Any]:
        """A fixed or minimum charge. Older versions of the API have a field for each unit of time."""
        unit = str(self._left.pop(unit_key, "$/month"))
        per = unit.lower().replace(" ", "").removeprefix("$/")
        given = {name: (self._number(name), each) for name, each in ({key: per} | older).items()}
        given = {name: pair for name, pair in given.items() if pair[0]}
        if len(set(given.values())) > 1:
            raise InputError(f"{' and '.join(map(self._name, given))} together are not modelled. Keep one of them")
        for amount, each in given.values():
            if each not in ("day", "month", "year"):
                raise InputError(f"{self._name(unit_key)} is {unit!r:.40}, and must be $/day, $/month or $/year")
            return {field: amount, f"{field}_per": each}
        return {}

    def _metering(self, chosen: str | None, has_energy: bool) -> str:
        nets = self._left.pop("usenetmetering", True) not in (False, "false")
        rules = self._left.pop("dgrules", "net metering" if nets else "net billing instantaneous")
        if chosen or not has_energy:
            return chosen or "net_billing"
        if (metering := _METERING.get(str(rules).strip().lower())) is None:
            raise InputError(
                f"{self._name('dgrules')} is {rules!r:.40}, which is not modelled. If the site exports nothing or has "
                "another rule, name it, as in tariff: {file: rate.json, metering: net_billing}"
            )
        return metering

    def _refuse_the_rest(self) -> None:
        for key, value in self._left.items():
            if key.endswith(("attrs", "keyvals")):
                warn_once(f"{self._file}: {self._name(key)} holds notes, which are not billed: {value!r:.200}")
            elif key not in _NO_PART_OF_THE_BILL and not key.endswith("comments") and _has_number(value):
                what = f"is {_NOT_MODELLED[key]}, which" if key in _NOT_MODELLED else "may change the bill, and"
                raise InputError(
                    f"{self._name(key)} {what} is not modelled. To bill without it, take it out of the file"
                )


def _number(value: Any, where: str) -> float:
    try:
        number = float({"true": 1, "false": 0}.get(value, value) or 0)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{where} holds {value!r:.40}, which is no number")
    return number


def _has_number(value: Any) -> bool:
    """Whether a value holds any number but zero."""
    if isinstance(value, list | dict):
        return any(map(_has_number, value.values() if isinstance(value, dict) else value))
    try:
        return not isinstance(value, bool) and _number(value, "") != 0
    except InputError:
        return False


def _prices(tiers: list[dict[str, Any]], where: str, unit: str, extra: float = 0.0) -> dict[str, Any]:
    """A period's price or tiers. The last tier goes on beyond its `max`."""
    blocks, units, known = [], set(), ("rate", "adj", "max", "unit", *["sell"] * (unit == "kwh"))
    for tier in tiers:
        for key in (key for key, value in tier.items() if key not in known and _has_number(value)):
            raise InputError(f"{where} has {key!r:.40}, which is not modelled")
        rate, adj, sell, end = (_number(tier.get(key), f"{where}.{key}") for key in ("rate", "adj", "sell", "max"))
        blocks.append({"price": round(rate + adj + extra, 12)} | ({"sell_price": sell} if sell else {}))
        if unit == "kw" and rate + adj < 0:
            raise InputError(f"{where} has a negative rate, which is not modelled for demand")
        last = tier is tiers[-1] or end >= _NO_END
        if unit == "kw" or not last:  # The unit of an energy tier is that of its end alone.
            units.add(str(tier.get("unit") or unit).strip())
        if last:
            break
        if end <= (blocks[-2][f"up_to_{unit}"] if len(blocks) > 1 else 0):
            raise InputError(f"{where}: each tier but the last needs a higher max than the one before")
        blocks[-1] = {f"up_to_{unit}": end} | blocks[-1]
    if not blocks:
        raise InputError(f"{where} is used by a schedule, but has no rate")
    daily = {each.lower() for each in units} == {"kwh daily"} and unit == "kwh"
    for other in sorted(each for each in units if each.lower() != unit and not daily):
        allowed = "tiers must all be in kWh, or all in kWh daily" if unit == "kwh" else "demand must be in kW"
        raise InputError(f"{where} has the unit {other!r:.40}, which is not modelled: {allowed}")
    return blocks[0] if len(blocks) == 1 else {"tiers": blocks} | ({"tiers_per": "day"} if daily else {})


def _costs(prices: Mapping[str, Any]) -> bool:
    return any(tier["price"] for tier in prices.get("tiers", [prices]))


def _windows(schedules: list[list[list[int]]], period: int, months: list[int]) -> list[dict[str, Any]]:
    """The windows of a period in some months. Months with the same hours share one."""
    found: dict[tuple[str | None, tuple[str, ...]], list[int]] = {}
    for month in months:
        weekday, weekend = (tuple(_hours(table[month], period)) for table in schedules)
        for key in [(None, weekday)] if weekday == weekend else [("weekdays", weekday), ("weekends", weekend)]:
            if key[1]:
                found.setdefault(key, []).append(month)
    return [
        _months(own) | ({"days": days} if days else {}) | ({"hours": list(hours)} if hours != (_ALL_DAY,) else {})
        for (days, hours), own in found.items()
    ]


_ALL_DAY = "00:00-24:00"


def _hours(row: list[int], period: int) -> Iterator[str]:
    for value, group in itertools.groupby(range(24), row.__getitem__):
        if value == period:
            hours = list(group)
            yield f"{hours[0]:02}:00-{hours[-1] + 1:02}:00"


def _months(months: list[int]) -> dict[str, Any]:
    return {"months": [month + 1 for month in months]} if len(months) < 12 else {}


def _when(windows: list[dict[str, Any]]) -> dict[str, Any]:
    return {} if windows == [{}] else {"when": windows}
