"""Runs two contenders in turn, each in its own process: both meet the same machine, and each has its own peak."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path
from pkgutil import resolve_name
from statistics import median
from typing import Any
from unittest.mock import patch

from marl_grid.training.bench import Benchmark

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_running: list[Any] = []
"""In a contender's process: its generator."""


def rates(work: Callable[[], float], seconds: float = 1.0) -> Iterator[float]:
    """For contenders: what `work` reports done, per CPU second. One call warms up; each figure takes `seconds`."""
    work()
    while True:
        started, done = time.process_time(), 0.0
        while (spent := time.process_time() - started) < seconds:
            done += work()
        yield done / spent


def _start(contender: str, quick: bool) -> None:
    os.dup2(2, 1)  # Standard output is for the results alone.
    _running.append(resolve_name(f"{__package__}.{contender}")(quick))


def _next() -> tuple[float, str | None]:
    result = next(_running[0])
    return result if isinstance(result, tuple) else (result, None)


def _finish() -> float | None:
    """Close the contender, and give this process's peak memory in MB."""
    _running.pop().close()
    if sys.platform != "linux":
        return None
    return round(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024)


def measure(name: str, benchmark: Benchmark, quick: bool = False) -> dict[str, Any]:
    """Medians over the rounds, with their ranges. `ratio` is above 1 where ours is better."""
    with patch.dict(os.environ, _ONE_THREAD), ExitStack() as stack:
        pools = []
        for contender in benchmark.ours, benchmark.baseline:
            pools.append(stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))))
            pools[-1].submit(_start, contender, quick).result()
        try:
            count = min(2, benchmark.rounds) if quick else benchmark.rounds
            rounds = [[pool.submit(_next).result() for pool in pools] for _ in range(count)]
        finally:
            peaks = [pool.submit(_finish).result() for pool in pools]
    ours, baseline = ([value for value, _ in side] for side in zip(*rounds, strict=True))
    better, worse = (ours, baseline) if benchmark.higher_is_better else (baseline, ours)
    ratios = [a / b for a, b in zip(better, worse, strict=True)]
    return {
        "name": name,
        "ours": median(ours),
        "baseline": median(baseline),
        "ratio": median(better) / median(worse),
        "unit": benchmark.unit,
        "rounds": count,
        "ours_range": [min(ours), max(ours)],
        "baseline_range": [min(baseline), max(baseline)],
        "ratio_range": [min(ratios), max(ratios)],
        "ours_peak_mb": peaks[0],
        "baseline_peak_mb": peaks[1],
        "note": "; ".join(note for _, note in rounds[-1] if note),
    }
