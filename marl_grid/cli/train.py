"""`marl-grid train`."""

from __future__ import annotations

import atexit
import gc
import time
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from marl_grid.cli.options import ScenarioArg, SetOption


def train(
    scenario: ScenarioArg,
    out: Annotated[Path, Option(metavar="RUN", help="The run folder to write.")],
    algo: Annotated[str | None, Option(help="mappo, ppo, td3, sac or dqn. By default the scenario's.")] = None,
    steps: Annotated[int | None, Option(help="The budget in environment steps.")] = None,
    minutes: Annotated[float | None, Option(help="The budget in wall time, start-up included.")] = None,
    seed: Annotated[int | None, Option(help="By default 0, or that of the run to resume.")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue RUN from its last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in RUN.")] = False,
    overrides: SetOption = None,
) -> None:
    """Train a scenario's agents, and keep the policy that scores best on validation."""
    started = time.monotonic() - min(time.process_time(), 1.0)  # Python's own start counts too.
    from marl_grid.scenario.loader import load
    from marl_grid.training import train as training
    from marl_grid.training.folder import RunFolder

    site = load(scenario, overrides or [])
    sets_budget = any(change.startswith(("training.steps=", "training.minutes=")) for change in overrides or [])
    if sets_budget and steps is None and minutes is None:
        steps, minutes = site.training.steps, site.training.minutes
    training.train(
        site,
        algo,
        out=out,
        steps=steps,
        minutes=minutes,
        seed=seed,
        resume=resume,
        overwrite=overwrite,
        started=started,
    )
    atexit.register(gc.freeze)  # Spares the exit a slow collection of all that ray and torch have loaded.
    run = RunFolder(out).record() or {}
    typer.echo(
        f"Trained {run['algo']} for {run['steps']:,} steps in {run['wall_seconds']:.0f} s. "
        f"The best policy, from step {run['best']['steps']:,}, is in {out}."
    )
