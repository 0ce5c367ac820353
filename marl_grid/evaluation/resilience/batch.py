"""The piece that runs some episodes at once, and scores them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from marl_grid.core.base import Array
from marl_grid.evaluation.bills import bills_of
from marl_grid.evaluation.metrics import metrics
from marl_grid.evaluation.pieces import Data, Job, filed
from marl_grid.evaluation.resilience import scores
from marl_grid.evaluation.resilience.repeats import seed_use
from marl_grid.evaluation.rollout import rollout
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.splits import Episodes
from marl_grid.sim.stressors import Stressor

Metrics = dict[str, Array]


class Twins(NamedTuple):
    """Unstressed episodes, which stressed ones are scored against."""

    metrics: Metrics
    shortfall_kw: Array
    """(steps, episodes)."""

    def only(self, which: Array) -> Twins:
        """The twins at some indices, which may repeat."""
        return Twins({name: values[which] for name, values in self.metrics.items()}, self.shortfall_kw[:, which])


@dataclass(frozen=True)
class Batch:
    """Episodes that run side by side.

    The result has `metrics/NAME` and whatever `extras` names. With twins it also has `affected`, the number of episodes
    that differ from theirs.
    """

    controller: str
    episodes: Episodes
    combinations: Sequence[Sequence[Stressor]]
    extras: tuple[str, ...]
    """Any of `shortfall`, `bills`, `trace`, and `drew`, which says whether anything was drawn from the seeds."""
    keep: Sequence[str] | None
    """The metrics to return. None means all."""
    cut: bool = False
    """Whether it is a part of a wider batch."""
    twins: tuple[Twins, Array] | None = field(default=None, compare=False)
    """For stressed episodes: some twins, and which of them is each episode's."""
    progress: int = field(default=0, compare=False)

    def __getstate__(self) -> dict[str, object]:
        """Many batches share their twins, but each is sent with only its own."""
        if not self.twins:
            return vars(self)
        needed, which = np.unique(self.twins[1], return_inverse=True)
        return vars(self) | {"twins": (self.twins[0].only(needed), which)}

    def run(self, job: Job) -> Data:
        with seed_use(self.episodes) if "drew" in self.extras else nullcontext() as drew:
            trace = rollout(job.scenario, job.controllers[self.controller], self.episodes, job.split, self.combinations)
        count, data = len(self.episodes), {"drew": np.asarray(drew())} if drew else Data()
        # NumPy adds up a single column in another order, so that would change the last digits.
        copies = 2 if self.cut and count == 1 else 1
        wide = Trace.joined([trace] * copies)
        own, extra = metrics(wide), scores.reliability(wide) | wide.elements
        if self.twins:
            extra |= self._paired(wide, own, extra, self.twins[0].only(np.tile(self.twins[1], copies)))
            data["affected"] = np.asarray(extra["affected"][:count].sum(), dtype=int)
        # A score gives way to a scenario's own metric of the same name. Those of format 1 cannot have one.
        found = own | {name: values for name, values in extra.items() if name not in own}
        data |= filed("metrics", {name: found[name][:count] for name in self.keep or found})
        if "shortfall" in self.extras:
            data["shortfall"] = scores.shortfall_kw(trace)
        if "bills" in self.extras:
            bills = bills_of(trace, np.arange(count))
            data |= filed("bills", {str(key): bills[key].to_numpy(str if key == "month" else None) for key in bills})
        return data | (filed("trace", trace.arrays()) if "trace" in self.extras else {})

    def _paired(self, trace: Trace, own: Metrics, absolute: Metrics, twins: Twins) -> Metrics:
        calm, stressors = twins.metrics, [part for combination in self.combinations for part in combination]
        same = [np.isclose(own[key], calm[key], 1e-7, 1e-9, equal_nan=True) for key in own.keys() - trace.results]
        found = scores.rises(trace.scenario, absolute | own, calm) | scores.dip(trace, twins.shortfall_kw)
        for name in scores.LIMIT_RISES.keys() & found.keys():
            found["broken"] = np.maximum(found["broken"], found[name] > 0)
        return found | scores.survival(trace, stressors) | {"affected": 1.0 - np.all(same, axis=0)}
