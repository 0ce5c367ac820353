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

app.command(short_help="Train and stress-test an example, and write its report.")(demo.demo)
app.command()(scenarios.scenarios)
app.command()(scenarios.show)
app.command(short_help="Print the JSON Schema of scenario files.")(scenarios.schema)
app.command()(init.init)
app.command(short_help="Train a scenario's agents, and keep the best policy.")(train.train)
app.command(short_help="Fit the numbers of rule-tuned, and print the rule.")(fit.fit)
app.command()(evaluate.evaluate)
app.command(short_help="Score controllers with and without each stressor.")(evaluate.stress)
app.command(short_help="Train several algorithms and seeds, and compare them.")(compare.compare)
app.command(short_help="Compare designs of a site by cost and outage survival.")(size.size)
app.command(short_help="Search hyperparameters and reward weights.")(tune.tune)
app.command(short_help="Write agents as ONNX files, or a fitted rule, to deploy.")(export.export)
app.command()(bench.bench)
app.add_typer(data, name="data")
data.command(short_help="Say what a meter export holds, and what to check.")(inspect.inspect)
data.command(short_help="Download a public data set.")(profiles.fetch)
data.command(short_help="Write synthetic days of PV and consumption.")(profiles.generate)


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
