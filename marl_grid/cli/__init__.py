"""The command line. Its commands and flags are public; this package is not. Commands import what they need late."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from marl_grid._version import __version__
from marl_grid.cli import (
    bench,
    compare,
    demo,
    evaluate,
    export,
    fit,
    init,
    inspect,
    profiles,
    scenarios,
    size,
    train,
    tune,
)
from marl_grid.cli.notes import printing_notes
from marl_grid.cli.output import say
from marl_grid.cli.streams import guarded_errors, guarded_output
from marl_grid.core.arguments import keeping_flags
from marl_grid.core.errors import InputError
from marl_grid.core.progress import showing

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
data = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Your own meter files, public data sets and synthetic days."
)

app.command()(demo.demo)
app.command()(scenarios.scenarios)
app.command()(scenarios.show)
app.command()(scenarios.schema)
app.command()(init.init)
app.command()(train.train)
app.command()(fit.fit)
app.command()(evaluate.evaluate)
app.command()(evaluate.stress)
app.command()(compare.compare)
app.command()(size.size)
app.command()(tune.tune)
app.command()(export.export)
app.command()(bench.bench)
app.add_typer(data, name="data")
data.command()(inspect.inspect)
data.command()(profiles.fetch)
data.command()(profiles.generate)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"marl-grid {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Train and stress-test reinforcement-learning controllers of microgrids."""


@guarded_errors()
def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input gives exit status 2 and a message on standard error."""
    try:
        if nul := [argument for argument in arguments or () if "\0" in argument]:
            raise InputError(f"the argument {nul[0]!r:.120} holds a NUL character")
        with guarded_output(), printing_notes(), keeping_flags(), showing():
            app(arguments, prog_name="marl-grid")
    except (InputError, MemoryError) as error:
        text = f"Error: out of memory. {error}" if isinstance(error, MemoryError) else f"Error: {error}"
        if sys.stderr and sys.stderr.isatty():
            say(text, err=True)
        else:  # A script can match the message, since it stays on one line.
            typer.echo(text, err=True)
        sys.exit(2)
