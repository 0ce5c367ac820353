"""`marl-grid bench`."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from marl_grid.cli.options import JsonOption, VerboseOption
from marl_grid.cli.output import say, say_json
from marl_grid.core.columns import TextColumn, aligned
from marl_grid.core.progress import counting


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
    verbose: VerboseOption = False,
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
    results, names = [], only or list(BENCHMARKS)
    with counting("Benchmarks", len(names), after=0) as count:
        for name in names:
            count(0, note=f"measuring {name}")
            try:
                results.append(measure(name, BENCHMARKS[name], quick))
            except Absent as missing:
                logging.getLogger("marl_grid").warning("Skipped %s: %s", name, missing)
            count(note="")
    if as_json:
        say_json(results)
    elif verbose:
        say("\n".join(line for result in results for line in _in_full(result)))
    elif results:
        say(_in_brief(results) + "\n\n--verbose and --json have each side's figures, and how they were measured.")


def _in_brief(results: list[dict[str, Any]]) -> str:
    columns = [
        TextColumn("Benchmark", [result["name"] for result in results], is_text=True),
        TextColumn("Ratio", [f"{result['ratio']:,.2f}" for result in results]),
        TextColumn("Range", ["{:,.2f} to {:,.2f}".format(*result["ratio_range"]) for result in results]),
        TextColumn("Goal", [_goal(result) for result in results], is_text=True),
    ]
    judged = [result["goal_met"] for result in results if result["goal_met"] is not None]
    verdict = f"Goals met: {sum(judged)} of {len(judged)}. " if judged else ""
    return f"{verdict}A ratio above 1 means that marl-grid beats the baseline.\n\n{aligned(columns, compact=True)}"


def _goal(result: dict[str, Any]) -> str:
    outcome = {True: ", met", False: ", missed", None: ""}[result["goal_met"]]
    return "" if result["goal"] is None else f"{result['goal']:,g}{outcome}"


def _in_full(result: dict[str, Any]) -> Iterator[str]:
    low, high = result["ratio_range"]
    yield f"{result['name']}: {result['ratio']:,.2f} times ({low:,.2f} to {high:,.2f}), in {result['unit']}"
    for side in "ours", "baseline":
        low, high = result[f"{side}_range"]
        peak = f", peak {result[f'{side}_peak_mb']:,} MB" if result[f"{side}_peak_mb"] else ""
        yield f"  {side:<9}{result[side]:,.6g} ({low:,.6g} to {high:,.6g}){peak}"
    if race := result.get("same_score"):
        seconds = f"{race['ours_seconds']:,.1f} s against {race['baseline_seconds']:,.1f}"
        yield f"  to a validation score of {race['score']:.5g}: {race['ratio']:,.2f} times, {seconds}"
    if result["note"]:
        yield f"  {result['note']}"
