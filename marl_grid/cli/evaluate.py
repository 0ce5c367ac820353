"""`evaluate` and `stress`."""

from __future__ import annotations

import logging
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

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
from marl_grid.cli.output import exit_if_unmet, say_report, say_result
from marl_grid.cli.reports import report_folder, save_report
from marl_grid.core.progress import waiting

if TYPE_CHECKING:
    from marl_grid.core.storage import Folder
    from marl_grid.report.result import Result

ControllerOption = Annotated[
    list[str],
    typer.Option(
        "--controller",
        "-c",
        help="A run folder, a folder of seeds, idle, rule, rule-tuned, mpc, mpc-learned, optimum, another name, "
        "module:Class, a rule from `fit`, or an ONNX file. "
        "sb3:FILE and rllib:FOLDER open other libraries' models, which runs code from them. "
        "battery=RUN+rule mixes controllers, and RUN+module:Class adds a filter.",
    ),
]
OutOption = Annotated[
    str | None,
    typer.Option("--out", metavar="DIR", help="A folder for the report and the tables, or s3://BUCKET/PREFIX."),
]
StressorOption = Annotated[
    list[str] | None,
    typer.Option(
        "--stressor", help="A name, or a line such as 'scale pv 0.5 at 10:00 for 2h'. Default: all the scenario's."
    ),
]
RequireOption = Annotated[
    list[str] | None,
    typer.Option(
        "--require",
        help="A limit on a mean, such as 'unserved_kwh<=5', or as 'worst:METRIC<=X' on every episode. "
        "If one fails, the exit status is 1.",
    ),
]
SamplesOption = Annotated[
    int | None,
    typer.Option(
        "--samples",
        help="Draw this many stressed episodes over days, stressors and start times. "
        "With --sweep or --search: the episodes to spend on each stressor. With --survival: the outages in all.",
    ),
]
SweepOption = Annotated[bool, typer.Option("--sweep", help="Map severity against start time, to the breaking point.")]
SearchOption = Annotated[
    bool, typer.Option("--search", help="Find the worst case and the mildest that fails. --out saves them to replay.")
]
SurvivalOption = Annotated[
    str | None,
    typer.Option(
        "--survival",
        metavar="DURATION",
        help="Start an outage this long, such as 72h, at every hour. Gives the chance that the critical load survives.",
    ),
]
ContingenciesOption = Annotated[
    bool, typer.Option("--contingencies", help="Rank every single failure of a line, a transformer or a unit.")
]
WindowOption = Annotated[
    str | None,
    typer.Option("--window", help="When each failure of --contingencies happens. Default: 'at 17:00 for 4h'."),
]
ResumeOption = Annotated[bool, typer.Option("--resume", help="Continue the study in --out, with any workers.")]


def evaluate(
    scenario: ScenarioArg,
    controllers: ControllerOption,
    require: RequireOption = None,
    split: SplitOption = "test",
    seed: SeedOption = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    workers: WorkersOption = None,
    address: AddressOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Score controllers on the same episodes."""
    import marl_grid

    with report_folder(out) if out is not None else nullcontext() as folder:
        with waiting("Scoring"):
            site = marl_grid.load(scenario, overrides)
            result = marl_grid.evaluate(
                site, controllers, split=split, seed=seed, require=require or (), workers=workers, address=address
            )
        present(result, folder, scenario, as_json, verbose)
    exit_if_unmet(result)


def stress(
    scenario: ScenarioArg,
    controllers: ControllerOption,
    stressors: StressorOption = None,
    samples: SamplesOption = None,
    sweep: SweepOption = False,
    search: SearchOption = False,
    survival: SurvivalOption = None,
    contingencies: ContingenciesOption = False,
    window: WindowOption = None,
    require: RequireOption = None,
    split: SplitOption = "test",
    seed: SeedOption = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    resume: ResumeOption = False,
    workers: WorkersOption = None,
    address: AddressOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Score controllers on the same episodes, unstressed and under each stressor."""
    from marl_grid.scenario.loader import load
    from marl_grid.studies.scoring.crew import Workforce
    from marl_grid.studies.scoring.store import kept_pieces, needed
    from marl_grid.studies.scoring.studies import StressStudy

    study = StressStudy(stressors, split, seed, require or (), samples, sweep, search, survival, contingencies, window)
    with (
        report_folder(out, needed(resume)) if out is not None else nullcontext() as folder,
        kept_pieces(folder, resume) as store,
    ):
        with waiting("Scoring"):
            result = study.run(load(scenario, overrides), controllers, Workforce(workers, address), store)
        if search and out is None:
            logging.getLogger("marl_grid").warning(
                "With --out, each worst case is saved as a scenario that replays it."
            )
        present(result, folder, scenario, as_json, verbose)
    exit_if_unmet(result)


def present(result: Result, out: Folder | None, scenario: str, as_json: bool, verbose: bool) -> None:
    """Print a scenario's result, and save its report if there is a folder."""
    say_result(result, result.records, as_json, verbose)
    say_report(None if out is None else save_report(result, out, scenario), as_json, verbose)
