"""What the runtime answers, and its log."""

from __future__ import annotations

import json
import logging
import math
import os
import sys
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

LOG = logging.getLogger("marl_grid_runtime")


class _Fields(NamedTuple):
    setpoints: dict[str, float]
    mode: str | None
    problem: str | None


class Decision(_Fields):
    """What to do in this step. It unpacks as `setpoints, mode, problem`.

    Attributes:
        setpoints: By output, such as `bess.power_kw`. Each is finite and within its limits. Power into the bus is
            positive.
        mode: The balancing order, for an agent that picks one. None leaves the balancing to the site.
        problem: Why these are the fallbacks, or None if the agent decided. It also names what a guard found wrong.
        guard: With a guard, its signals in this step, such as `fallback` and `corrected_kw`.
        withheld: In shadow mode, the decision that was only logged. This one then has no set-points and no mode.
    """

    withheld: Decision | None = None
    guard: dict[str, float] | None = None


class Log:
    """Appends a line of JSON for each decision to a file. In `shadow` mode it withholds the decision."""

    def __init__(self, path: str | os.PathLike[str] | None, shadow: bool) -> None:
        self._path, self.shadow = None if path is None else Path(path).absolute(), shadow
        if self._path:
            self._path.open("a").close()  # a wrong path fails now, and not in every step

    def __call__(
        self, call: str, unit: str, time: datetime, measurements: Mapping[str, Any], decision: Decision
    ) -> Decision:
        """Record what a `call` decided, and return what the site is to do."""
        if self._path or self.shadow:
            given = {str(name): _plain(value) for name, value in measurements.items()}
            record = {"time": time.isoformat(), "agent": unit, "call": call, "shadow": self.shadow}
            self._write(json.dumps(record | decision._asdict() | vars(decision) | {"measurements": given}))
        if not self.shadow:
            return decision
        nothing = Decision({}, None, decision.problem)
        vars(nothing).update(vars(decision), withheld=decision)
        return nothing

    def _write(self, line: str) -> None:
        if not self._path:
            print(line, file=sys.stderr)
            return
        try:
            with self._path.open("a", encoding="utf-8") as file:
                print(line, file=file)
        except OSError as error:  # a full disk must not stop the control
            LOG.warning("cannot write %s: %s", self._path, error)


def _plain(value: Any) -> Any:
    """A measurement as strict JSON. What is not a finite number or a list of them becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)) else f"{value!s:.80}"
