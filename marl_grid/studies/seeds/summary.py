"""What `seeds.json` holds: the mean of each validation metric over the seeds' best policies, with its interval."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from marl_grid.control.seed_folder import FORMAT, VERSION
from marl_grid.evaluation.seeds.statistics import mean_margin


def summary_of(seeds: Sequence[int], best: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    """`best` is the validation of each seed's best policy. It is empty while the seeds train."""
    names = [name for name in (best[0] if best else ()) if name not in ("steps", "seconds")]
    metrics = {name: summarise([row.get(name, math.nan) for row in best]) for name in names}
    return {"format": FORMAT, "version": VERSION, "split": "validation", "seeds": list(seeds), "metrics": metrics}


def summarise(values: Sequence[float]) -> dict[str, Any]:
    """The values, their mean, and its 95% interval by Student's t. What is not finite becomes None."""
    if not all(map(math.isfinite, values)):
        return {"mean": None, "interval": None, "values": [v if math.isfinite(v) else None for v in values]}
    mean, margin = fmean(values), mean_margin(np.array(values))
    return {"mean": mean, "interval": [mean - margin.below, mean + margin.above], "values": list(values)}
