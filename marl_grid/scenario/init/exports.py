"""A site's files as they are read: those of one meter joined, and all on the site's clock."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import InputError, unknown
from marl_grid.meters import Check, Question, ReadOptions, Roles, Table, find_roles
from marl_grid.meters.notes import Notes
from marl_grid.meters.roles import Chosen
from marl_grid.profiles.files import cached_table

Series = dict[str, Any]
"""The fields of a scenario's series."""

_FOR_PRICES = {"timezone", "day_first", "units", "repeats"}
_FOR_WEATHER = {"pv_kwp", "tilt", "azimuth"}


@dataclass(frozen=True, eq=False)
class Export:
    """A file, how to read it, and the columns of it that the user chose."""

    path: Path
    options: ReadOptions
    chosen: Chosen = field(default_factory=dict)
    preferred: frozenset[str] = frozenset()
    """The roles for which the user named the file."""
    for_prices: bool = False
    """Whether it was given as the file of prices."""

    @cached_property
    def table(self) -> Table:
        return cached_table(self.path.resolve(), self.options)

    @cached_property
    def roles(self) -> Roles:
        return find_roles(self.table, self.chosen)

    def read_with(self, **options: Any) -> Export:
        return replace(self, options=self.options.model_copy(update=options))

    @property
    def asked_for(self) -> set[str]:
        """The roles that the user wants from it."""
        return {*self.chosen, *self.preferred}

    @property
    def names(self) -> set[str]:
        """What a flag may call it."""
        return {str(self.path), self.path.name, *(Path(name).name for name in self.options.join)}

    @property
    def span(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The local times of its first and last steps."""
        index = pd.DatetimeIndex(self.table.frame.index[[0, -1]]).tz_localize(None)
        return index[0], index[-1]

    @property
    def on_site(self) -> bool:
        """Whether it holds the site's own measurements, and so shows the site's clock."""
        return not (self.for_prices or self.table.weather) and any(i.kind != "price" for i in self.table.series)

    @property
    def possible_zones(self) -> tuple[str, ...]:
        """The zones that its clock changes fit, if there are several."""
        return next((each.candidates for each in self.table.questions if each.about == "timezone"), ())

    def has(self, column: str) -> bool:
        return column in self.table.frame

    def series(self, weights: Mapping[str, float], **fields: Any) -> Series:
        """A weighted sum of its columns."""
        read = self.options.model_dump(exclude_defaults=True)
        return {"file": self.path.resolve(), "column": dict(weights), **fields} | ({"read": read} if read else {})

    def powers(self) -> dict[str, Series]:
        """Its PV, wind and load. One signed grid power gives the load where it imports, and PV where it exports."""
        found = {role: weights for role in ("pv", "wind", "load") if (weights := getattr(self.roles, role))}
        found = {role: weights for role, weights in found.items() if self.table.combine(weights).any()}
        net_kw = self.table.combine(net := found.get("load", {}))
        if list(found) == ["load"] and -net_kw.clip(upper=0).sum() > 0.01 * net_kw.abs().sum():
            return {"pv": self.series(net, scale=-1, at_least=0), "load": self.series(net, at_least=0)}
        return {role: self.series(weights) for role, weights in found.items()}

    @property
    def only_grid(self) -> bool:
        """Whether its PV and load stand for the export and import of a grid meter."""
        grid = self.roles.load == self.roles.grid_import or not self.roles.pv
        return grid and set(self.powers()) == {"pv", "load"}


def read_exports(files: Sequence[Path], prices: Path | None, options: ReadOptions, notes: Notes) -> list[Export]:
    """Every file, with the price file last. Each takes those of the options that are meant for it."""
    general = ReadOptions(**options.model_dump(exclude=_FOR_WEATHER))
    exports = [Export(path, general) for path in {path.resolve(): path for path in files}.values()]
    if prices:
        exports.append(Export(prices, ReadOptions(**options.model_dump(include=_FOR_PRICES)), for_prices=True))
    if (named := options.units.keys() - {"*"}) and len(exports) > 1:
        bare = [export.read_with(units={}) for export in exports]
        columns = {name for export in bare for name in export.table.frame.columns}
        if absent := sorted(named - columns):
            raise unknown("column", absent[0], columns)
        exports = [e.read_with(units={n: u for n, u in options.units.items() if n == "*" or e.has(n)}) for e in bare]
    if array := options.model_dump(include=_FOR_WEATHER, exclude_none=True):
        if not any(export.table.weather for export in exports):
            raise InputError("--pv-kwp, --tilt and --azimuth need a weather file: EPW, TMY3 or PVGIS")
        exports = [export.read_with(**array) if export.table.weather else export for export in exports]
    exports = _joined(exports, notes)
    return [_own_zone(export) for export in exports] if options.timezone else _on_one_clock(exports, notes)


def _joined(exports: list[Export], notes: Notes) -> list[Export]:
    """Files with the same columns are one meter's, unless they cover much the same time with different values."""
    groups: list[list[Export]] = []
    for export in exports:
        if group := next((own for own in groups if all(_continues(export, other) for other in own)), None):
            group.append(export)
        else:
            groups.append([export])
    joined = []
    for first, *later in (sorted(group, key=lambda export: export.span) for group in groups):
        names = [Path(os.path.relpath(e.path.resolve(), first.path.resolve().parent)).as_posix() for e in later]
        joined.append(first.read_with(join=names) if names else first)
        if names:
            notes.append(Check(f"Joined as parts of one meter's data: {', '.join([first.path.name, *names])}."))
    return joined


def _continues(export: Export, other: Export) -> bool:
    """Whether two files are parts of one meter's data: they have the same columns, and agree or overlap little."""
    a, b = export.table.frame, other.table.frame
    if set(a) != set(b) or export.for_prices or export.table.weather:
        return False
    a, b = (frame.tz_localize(None).groupby(level=0).first() for frame in (a, b[list(a)]))
    both = a.index.intersection(b.index)
    differ = (np.abs(a.loc[both] - b.loc[both]) > 1e-6).any(axis=1).sum()
    shorter = min(len(a), len(b))
    return bool(differ <= 0.1 * shorter or len(both) <= 0.5 * shorter)


def _own_zone(export: Export) -> Export:
    """A market's file whose clock changes show another zone than the site's stays in its own."""
    if export.on_site or export.table.zone_stated:
        return export
    own = export.read_with(timezone=None)
    if not (own.table.zone and export.table.zone) or export.table.zone in own.possible_zones:
        return export
    mine, sites = (pd.DatetimeIndex(each.table.frame.index).tz_convert("UTC") for each in (own, export))
    return export if mine.equals(sites) else own


def _on_one_clock(exports: list[Export], notes: Notes) -> list[Export]:
    """Convert each file from its own zone to the site's, and ask for that where it matters and no file shows it."""
    zoned = [e for e in exports if e.table.zone not in (None, "UTC") and not e.possible_zones]
    zoned.sort(key=lambda e: (not e.on_site, "/" not in str(e.table.zone)))
    sure = [export for export in zoned if export.on_site]
    stated = [export for export in exports if export.table.zone_stated and export.table.zone]
    for export in exports:
        if export.possible_zones:
            unsure = bool(stated) and not any(e.table.zone in export.possible_zones for e in sure)
        else:
            foreign = [e for e in stated if not (e.table.weather and e in zoned)]
            unsure = export.table.zone is None and bool(foreign) and not sure
        if unsure:
            other = f"{stated[0].path.name} is in {stated[0].table.zone}"
            text = f"{other}, but {export.path.name} does not show its time zone. Which is the site's?"
            notes.append(Question("timezone", text, export.possible_zones, ("--timezone ZONE",)))
            return exports
    if not zoned or (not sure and zoned[0].table.weather):
        if any(export.table.zone == "UTC" for export in exports):
            notes.append(Check("Days and tariff hours are in UTC. --timezone gives the site's own clock."))
        return exports
    zone, converted = zoned[0].table.zone, []
    for export in exports:
        if export.table.zone is None:
            notes.append(Check(f"{export.path.name} has no time zone, and is taken to be in {zone}."))
        elif export.table.zone != zone:
            notes.append(
                Check(f"The stamps of {export.path.name} are converted to {zone}, as in {zoned[0].path.name}.")
            )
            export = _own_zone(export.read_with(timezone=zone))
        converted.append(export)
    return converted
