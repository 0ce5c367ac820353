"""`marl-grid data fetch` and `marl-grid data generate`."""

from __future__ import annotations

import calendar
import datetime as dt
import functools
import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from marl_grid.cli.options import JsonOption, VerboseOption
from marl_grid.cli.output import say, say_json, say_whole
from marl_grid.cli.questions import answering
from marl_grid.cli.reading import Reading, read_with_roles, with_reading_flags
from marl_grid.core.columns import TextColumn, aligned
from marl_grid.core.errors import InputError
from marl_grid.core.files import checked_path, replacing, write_atomically
from marl_grid.core.progress import waiting
from marl_grid.core.storage import held_file
from marl_grid.core.text import counted, printable

if TYPE_CHECKING:
    import pandas as pd

    from marl_grid.report.synthetic import Sample

_EXCEL_ROWS = 2**20 - 1


def fetch(
    name: Annotated[str, typer.Argument(help="aew, citylearn2022, deer or gym4real.", show_default=False)],
) -> None:
    """Download a public data set into the user's cache, and check its hashes."""
    from marl_grid.profiles import datasets

    with waiting(f"Fetching {name}"):
        folder = datasets.fetch(name)
    say(f"{name} is here, with every hash checked.\nBy {datasets.DATASETS[name]['credit']}.")
    say_whole("Folder:", folder)


@with_reading_flags
def generate(
    reading: Reading,
    out: Annotated[str, typer.Option(metavar="FILE", help="The file to write: .csv, .xlsx or .parquet.")],
    like: Annotated[Path | None, typer.Option(help="A meter export to fit. Default: the paper's factory.")] = None,
    days: Annotated[int, typer.Option(min=1, max=36_600, help="How many days to write.")] = 30,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="N", help="The same seed, the same days.")] = 0,
    first_day: Annotated[
        dt.datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="Default: the export's first day, or 2019-06-01."),
    ] = None,
    every: Annotated[
        int | None, typer.Option(min=5, max=60, help="Minutes between rows. Default: 15, or the export's if longer.")
    ] = None,
    report: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also plot the days and their figures on an .html page.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = False,
) -> None:
    """Write synthetic days of PV and consumption: the paper's, or fitted to a meter export."""
    import pandas as pd

    from marl_grid.profiles.fit import draw
    from marl_grid.report.synthetic import default_samples, fitted_sample, synthetic_page

    like = like and checked_path(like)
    with ExitStack() as held:
        file = held.enter_context(_target("--out", out, (".csv", ".xlsx", ".parquet"), like, force))
        page = (
            None if report is None else held.enter_context(_target("--report", report, (".html", ".htm"), like, force))
        )
        if every and 1440 % every:
            raise InputError(f"--every {every} does not divide the day. Try 5, 10, 15, 20, 30 or 60.")
        notes: list[str] = []
        if like:
            series, notes = answering(functools.partial(_read, like), reading)
            with waiting("Fitting"):
                samples = [fitted_sample(kind, values, seed) for kind, values in series.items()]
            dates = pd.date_range(first_day or min(sample.dates[0] for sample in samples), periods=days)
            notes += _guessed_months(samples, dates)
        elif reading:
            raise InputError("options for reading a file need the file: give --like FILE")
        else:
            dates = pd.date_range(first_day or "2019-06-01", periods=days)
            samples = default_samples(dates, seed)

        steps = 1440 // every if every else samples[0].synthetic.shape[1]
        if file.suffix.lower() == ".xlsx" and days * steps > _EXCEL_ROWS:
            raise InputError(
                f"{days * steps:,} rows do not fit in a worksheet. Write .csv or .parquet, or fewer --days."
            )
        index = pd.date_range(dates[0], periods=days * steps, freq=pd.Timedelta(days=1) / steps, name="time")
        with waiting("Writing the days"):
            table = pd.DataFrame(
                {f"{s.kind}_kw": draw(s.model, dates, steps, seed).ravel().round(4) for s in samples}, index
            )
            _write_table(table, file)
            if page:
                write_atomically(page, synthetic_page(samples, like.name if like else None, notes))

    if as_json:
        found: dict[str, Any] = {
            s.kind: {"figures": s.figures().to_dict(), "model": s.model.model_dump()} for s in samples
        }
        say_json({"days": days, "step_minutes": 1440 / steps, "assumptions": notes, **found})
    else:
        _print(samples, notes, verbose)
    say_whole(f"Wrote {counted(days, 'day')} to", out, err=as_json)
    if report:
        say_whole("Report:", report, err=as_json)


def _read(file: Path, reading: Reading) -> tuple[dict[Any, pd.Series], list[str]]:
    """The export's PV and consumption, as far as it has them, and what was assumed."""
    from marl_grid.meters import Check, Unanswered

    table, roles = read_with_roles(file, reading)
    if asked := [q for q in (*table.questions, *roles.questions) if q.about not in ("timezone", "buy", "sell")]:
        raise Unanswered(asked)
    weights = {"pv": roles.pv, "load": roles.load}
    series = {kind: table.combine(parts).rename(f"the {kind} of {file}") for kind, parts in weights.items() if parts}
    idle = [kind for kind, values in series.items() if kind not in reading and not values.any()]
    series = {kind: values for kind, values in series.items() if kind not in idle}
    if not series:
        names = ", ".join(repr(info.name) for info in table.series[:12])
        raise InputError(f"found no PV or consumption in {file}. Name one with --pv or --load. It has {names}.")
    skipped = [Check(f"The {kind} is zero throughout, and is left out.") for kind in idle]
    return series, [*table.assumptions, *roles.assumptions, *skipped]


def _guessed_months(samples: list[Sample], dates: pd.DatetimeIndex) -> list[str]:
    from marl_grid.meters import Check

    months = sorted({month for sample in samples for month in set(dates.month) - set(sample.model.months)})
    names = ", ".join(calendar.month_name[month] for month in months)
    text = f"The export has under a week of {names}: days there follow the nearest months it has."
    return [Check(text)] if months else []


@contextmanager
def _target(flag: str, given: str, suffixes: tuple[str, ...], source: Path | None, force: bool) -> Iterator[Path]:
    """Hold a file that may be written."""
    if Path(given).suffix.lower() not in suffixes:
        raise InputError(f"{flag} {given} must end in {' or '.join(suffixes)}")
    with held_file(given) as path:
        if source and path.resolve() == source.resolve():
            raise InputError(f"{flag} would overwrite {source}, which is being read")
        if path.exists() and not force:
            raise InputError(f"{path} exists. Choose another {flag}, or replace it with --force.")
        yield path


def _write_table(table: pd.DataFrame, path: Path) -> None:
    writers: dict[str, Any] = {".csv": table.to_csv, ".xlsx": table.to_excel, ".parquet": table.to_parquet}
    with replacing(path) as file:
        try:
            writers[path.suffix.lower()](file)
            return
        except OSError as error:
            # The parts of a half-written workbook fail once more as they are collected, and print their tracebacks.
            failure, hook, sys.unraisablehook = OSError(*error.args), sys.unraisablehook, lambda unraisable: None
        gc.collect()
        sys.unraisablehook = hook
        raise failure


def _print(samples: list[Sample], notes: list[str], verbose: bool) -> None:
    from marl_grid.meters import Check

    shown = [note for note in notes if verbose or isinstance(note, Check)]
    if shown:
        say("\n".join(printable(f"- {note}") for note in shown) + "\n")
    rows = []
    for sample in samples:
        titles, own = sample.table()
        rows += [[sample.title, *[""] * len(titles)], *([f"  {label}", *cells] for label, *cells in own)]
    cells = zip(["", *titles], zip(*rows, strict=True), strict=True)
    say(aligned([TextColumn(title, column, is_text=not title) for title, column in cells]) + "\n")
    if len(shown) < len(notes):
        say("--verbose lists every assumption.")
