"""A survival study as the terminal shows it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from marl_grid.evaluation.survival.adequacy import FIGURES
from marl_grid.evaluation.survival.result import PROBABILITY, Survival

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MARKS = (1, 2, 4, 8, 12, 24, 48, 72, 96, 168, 336, 720)
_MOST_MARKS, _MOST_CAUSES = 8, 5


def as_text(found: Survival) -> str:
    """The summary, the curve, and for each controller its map and its main causes."""
    return "\n\n".join(_blocks(found))


def _blocks(found: Survival) -> Iterator[str]:
    rows: list[Any] = found.summary.to_dict("records")
    outages = f"{rows[0]['samples']:,} outages of {found.hours:g} hours, from {rows[0]['starts']:,} starts"
    yield f"{found.title}: survival of the critical load in {outages}"
    yield _table(
        ["controller", "foresight", PROBABILITY, "95% interval", "survival_hours"],
        *(
            [row["controller"], row["foresight"], f"{row[PROBABILITY]:.4f}", _interval(row, PROBABILITY, ".4f"),
             f"{row['survival_hours']:.1f}"]
            for row in rows
        ),
    )  # fmt: skip
    curve = found.curve[found.curve["hours"].isin([*_MARKS, found.hours])]
    marks = sorted(set(curve["hours"]))[-_MOST_MARKS:]
    shown = {name: own[own["hours"].isin(marks)][PROBABILITY] for name, own in curve.groupby("controller", sort=False)}
    yield _table(
        ["chance to last", *(f"{hours:g}h" for hours in marks)],
        *([str(name), *(f"{share:.4f}" for share in shares)] for name, shares in shown.items()),
    )
    for row in (row for row in rows if row[PROBABILITY] < 1):
        name = row["controller"]
        yield f"{name}: percent survived, by month and hour of the start\n" + _map(
            found.map[found.map["controller"] == name]
        )
        yield f"{name}: what ended the failures\n" + _causes(found.causes[found.causes["controller"] == name])
    if FIGURES[0] in rows[0]:
        yield "With random failures alone, and no forced outage:\n" + _table(
            ["controller", "load", FIGURES[0], "95% interval", FIGURES[1], "95% interval"],
            *(
                [
                    row["controller"],
                    load,
                    *(cell for key in keys for cell in (f"{row[key]:,.2f}", _interval(row, key, ",.2f"))),
                ]
                for row in rows
                for load, keys in (("all", FIGURES[:2]), ("critical", FIGURES[2:]))
            ),
        )


def _interval(row: Any, key: str, form: str) -> str:
    low, high = row[f"{key}_low"], row[f"{key}_high"]
    return "unknown" if math.isnan(low) else "exact" if low == high else f"{low:{form}} to {high:{form}}"


def _map(cells: pd.DataFrame) -> str:
    """Percentages are rounded down, so that 100 means that nothing failed."""
    grid = cells.pivot(index="month", columns="hour", values=PROBABILITY)
    return _table(
        ["", *map(str, grid.columns)],
        *(
            [
                _MONTHS[month - 1],
                *("" if math.isnan(share) else f"{math.floor(share * 100 + 1e-9)}" for share in shares),
            ]
            for month, shares in zip(grid.index, grid.to_numpy(), strict=True)
        ),
        gap=" ",
    )


def _causes(causes: pd.DataFrame) -> str:
    main, rest = causes[:_MOST_CAUSES], causes[_MOST_CAUSES:]
    lines = [
        f"{share:7.1%}  {cause}, after {hours:.1f} hours on average"
        for share, cause, hours in zip(main["share"], main["cause"], main["survival_hours"], strict=True)
    ]
    return "\n".join(lines + [f"{rest['share'].sum():7.1%}  other causes"] * bool(len(rest)))


def _table(*rows: Sequence[str], gap: str = "  ") -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        gap.join(
            cell.rjust(width) if at else cell.ljust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
