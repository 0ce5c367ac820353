"""Arguments and options that several commands share."""

from __future__ import annotations

from typing import Annotated

import typer

ScenarioArg = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A built-in name or a YAML file.", show_default=False)
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="A.B=VALUE", help="Override a field of the scenario.")
]
SeedOption = Annotated[int, typer.Option("--seed", min=0, max=2**32 - 1, help="The seed of everything random.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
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
