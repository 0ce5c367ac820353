"""Runs a whole `marl-grid` command in a new process, and measures it from Python's start to its end."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from marl_grid.core.errors import InputError

NO_REPEATS = ("--set", "components.bess.random_start=true")
"""Makes every sampled day of `factory` differ from the others, so that a stress test has to simulate them all."""


class Usage(NamedTuple):
    """What a command took. Only Linux tells its CPU time and memory."""

    wall_seconds: float
    cpu_seconds: float | None = None
    peak_mb: int | None = None


def run_command(arguments: Sequence[object], folder: Path, source: Path | None = None) -> Usage:
    """Run a command in a folder. `source` is a folder with another version of the package, to run in place of this one.

    Linux counts the caller's own peak memory towards the command's, so the caller must stay small.
    """
    words = [str(word) for word in arguments]
    entries = [str(source), *sys.path] if source else sys.path
    search_path = os.pathsep.join(str(Path(entry).resolve()) for entry in entries)
    command, environment = [sys.executable, "-m", "marl_grid", *words], os.environ | {"PYTHONPATH": search_path}
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=log) as process:
            cpu_seconds = peak_mb = None
            if sys.platform == "linux":
                _, status, used = os.wait4(process.pid, 0)
                process.returncode = os.waitstatus_to_exitcode(status)
                cpu_seconds, peak_mb = used.ru_utime + used.ru_stime, round(used.ru_maxrss / 1024)
        if process.returncode:
            log.seek(0)
            raise InputError(f"marl-grid {' '.join(words)} failed: {log.read().strip()[-500:]}")
    return Usage(time.perf_counter() - started, cpu_seconds, peak_mb)
