"""Which columns of which files are a site's PV, load and prices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from marl_grid.core.base import InputError, unknown
from marl_grid.meters import ReadOptions, Roles, Table, find_roles
from marl_grid.profiles.series import cached_table

Series = dict[str, Any]
"""The fields of a scenario's series."""

_FOR_PRICES = {"timezone", "day_first", "units"}
_LONGEST_STEP_MINUTES = 180
_STEPS = (15, 30, 60)


@dataclass(frozen=True)
class Export:
    """A file, as it was read."""

    path: Path
    options: ReadOptions
    table: Table
    roles: Roles

    @classmethod
    def read(cls, path: Path, options: ReadOptions) -> Export:
        table = cached_table(path.resolve(), options)
        return cls(path, options, table, find_roles(table))

    @property
    def zone(self) -> str | None:
        """The name of its time zone, if its stamps have one."""
        return None if (zone := pd.DatetimeIndex(self.table.frame.index).tz) is None else str(zone)

    def has(self, column: str) -> bool:
        return column in self.table.frame

    def series(self, weights: Mapping[str, float], **fields: Any) -> Series:
        """A weighted sum of its columns."""
        self.table.combine(weights)  # refuses a column without a unit
        read = self.options.model_dump(exclude_defaults=True)
        return {"file": self.path.resolve(), "column": dict(weights), **fields} | ({"read": read} if read else {})

    def powers(self) -> dict[str, Series]:
        """Its PV and load. One signed grid power gives both: the load where it imports, and PV where it exports."""
        found = {role: weights for role in ("pv", "load") if (weights := getattr(self.roles, role))}
        found = {role: weights for role, weights in found.items() if self.table.combine(weights).any()}
        net_kw = self.table.combine(net := found.get("load", {}))
        if "pv" not in found and -net_kw.clip(upper=0).sum() > 0.01 * net_kw.abs().sum():
            return {"pv": self.series(net, scale=-1, at_least=0), "load": self.series(net, at_least=0)}
        return {role: self.series(weights) for role, weights in found.items()}

    @property
    def only_grid(self) -> bool:
        """Whether its PV and load stand for the export and import of a grid meter."""
        return (self.roles.load == self.roles.grid_import or not self.roles.pv) and len(self.powers()) == 2


def read_exports(files: Sequence[Path], prices: Path | None, options: ReadOptions, notes: list[str]) -> list[Export]:
    """Every file, with the price file last, and all on one clock if any shows the site's."""
    wanted = [(path, options) for path in {path.resolve(): path for path in files}.values()]
    if prices:
        wanted.append((prices, ReadOptions(**options.model_dump(include=_FOR_PRICES))))
    named = options.units.keys() - {"*"}
    if named and len(wanted) > 1:  # each file takes the units of its own columns
        for at, (path, own) in enumerate(wanted):
            bare = Export.read(path, own.model_copy(update={"units": {}}))
            units = {name: unit for name, unit in own.units.items() if name == "*" or bare.has(name)}
            wanted[at] = path, own.model_copy(update={"units": units})
    exports = [Export.read(path, own) for path, own in wanted]
    for name in named:
        _holder(exports, name)  # refuses a column that no file has

    zones = [export.zone for export in exports]
    local = next((zone for zone in zones if zone and "/" in zone), None)
    for at, export in enumerate(exports):
        if local and export.zone not in (None, local):
            exports[at] = Export.read(export.path, export.options.model_copy(update={"timezone": local}))
            notes.append(f"The stamps of {export.path.name} are converted to {local}, the clock of another file.")
    if not local and not options.timezone and "UTC" in zones:
        others = " Stamps without a zone are taken as UTC too." * (None in zones)
        notes.append(f"Days and tariff hours are in UTC.{others} --timezone gives the site's own clock.")
    return exports


def _holder(exports: Sequence[Export], column: str) -> Export:
    holders = [export for export in exports if export.has(column)]
    if not holders:
        raise unknown("column", column, {info.name for export in exports for info in export.table.series})
    return holders[0]


def find_powers(exports: Sequence[Export], chosen: Mapping[str, str | None], notes: list[str]) -> dict[str, Series]:
    """The site's `pv` and `load`, as far as the files have them. `chosen` names a column or a file for each."""
    offers = [(export, export.powers()) for export in exports]
    meters = [export for export in exports if export.only_grid]
    others = [export for export, powers in offers if powers and not export.only_grid]
    if meters and others and not any(chosen.values()):
        # A grid meter's PV and load only mean something together.
        if any("load" in export.powers() for export in others):
            offers, unused = [offer for offer in offers if not offer[0].only_grid], meters
        else:
            offers, unused = [offer for offer in offers if offer[0].only_grid], others
        names = " and ".join(export.path.name for export in unused)
        notes.append(f"Not used: {names}. PV and load come either from a grid meter or from their own meters.")

    found = {}
    for role, choice in chosen.items():
        if choice is not None:
            found[role] = _chosen(exports, role, choice)
            notes.append(f"--{role} chooses {choice!r} instead.")
            continue
        taken = {name for name in chosen.values() if name}
        offered = [
            (export, powers[role])
            for export, powers in offers
            if role in powers
            and not (len(powers) == 1 and taken & {str(export.path), export.path.name, *powers[role]["column"]})
        ]
        if len(offered) > 1:
            raise InputError(
                f"both {offered[0][0].path} and {offered[1][0].path} hold {'PV' if role == 'pv' else 'a load'}. "
                f"Choose one with --{role} FILE. Parts of one series, such as months, must be in one file"
            )
        if offered:
            found[role] = offered[0][1]
    if not found:
        columns = [info for export in exports for info in export.table.series]
        listed = ", ".join(f"{info.name!r} ({info.unit or 'no unit'})" for info in columns[:12])
        raise InputError(
            f"found no PV or load in {' or '.join(str(export.path) for export in exports)}. The columns are {listed}. "
            "Give a missing unit with --unit kW, or name a column with --pv or --load"
        )
    return found


def _chosen(exports: Sequence[Export], role: str, choice: str) -> Series:
    for export in exports:
        if choice in (str(export.path), export.path.name) and not export.has(choice):
            if not (powers := export.powers()):
                raise InputError(f"--{role}: found no power or energy in {choice}")
            return powers.get(role) or next(iter(powers.values()))
    if sum(export.has(choice) for export in exports) > 1:
        raise InputError(f"--{role}: several files have a column {choice!r}. Name the file instead")
    export = _holder(exports, choice)
    if export.table.info(choice).kind in ("price", "temperature"):
        raise InputError(f"--{role}: column {choice!r} is a {export.table.info(choice).kind}, not a power")
    return export.series({choice: -1.0 if export.table.column(choice).sum() < 0 else 1.0})


def find_prices(exports: Sequence[Export], powers: Mapping[str, Series], notes: list[str]) -> dict[str, Series]:
    """`buy` and `sell`, from the last file that has each. A year of prices of another time is repeated."""
    measured = next(e for e in exports if e.path.resolve() == next(iter(powers.values()))["file"])
    first, last = _span(measured)
    found = {}
    for export in exports:
        start, end = _span(export)
        repeat = min(end, last) - max(start, first) < (last - first) / 2 and (end - start).days >= 360
        for name, weights in {"buy": export.roles.price, "sell": export.roles.export_price}.items():
            if weights:
                found[name] = export.series(weights, **({"repeat": True} if repeat else {}))
                if repeat:
                    notes.append(f"Prices are those of the same date in the years of {export.path.name}.")
    return found


def step_of(exports: Sequence[Export], series: Mapping[str, Series]) -> int:
    """The scenario's step in minutes: the finest of its files, within 15 to 60."""
    steps = []
    for export in exports:
        if roles := [name for name, fields in series.items() if fields.get("file") == export.path.resolve()]:
            steps.append(export.table.step_minutes)
            if steps[-1] > _LONGEST_STEP_MINUTES and {"pv", "load"} & set(roles):
                raise InputError(
                    f"{export.path} has a value every {steps[-1] / 60:g} hours. A battery works within the day, so "
                    "export the data by the hour or finer"
                )
    return next((step for step in _STEPS if step >= min(steps)), _STEPS[-1])


def _span(export: Export) -> tuple[pd.Timestamp, pd.Timestamp]:
    index = pd.DatetimeIndex(export.table.frame.index).tz_localize(None)
    return index[0], index[-1]
