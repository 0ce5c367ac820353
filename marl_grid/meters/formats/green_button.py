"""Green Button XML: an Atom feed of the resources of NAESB's Energy Services Provider Interface (ESPI)."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from collections import defaultdict
from dataclasses import replace
from xml.etree.ElementTree import Element

import pandas as pd

from marl_grid.core.base import InputError
from marl_grid.meters.notes import Notes
from marl_grid.meters.sheet import Column, Sheet, distinct, on_one_clock
from marl_grid.meters.units import stated
from marl_grid.meters.zones import NORTH_AMERICA

_NO_TYPE = Element("ReadingType")
_UNITS = {72: "Wh", 38: "W", 71: "VAh", 73: "varh", 61: "VA", 63: "var", 29: "V", 5: "A", 42: "m3", 169: "therm"}
_FLOWS = {0: "Usage", 1: "Import", 19: "Export", 4: "Net"}
_COMMODITIES = {7: "Gas", 8: "Gas", 9: "Water", 10: "Heat", 11: "Water", 12: "Heat"}
_SERVICES = {1: "Gas", 2: "Water", 4: "Heat"}
"""By a usage point's `ServiceCategory`, since a reading type need not give its commodity."""
_TOTALS = {4: False, 3: True, 9: True}
"""Whether the values are a running total, by `accumulationBehaviour`."""


def read_green_button(text: str, notes: Notes) -> Sheet:
    """One column for each meter reading and length of interval, the finest first."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        feed = ElementTree.fromstring(text.lstrip())
    except DefusedXmlException:
        raise InputError("its XML declares entities, which are not read") from None
    entries = feed.findall(".//{*}entry") or [feed]
    kinds = {entry: kind for entry in entries if (kind := entry.find(".//{*}ReadingType")) is not None}
    readings = [(e, _links(e, "self", "related")) for e in entries if e.find(".//{*}MeterReading") is not None]
    zone = _zone(feed.find(".//{*}LocalTimeParameters"))
    found: dict[tuple[Element | None, Element, int], dict[int, float]] = defaultdict(dict)
    for entry in entries:
        if intervals := entry.findall(".//{*}IntervalReading"):
            reading, kind = _owner(entry, readings, kinds)
            for interval in intervals:
                start, value = interval.findtext(".//{*}start"), interval.findtext("{*}value")
                if start and value:
                    length = _number(interval, "duration", _number(kind, "intervalLength"))
                    days = round(length / 86400) * 86400  # a local day may have 23 or 25 hours
                    found[reading, kind, days or length][int(start)] = float(value)
    if not found:
        raise InputError("it holds XML with no Green Button interval readings")
    points = [entry for entry in entries if entry.find(".//{*}ServiceCategory") is not None]
    columns = [
        _column(key[1], _service(key[0], points), found[key], zone) for key in sorted(found, key=lambda key: key[2])
    ]
    for column, name in zip(columns, distinct([column.name for column in columns]), strict=True):
        column.name = name
    notes.append("It is a Green Button file: each series has the unit and the direction of its reading type.")
    return on_one_clock(columns)


def _number(element: Element, tag: str, default: int = 0) -> int:
    return int((element.findtext(f".//{{*}}{tag}") or "").strip() or default)


def _links(entry: Element, *relations: str) -> set[str]:
    return {link.get("href", "").rstrip("/") for link in entry.findall("{*}link") if link.get("rel") in relations}


def _below(entry: Element, links: set[str]) -> bool:
    return any(f"{place}/".startswith(f"{link}/") for place in _links(entry, "self", "up") for link in links if link)


def _owner(
    block: Element, readings: list[tuple[Element, set[str]]], kinds: dict[Element, Element]
) -> tuple[Element | None, Element]:
    """The meter reading that links to a block of intervals, and the reading type to which that one links."""
    for reading, links in readings:
        if _below(block, links):
            linked = [kind for entry, kind in kinds.items() if _links(entry, "self") & links]
            if len(own := linked or list(kinds.values())) == 1:
                return reading, own[0]
    if len(kinds) > 1:
        raise InputError(f"its links do not say which of its {len(kinds)} reading types gives its intervals their unit")
    return None, next(iter(kinds.values()), _NO_TYPE)


def _service(reading: Element | None, points: list[Element]) -> str | None:
    """What a meter reading's usage point measures, unless that is electricity."""
    own = [
        point
        for point in points
        if len(points) == 1 or (reading is not None and _below(reading, _links(point, "self", "related")))
    ]
    return _SERVICES.get(int(own[0].findtext(".//{*}ServiceCategory/{*}kind") or 0)) if len(own) == 1 else None


def _column(kind: Element, service: str | None, values: dict[int, float], zone: dt.tzinfo) -> Column:
    code, flow = _number(kind, "uom"), _number(kind, "flowDirection")
    unit = stated(_UNITS.get(code, f"unit {code}")) if code else None
    if unit and unit.quantity == "energy":
        unit = replace(unit, total=_TOTALS.get(_number(kind, "accumulationBehaviour")))
    name = _COMMODITIES.get(_number(kind, "commodity")) or service or _FLOWS.get(flow, f"Flow {flow}")
    cells = pd.Series(values.values(), pd.to_datetime(list(values), unit="s", utc=True).tz_convert(zone), float)
    return Column(name, cells * 10.0 ** _number(kind, "powerOfTenMultiplier"), unit=unit)


def _zone(local: Element | None) -> dt.tzinfo:
    """The site's zone, from its standard offset and whether it has summer time."""
    if local is None:
        return dt.UTC
    offset = dt.timedelta(seconds=_number(local, "tzOffset"))
    zones = map(zoneinfo.ZoneInfo, NORTH_AMERICA if _number(local, "dstOffset") else ())
    return next((zone for zone in zones if zone.utcoffset(dt.datetime(2023, 1, 1)) == offset), dt.timezone(offset))
