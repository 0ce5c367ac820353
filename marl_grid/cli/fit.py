"""`fit`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from marl_grid.cli.options import JsonOption, ScenarioArg, SetOption


def fit(
    scenario: ScenarioArg,
    out: Annotated[
        Path | None, typer.Option("--out", dir_okay=False, help="A JSON file for the rule, to use as -c FILE.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier rule in that file.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit the numbers of rule-tuned on the train split, and print the rule in words."""
    import marl_grid
    from marl_grid.control.tuned.stored import check_target

    if out is not None:
        check_target(out, overwrite)
    elif overwrite:
        raise marl_grid.InputError("--overwrite needs --out")
    rule = marl_grid.control.TunedRule.fit(marl_grid.load(scenario, overrides))
    typer.echo(json.dumps(rule._record(), indent=2) if as_json else str(rule))
    if out is not None:
        rule.save(out)
        typer.echo(f"Rule: {out}", err=True)
