"""The time of a training step, and the memory, with the same settings at any number of households."""

from __future__ import annotations

import time
from collections.abc import Sequence
from statistics import median
from typing import Any

import marl_grid as mg
from marl_grid.bench.measure import memory_mb
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build, configure

# A replay that is limited by its rows, and not by its megabytes, grows with the households as everything else does.
_REPLAY = {"warmup_steps": 0, "replay_steps": 2048, "rollout_steps": 8}


def measure(households: int, algorithms: Sequence[str], rounds: int) -> list[dict[str, Any]]:
    """The median CPU time of sampling and learning, for each algorithm. Memory is that of the first one."""
    rows: list[dict[str, Any]] = []
    for algo in algorithms:
        changes = {f"training.{name}.{key}": value for name in ("td3", "sac") for key, value in _REPLAY.items()}
        site = mg.load("community", {"parameters.households": households, "training.algo": algo} | changes)
        problem = Problem.of(site)
        configure(problem)  # imports ray and torch
        before, algorithm, times = memory_mb("VmRSS"), build(problem), []
        for _ in range(rounds + 1):
            started, steps = time.process_time(), algorithm.steps
            algorithm.advance()
            times.append((time.process_time() - started) / (algorithm.steps - steps))
        algorithm.stop()
        step_ms, peak = 1e3 * median(times[1:]), memory_mb("VmHWM")
        memory = {} if rows else {"peak_mb": peak, "training_mb": peak - before}
        rows.append({"households": households, "algo": algo, "step_ms": step_ms} | memory)
    return rows
