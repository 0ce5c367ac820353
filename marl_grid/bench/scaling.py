"""Whole commands with two workers beside one, by the wall clock. They need two idle cores."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from marl_grid.bench import Absent
from marl_grid.bench.measure import Figure
from marl_grid.core.errors import InputError


def run_command(arguments: Sequence[object], folder: Path) -> float:
    """Run `marl-grid` in a new process in a folder, and give its wall-clock seconds, from Python's start to its end."""
    if (os.cpu_count() or 1) < 2:
        raise Absent("this machine has one CPU")
    words = [str(word) for word in arguments]
    found_here = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    started = time.perf_counter()
    ended = subprocess.run(
        [sys.executable, "-m", "marl_grid", *words], cwd=folder, env=found_here, capture_output=True, text=True
    )
    seconds = time.perf_counter() - started
    if ended.returncode:
        raise InputError(f"marl-grid {' '.join(words)} failed: {ended.stderr.strip()[-500:]}")
    return seconds


def timed(command: Callable[[bool], Sequence[object]]) -> Callable[[bool, int], Iterator[Figure]]:
    """The contender for a command, given as a function from `quick` to its arguments without `--workers`.

    Each round runs in a new folder, so `--out` may be a relative path.
    """

    def contender(quick: bool, workers: int) -> Iterator[Figure]:
        arguments = command(quick)
        while True:
            with tempfile.TemporaryDirectory() as folder:
                seconds = run_command([*arguments, "--workers", workers], Path(folder))
            yield Figure(seconds, f"marl-grid {' '.join(map(str, arguments))}")

    return contender


@timed
def stress(quick: bool) -> list[object]:
    return ["stress", "factory", "-c", "rule", "--samples", 4_000 if quick else 250_000, "--json"]


@timed
def tune(quick: bool) -> list[object]:
    trials, steps = (2, 25_000) if quick else (32, 400_000)
    return ["tune", "factory", "--trials", trials, "--set", f"search.steps={steps}", "--out", "search"]


@timed
def seeds(quick: bool) -> list[object]:
    count, steps = (2, 10_000) if quick else (4, 1_000_000)
    return ["train", "factory", "--seeds", count, "--steps", steps, "--out", "runs"]
