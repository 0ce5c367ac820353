"""Whole commands with two workers beside one, by the wall clock. They need two idle cores."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from marl_grid.bench import Absent
from marl_grid.bench.commands import NO_REPEATS, run_command
from marl_grid.bench.measure import Figure


def wall_seconds(arguments: Sequence[object], workers: int, folder: Path) -> float:
    """The time that a command takes with so many workers."""
    if (os.cpu_count() or 1) < 2:
        raise Absent("this machine has one CPU")
    return run_command([*arguments, "--workers", workers], folder).wall_seconds


def timed(command: Callable[[bool], Sequence[object]]) -> Callable[[bool, int], Iterator[Figure]]:
    """The contender for a command, given as a function from `quick` to its arguments without `--workers`.

    Each round runs in a new folder, so `--out` may be a relative path.
    """

    def contender(quick: bool, workers: int) -> Iterator[Figure]:
        arguments = command(quick)
        while True:
            with tempfile.TemporaryDirectory() as folder:
                seconds = wall_seconds(arguments, workers, Path(folder))
            yield Figure(seconds, f"marl-grid {' '.join(map(str, arguments))}")

    return contender


@timed
def stress(quick: bool) -> list[object]:
    return ["stress", "factory", "-c", "rule", "--samples", 4_000 if quick else 500_000, *NO_REPEATS, "--json"]


@timed
def tune(quick: bool) -> list[object]:
    trials, steps = (2, 25_000) if quick else (32, 400_000)
    return ["tune", "factory", "--trials", trials, "--set", f"search.steps={steps}", "--out", "search"]


@timed
def seeds(quick: bool) -> list[object]:
    count, steps = (2, 10_000) if quick else (4, 2_000_000)
    return ["train", "factory", "--seeds", count, "--steps", steps, "--out", "runs"]
