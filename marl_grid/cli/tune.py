"""`tune`."""

from __future__ import annotations

import csv
from typing import Annotated

from typer import Option

from marl_grid.cli.options import (
    AddressOption,
    AlgoOption,
    HardenOption,
    ScenarioArg,
    SeedOption,
    SetOption,
    TrackOption,
    VerboseOption,
)
from marl_grid.cli.output import command, say, say_whole
from marl_grid.core.progress import waiting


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
    verbose: VerboseOption = False,
) -> None:
    """Search hyperparameters and reward weights, ranking the trials on validation."""
    from marl_grid.core.storage import fetched, joined
    from marl_grid.report.training import of_search
    from marl_grid.scenario.loader import load
    from marl_grid.studies.search.search import tune as search

    given = {"training.algo": algo, "training.harden": harden, "search.method": method}
    site = load(scenario, overrides).override({path: value for path, value in given.items() if value is not None})
    if score is not None:
        site = site.override({"training.hardening.score" if site.training.harden else "score": score})
    with waiting("Searching"):
        search(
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
    with fetched(out, ["trials.csv"]) as folder, (folder / "trials.csv").open(encoding="utf-8", newline="") as lines:
        say(of_search(list(csv.DictReader(lines)), verbose) + "\n")
    places = {"Its run": "best", "Its scenario": "best.yaml", "All trials": "trials.csv", "Report": "report.html"}
    for what, name in places.items():
        say_whole(f"{what}:", joined(out, name))
    say_whole("Next:", command("evaluate", joined(out, "best.yaml"), "-c", joined(out, "best"), "-c", "rule"))
