"""A survival study as the terminal shows it."""

from __future__ import annotations

import calendar
import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from marl_grid.core.columns import TextColumn, aligned
from marl_grid.core.text import line_width, listed
from marl_grid.evaluation.survival.adequacy import FIGURES
from marl_grid.evaluation.survival.result import PROBABILITY, Survival
from marl_grid.report import survival
from marl_grid.report.labels import percent
from marl_grid.report.standing import FORESIGHT
from marl_grid.report.tables import Table, paragraphs

_MARKS = (1, 2, 4, 8, 12, 24, 48, 72, 96, 168, 336, 720)
_MOST_MARKS, _MOST_CAUSES = 8, 5


def as_text(found: Survival) -> str:
    """The summary, the curve, and for each controller its map and its main causes."""
    return "\n\n".join(_blocks(found))


def brief(found: Survival) -> str:
    """The safest controller that could run the site, why it fails if it does, and a row for each controller."""
    summary = found.summary
    on_site = summary[summary["foresight"].isin(["none", "present"])]
    ranked = (on_site if len(on_site) else summary).sort_values([PROBABILITY, "survival_hours"], ascending=False)
    name, chance = ranked.iloc[0][["controller", PROBABILITY]]
    sentences = [f"With {name}, the critical load stays on throughout {percent(chance)} of these outages."]
    if len(on_site) > 1:
        sentences[0] += " No other controller that could run the site does better."
    if len(causes := found.causes[found.causes["controller"] == name]):
        sentences.append(
            f"When it is lost, the most common cause is that {listed(causes['cause'].iloc[0].split('; '))}."
        )
    columns = survival.chance_columns({each: (found, each) for each in summary["controller"]}, "Controller")
    table = Table(columns, [FORESIGHT[each] for each in summary["foresight"]])
    return paragraphs(_heading(found), "\n".join(sentences), table.text(in_words=True))


def _heading(found: Survival) -> str:
    samples, starts = found.summary.iloc[0][["samples", "starts"]]
    outages = f"{samples:,} outages of {found.hours:g} hours, from {starts:,} starts"
    return f"{found.title}: survival of the critical load in {outages}"


def _blocks(found: Survival) -> Iterator[str]:
    rows: list[Any] = found.summary.to_dict("records")
    yield _heading(found)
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
    step = (line_width() - 3) // 4  # A month's name takes three columns, and an hour four.
    parts = []
    for part in (grid.iloc[:, at : at + step] for at in range(0, grid.shape[1], step)):
        lines = ["   " + "".join(f"{hour:4}" for hour in part.columns)]
        for month, shares in zip(part.index, part.to_numpy(), strict=True):
            texts = ("" if math.isnan(share) else math.floor(share * 100 + 1e-9) for share in shares)
            lines.append(calendar.month_abbr[month] + "".join(f"{text:>4}" for text in texts))
        parts.append("\n".join(lines))
    return paragraphs(*parts)


def _causes(causes: pd.DataFrame) -> str:
    main, rest = causes[:_MOST_CAUSES], causes[_MOST_CAUSES:]
    lines = [
        f"{share:7.1%}  {cause}, after {hours:.1f} hours on average"
        for share, cause, hours in zip(main["share"], main["cause"], main["survival_hours"], strict=True)
    ]
    return "\n".join(lines + [f"{rest['share'].sum():7.1%}  other causes"] * bool(len(rest)))


def _table(headings: Sequence[str], *rows: Sequence[str]) -> str:
    cells = zip(headings, zip(*rows, strict=True), strict=True)
    return aligned([TextColumn(heading, column, is_text=not at) for at, (heading, column) in enumerate(cells)])
