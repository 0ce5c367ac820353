"""`tune`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from marl_grid.cli.options import AlgoOption, ScenarioArg, SeedOption, SetOption
from marl_grid.cli.train import HardenOption


def tune(
    scenario: ScenarioArg,
    out: Annotated[Path, Option(metavar="DIR", file_okay=False, help="The folder to write.")],
    trials: Annotated[int | None, Option(help="Trials in all. Default: 20, or as many as fit in --minutes.")] = None,
    minutes: Annotated[float | None, Option(help="A limit in wall time.")] = None,
    algo: AlgoOption = None,
    harden: HardenOption = None,
    method: Annotated[str | None, Option(help="asha or pbt. By default the scenario's.")] = None,
    seed: SeedOption = 0,
    resume: Annotated[bool, Option("--resume", help="Continue the search in DIR.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the search in DIR.")] = False,
    overrides: SetOption = None,
) -> None:
    """Search hyperparameters and reward weights, ranking the trials on validation."""
    import marl_grid

    given = {"training.algo": algo, "training.harden": harden, "search.method": method}
    chosen = {path: value for path, value in given.items() if value is not None}
    site = marl_grid.load(scenario, overrides).override(chosen)
    best = marl_grid.tune(site, out=out, trials=trials, minutes=minutes, seed=seed, resume=resume, overwrite=overwrite)
    typer.echo(f"The best score is {min(row['score'] for row in best.progress):.5g}.")
    typer.echo(f"Its run: {out / 'best'}\nIts scenario: {out / 'best.yaml'}\nReport: {out / 'report.html'}")
