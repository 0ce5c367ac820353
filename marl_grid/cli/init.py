"""`marl-grid init`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from marl_grid.cli.options import VerboseOption
from marl_grid.cli.output import command, say, say_whole
from marl_grid.cli.questions import answering
from marl_grid.cli.reading import Reading, read_options, role_flags, with_reading_flags
from marl_grid.core.errors import FileError, InputError
from marl_grid.core.files import checked_path, write_atomically
from marl_grid.core.progress import waiting
from marl_grid.core.storage import held_file, is_url
from marl_grid.core.text import printable

if TYPE_CHECKING:
    from marl_grid.scenario.init.draft import Draft


def _option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


@with_reading_flags
def init(
    reading: Reading,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Exports with PV, wind, load, import, export, prices or weather."),
    ],
    out: Annotated[str, typer.Option(metavar="SCENARIO", help="The YAML file to write, or s3://BUCKET/KEY.")],
    force: Annotated[bool, typer.Option("--force", help="Replace SCENARIO if it exists.")] = False,
    battery_kwh: Annotated[float | None, _option("Default: half a mean day's consumption.", "KWH")] = None,
    battery_kw: Annotated[float | None, _option("Default: two hours to fill.", "KW")] = None,
    tariff: Annotated[
        str | None,
        _option(
            "A URDB file (.json), one price per kWh, or each from its time on. Default: '07:00=0.30 21:00=0.20'.",
            "PRICES",
        ),
    ] = None,
    prices: Annotated[
        Path | None, _option("A file of buying prices, in place of a tariff or on top of a URDB rate.", "FILE")
    ] = None,
    export_price: Annotated[float | None, _option("What an exported kWh earns. Default: 0.06.", "PRICE")] = None,
    peak_price: Annotated[float | None, _option("A charge per kW of each month's highest import.", "PRICE")] = None,
    currency: Annotated[
        str | None, _option("Default: that of the price file, USD for a URDB rate, or EUR.", "CODE")
    ] = None,
    generator_kw: Annotated[float | None, _option("Adds a generator of this rating.", "KW")] = None,
    fuel_price: Annotated[float | None, _option("Its cost per kWh at full power. Default: 0.5.", "PRICE")] = None,
    off_grid: Annotated[bool, typer.Option("--off-grid", help="A generator takes the place of the grid.")] = False,
    allow_implausible: Annotated[
        bool, typer.Option("--allow-implausible", help="Write a site whose sizes or days look wrong.")
    ] = False,
    verbose: VerboseOption = False,
) -> None:
    """Write a scenario for your own site, from its meter exports.

    Where the files leave something open, it asks. Without a terminal it stops, and names the flag that settles it.
    The flag of a role, such as --pv, may also name one of the files.
    """
    files, prices = [checked_path(file) for file in files], prices and checked_path(prices)
    with held_file(out) as target:
        from marl_grid.scenario.init.draft import Draft
        from marl_grid.scenario.init.wishes import Wishes

        wishes = Wishes(
            battery_kwh=battery_kwh,
            battery_kw=battery_kw,
            generator_kw=generator_kw,
            fuel_price=fuel_price,
            tariff=tariff,
            prices=prices,
            export_price=export_price,
            peak_price=peak_price,
            currency=currency,
            off_grid=off_grid,
        )
        _check_target(target, [*files, *filter(None, [prices, wishes.tariff_file])], force)

        def attempt(given: Reading) -> Draft:
            flags = dict(given)
            own = replace(wishes, roles=role_flags(flags), allow_implausible=flags.pop("allow_implausible"))
            with waiting("Reading"):
                return Draft(files, read_options(flags), own)

        draft = answering(attempt, reading | {"allow_implausible": allow_implausible})
        with waiting("Checking the scenario"):
            write_atomically(target, draft.text(target, absolute_paths=is_url(out)))
    _print(draft, out if is_url(out) else str(target), verbose)


def _check_target(out: Path, sources: list[Path], force: bool) -> None:
    for source in sources:
        if not source.is_file():
            raise FileError(
                f"{source} is a folder: name its files" if source.is_dir() else f"there is no file {source}"
            )
        if out.exists() and out.samefile(source):
            raise InputError(f"--out would overwrite {source}, which is being read")
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Name a file, such as {out / 'site.yaml'}")
    if out.exists() and not force:
        raise InputError(f"{out} exists. Choose another --out, or replace it with --force")


def _print(draft: Draft, out: str, verbose: bool) -> None:
    from marl_grid.meters import Check

    lines = []
    for title, notes in draft.found.items():
        if shown := [f"- {note}" for note in notes if verbose or isinstance(note, Check)]:
            lines += [f"{title}:", *shown]
    lines += ["The scenario:", *(f"- {note}" for note in draft.summary())]
    lines += [] if verbose else ["--verbose lists every assumption."]
    say("\n".join(map(printable, lines)) + "\n")
    say_whole("Wrote", out)
    run, others = f"runs/{Path(out).stem}", ("rule", "rule-tuned", "mpc-learned", "optimum")
    say("Edit each GUESS in it. Then:")
    say_whole("", command("train", out, "--out", run))
    say_whole(
        "", command("stress", out, *(word for name in (run, *others) for word in ("-c", name)), "--out", "report")
    )
