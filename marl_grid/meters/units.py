"""Units, as headers, cells and options spell them."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

from marl_grid.core.base import InputError
from marl_grid.meters import vocabulary
from marl_grid.meters.sheet import words

Quantity = Literal["power", "energy", "price", "temperature", "other"]


@dataclass(frozen=True)
class Unit:
    """A value times `scale`, plus `shift`, is in kW, kWh, currency per kWh or deg C."""

    text: str
    quantity: Quantity
    scale: float = 1.0
    shift: float = 0.0
    total: bool | None = None
    """Whether energy is a running total; None leaves it to the data."""


PLAIN = Unit("plain", "other")
"""For numbers that are used as they are."""
_WATT = r"(?P<prefix>kilo|mega|giga|[kmg])?[ -]?(?:watts?|w)(?P<hour>[ ·.*-]?(?:hours?|hrs?|h|stunden?))?"
_CENTS = r"(?:euro? ?|€ ?|us ?)?(?:cents?|cts?|c)€?|centimes?|¢|p|pence|øre|öre|ore|rp\.?|rappen|gr|snt"
_MONEY = r"[€$£¥₹]|euros?|eur|usd|gbp|chf|[sndi][eoks]k|kr\.?|pln|zł|czk|kč|huf|ron|bgn|aud|cad|nzd|jpy|cny|inr|brl|zar"
_PRICE = rf"(?:(?P<cents>{_CENTS})|{_MONEY}|currency)\s*(?:/|per|pro|par|je|\s)\s*{_WATT}"
_PER_AREA = r"[km]?wh?\s*(?:/|per)?\s*(?:m\^?-?2|kwp|sqm)"
FLOW = r"(?:l|lit(?:re|er)s?|m\^?3)(?: ?/ ?| per )(?:h|hr|hour|min|s)"
_OTHER = (
    rf"[km]?va(?:rh?|h)?|[km]?wp|{_PER_AREA}|[km]?v|m?a|ah|hz|%|[km]?ohm|m\^?3|l|m/s|km/h|h?pa|m?bar|°|deg|degrees?|mm"
    rf"|ppm|therms?|ccf|{_MONEY}|{FLOW}|lit(?:re|er)s|mph|kn|knots"
)
_DEGREES = r"(?:[°˚]|deg(?:rees?)?|grad)?[ .]*(c|f|k|celsius|fahrenheit|kelvin)"
UNIT_WORDS = re.compile(r"\b(units?|uom|unite|unita|unidade?|eenheid|enhe[dt]|jednos?tka|yksikko)\b|einheit")
_TEMPERATURE_WORDS = re.compile(r"temp(?!s|o\b)|\bt ?(amb|air|out|2m)|bulb")


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """The unit that the whole of a text spells, if any."""
    text = re.sub("^o(?= ?[CF]$)", "°", unicodedata.normalize("NFKC", text[:60]).strip(" []()"))
    plain = text.lower().replace("_", " ").replace("квт", "kw").replace("вт", "w").replace("ч", "h")
    if match := re.fullmatch(rf"{_WATT}(?: ?(?:ac|dc|el?))?(?: ?/ ?(?P<per>h|\d+ ?min|interval|day|d))?", plain):
        energy = bool(match["hour"]) and match["per"] != "h"
        scale = 1e-6 if text == "mW" else _kilos(match["prefix"])
        return Unit(text, "energy" if energy else "power", scale, total=False if match["per"] else None)
    if (match := re.fullmatch(_PRICE, plain)) and match["hour"]:
        return Unit(text, "price", (0.01 if match["cents"] else 1) / _kilos(match["prefix"]))
    if plain in ("kj", "mj", "gj") or text == "J":
        return Unit(text, "energy", _kilos(plain[:-1]) / 3600)
    if match := re.fullmatch(_DEGREES, plain):
        scale, shift = {"c": (1, 0), "f": (5 / 9, -160 / 9), "k": (1, -273.15)}[match[1][0]]
        return Unit(text, "temperature", scale, shift)
    return Unit(text, "other") if re.fullmatch(_OTHER, plain) else None


def _kilos(prefix: str | None) -> float:
    return {"k": 1.0, "m": 1e3, "g": 1e6}[prefix[0]] if prefix else 1e-3


def stated(text: str) -> Unit:
    """The unit that a format specifies. Its energies are those of each interval."""
    unit = parse_unit(text) or Unit(text, "other")
    return replace(unit, total=False) if unit.quantity == "energy" else unit


def given_unit(text: str) -> Unit:
    """A unit from the options, where `total` or `interval` may follow one of energy."""
    base, _, form = text.strip().rpartition(" ")
    if form in ("total", "interval") and (unit := parse_unit(base)) and unit.quantity == "energy":
        return replace(unit, total=form == "total")
    if unit := PLAIN if text == PLAIN.text else parse_unit(text):
        return unit
    raise InputError(f"unknown unit {text!r}. Examples: W, kW, Wh, 'kWh total', 'kWh interval', EUR/MWh, C, K, plain")


def bracketed_unit(text: str) -> Unit | None:
    """The unit that is a whole text, or stands in its brackets."""
    text = unicodedata.normalize("NFKC", text[:300])
    for part in [text, *reversed(re.findall(r"[(\[{]([^()\[\]{}]*)[)\]}]", text))]:
        unit = parse_unit(re.sub(r"^(in|en) ", "", part, flags=re.I))
        letter = unit and unit.quantity == "temperature" and len(unit.text) == 1  # as likely phase C
        if part == text and len(text) == 1 and text not in "Ww%":  # a column called A is not in amperes
            continue
        if unit and (not letter or _TEMPERATURE_WORDS.search(words(text))):
            return _as_price(unit, text)
    return None


def named_unit(name: str) -> Unit | None:
    """The unit among the words of a name, such as `pv_kw`, `Price EUR/MWh` or `energyWh`."""
    text = unicodedata.normalize("NFKC", name[:300].replace("º", "°")).replace("_", " ")
    text = re.sub(r"(?<=[a-z]{2})(?=(?:[kKMG][wW]|W)[hH]?(?![a-z]))|(?<=Wh)(?=[A-Z])", " ", text)
    hot = _TEMPERATURE_WORDS.search(words(name))
    others = rf"[km]?va(?:rh?|h)|kva|{_PER_AREA}|{FLOW}|m/s|km/h"
    for pattern in (_PRICE, others, _WATT, _DEGREES if hot else "°[cf]|deg ?[cf]", r"m3|hz|%"):
        found = [parse_unit(m[0]) for m in re.finditer(rf"(?<![^\W_])(?:{pattern})(?![^\W_])", text, re.I)]
        if units := [unit for unit in found if unit]:
            # A lone W also stands for west, and for "in" in Polish.
            return _as_price(max(reversed(units), key=lambda unit: len(unit.text) > 1), name)
    return None


def _as_price(unit: Unit, name: str) -> Unit:
    """`Price (kWh)` is a price per kWh, not an energy."""
    if unit.quantity != "energy":
        return unit
    if not vocabulary.PRICE.search(words(name)):
        return Unit(f"per {unit.text}", "other") if re.search(r"\b(costs?|kosten|cout|co2)\b", words(name)) else unit
    cents = re.search(r"\b(cents?|ct|pence|ore)\b", words(name))
    return Unit(f"{'cents ' if cents else ''}per {unit.text}", "price", (0.01 if cents else 1) / unit.scale)


def legend_unit(name: str, around: list[list[str]]) -> Unit | None:
    """The unit in a line such as `P: PV system power (W)`, above or below the table."""
    for row in around:
        line = " ".join(row)
        if line.startswith((f"{name}:", f"{name} =")) and (unit := bracketed_unit(line)):
            return unit
    return None


def stated_unit(around: list[list[str]]) -> Unit | None:
    """The one unit of power, energy or price that the text around a table gives, not counting those of ratings."""
    found, headed = {}, any(UNIT_WORDS.search(words(cell)) for row in around for cell in row)
    for row in around:
        numbers = [bool(re.fullmatch(r"[-+]?[\d.,]+", cell)) for cell in row] + [False]
        for i, cell in enumerate(row):
            unit = parse_unit(cell) or bracketed_unit(cell) or named_unit(cell)
            if not unit or unit.quantity in ("other", "temperature"):
                continue
            rating = numbers[i - 1] or (numbers[i + 1] and not (headed and parse_unit(cell)))
            if not rating and not re.search(rf"\d\s*{re.escape(unit.text)}", cell):
                found[unit.quantity, unit.scale] = unit
    return next(iter(found.values())) if len(found) == 1 else None
