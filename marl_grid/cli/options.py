"""Arguments and options that several commands share."""

from __future__ import annotations

from typing import Annotated

import typer

from marl_grid.cli import notes


def _with_json(given: bool) -> bool:
    notes.current().as_json = given
    return given


def _with_verbose(given: bool) -> bool:
    notes.current().set_verbose(given)
    return given


ScenarioArg = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A built-in name or a YAML file.", show_default=False)
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="A.B=VALUE", help="Override a field of the scenario.")
]
SeedOption = Annotated[int, typer.Option("--seed", min=0, max=2**32 - 1, help="The seed of everything random.")]
JsonOption = Annotated[bool, typer.Option("--json", callback=_with_json, help="Print only JSON on standard output.")]
VerboseOption = Annotated[
    bool, typer.Option("--verbose", callback=_with_verbose, help="Print every table, finding and note.")
]
SplitOption = Annotated[str, typer.Option("--split", help="train, validation or test.")]
HardenOption = Annotated[
    bool | None,
    typer.Option("--harden/--no-harden", help="Train under stressors, sensor faults and the worst cases found so far."),
]
AlgoOption = Annotated[
    str | None,
    typer.Option("--algo", help="mappo, ppo, gradient, td3, sac, dqn or module:Class. By default the scenario's."),
]
AddressOption = Annotated[
    str | None, typer.Option("--address", metavar="ADDR", help="A Ray cluster: its head's HOST:PORT, or auto.")
]
WorkersOption = Annotated[
    int | None,
    typer.Option("--workers", min=1, help="Processes that share the work. By default 1, or all the CPUs of a cluster."),
]
TrackOption = Annotated[
    list[str] | None,
    typer.Option("--track", metavar="NAME", help="Log each validation to mlflow or wandb, by default on this machine."),
]
