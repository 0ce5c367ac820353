"""One PPO training with two workers beside one: its steps in a second, and its validation scores over time."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from marl_grid.bench.measure import Figure
from marl_grid.bench.scaling import wall_seconds

_STEPS = {"factory": 4_000_000, "community": 400_000}
"""Each takes one worker between one and two minutes."""
_QUICK_SHARE = 40


def _training(scenario: str, quick: bool, workers: int) -> Iterator[Figure]:
    """The scenario's own settings. Each round is the next seed, and the clock runs from Python's start."""
    arguments = ["train", scenario, "--steps", str(_STEPS[scenario] // (_QUICK_SHARE if quick else 1))]
    for seed in itertools.count():
        with tempfile.TemporaryDirectory() as folder:
            seconds = wall_seconds([*arguments, "--seed", seed, "--out", "run"], workers, Path(folder))
            rows = pd.read_csv(Path(folder, "run", "progress.csv"))
        curve = list(zip(rows.seconds, rows.score, strict=True))
        yield Figure(int(rows.steps.max()) / seconds, f"marl-grid {' '.join(arguments)}", curve=curve)


factory, community = (partial(_training, scenario) for scenario in _STEPS)
