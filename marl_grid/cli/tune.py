"""`tune`."""

from __future__ import annotations

from typing import Annotated

import typer
from typer import Option

from marl_grid.cli.options import AddressOption, AlgoOption, ScenarioArg, SeedOption, SetOption, TrackOption
from marl_grid.cli.train import HardenOption


def tune(
    scenario: ScenarioArg,
    out: Annotated[str, Option(metavar="DIR", help="The folder to write, or s3://BUCKET/PREFIX.")],
    trials: Annotated[int | None, Option(help="Trials in all. Default: 20, or as many as fit in --minutes.")] = None,
    minutes: Annotated[float | None, Option(help="A limit in wall time.")] = None,
    algo: AlgoOption = None,
    harden: HardenOption = None,
    method: Annotated[str | None, Option(help="asha or pbt. By default the scenario's.")] = None,
    score: Annotated[
        str | None,
        Option(metavar="FORMULA", help="What ranks the trials, such as stressed_cost. By default the scenario's."),
    ] = None,
    seed: SeedOption = 0,
    resume: Annotated[bool, Option("--resume", help="Continue the search in DIR.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the search in DIR.")] = False,
    workers: Annotated[
        int | None, Option(min=1, help="Trials that run at once. By default one for each CPU here or in the cluster.")
    ] = None,
    address: AddressOption = None,
    track: TrackOption = None,
    overrides: SetOption = None,
) -> None:
    """Search hyperparameters and reward weights, ranking the trials on validation."""
    from marl_grid.core.storage import joined
    from marl_grid.scenario.loader import load
    from marl_grid.studies.search.search import tune as search

    given = {"training.algo": algo, "training.harden": harden, "search.method": method}
    site = load(scenario, overrides).override({path: value for path, value in given.items() if value is not None})
    if score is not None:
        site = site.override({"training.hardening.score" if site.training.harden else "score": score})
    best = search(
        site,
        out=out,
        trials=trials,
        minutes=minutes,
        seed=seed,
        resume=resume,
        overwrite=overwrite,
        workers=workers,
        address=address,
        track=track or (),
    )
    typer.echo(f"The best score is {min(row['score'] for row in best.progress):.5g}.")
    places = {"Its run": "best", "Its scenario": "best.yaml", "All trials": "trials.csv", "Report": "report.html"}
    for what, name in places.items():
        typer.echo(f"{what}: {joined(out, name)}")
