"""`marl-grid compare`."""

from __future__ import annotations

import time
from typing import Annotated

from typer import Argument, Option

from marl_grid.cli.options import (
    AddressOption,
    HardenOption,
    JsonOption,
    SetOption,
    SplitOption,
    TrackOption,
    VerboseOption,
)
from marl_grid.cli.output import say_report, say_result
from marl_grid.cli.reports import report_folder, save_report
from marl_grid.core.progress import waiting


def compare(
    scenarios: Annotated[list[str], Argument(metavar="SCENARIO...", help="Built-in names or YAML files.")],
    algos: Annotated[list[str], Option("--algo", help="An algorithm to train. Give the option once for each.")],
    out: Annotated[str, Option(metavar="DIR", help="The folder to write, or s3://BUCKET/PREFIX.")],
    seeds: Annotated[
        int | None,
        Option(min=2, max=1000, help="The seeds of each algorithm on each scenario. By default 5, or those of DIR."),
    ] = None,
    baselines: Annotated[
        list[str] | None, Option("--controller", "-c", help="A controller to score as well. rule always is.")
    ] = None,
    harden: HardenOption = None,
    steps: Annotated[int | None, Option(help="Each run's budget in environment steps.")] = None,
    minutes: Annotated[float | None, Option(help="Each run's budget in wall time.")] = None,
    seed: Annotated[int | None, Option(help="The first training seed. By default 0, or that of DIR.")] = None,
    split: SplitOption = "test",
    resume: Annotated[bool, Option("--resume", help="Skip the runs in DIR that have finished, and go on.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the runs in DIR.")] = False,
    workers: Annotated[
        int | None, Option(min=1, help="The runs that train side by side. By default 1, or all that a cluster can.")
    ] = None,
    address: AddressOption = None,
    track: TrackOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    verbose: VerboseOption = False,
) -> None:
    """Train several algorithms on several scenarios, with several seeds each, and tabulate them."""
    started = time.monotonic()
    from marl_grid.core.files import staging
    from marl_grid.core.storage import joined
    from marl_grid.studies.seeds import compare as study

    with report_folder(out) as held:
        with waiting("Comparing"):
            found = study.compare(
                scenarios,
                algos,
                baselines or (),
                out=out,
                seeds=seeds,
                seed=seed,
                split=split,
                overrides=overrides or (),
                settings={"harden": harden, "steps": steps, "minutes": minutes},
                resume=resume,
                overwrite=overwrite,
                workers=workers,
                address=address,
                track=track or (),
                started=started,
            )
        say_result(found, found.record, as_json, verbose)
        for scenario, (title, result) in zip(scenarios, found.results.items(), strict=True):
            with report_folder(joined(out, title)) as folder:
                save_report(result, folder, scenario)
        with staging(held.path) as stage:
            found.save(stage)
    say_report(joined(out, "report.html"), as_json, verbose)
