"""The experiment's scenarios: the built-in islands, on three years of public data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import marl_grid as mg

YEARS = {"train": 2013, "validation": 2014, "test": 2015}
QUICK = {
    **{f"splits.{split}.periods": [f"{year}-03-01", f"{year}-03-03"] for split, year in YEARS.items()},
    **{"training.validations": 1, "training.td3.worlds": 4, "training.td3.warmup_steps": 0, "training.ppo.worlds": 4},
}
QUICK_STEPS = 64


def from_file(name: str, quick: bool) -> mg.Scenario:
    """A scenario file of this folder. A quick run takes three days of each year."""
    return mg.load(Path(__file__).with_name(name), QUICK if quick else {})


def on_deer(built_in: str, quick: bool) -> mg.Scenario:
    """A built-in island at its own sizes, with its PV and load from `deer`."""
    changes: dict[str, Any] = {f"splits.{s}.periods": [f"{year}-01-01", f"{year}-12-31"] for s, year in YEARS.items()}
    for name in ("pv", "load"):
        changes |= {f"series.{name}.dataset": "deer", f"series.{name}.column": name}
    return mg.load(built_in, changes | (QUICK if quick else {}))


def all_years(site: mg.Scenario, quick: bool) -> mg.Scenario:
    """The site with one test episode for each year. It is for reporting: the first two years are in-sample."""
    periods = [getattr(site.splits, split).periods[0] for split in YEARS]
    return site.override(
        {"splits.in_sample": True, "splits.test.periods": periods, "splits.test.episode": "3d" if quick else "365d"}
    )
