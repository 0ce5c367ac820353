"""`marl-grid train`."""

from __future__ import annotations

import atexit
import gc
import time
from typing import Annotated, Any

import typer
from typer import Option

from marl_grid.cli.options import AddressOption, AlgoOption, ScenarioArg, SetOption, TrackOption

HardenOption = Annotated[
    bool | None,
    Option("--harden/--no-harden", help="Train under stressors, sensor faults and the worst cases found so far."),
]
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
) -> None:
    """Train a scenario's agents, and keep the policy that scores best on validation."""
    started = time.monotonic() - min(time.process_time(), 1.0)  # Python's own start counts too.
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
    if seeds:
        summary = train_seeds(site, out=out, seeds=seeds, seed=seed, workers=workers, **options).summary
        seeds = len(summary["seeds"])  # A resumed folder keeps its earlier ones.
        typer.echo(f"Trained {seeds} seeds into {out}. Their best policies on validation, as mean (95% interval):")
        for name, metric in summary["metrics"].items():
            if metric["interval"]:
                typer.echo("  {:<24}{:.5g} ({:.5g} to {:.5g})".format(name, metric["mean"], *metric["interval"]))
    else:
        _, run = train_with_record(site, out=out, seed=seed, workers=workers, **options)
        typer.echo(
            f"Trained {run.algo} for {run.steps:,} steps in {run.wall_seconds:.0f} s. "
            f"The best policy, from step {run.best.steps:,}, is in {out}."
        )
    atexit.register(gc.freeze)  # Spares the exit a slow collection of all that ray and torch have loaded.
