"""Which sign means which direction, in a column of the grid or of a battery that holds both."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from marl_grid.meters.notes import Check, Notes, Question
from marl_grid.meters.overlap import Weights
from marl_grid.meters.shapes import by_hour, two_way
from marl_grid.meters.sheet import quoted
from marl_grid.meters.table import SeriesInfo, Table


def sign_grid(table: Table, found: dict[str, Weights], chosen: Collection[str], notes: Notes) -> None:
    """Make `found["net"]` the grid's one signed power, positive while importing, if the file has one.

    A flag says which direction is positive. Without one, a site draws power by night.
    """
    ways = [role for role in ("import", "export") if found[role]]
    lone = ways[0] if len(ways) == 1 and not found["net"] and two_way(table.combine(found[ways[0]])) else None
    if lone:
        found["net"], found[lone] = found[lone], {}
    if not (columns := tuple(found["net"])):
        return
    power = table.combine(dict.fromkeys(columns, 1.0))
    day = by_hour(power)
    sign = -1.0 if day[(day.index < 5) | (day.index > 21)].sum() < 0 else 1.0
    said = -1.0 if lone == "export" else 1.0
    if lone in chosen:
        if sign != said and not found["wind"]:
            other = "import" if lone == "export" else "export"
            notes.append(Check(f"With --{lone}, the site exports by night. If it does not, use --{other} instead."))
        sign = said
    elif two_way(power) and ((lone and sign != said) or not _falls_with_wind(table, sign * power, found)):
        text = f"Is {quoted(columns)} positive while the site imports, or while it exports?"
        notes.append(Question("import", text, columns, ("--import COLUMN", "--export COLUMN")))
        sign = said
    notes.append(Check(f"{quoted(columns)} is taken to be {'positive' if sign > 0 else 'negative'} while importing."))
    found["net"] = dict.fromkeys(columns, sign)


def _falls_with_wind(table: Table, drawn: pd.Series, found: dict[str, Weights]) -> bool:
    """Whether an import falls as generation rises. A site with wind needs this check, since it may export by night."""
    return not found["wind"] or bool(drawn.cov(table.combine(found["wind"] | found["pv"])) < 0)


def ask_for_battery(
    table: Table,
    batteries: list[SeriesInfo],
    unnamed: list[SeriesInfo],
    found: dict[str, Weights],
    chosen: Collection[str],
    notes: Notes,
) -> None:
    """Ask for the direction of what may be a battery, which a load or PV that comes from the grid would include."""
    if any(found[role] or role in chosen for role in ("charge", "discharge")):
        return
    doubtful = [*batteries, *(info for info in unnamed if two_way(table.frame[info.name]))]
    if names := tuple(info.name for info in doubtful if table.frame[info.name].any()):
        text = "A column may be a battery's power. Is it positive while the battery discharges, or while it charges?"
        notes.append(Question("discharge", text, names, ("--discharge COLUMN", "--charge COLUMN", "--discharge none")))
