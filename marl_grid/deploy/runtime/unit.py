"""One unit of an agent: its memory, and the way from its readings to its set-points."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.deploy.runtime.decision import Decision
from marl_grid.deploy.runtime.history import History
from marl_grid.deploy.runtime.limits import NET_LOAD, balance_inputs, balanced, limit_inputs, limited
from marl_grid.deploy.runtime.readings import Readings, Screen
from marl_grid.deploy.runtime.usual import UsualValues

RECENT_SECONDS = 3600
"""After a longer pause, the recurrent state and the last set-points say nothing about the site."""


class Unit:
    """In each step, `observe` gives the network's inputs, and `conclude` takes its outputs."""

    def __init__(
        self, spec: Mapping[str, Any], step_seconds: float, max_age_seconds: float | None, place: int | None = None
    ) -> None:
        self.spec, self._step_seconds, self._place = spec, step_seconds, place
        self._day = round(86400 / step_seconds)
        self.inputs: list[str] = list(spec["inputs"])
        """The measurements that it needs. Those of `clock` follow from `time`, except `clock.progress`."""
        self._watched = list(dict.fromkeys([*self.inputs, *limit_inputs(spec["outputs"])]))
        self.screen = Screen(spec, step_seconds, max_age_seconds)
        self.balancing = spec.get("balancing", {"refused": "the export is too old. Export the run again"})
        self.reset()

    def reset(self) -> None:
        """Forget the past. The next measurements then stand for all earlier steps."""
        self.history = History(self.spec.get("observation", ()))
        self._usual = UsualValues(self.spec.get("usual", {}), self._day)
        self.stamps: dict[str, float] = {}
        """When the last usable value of each measurement was taken."""
        self._time = -math.inf
        self._forget_recent()

    def _forget_recent(self) -> None:
        self.last = {name: limits.get("start", 0.0) for name, limits in self.spec["outputs"].items()}
        self._mode: str | None = None
        self._state = np.zeros(self.spec.get("state_size", 0), np.float32)

    def check_order(self, readings: Readings, seconds: float) -> None:
        """Reject the readings of the step that starts then, if they do not follow those of the steps before."""
        self.screen.compare(readings, self.stamps, seconds - self._time > self._step_seconds / 2)
        self.stamps |= {name: taken for name, taken in readings.stamps.items() if name in self._watched}
        self._time = seconds

    def completed(self, readings: Readings) -> Readings:
        """A step's readings with the usual values that follow from them, and with this unit's place in their lists."""
        return readings._replace(values=readings.values | self._usual.observe(readings.values), place=self._place)

    def observe(self, readings: Readings) -> tuple[dict[str, Any], list[str]]:
        """The network's inputs, and the problems that keep it from deciding. With any, the observation is NaN."""
        observation = self.history.observe(readings.values, readings.place)
        problems = readings.problems(name for name in self._watched if name in self.inputs or name in readings.faults)
        problems = problems or self.history.problems(observation, readings.values)
        current = [readings.number(part["adds_to"]) if "adds_to" in part else 0.0 for part in self.spec["parts"]]
        observation = observation * (np.nan if problems else 1)
        return {"observation": observation, "current": current, "state": self._state}, problems

    def conclude(
        self,
        readings: Readings,
        problems: list[str],
        command: Any,
        state: Any,
        overrides: Mapping[str, float] | None = None,
    ) -> Decision:
        """A step with a problem takes the fallbacks, and leaves a recurrent model's state as it was.

        `overrides` are the set-points that a guard puts in the place of the agent's.
        """
        wanted, mode = ({}, None) if problems else self._decode(command, readings)
        if not problems and not np.isfinite([*wanted.values(), *state]).all():
            wanted, mode, problems = {}, None, ["the measurements give no finite set-point"]
        if not problems:
            self._state = state
        wanted |= overrides or {}
        for name, limits in self.spec["outputs"].items():
            self.last[name] = limited(name, wanted.get(name), limits, readings, self.last)
        self._mode, setpoints = mode, dict(self.last)
        given = NET_LOAD in readings.values or NET_LOAD in readings.faults
        if given and NET_LOAD not in self.inputs and "refused" not in self.balancing:
            stores, _, problem = self.balance(readings)
            setpoints, problems = setpoints | stores, [*problems, *(problem.split("; ") if problem else ())]
        return Decision(setpoints, mode, "; ".join(dict.fromkeys(problems)) or None)

    def proposal(self, readings: Readings, problems: list[str], command: Any) -> dict[str, float]:
        """The set-points that the network asks for, before any limit. With a problem they are NaN."""
        outputs = (part["output"] for part in self.spec["parts"] if "output" in part)
        return dict.fromkeys(outputs, math.nan) if problems else self._decode(command, readings)[0]

    def decline(self, problem: str) -> Decision:
        """The fallbacks for a call that is no step. Nothing is remembered of it."""
        nothing, outputs = Readings({}, {}, {}), self.spec["outputs"].items()
        return Decision({name: limited(name, None, own, nothing, self.last) for name, own in outputs}, None, problem)

    def balance(self, readings: Readings) -> Decision:
        """The stores' set-points for the present net load, under the last step's set-points and mode."""
        problem = "; ".join(readings.problems(balance_inputs(self.balancing))) or None
        return Decision(balanced(self.balancing, self._mode, self.last, readings, {}), None, problem)

    def _decode(self, command: Any, readings: Readings) -> tuple[dict[str, float], str | None]:
        wanted: dict[str, float] = {}
        mode = None
        for part, value in zip(self.spec["parts"], command.tolist(), strict=True):
            if "modes" in part:
                mode = list(part["modes"])[int(value)]
            else:
                factor = readings.number(part["share_of"]) if "share_of" in part else 1.0
                wanted[part["output"]] = wanted.get(part["output"], 0.0) + value * factor
        return wanted, mode

    def skip(self, steps: int) -> None:
        """Pass over steps in which the program did not run."""
        self.history.skip(steps, self._day)
        self._usual.skip(steps)
        if steps * self._step_seconds > RECENT_SECONDS:
            self._forget_recent()

    def get_state(self) -> dict[str, Any]:
        """All that it remembers, as plain data."""
        return {
            "pasts": list(map(list, self.history.pasts)),
            "state": self._state.tolist(),
            "last": dict(self.last),
            "mode": self._mode,
            "stamps": dict(self.stamps),
            "time": self._time if math.isfinite(self._time) else None,
        } | ({"usual": self._usual.get_state()} if "usual" in self.spec else {})

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Continue from `get_state`."""
        self.reset()
        for past, values in zip(self.history.pasts, state["pasts"], strict=True):
            past.extend(values)
        self._usual.set_state(state.get("usual", []))
        self.last, self._mode, self._state = dict(state["last"]), state["mode"], np.array(state["state"], np.float32)
        self.stamps, self._time = dict(state["stamps"]), -math.inf if state["time"] is None else state["time"]
