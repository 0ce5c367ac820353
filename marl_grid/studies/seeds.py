"""One run for each of several seeds, and the mean of their results with its interval."""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from marl_grid.core.base import InputError
from marl_grid.core.files import write_atomically, writing
from marl_grid.core.locks import locked_folder
from marl_grid.core.s3 import Bucket, is_url
from marl_grid.runs.train import train_with_record
from marl_grid.scenario.schema import Scenario

FILE, FORMAT, VERSION = "seeds.json", "marl-grid seeds", 1


def train_seeds(
    scenario: Scenario, out: str, seeds: Sequence[int], started: float, workers: int | None = None, **options: Any
) -> dict[str, Any]:
    """Train into `out/seed-K`, one seed after another. Returns the summary, which is also written to `out`."""
    with _held(out) as place:
        runs = []
        for number, seed in enumerate(seeds, 1):
            print(f"Seed {seed}, {number} of {len(seeds)}", file=sys.stderr)
            policy, record = train_with_record(
                scenario,
                out=f"{place.url}/seed-{seed}" if isinstance(place, Bucket) else place / f"seed-{seed}",
                seed=seed,
                started=started if number == 1 else None,
                label=f"Seed {seed}: ",
                **options,
            )
            best = next(row for row in policy.progress if row["steps"] == record.best.steps)
            runs.append({name: value for name, value in best.items() if name not in ("steps", "seconds")})
        metrics = {name: summarise([run[name] for run in runs]) for name in runs[0]}
        summary = {
            "format": FORMAT,
            "version": VERSION,
            "split": "validation",
            "seeds": list(seeds),
            "metrics": metrics,
        }
        data = json.dumps(summary, indent=2).encode() + b"\n"
        if isinstance(place, Bucket):
            with place.reaching():
                place.write(FILE, data)
        else:
            write_atomically(place / FILE, data)
    return summary


@contextmanager
def _held(out: str) -> Iterator[Bucket | Path]:
    """Hold the folder or the prefix of the seeds, which may have nothing else in it."""
    if is_url(out):
        bucket = Bucket(out)
        with bucket.reaching():
            _check_names(out, bucket.names())
        with bucket.leased():
            yield bucket
    else:
        with locked_folder(out) as folder:
            with writing(folder):
                _check_names(out, [path.name for path in folder.iterdir()])
            yield folder


def _check_names(out: str, names: Iterable[str]) -> None:
    if foreign := [name for name in names if not re.fullmatch(rf"seed-\d+|{FILE}|\..*", name)]:
        raise InputError(f"{out} holds {min(foreign)}, so it is not a folder of seeds. Choose a new or empty one.")


def summarise(values: Sequence[float]) -> dict[str, Any]:
    """The values, their mean, and its 95% interval by Student's t. What is not finite becomes None."""
    from scipy.special import stdtrit

    if not all(map(math.isfinite, values)):
        return {"mean": None, "interval": None, "values": [v if math.isfinite(v) else None for v in values]}
    mean, half = fmean(values), float(stdtrit(len(values) - 1, 0.975)) * stdev(values) / math.sqrt(len(values))
    return {"mean": mean, "interval": [mean - half, mean + half], "values": list(values)}
