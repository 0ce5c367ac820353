"""`fit`."""

from __future__ import annotations

import json
from contextlib import nullcontext
from typing import Annotated

import typer

from marl_grid.cli.options import JsonOption, ScenarioArg, SetOption
from marl_grid.core.storage import written_file


def fit(
    scenario: ScenarioArg,
    out: Annotated[
        str | None,
        typer.Option("--out", metavar="FILE", help="A JSON file or s3://BUCKET/KEY for the rule, to use with -c."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier rule in that file.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit the numbers of rule-tuned on the train split, and print the rule in words."""
    import marl_grid
    from marl_grid.control.tuned.stored import check_target

    if out is None and overwrite:
        raise marl_grid.InputError("--overwrite needs --out")
    with nullcontext() if out is None else written_file(out) as file:
        if file:
            check_target(file, overwrite)
        rule = marl_grid.control.TunedRule.fit(marl_grid.load(scenario, overrides))
        typer.echo(json.dumps(rule._record(), indent=2) if as_json else str(rule))
        if file:
            rule.save(file)
    if out is not None:
        typer.echo(f"Rule: {out}", err=True)
