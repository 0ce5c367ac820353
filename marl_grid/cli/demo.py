"""`demo`: the main job in one command."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Annotated

import typer

from marl_grid.cli.options import JsonOption, SeedOption, VerboseOption
from marl_grid.cli.output import command, say, say_whole
from marl_grid.cli.reports import report_folder
from marl_grid.core.progress import waiting
from marl_grid.core.storage import joined

STEPS, MINUTES = 800_000, 3.0
_INTRODUCTION = (
    "Five agents learn to keep a factory's microgrid in balance. They are then tested as `policy` on days that they "
    "have not seen, beside the site's plain `rule` and an `optimum` that knows the future."
)


def demo(
    out: Annotated[
        str | None,
        typer.Option("--out", metavar="DIR", help="A folder or s3://BUCKET/PREFIX. Default: a new marl-grid-demo."),
    ] = None,
    steps: Annotated[int, typer.Option("--steps", min=1, help="The training budget in environment steps.")] = STEPS,
    seed: SeedOption = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier demo in --out.")] = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = False,
) -> None:
    """Train the five-agent factory, stress-test it beside the rule and the optimum, and write the report."""
    import marl_grid
    from marl_grid.cli.evaluate import present

    if out is None:
        names = ("marl-grid-demo" if n == 1 else f"marl-grid-demo-{n}" for n in itertools.count(1))
        out = next(name for name in names if not Path(name).exists())
    with report_folder(out) as folder:
        if (folder.path / "run").exists() and not overwrite:
            raise marl_grid.InputError(f"{folder.name} already holds a demo. Choose another --out, or use --overwrite.")
        say(f"{_INTRODUCTION}\n", err=True)
        # On a slow machine the time limit ends the training first.
        minutes = MINUTES if steps == STEPS else None
        run = joined(folder.name, "run")
        with waiting("Training"):
            site = marl_grid.load("factory-continuous", {"training.harden": True, "training.validations": 3})
            policy = marl_grid.train(site, out=run, steps=steps, minutes=minutes, seed=seed, overwrite=overwrite)
        with waiting("Stress-testing"):
            result = marl_grid.stress(site, {"policy": policy, "rule": "rule", "optimum": "optimum"})
        say(err=True)
        present(result, folder, "factory", as_json, verbose)
    say_whole("Next, with your own meter export:", command("init", "export.csv", "--out", "site.yaml"), err=as_json)
