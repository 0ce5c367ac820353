"""`evaluate` and `stress`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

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


def evaluate(
    scenario: ScenarioArg,
    controllers: ControllerOption,
    split: SplitOption = "test",
    seed: SeedOption = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
) -> None:
    """Score controllers on the same episodes."""
    import marl_grid

    present(marl_grid.evaluate(marl_grid.load(scenario, overrides), controllers, split=split, seed=seed), as_json, out)


def stress(
    scenario: ScenarioArg,
    controllers: ControllerOption,
    stressors: StressorOption = None,
    split: SplitOption = "test",
    seed: SeedOption = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
) -> None:
    """Score controllers on the same episodes, unstressed and under each stressor."""
    import marl_grid

    present(
        marl_grid.stress(marl_grid.load(scenario, overrides), controllers, stressors, split=split, seed=seed),
        as_json,
        out,
    )


def present(result: Result, as_json: bool, out: Path | None) -> None:
    """Print a result, and save it if there is a folder."""
    typer.echo(json.dumps(result.records(), indent=2) if as_json else str(result))
    if out is not None:
        typer.echo(f"Report: {result.save(out)}", err=True)
