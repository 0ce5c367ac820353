"""The small profiles that ship in the package, so that built-in scenarios run offline.

`data/make_profiles.py` makes them. Their licences and credits are in `NOTICE.md`, beside the files.
"""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import unknown

_FOLDER = Path(__file__).with_name("data")


def names() -> list[str]:
    """The names of the bundled profiles."""
    return list(_index())


def bundled(name: str) -> pd.Series:
    """A bundled profile: whole days with no gaps, on a regular naive index of interval starts."""
    if name not in _index():
        raise unknown("bundled profile", name, _index())
    return _read(name).copy(deep=False)  # Copy on write keeps a caller's edits out of the cache.


def unit(name: str) -> str | None:
    """The unit of a bundled profile, or None for one that is a share of its peak."""
    return None if (stated := _index()[name]["unit"]) == "per unit" else stated


@cache
def _index() -> dict[str, dict[str, Any]]:
    return json.loads((_FOLDER / "index.json").read_text(encoding="utf-8"))["profiles"]


@cache
def _read(name: str) -> pd.Series:
    entry = _index()[name]
    with np.load(_FOLDER / "profiles.npz", allow_pickle=False) as archive:
        values = archive[name] / entry["counts_per_unit"]
    index = pd.date_range(entry["start"], periods=len(values), freq=f"{entry['step_minutes']}min")
    return pd.Series(values, index, name=name)
