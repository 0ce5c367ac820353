"""The guard on a site: the logic that the simulator runs, between one site's measurements and its agents."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.deploy.runtime.readings import Readings
from marl_grid.task.guard.logic import GuardLogic

_REASONS = {
    "blind": "a reading or a command has been unusable",
    "unfamiliar": "an input is outside the range of the training days",
    "failing": "the agents have been doing badly",
}


class SiteGuard:
    """In each step, `screen` replaces faulty readings and `steer` takes the agents' set-points."""

    def __init__(self, described: Mapping[str, Any], shadow: bool) -> None:
        self._described, self._shadow = described, shadow
        try:
            self._logic = GuardLogic(described)
            self._logic.screen({}, state := self._logic.start(1))
            self._logic.steer({}, described["order"], state)
        except (LookupError, TypeError, ValueError, ArithmeticError) as error:
            raise ValueError(f"manifest.json: guard is missing or damaged: {error!r:.80}") from None
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        self._state = self._logic.start(1)
        self._faults: dict[str, str] = {}

    def screen(self, readings: Readings) -> Readings:
        """The readings as the agents should see them."""
        entries, faults = self._described["readings"], dict(readings.faults)
        given = {name: 0.0 for name in self._described["zero_if_absent"] if name not in faults}
        for name in entries.keys() & readings.values.keys():
            if len(values := readings.values[name]) == entries[name]["units"]:
                given[name] = values
            else:
                faults[name] = f"not {entries[name]['units']} values but {len(values)}"
        self._logic.screen(given, self._state)
        self._faults = {name: faults.get(name, fault) for name, fault in self._logic.faults(self._state).items()}
        values = readings.values | {name: rows[0] for name, rows in self._logic.readings(self._state).items()}
        return Readings(values, {name: faults[name] for name in faults.keys() - entries.keys()}, readings.stamps)

    def net_load_kw(self) -> Any:
        """The net load of the last step, which the guard expects a share to be taken of."""
        return self._logic.net_load_kw(1, self._state)[0]

    def steer(self, wanted: Mapping[str, float]) -> dict[str, float]:
        """The set-points that it changes, by output. A NaN among those `wanted` gives its component to the fallback."""
        powers = {name.split(".")[0]: kw for name, kw in wanted.items() if name.endswith(".power_kw")}
        given = self._logic.steer(powers, self._described["order"], self._state, carried_out=not self._shadow)
        return {f"{name}.power_kw": kw.item() for name, kw in given.items() if not math.isnan(kw.item())}

    def signals(self) -> dict[str, float]:
        """What it did in the last step, as in a trace of the simulator."""
        return {name: value.item() for name, value in self._logic.signals(self._state).items()}

    def problems(self) -> list[str]:
        """A phrase for each fault that it found in the last step, and for each fallback."""
        signals, found = self.signals(), [f"{name} is {fault}" for name, fault in self._faults.items()]
        names = {
            kind: ", ".join(name for name in self._described["parts"] if signals[f"{kind}.{name}"])
            for kind in ("unresponsive", "fallback")
        }
        found += [f"{names['unresponsive']} did not follow the set-point"] * bool(names["unresponsive"])
        reasons = " and ".join(words for reason, words in _REASONS.items() if signals[reason])
        return found + [f"the fallback rule runs {names['fallback']}, because {reasons}"] * bool(names["fallback"])

    def get_state(self) -> dict[str, Any]:
        """All that it remembers, as plain data."""
        return {key: rows[0].tolist() for key, rows in self._state.items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Continue from `get_state`."""
        self._state = {key: np.array([row], dtype=float) for key, row in state.items()}
