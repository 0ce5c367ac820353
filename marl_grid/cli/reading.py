"""The flags for reading a file, which `init`, `data inspect` and `data generate` share."""

from __future__ import annotations

import functools
from collections.abc import Callable
from inspect import Parameter, signature
from typing import TYPE_CHECKING, Annotated, Any

import typer

from marl_grid.core.errors import InputError
from marl_grid.core.progress import waiting

if TYPE_CHECKING:
    from pathlib import Path

    from marl_grid.meters import ReadOptions, Roles, Table

Reading = dict[str, Any]
"""The flags that were given, by their field of `ReadOptions` or their role."""


def _flag(kind: Any, text: str, *names: str, metavar: str | None = None) -> Any:
    option = typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Reading the file", show_default=False)
    return Annotated[kind | None, option]


_FLAGS = {
    "sheet": _flag(str, "A workbook's sheet, a MATLAB variable, or a file in a zip archive.", metavar="NAME"),
    "encoding": _flag(str, "The encoding of a text file, such as cp1250.", metavar="NAME"),
    "separator": _flag(str, "The character between cells, or 'tab'.", metavar="CHAR"),
    "decimal": _flag(str, "The decimal mark: '.' or ','.", metavar="CHAR"),
    "time_column": _flag(str, "The column that holds the stamps.", metavar="NAME"),
    "day_first": _flag(bool, "Whether 01/02 is 1 February or 2 January.", "--day-first/--month-first"),
    "timezone": _flag(str, "The site's time zone, such as Europe/Vienna.", metavar="ZONE"),
    "stamps": _flag(str, "Which end of its interval a stamp marks.", metavar="start|end"),
    "units": _flag(
        list[str],
        "A column's unit, such as pv=W or 'meter=kWh total'. Without NAME=, of every column that has none. Repeatable.",
        "--unit",
        metavar="NAME=UNIT",
    ),
    "step_minutes": _flag(float, "The time between rows, for a file without regular stamps."),
    "start": _flag(str, "When a file without dates begins, such as 2024-01-01.", metavar="DATE"),
    "max_gap_minutes": _flag(float, "The longest gap to fill. Default: 120."),
    "repeats": _flag(str, "What counts where rows share a stamp but not a value.", metavar="first|last|mean|sum"),
    "spikes": _flag(str, "Whether values far outside all others are real.", metavar="keep|drop"),
    "pv_kwp": _flag(float, "Turn a weather file into the PV of an array of this size.", metavar="KWP"),
    "tilt": _flag(float, "That array's angle from the horizontal. Default: 30.", metavar="DEGREES"),
    "azimuth": _flag(float, "Where it faces, east of north. Default: the equator.", metavar="DEGREES"),
}
_ROLES = {
    "pv": "The column that holds the PV. Repeat a role's flag to add columns up, or give 'none'.",
    "wind": "The column of wind power.",
    "load": "The column of the site's consumption.",
    "import": "The column of what is drawn from the grid. It may be negative while the site exports.",
    "export": "The column of what is fed into the grid.",
    "charge": "The column of what a battery takes.",
    "discharge": "The column of what a battery gives.",
    "buy": "The column of buying prices.",
    "sell": "The column of prices for exports.",
}
_FLAGS |= {f"{role}_": _flag(list[str], text, f"--{role}", metavar="COLUMN") for role, text in _ROLES.items()}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer these flags in place of a command's parameter `reading`, which then gets them as a `Reading`."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        flags = {name.removesuffix("_"): arguments.pop(name) for name in _FLAGS}
        command(**arguments, reading={name: value for name, value in flags.items() if value not in (None, [])})

    own = signature(command, eval_str=True)
    kept = [parameter for name, parameter in own.parameters.items() if name != "reading"]
    added = [Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=flag) for name, flag in _FLAGS.items()]
    run.__signature__ = own.replace(parameters=kept + added)  # type: ignore[attr-defined]
    return run


def role_flags(reading: Reading) -> dict[str, list[str]]:
    """The values of the flags that name a role's columns."""
    return {role: reading[role] for role in _ROLES if role in reading}


def read_with_roles(file: Path, reading: Reading) -> tuple[Table, Roles]:
    """One file, read as the flags say."""
    from marl_grid.meters import find_roles, read_table
    from marl_grid.meters.choices import chosen_names

    with waiting("Reading"):
        table = read_table(file, read_options(reading))
        return table, find_roles(table, chosen_names(role_flags(reading), list(table.frame.columns)))


def read_options(reading: Reading) -> ReadOptions:
    """The flags, checked."""
    from pydantic import ValidationError

    from marl_grid.meters import ReadOptions

    given = {name: value for name, value in reading.items() if name not in _ROLES}
    if given.get("separator") in ("tab", r"\t"):
        given["separator"] = "\t"
    if "units" in given:
        pairs = [text.rpartition("=") for text in given["units"]]
        if len({unit for name, _, unit in pairs if not name}) > 1:
            raise InputError("--unit without a name is given twice. Name the columns, as in --unit 'NAME=kW'")
        given["units"] = {name.strip() or "*": unit.strip() for name, _, unit in pairs}
    try:
        return ReadOptions(**given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"--{str(problem['loc'][0]).replace('_', '-')}: {problem['msg']}") from None
