"""`marl-grid bench`."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from marl_grid.cli.options import JsonOption


def bench(
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run this benchmark alone. Repeatable.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Smaller and fewer rounds, for a rough figure.")] = False,
    peers: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            file_okay=False,
            help="The folder that `make peers` fills with the other simulators and the first release.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure speed beside the baselines, in one run."""
    from marl_grid.bench import BENCHMARKS, PEERS, Absent
    from marl_grid.bench.measure import measure
    from marl_grid.core.base import unknown

    for name in only or []:
        if name not in BENCHMARKS:
            raise unknown("benchmark", name, BENCHMARKS)
    if peers:
        os.environ[PEERS] = str(peers.absolute())
    results = []
    for name in only or BENCHMARKS:
        typer.echo(f"Measuring {name}...", err=True)
        try:
            results.append(measure(name, BENCHMARKS[name], quick))
        except Absent as missing:
            typer.echo(f"Skipped {name}: {missing}", err=True)
    if as_json:
        typer.echo(json.dumps(results, indent=2))
        return
    for result in results:
        low, high = result["ratio_range"]
        typer.echo(f"{result['name']}: {result['ratio']:,.2f} times ({low:,.2f} to {high:,.2f}), in {result['unit']}")
        for side in "ours", "baseline":
            low, high = result[f"{side}_range"]
            peak = f", peak {result[f'{side}_peak_mb']:,} MB" if result[f"{side}_peak_mb"] else ""
            typer.echo(f"  {side:<9}{result[side]:,.6g} ({low:,.6g} to {high:,.6g}){peak}")
        if race := result.get("same_score"):
            seconds = f"{race['ours_seconds']:,.1f} s against {race['baseline_seconds']:,.1f}"
            typer.echo(f"  to a validation score of {race['score']:.5g}: {race['ratio']:,.2f} times, {seconds}")
        if result["note"]:
            typer.echo(f"  {result['note']}")
