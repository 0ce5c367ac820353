"""`marl-grid data inspect`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from marl_grid.cli.options import JsonOption, VerboseOption
from marl_grid.cli.output import say, say_json, say_whole
from marl_grid.cli.reading import Reading, read_with_roles, with_reading_flags
from marl_grid.core.columns import TextColumn, aligned
from marl_grid.core.errors import InputError, WriteError
from marl_grid.core.files import checked_path, write_atomically
from marl_grid.core.locks import locked_file, locked_folder
from marl_grid.core.progress import waiting
from marl_grid.core.storage import is_url, joined, written_file
from marl_grid.core.text import printable

if TYPE_CHECKING:
    from marl_grid.meters import Roles, Table

_KEYS = ("name", "kind", "unit", "energy_kwh", "missing_steps", "filled_steps", "running_total")
_PAGES = (".html", ".htm")
_BRIEF_SERIES = 20


@with_reading_flags
def inspect(
    reading: Reading,
    file: Annotated[Path, typer.Argument(help="A meter export or a weather file.", show_default=False)],
    as_json: JsonOption = False,
    out: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Write a page to browse and export days: an .html file, or a folder for it."),
    ] = None,
    verbose: VerboseOption = False,
) -> None:
    """Say what a meter export holds, what it leaves open, and what to check."""
    file = checked_path(file)
    url = out if out and is_url(out) else None
    if url and not url.lower().endswith(_PAGES):
        url = joined(url, "index.html")
    with nullcontext() if out is None else written_file(url) if url else _locked_page(Path(out), file) as page:
        table, roles = read_with_roles(file, reading)
        if page:
            from marl_grid.report.days import days_page

            with waiting("Writing the page"):
                write_atomically(page, days_page(table, roles, file.name))
    if as_json:
        say_json(_summary(table, roles))
    else:
        _print(table, roles, file, verbose)
    if page:
        say_whole("Wrote", url or page, err=as_json)


def _summary(table: Table, roles: Roles) -> dict[str, Any]:
    from marl_grid.meters import Check

    assumptions = [*table.assumptions, *roles.assumptions]
    return {
        "questions": [asdict(question) for question in (*table.questions, *roles.questions)],
        "checks": [text for text in assumptions if isinstance(text, Check)],
        "step_minutes": int(table.step_minutes) if table.step_minutes % 1 == 0 else table.step_minutes,
        "steps": len(table.frame),
        "start": table.frame.index[0].isoformat(),
        "assumptions": assumptions,
        "series": [
            {key: round(v, 9) if isinstance(v, float) else v for key, v in asdict(info).items() if key in _KEYS}
            for info in table.series
        ],
        "roles": {role: columns for role, columns in asdict(roles).items() if isinstance(columns, dict)},
        "left_out_days": [day.isoformat() for day in table.left_out_days],
    }


@contextmanager
def _locked_page(out: Path, source: Path) -> Iterator[Path]:
    out, is_page = checked_path(out, WriteError), out.suffix.lower() in _PAGES
    page = out if is_page else out / "index.html"
    if page.resolve() == source.resolve():
        raise InputError(f"--out would overwrite {source}")
    if out.is_file() and not is_page:
        raise WriteError(f"cannot write {page}: {out} is a file. --out takes an .html file or a folder")
    with nullcontext() if is_page else locked_folder(out), locked_file(page):
        yield page


def _energy(kwh: float) -> str:
    """Whole kWh, or four digits of a small amount."""
    return f"{kwh:,.0f}" if abs(kwh) >= 1000 else f"{kwh:.4g}"


def _print(table: Table, roles: Roles, file: Path, verbose: bool) -> None:
    from marl_grid.meters import Check

    def section(title: str, sentences: Sequence[object]) -> None:
        if sentences:
            say("\n".join([title, *(printable(f"- {each}") for each in sentences), ""]))

    assumptions = [*table.assumptions, *roles.assumptions]
    section("Questions:", [*table.questions, *roles.questions])
    section("Check that these are right:", [text for text in assumptions if isinstance(text, Check)])
    index, shown = table.frame.index, table.series if verbose else table.series[:_BRIEF_SERIES]
    span = f"{index[0]:%Y-%m-%d %H:%M} to {index[-1]:%Y-%m-%d %H:%M}"
    say(printable(f"{file}: {len(index):,} steps of {table.step_minutes:g} minutes, {span}"))
    columns = [
        TextColumn("Series", [info.name for info in shown], is_text=True),
        TextColumn("Kind", [info.kind for info in shown], is_text=True),
        TextColumn("Unit", [(info.unit or "?") + " total" * info.running_total for info in shown], is_text=True),
        TextColumn("kWh", ["" if info.energy_kwh is None else _energy(info.energy_kwh) for info in shown]),
        TextColumn("Missing", [f"{info.missing_steps:,}" for info in shown]),
        TextColumn("Filled", [f"{info.filled_steps:,}" for info in shown]),
    ]
    say(f"\n{aligned(columns, compact=True)}\n")
    if not verbose:
        more = len(table.series) - len(shown)
        say(f"--verbose lists {f'{more:,} more series and ' * bool(more)}every assumption.")
        return
    section("Also found and assumed:", [text for text in assumptions if not isinstance(text, Check)])
    if len(table.left_out_days) > 8:
        say("Days left out: " + ", ".join(map(str, table.left_out_days)))
