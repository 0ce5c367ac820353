"""`size`."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Annotated

from typer import Option

from marl_grid.cli.options import (
    AddressOption,
    JsonOption,
    ScenarioArg,
    SeedOption,
    SetOption,
    SplitOption,
    VerboseOption,
    WorkersOption,
)
from marl_grid.cli.output import exit_if_unmet, say_report, say_result, say_whole
from marl_grid.cli.reports import save_sizing, sizing_folder
from marl_grid.core.progress import waiting
from marl_grid.core.storage import joined


def size(
    scenario: ScenarioArg,
    vary: Annotated[
        list[str],
        Option(
            metavar="A.B=VALUES",
            help="A field and its values, as a list 20,40,60 or a range 20..60:10. Repeat it to try every combination. "
            "A size of 0 leaves the component out.",
        ),
    ],
    controllers: Annotated[
        list[str],
        Option(
            "--controller", "-c", help="The controller that will run: as for `evaluate`, or `train` for trained agents."
        ),
    ],
    require: Annotated[
        list[str] | None,
        Option(
            help="A limit such as 'survival_probability>=0.99' or 'payback_years<=8', or one on a metric as for "
            "`evaluate`. If no design meets them all, the exit status is 1."
        ),
    ] = None,
    survival: Annotated[
        str, Option(metavar="LENGTH", help="The outage that the critical load has to survive, or none.")
    ] = "72h",
    samples: Annotated[int | None, Option(help="The outages to simulate for each design.")] = None,
    fit: Annotated[
        str | None,
        Option(help="For rule-tuned and train. each, the default, gives every design its own. once makes one for all."),
    ] = None,
    steps: Annotated[int | None, Option(help="The budget of each training. By default the scenario's.")] = None,
    optimum: Annotated[
        bool | None,
        Option(
            "--optimum/--no-optimum",
            help="Size with perfect foresight too, on all designs or none. By default on those near the best.",
        ),
    ] = None,
    workers: WorkersOption = None,
    address: AddressOption = None,
    split: SplitOption = "test",
    seed: SeedOption = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    out: Annotated[
        str | None,
        Option(metavar="DIR", help="A folder or s3://BUCKET/PREFIX for the report, the tables and the chosen design."),
    ] = None,
    verbose: VerboseOption = False,
) -> None:
    """Compare designs of a site by cost and outage survival, and find the cheapest that meets the requirements."""
    import marl_grid

    if len(controllers) > 1:
        raise marl_grid.InputError("give one controller: the one that will run. size adds optimum by itself")
    with sizing_folder(out, scenario, controllers[0]) if out is not None else nullcontext() as folder:
        with waiting("Sizing"):
            result = marl_grid.size(
                marl_grid.load(scenario, overrides),
                vary,
                controllers[0],
                require=require or (),
                survival=None if survival.lower() == "none" else survival,
                samples=samples,
                fit=fit,
                steps=steps,
                optimum=optimum,
                workers=workers,
                address=address,
                split=split,
                seed=seed,
            )
        say_result(result, result.record, as_json, verbose)
        say_report(None if folder is None else save_sizing(result, folder), as_json, verbose)
        if folder is not None and result.cheapest and not as_json:
            say_whole("The best design as a scenario:", joined(folder.name, "chosen.yaml"))
    exit_if_unmet(result)
