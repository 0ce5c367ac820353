"""Units that fail at random, and are repaired."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, Signals
from marl_grid.core import draws
from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array
from marl_grid.sim.plant import Plant

UNAVAILABLE, FAILED, FAILED_TO_START = 1.0, 2.0, 3.0
"""The values of a unit's private signal `_fault`, which is 0 while it is in service."""
_NARROW, _BLOCK = 512, 32

Faults = dict[str, Signals]
"""The signals that tell of each component that can fail whether its units are in service."""


class Failures:
    """Draws the faults of a plant's units. A draw depends on a seed, the unit, and the step or the start's number.

    So a unit fails at the same time under every controller, whether it runs or not.
    """

    def __init__(self, plant: Plant) -> None:
        self._hours = plant.hours
        self.rates = {name: rates for name, part in plant.components.items() if (rates := part.reliability())}
        self._units = {name: np.arange(plant.components[name].count) for name in self.rates}
        self.enabled: Any = True
        """Whether anything fails: in all worlds, or by a mask (worlds, 1)."""
        self.seeds: Array | None = None
        """Seeds that take the place of the episodes', (worlds, 1)."""
        self._blocks: dict[str, tuple[Array, Array, Array]] = {}

    def start(self, seeds: Array) -> Faults:
        """The faults before the first step."""
        found = {}
        for name, rates in self.rates.items():
            down = (self._draw(seeds, name, "available", 0) > rates.availability) & self.enabled
            starts = {"_starts": np.zeros(down.shape), "_called": np.zeros(down.shape)} if rates.start_failure else {}
            found[name] = _state(down * UNAVAILABLE) | starts
        return found

    def step(self, before: Mapping[str, Signals], seeds: Array, t: Array) -> Faults:
        """The faults in step `t`. A unit fails or is repaired as the step begins."""
        found = {}
        for name, rates in self.rates.items():
            fault = before[name]["_fault"]
            if rates.failures_per_hour or rates.repairs_per_hour:
                draw = self._step_draw(seeds, name, t) / self._hours
                fails = (draw < rates.failures_per_hour) & self.enabled
                fault = np.where(fault > 0, fault * (draw >= rates.repairs_per_hour), fails * FAILED)
            starts = {key: before[name][key] for key in ("_starts", "_called")} if rates.start_failure else {}
            found[name] = _state(fault) | starts
        return found

    def call(self, faults: Faults, outage: Array, seeds: Array, t: Array) -> None:
        """Start every generator as an outage begins. One that starts then stays ready until the outage is over."""
        for name, rates in self.rates.items():
            if rates.start_failure:
                own = faults[name]
                if (called := outage & (own["_called"] == 0) & (own["_fault"] == 0) & self.enabled).any():
                    fails = called & (self._draw(seeds, name, "outage", t) < rates.start_failure)
                    own |= _state(own["_fault"] + fails * FAILED_TO_START)
                own["_called"] = outage + np.zeros(own["_fault"].shape)

    def try_starts(
        self, faults: Faults, before: Mapping[str, Signals], after: dict[str, Signals], seeds: Array
    ) -> bool:
        """Draw the other starts that a step has made. If one fails, return True: the step must be settled again."""
        failed = False
        for name, rates in self.rates.items():
            if not rates.start_failure:
                continue
            own, rested = faults[name], to_numpy(before[name]["power_kw"]) <= TINY_KW
            starts = rested & (to_numpy(after[name]["power_kw"]) > TINY_KW) & (own["_called"] == 0) & self.enabled
            if (starts := starts & (own["_fault"] == 0)).any():
                fails = starts & (self._draw(seeds, name, "start", own["_starts"]) < rates.start_failure)
                after[name]["_starts"] = own["_starts"] + starts
                own |= _state(own["_fault"] + fails * FAILED_TO_START) | {"_starts": own["_starts"] + fails}
                failed = failed or bool(fails.any())
        return failed

    def _step_draw(self, seeds: Array, name: str, t: Array) -> Array:
        """A step's draws. In a narrow batch those of the next steps are made with them, which takes little longer."""
        if t.size * len(self._units[name]) > _NARROW:
            return self._draw(seeds, name, "step", t)
        used = seeds if self.seeds is None else self.seeds
        made_for, first, block = self._blocks.get(name, (None, t, t))
        if made_for is not used or (ahead := t - first).min() < 0 or ahead.max() >= _BLOCK:
            block, ahead = self._draw(seeds, name, "step", t + np.arange(_BLOCK)[:, None, None]), 0 * t
            self._blocks[name] = used, t, block
        return block[ahead[:, 0], np.arange(len(t))]

    def _draw(self, seeds: Array, name: str, what: str, counter: Any) -> Array:
        units = self._units[name]
        return draws.uniform(seeds if self.seeds is None else self.seeds, f"{what}/{name}", counter * 2**14 + units)


def in_service(faults: Faults, shares: Mapping[str, Array]) -> dict[str, Array]:
    """The share of each component's rating that both stressors and faults leave."""
    return {**shares, **{name: shares.get(name, 1.0) * own["in_service"] for name, own in faults.items()}}


def _state(fault: Array) -> Signals:
    return {"_fault": fault, "in_service": (fault == 0) * 1.0}
