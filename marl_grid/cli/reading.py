"""The flags for reading a file, which `init`, `data inspect` and `data generate` share."""

from __future__ import annotations

import functools
from collections.abc import Callable
from inspect import Parameter, signature
from typing import TYPE_CHECKING, Annotated, Any

import typer

from marl_grid.core.errors import InputError

if TYPE_CHECKING:
    from marl_grid.meters import ReadOptions

Reading = dict[str, Any]
"""The flags that were given, by their field of `ReadOptions`."""


def _flag(kind: Any, text: str, *names: str, metavar: str | None = None) -> Any:
    option = typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Reading the file", show_default=False)
    return Annotated[kind | None, option]


_FLAGS = {
    "sheet": _flag(str, "The sheet of a workbook, or the variable of a MATLAB file.", metavar="NAME"),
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
}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer these flags in place of a command's parameter `reading`, which then gets them as a `Reading`."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _FLAGS}
        command(**arguments, reading={name: value for name, value in flags.items() if value not in (None, [])})

    own = signature(command, eval_str=True)
    kept = [parameter for name, parameter in own.parameters.items() if name != "reading"]
    added = [Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=flag) for name, flag in _FLAGS.items()]
    run.__signature__ = own.replace(parameters=kept + added)  # type: ignore[attr-defined]
    return run


def read_options(reading: Reading) -> ReadOptions:
    """The flags, checked."""
    from pydantic import ValidationError

    from marl_grid.meters import ReadOptions

    given = dict(reading)
    if given.get("separator") in ("tab", r"\t"):
        given["separator"] = "\t"
    if "units" in given:
        pairs = (text.rpartition("=") for text in given["units"])
        given["units"] = {name.strip() or "*": unit.strip() for name, _, unit in pairs}
    try:
        return ReadOptions(**given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"--{str(problem['loc'][0]).replace('_', '-')}: {problem['msg']}") from None
