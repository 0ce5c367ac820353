"""Printing a command's results within the width of the terminal, and the status that it ends with."""

from __future__ import annotations

import json
import re
import shlex
import sys
from typing import TYPE_CHECKING

import typer

from marl_grid.cli import notes
from marl_grid.core.progress import waiting
from marl_grid.core.text import columns_of, line_width, printable, wrapped

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from marl_grid.report.comparison import AlgorithmComparison
    from marl_grid.report.result import Result
    from marl_grid.report.sizing.result import Sizing

_MOST_FAILED, _MOST_FAILED_IN_BRIEF = 20, 5


def say(text: str = "", *, err: bool = False) -> None:
    """Print text, with its long lines wrapped. Tables already fit."""
    _echo("\n".join(wrapped(line, "  ") for line in text.split("\n")), err)


def say_json(value: object) -> None:
    """Print what `--json` gives."""
    typer.echo(json.dumps(value, indent=2))


def say_whole(label: str, text: object, *, err: bool = False) -> None:
    """Print a path or a command after its label. It is never broken, so that it can be copied."""
    whole = printable(str(text))
    gap = " " if columns_of(f"{label} {whole}") <= line_width() else "\n"
    _echo(f"{label}{gap}{whole}" if label else whole, err)


def command(*words: object) -> str:
    """A command for the user to run, quoted for a shell."""
    return shlex.join(["marl-grid", *map(str, words)])


def set_flags(overrides: Sequence[str] | None) -> list[str]:
    """The words that repeat a command's `--set` in the next one."""
    return [word for change in overrides or () for word in ("--set", change)]


def say_result(
    result: Result | Sizing | AlgorithmComparison, record: Callable[[], object], as_json: bool, verbose: bool
) -> None:
    """Print a result as the JSON of `record`, in full, or in brief."""
    with waiting("Summing up"):  # To explain an episode, it may have to be run again.
        found = record() if as_json else str(result) if verbose else result._brief()
    if as_json:
        say_json(found)
        return
    said = notes.current().said
    lines = [line for line in str(found).split("\n") if not _was_said(line, said)]
    say("\n".join(lines).rstrip() + "\n")


def say_report(page: str | None, as_json: bool, verbose: bool) -> None:
    """End a result with the report that was written, and with where to find more."""
    if not (as_json or verbose):
        say("--verbose and --json have the rest." + " --out DIR writes a report." * (page is None))
    if page is not None:
        say_whole("Report:", page, err=as_json)


def exit_if_unmet(result: Result | Sizing) -> None:
    """Name the requirements that a result fails, and exit with status 1 if there are any."""
    if unmet := result.unmet():
        most = _MOST_FAILED if notes.current().verbose or notes.current().as_json else _MOST_FAILED_IN_BRIEF
        say("\n".join(f"Failed: {sentence}" for sentence in unmet[:most]), err=True)
        if more := unmet[most:]:
            say(f"Failed: {len(more):,} more. The JSON lists them all.", err=True)
        raise typer.Exit(1)


def _was_said(line: str, said: set[str]) -> bool:
    """Whether a line is a warning that a note has given already, as one does at the end of a training."""
    warning = re.fullmatch(r"Warning: ((?:.*?: )?(.*))", line)
    return bool(warning and said.intersection(warning.groups()))


def _echo(text: str, err: bool) -> None:
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    typer.echo(text.encode(encoding, "replace").decode(encoding), err=err)
