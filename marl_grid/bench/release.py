"""Whole commands beside the same commands of the first release, which `make peers` unpacks into the folder of peers."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from marl_grid.bench import PEERS, Absent
from marl_grid.bench.commands import NO_REPEATS, run_command
from marl_grid.bench.measure import Figure

Job = Callable[[Path, bool], list[object]]
"""Writes a command's input into a folder, small if `quick`, and returns the command's arguments."""


def _release() -> Path:
    """The folder that holds the release's package. It runs with this environment's libraries."""
    peers = os.environ.get(PEERS)
    if not peers or not Path(peers, "release", "marl_grid").is_dir():
        raise Absent("the first release was not found: unpack it with `make peers`, and give --peers")
    if sys.platform != "linux":
        raise Absent("a command's CPU time and memory are measured on Linux only")
    return Path(peers, "release")


def _stress(folder: Path, quick: bool) -> list[object]:
    """The release trains the agents, so that both versions score the same policy."""
    run_command(["train", "factory", "--steps", 25_000 if quick else 500_000, "--out", "run"], folder, _release())
    return ["stress", "factory", "-c", "run", "--samples", 2_000 if quick else 100_000, "--json"]


def _distinct_stress(folder: Path, quick: bool) -> list[object]:
    return [*_stress(folder, quick), *NO_REPEATS]


def write_export(path: Path, days: int) -> None:
    """A meter export with a row for each minute: load and PV in kW, at local stamps that follow the clock changes."""
    import numpy as np
    import pandas as pd

    random = np.random.default_rng(0)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("Time,Load (kW),PV (kW)\n")
        for first in range(0, days, 30):  # A month at a time keeps this process small.
            minutes = np.arange(first * 1440, min(first + 30, days) * 1440)
            stamps = pd.Timestamp("2014-01-01", tz="Europe/Vienna") + pd.to_timedelta(minutes, unit="min")
            daylight = -np.cos(2 * np.pi * minutes / 1440)
            load = 40 + 15 * daylight + random.normal(0, 3, len(minutes))
            pv = 60 * np.maximum(daylight, 0) * random.uniform(0.6, 1, len(minutes))
            table = pd.DataFrame({"load": load, "pv": pv}, stamps.tz_localize(None)).round(3)
            table.to_csv(file, header=False, lineterminator="\n")


def _meters(folder: Path, quick: bool) -> list[object]:
    write_export(folder / "export.csv", 60 if quick else 3652)
    return ["data", "inspect", "export.csv", "--json"]


def _contender(job: Job, released: bool, quick: bool) -> Iterator[Figure]:
    release = _release()
    with tempfile.TemporaryDirectory() as name:
        arguments = job(folder := Path(name), quick)
        while True:
            used = run_command(arguments, folder, release if released else None)
            assert used.cpu_seconds is not None
            yield Figure(used.cpu_seconds, f"marl-grid {' '.join(map(str, arguments))}", used.peak_mb)


stress, released_stress = (partial(_contender, _stress, released) for released in (False, True))
distinct, released_distinct = (partial(_contender, _distinct_stress, released) for released in (False, True))
meters, released_meters = (partial(_contender, _meters, released) for released in (False, True))
