"""`marl-grid train`."""

from __future__ import annotations

import atexit
import gc
import time
from typing import Annotated, Any

from typer import Option

from marl_grid.cli.options import (
    AddressOption,
    AlgoOption,
    HardenOption,
    ScenarioArg,
    SetOption,
    TrackOption,
    VerboseOption,
)
from marl_grid.cli.output import command, say, say_whole, set_flags
from marl_grid.core.progress import waiting

WorkersOption = Annotated[
    int | None,
    Option(min=1, help="Processes that each sample and learn, or with --seeds the seeds that train side by side."),
]


def train(
    scenario: ScenarioArg,
    out: Annotated[str, Option(metavar="RUN", help="The run folder to write, or s3://BUCKET/PREFIX.")],
    algo: AlgoOption = None,
    harden: HardenOption = None,
    steps: Annotated[int | None, Option(help="The budget in environment steps.")] = None,
    minutes: Annotated[float | None, Option(help="The budget in wall time, start-up included.")] = None,
    seed: Annotated[int | None, Option(help="By default 0, or that of the run to resume.")] = None,
    seeds: Annotated[
        int | None,
        Option(min=2, max=1000, help="Train this many seeds, from --seed up, and give a mean and an interval."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue RUN from its last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in RUN.")] = False,
    address: AddressOption = None,
    workers: WorkersOption = None,
    runners: Annotated[int | None, Option(help="Ray processes that sample. By default the scenario's.")] = None,
    learners: Annotated[int | None, Option(help="Ray processes that learn. By default the scenario's.")] = None,
    track: TrackOption = None,
    overrides: SetOption = None,
    verbose: VerboseOption = False,
) -> None:
    """Train a scenario's agents, and keep the policy that scores best on validation."""
    started = time.monotonic() - min(time.process_time(), 1.0)  # Python's own start counts too.
    from marl_grid.report import training
    from marl_grid.runs.train import train_with_record
    from marl_grid.scenario.loader import load
    from marl_grid.studies.seeds.training import train_seeds

    site = load(scenario, overrides or [])
    sets_budget = any(change.startswith(("training.steps=", "training.minutes=")) for change in overrides or [])
    if sets_budget and steps is None and minutes is None:
        steps, minutes = site.training.steps, site.training.minutes
    if algo is None and any(change.startswith("training.algo=") for change in overrides or []):
        algo = site.training.algo
    options: dict[str, Any] = {"algo": algo, "harden": harden, "steps": steps, "minutes": minutes, "started": started}
    options |= {"resume": resume, "overwrite": overwrite, "address": address, "runners": runners, "learners": learners}
    options["track"] = track or ()
    with waiting("Training"):
        if seeds:
            trained = train_seeds(site, out=out, seeds=seeds, seed=seed, workers=workers, **options)
            text = training.of_seeds(trained.summary, site, verbose)
        else:
            policy, record = train_with_record(site, out=out, seed=seed, workers=workers, **options)
            text = training.of_run(record, policy.progress, site, verbose)
    say(f"{text}\n")
    say_whole("Seeds:" if seeds else "Run:", out)
    changes = [change for change in overrides or [] if not change.startswith("training.")]
    test = "stress" if site.stressors else "evaluate"
    say_whole("Next:", command(test, scenario, *set_flags(changes), "-c", out, "-c", "rule", "--out", "report"))
    atexit.register(gc.freeze)  # Spares the exit a slow collection of all that ray and torch have loaded.
