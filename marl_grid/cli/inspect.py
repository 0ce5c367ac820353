"""`marl-grid data inspect`, and the options for reading a file, which `init` shares."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from marl_grid._errors import InputError

if TYPE_CHECKING:
    from marl_grid.profiles.meter import ReadOptions, Roles, Table


def _flag(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Reading the file", show_default=False)


Sheet = Annotated[str | None, _flag("The sheet of a workbook, or the variable of a MATLAB file.", metavar="NAME")]
Encoding = Annotated[str | None, _flag("The encoding of a text file, such as cp1250.", metavar="NAME")]
Separator = Annotated[str | None, _flag("The character between cells, or 'tab'.", metavar="CHAR")]
Decimal = Annotated[str | None, _flag("The decimal mark: '.' or ','.", metavar="CHAR")]
TimeColumn = Annotated[str | None, _flag("The column that holds the stamps.", metavar="NAME")]
DayFirst = Annotated[bool | None, _flag("Whether 01/02 is 1 February or 2 January.", "--day-first/--month-first")]
Timezone = Annotated[str | None, _flag("The site's time zone, such as Europe/Vienna.", metavar="ZONE")]
Stamps = Annotated[str | None, _flag("Which end of its interval a stamp marks.", metavar="start|end")]
Units = Annotated[
    list[str] | None,
    _flag(
        "A column's unit, such as pv=W or 'meter=kWh total'. Without NAME=, of every column that has none. Repeatable.",
        "--unit",
        metavar="NAME=UNIT",
    ),
]
StepMinutes = Annotated[float | None, _flag("The time between rows, for a file without regular stamps.")]
Start = Annotated[str | None, _flag("When a file without dates begins, such as 2024-01-01.", metavar="DATE")]
MaxGapMinutes = Annotated[float | None, _flag("The longest gap to fill. Default: 120.")]


def read_options(*, units: list[str] | None = None, **flags: Any) -> ReadOptions:
    """`ReadOptions` from the flags above, each passed under the name of its field. None means not given."""
    from pydantic import ValidationError

    from marl_grid.profiles.meter import ReadOptions

    given = {name: value for name, value in flags.items() if value is not None}
    if given.get("separator") in ("tab", r"\t"):
        given["separator"] = "\t"
    if units:
        pairs = (text.rpartition("=") for text in units)
        given["units"] = {name.strip() or "*": unit.strip() for name, _, unit in pairs}
    try:
        return ReadOptions(**given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"--{str(problem['loc'][0]).replace('_', '-')}: {problem['msg']}") from None


def inspect(
    file: Annotated[Path, typer.Argument(help="A CSV, Excel, Parquet, MATLAB or .npy file.", show_default=False)],
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
    out: Annotated[
        Path | None, typer.Option(help="Write a page to browse and export days: an .html file, or a folder for it.")
    ] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: Decimal = None,
    time_column: TimeColumn = None,
    day_first: DayFirst = None,
    timezone: Timezone = None,
    stamps: Stamps = None,
    units: Units = None,
    step_minutes: StepMinutes = None,
    start: Start = None,
    max_gap_minutes: MaxGapMinutes = None,
) -> None:
    """Say what a meter export holds, and each assumption made in reading it."""
    from marl_grid.profiles.meter import find_roles, read_table

    options = read_options(
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        time_column=time_column,
        day_first=day_first,
        timezone=timezone,
        stamps=stamps,
        units=units,
        step_minutes=step_minutes,
        start=start,
        max_gap_minutes=max_gap_minutes,
    )
    table = read_table(file, options)
    roles = find_roles(table)
    page = None if out is None else _write_page(table, roles, file, out)
    if as_json:
        typer.echo(json.dumps(_summary(table, roles), indent=2))
    else:
        _print(table, roles, file)
    if page:
        typer.echo(f"Wrote {page}", err=as_json)


def _summary(table: Table, roles: Roles) -> dict[str, Any]:
    return {
        "step_minutes": int(table.step_minutes) if table.step_minutes % 1 == 0 else table.step_minutes,
        "steps": len(table.frame),
        "start": table.frame.index[0].isoformat(),
        "assumptions": [*table.assumptions, *roles.assumptions],
        "series": [
            {key: round(v, 9) if isinstance(v, float) else v for key, v in asdict(info).items() if key != "labels"}
            for info in table.series
        ],
        "roles": {role: columns for role, columns in asdict(roles).items() if role != "assumptions"},
        "left_out_days": [day.isoformat() for day in table.left_out_days],
    }


def _write_page(table: Table, roles: Roles, file: Path, out: Path) -> Path:
    from marl_grid.report.days import days_page

    page = out if out.suffix.lower() in (".html", ".htm") else out / "index.html"
    if page.resolve() == file.resolve():
        raise InputError(f"--out would overwrite {file}")
    html = days_page(table, roles, file.name)
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(html, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write {page}: {error.strerror}. --out takes an .html file or a folder") from None
    return page


def _print(table: Table, roles: Roles, file: Path) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column
    from rich.table import Table as Grid

    console = Console(markup=False, highlight=False, emoji=False)

    def shown(text: str) -> str:
        """Text from the file, without what a terminal would obey or cannot show."""
        text = "".join(c if c.isprintable() else " " for c in text)
        return text.encode(console.encoding, "replace").decode(console.encoding)

    index = table.frame.index
    span = f"{index[0]:%Y-%m-%d %H:%M} to {index[-1]:%Y-%m-%d %H:%M}"
    console.print(shown(f"{file}: {len(index):,} steps of {table.step_minutes:g} minutes, {span}"), soft_wrap=True)
    figures = (Column(title, justify="right", no_wrap=True) for title in ("kWh", "Missing", "Filled"))
    grid = Grid(Column("Series", overflow="fold"), "Kind", "Unit", *figures, box=box.SIMPLE_HEAD)
    for info in table.series:
        grid.add_row(
            shown(info.name),
            info.kind,
            shown(info.unit or "?") + " total" * info.running_total,
            "" if info.energy_kwh is None else f"{info.energy_kwh:,.3f}",
            f"{info.missing_steps:,}",
            f"{info.filled_steps:,}",
        )
    console.print(grid)
    console.print("Found and assumed:")
    for sentence in (*table.assumptions, *roles.assumptions):
        console.print(shown(f"- {sentence}"), soft_wrap=True)
    if len(table.left_out_days) > 8:
        console.print("Days left out: " + ", ".join(map(str, table.left_out_days)))
