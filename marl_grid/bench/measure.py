"""Runs two contenders in turn, each in its own process: both meet the same machine, and each has its own peak."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from pathlib import Path
from pkgutil import resolve_name
from statistics import median
from typing import Any, NamedTuple
from unittest.mock import patch

from marl_grid.bench import Benchmark

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_running: list[Any] = []
"""In a contender's process: its generator."""


class Figure(NamedTuple):
    """A measurement, where a number alone does not say enough."""

    value: float
    note: str = ""
    """How it was set up."""
    peak_mb: float | None = None
    """The peak memory of the process that did the work, if that was not the contender's own."""
    curve: Sequence[tuple[float, float]] = ()
    """The seconds and the score of each validation, if the work was a training."""


def rates(work: Callable[[], float], seconds: float = 1.0) -> Iterator[float]:
    """For contenders: what `work` reports done, per CPU second. One call warms up; each figure takes `seconds`."""
    work()
    while True:
        started, done = time.process_time(), 0.0
        while (spent := time.process_time() - started) < seconds:
            done += work()
        yield done / spent


def memory_mb(field: str, pid: int | str = "self") -> float:
    """From Linux's account of a process."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def peak_mb(pid: int) -> int | None:
    """The most memory that a process has held. Only Linux tells."""
    return round(memory_mb("VmHWM", pid)) if sys.platform == "linux" else None


@contextmanager
def stock_algorithm(config: Any) -> Iterator[Any]:
    """For contenders: one of RLlib's own algorithms, which makes no folder in the user's home. Ray must be running."""
    from marl_grid.rl.compat import AlgorithmInternals

    algo = type(config.algo_class.__name__, (AlgorithmInternals, config.algo_class), {})(config)
    try:
        yield algo
    finally:
        algo.stop()


def _start(contender: str, *arguments: object) -> None:
    os.dup2(2, 1)  # Standard output is for the results alone.
    _running.append(resolve_name(f"{__package__}.{contender}")(*arguments))


def _next() -> Figure:
    result = next(_running[0])
    return result if isinstance(result, Figure) else Figure(result)


def _finish() -> float | None:
    """Close the contender, and give this process's peak memory in MB."""
    _running.pop().close()
    return peak_mb(os.getpid())


def same_score(ours: Figure, baseline: Figure) -> dict[str, float]:
    """The best score that two trainings both reached, and the seconds until each first did."""
    score = max(min(score for _, score in side.curve) for side in (ours, baseline))
    first, second = (next(seconds for seconds, found in side.curve if found <= score) for side in (ours, baseline))
    return {"score": score, "ours_seconds": first, "baseline_seconds": second, "ratio": second / first}


def meets_goal(benchmark: Benchmark, result: Mapping[str, Any]) -> bool | None:
    """Whether a result meets all of its goals, or None if it has none. A training must also reach its score sooner."""
    if benchmark.goal is None:
        return None
    sooner = "same_score" not in result or result["same_score"]["ratio"] > 1
    smaller = not benchmark.memory_goal or result["baseline_peak_mb"] >= benchmark.memory_goal * result["ours_peak_mb"]
    return bool(result["ratio"] >= benchmark.goal and sooner and smaller)


def measure(name: str, benchmark: Benchmark, quick: bool = False) -> dict[str, Any]:
    """Medians over the rounds, with their ranges. `ratio` is above 1 where ours is better."""
    with patch.dict(os.environ, _ONE_THREAD), ExitStack() as stack:
        pools = []
        for side, contender in enumerate((benchmark.ours, benchmark.baseline)):
            workers = [benchmark.workers[side]] if benchmark.workers else []
            pools.append(stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))))
            pools[-1].submit(_start, contender, quick, *workers).result()
        try:
            count = min(1 if benchmark.workers else 2, benchmark.rounds) if quick else benchmark.rounds
            # The baseline goes first, since it may be absent.
            rounds = [[pool.submit(_next).result() for pool in pools[::-1]][::-1] for _ in range(count)]
        finally:
            peaks = [pool.submit(_finish).result() for pool in pools]
    if benchmark.workers:  # Other processes did the work.
        peaks = [None, None]
    ours, baseline = ([figure.value for figure in side] for side in zip(*rounds, strict=True))
    better, worse = (ours, baseline) if benchmark.higher_is_better else (baseline, ours)
    ratios = [a / b for a, b in zip(better, worse, strict=True)]
    races = [same_score(*pair) for pair in rounds if pair[0].curve]
    race = {"same_score": sorted(races, key=lambda each: each["ratio"])[len(races) // 2]} if races else {}
    result: dict[str, Any] = {
        "name": name,
        "ours": median(ours),
        "baseline": median(baseline),
        "ratio": median(better) / median(worse),
        "unit": benchmark.unit,
        "rounds": count,
        "ours_range": [min(ours), max(ours)],
        "baseline_range": [min(baseline), max(baseline)],
        "ratio_range": [min(ratios), max(ratios)],
        "ours_peak_mb": rounds[-1][0].peak_mb or peaks[0],
        "baseline_peak_mb": rounds[-1][1].peak_mb or peaks[1],
        "note": "; ".join(dict.fromkeys(figure.note for pair in rounds for figure in pair if figure.note)),
        "goal": benchmark.goal,
        **race,
    }
    return result | {"goal_met": None if quick else meets_goal(benchmark, result)}
