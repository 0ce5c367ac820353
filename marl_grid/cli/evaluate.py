"""`evaluate` and `stress`."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from marl_grid._errors import InputError
from marl_grid.cli.options import JsonOption, ScenarioArg, SeedOption, SetOption

if TYPE_CHECKING:
    from marl_grid.report.result import Result

ControllerOption = Annotated[
    list[str],
    typer.Option("--controller", "-c", help="A run folder, idle, rule, mpc, optimum, another name, or module:Class."),
]
SplitOption = Annotated[str, typer.Option("--split", help="train, validation or test.")]
OutOption = Annotated[
    Path | None, typer.Option("--out", file_okay=False, help="A folder for the report and the tables.")
]
StressorOption = Annotated[
    list[str] | None,
    typer.Option(
        "--stressor", help="A name, or a line such as 'scale pv 0.5 at 10:00 for 2h'. Default: all the scenario's."
    ),
]
RequireOption = Annotated[
    list[str] | None,
    typer.Option("--require", help="A limit on a mean, such as 'unserved_kwh<=5'. If one fails, the exit status is 1."),
]
SamplesOption = Annotated[
    int | None,
    typer.Option(
        "--samples",
        help="Draw this many stressed episodes over days, stressors and start times. "
        "With --sweep or --search: the episodes to spend on each stressor.",
    ),
]
SweepOption = Annotated[bool, typer.Option("--sweep", help="Map severity against start time, to the breaking point.")]
SearchOption = Annotated[
    bool, typer.Option("--search", help="Find the worst case and the mildest that fails. --out saves them to replay.")
]


def evaluate(
    scenario: ScenarioArg,
    controllers: ControllerOption,
    require: RequireOption = None,
    split: SplitOption = "test",
    seed: SeedOption = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
) -> None:
    """Score controllers on the same episodes."""
    import marl_grid

    check_writable(out)
    site = marl_grid.load(scenario, overrides)
    present(marl_grid.evaluate(site, controllers, split=split, seed=seed, require=require or ()), as_json, out)


def stress(
    scenario: ScenarioArg,
    controllers: ControllerOption,
    stressors: StressorOption = None,
    samples: SamplesOption = None,
    sweep: SweepOption = False,
    search: SearchOption = False,
    require: RequireOption = None,
    split: SplitOption = "test",
    seed: SeedOption = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
) -> None:
    """Score controllers on the same episodes, unstressed and under each stressor."""
    import marl_grid

    check_writable(out)
    result = marl_grid.stress(
        marl_grid.load(scenario, overrides),
        controllers,
        stressors,
        split=split,
        seed=seed,
        require=require or (),
        samples=samples,
        sweep=sweep,
        search=search,
    )
    if search and out is None:
        typer.echo("Note: with --out, each worst case is saved as a scenario that replays it.", err=True)
    present(result, as_json, out)


def check_writable(out: Path | None) -> None:
    """Refuse a folder that the results could not be saved in. This leaves nothing behind."""
    if out is None:
        return
    try:
        tempfile.TemporaryFile(dir=next(path for path in (out, *out.absolute().parents) if path.exists())).close()
        if taken := [name for name in ("report.html", "summary.json", "episodes.csv") if (out / name).is_dir()]:
            raise InputError(f"cannot write {out / taken[0]}: it is a folder")
    except OSError as error:
        raise InputError(f"cannot write in {out}: {error.strerror}") from None


def present(result: Result, as_json: bool, out: Path | None) -> None:
    """Print a result, save it if there is a folder, and exit with status 1 if it fails a requirement."""
    typer.echo(json.dumps(result.records(), indent=2) if as_json else str(result))
    if out is not None:
        typer.echo(f"Report: {result.save(out)}", err=True)
    if unmet := result.unmet():
        typer.echo("\n".join(f"Failed: {sentence}" for sentence in unmet), err=True)
        raise typer.Exit(1)
