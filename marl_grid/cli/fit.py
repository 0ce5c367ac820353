"""`fit`."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Annotated

import typer

from marl_grid.cli.options import JsonOption, ScenarioArg, SetOption, VerboseOption
from marl_grid.cli.output import command, say, say_json, say_whole, set_flags
from marl_grid.core.progress import waiting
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
    verbose: VerboseOption = False,
) -> None:
    """Fit the numbers of rule-tuned on the train split, and print the rule in words."""
    import marl_grid
    from marl_grid.control.tuned.stored import check_target

    if out is None and overwrite:
        raise marl_grid.InputError("--overwrite needs --out")
    with nullcontext() if out is None else written_file(out) as file:
        if file:
            check_target(file, overwrite)
        with waiting("Fitting"):
            rule = marl_grid.control.TunedRule.fit(marl_grid.load(scenario, overrides))
        if as_json:
            say_json(rule._record())
        else:
            say(str(rule))
        if file:
            rule.save(file)
    if out is not None:
        say_whole("Rule:", out, err=as_json)
        if not as_json:
            say_whole("Next:", command("evaluate", scenario, *set_flags(overrides), "-c", out, "-c", "rule"))
