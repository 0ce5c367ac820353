"""Reading `--vary`: the fields, and the values that each takes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from marl_grid.core.base import InputError
from marl_grid.scenario.checks import at
from marl_grid.scenario.yaml_file import parse_yaml

Vary = str | Iterable[str] | Mapping[str, Any]

MAX_DESIGNS = 2000
_WITHOUT_A_STEP, _WHOLE_WITHOUT_A_STEP = 5, 10
_NUMBER = r"\s*([-+]?(?:\d{1,18}(?:\.\d{1,18})?|\.\d{1,18})(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?::{_NUMBER})?")
_WITH_COLONS = re.compile(rf"(?!.*(?:^|:)0\d){_NUMBER}:{_NUMBER}:{_NUMBER}")
"""The same as `FIRST:LAST:STEP`. A time of day such as 18:30:00 is not a range."""


def fields_of(vary: Vary) -> dict[str, list[Any]]:
    """The values of each field, by dotted path."""
    pairs = vary.items() if isinstance(vary, Mapping) else map(_assignment, [vary] if isinstance(vary, str) else vary)
    fields: dict[str, list[Any]] = {}
    for path, given in pairs:
        if path in fields:
            raise InputError(f"--vary names {path} twice. Put all its values in one list")
        with at(f"--vary {path}"):
            fields[path] = _values(given)
    if not fields:
        raise InputError("name a field to vary, as in --vary components.battery.capacity_kwh=20,40,60")
    if (count := math.prod(map(len, fields.values()))) > MAX_DESIGNS:
        raise InputError(f"--vary gives {count:,} designs, which is more than the limit of {MAX_DESIGNS:,}")
    return fields


def _assignment(text: str) -> tuple[str, str]:
    path, equals, values = str(text).partition("=")
    if not (equals and path.strip() and values.strip()):
        raise InputError(f"cannot read --vary {text!r:.120}: write it as a.b=20,40,60 or as a range, a.b=20..60:10")
    return path.strip(), values


def _values(given: Any) -> list[Any]:
    if isinstance(given, str):
        items = parse_yaml(f"[{given}]")
        if len(items) == 1 and isinstance(items[0], list):  # a list that was typed with its brackets
            (items,) = items
    else:
        items = given if isinstance(given, Iterable) and not isinstance(given, Mapping) else [given]
    found: list[Any] = []
    for item in items:
        for value in _expanded(item.item() if isinstance(item, np.generic) else item):
            if value not in found:
                found.append(value)
            if len(found) > MAX_DESIGNS:
                raise InputError(f"it has more values than the limit of {MAX_DESIGNS:,} designs")
    if not found:
        raise InputError("give at least one value")
    return found


def _expanded(item: Any) -> list[Any]:
    """The values of a range, with both its ends. Anything else stands for itself."""
    if not isinstance(item, str) or not (parts := _RANGE.fullmatch(item) or _WITH_COLONS.fullmatch(item)):
        return [item]
    first, last = Decimal(parts[1]), Decimal(parts[2])
    if last <= first or (parts[3] and Decimal(parts[3]) <= 0):
        raise InputError(f"the range {item} must rise. Write it as FIRST..LAST:STEP")
    if parts[3]:
        step = Decimal(parts[3])
    elif first == int(first) and last == int(last) and last - first < _WHOLE_WITHOUT_A_STEP:
        step = Decimal(1)
    else:
        step = (last - first) / (_WITHOUT_A_STEP - 1)
    if (steps := int((last - first) / step)) >= MAX_DESIGNS:
        raise InputError(f"the range {item} has more values than the limit of {MAX_DESIGNS:,} designs")
    values = (first + step * count for count in range(steps + 1))
    return [int(value) if value == int(value) else float(value) for value in values]
