"""Runs one exported marl-grid agent. This file stands alone, and needs only NumPy and onnxruntime.

    agent = Agent("export", "bess")
    decision = agent.step({"bess.soc": 0.5, ...}, time=datetime.now(), measured_at=when)
    decision.setpoints["bess.power_kw"]

Call `step` once in each step of the manifest's `step_minutes`, also when measurements are missing.
Agents that read each other's observations, as with attention, run together in a `Team`.
"""

from __future__ import annotations

import functools
import json
import math
import os
from collections import deque
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime

FORMATS = (1, 2)
LARGEST = 1e12
"""A measurement beyond this is a fault."""

_OPERATORS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mult": np.multiply, "div": np.divide, "pow": np.power},
    **{"lt": np.less, "lte": np.less_equal, "gt": np.greater, "gte": np.greater_equal, "eq": np.equal},
    **{"noteq": np.not_equal, "usub": np.negative, "uadd": np.positive, "not": np.logical_not},
    **{"min": np.minimum, "max": np.maximum, "total": np.sum, "pos": lambda x: np.maximum(x, 0.0)},
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "exp", "sin", "cos", "where", "mean")},
    "and": lambda *values: functools.reduce(np.logical_and, values),
    "or": lambda *values: functools.reduce(np.logical_or, values),
}


_NUMBER = (int, float)
_TERM = {"formula": (str, list, *_NUMBER), "block": int, "ahead": bool, "steps": [int]}
_PART = {"modes?": dict, "output?": str, "share_of?": str, "adds_to?": str}
_LIMITS = {
    **dict.fromkeys(("min", "max", "start?", "ramp?", "least_when_on?"), _NUMBER),
    "fallback": ("hold", *_NUMBER),
    "measured?": str,
    "circle?": {"kva": _NUMBER, "with": str},
    "charge?": {"measured": str, **dict.fromkeys(("min", "discharge_kw_per_soc", "charge_kw_per_soc"), _NUMBER)},
}
_AGENT = {"file": str, "inputs": dict, "observation": [_TERM], "parts": [_PART], "outputs": {"*": _LIMITS}}
_AGENT |= {"count?": int, "state_size?": int, "team?": [str]}
_MANIFEST = {"step_minutes": _NUMBER, "agents": {"*": _AGENT}}
"""The fields that the runtime reads, with their types. `?` marks an optional field, and `*` stands for every name."""


class Decision(NamedTuple):
    """What to do in this step."""

    setpoints: dict[str, float]
    """By output, such as `bess.power_kw`. Each is finite and within its limits. Power into the bus is positive."""
    mode: str | None
    """The balancing order, for an agent that picks one. None leaves the balancing to the site."""
    problem: str | None
    """Why these are the fallbacks, or None if the agent decided."""


class _Reading(NamedTuple):
    values: dict[str, Any]
    observation: Any
    problems: list[str]


class Agent:
    """One agent with its own history. A measurement older than `max_age_seconds` is stale: by default, one step."""

    def __init__(self, folder: str | os.PathLike[str], name: str, max_age_seconds: float | None = None) -> None:
        manifest = _manifest(folder, name)
        if "team" in manifest["agents"][name]:
            raise ValueError(f"agent {name!r} reads the observations of its like agents. Run them with Team")
        self._set_up(manifest, name, max_age_seconds)
        self._session = _session(Path(folder, self._spec["file"]))

    def _set_up(self, manifest: Mapping[str, Any], name: str, max_age_seconds: float | None) -> None:
        self._spec = manifest["agents"][name]
        self.inputs: list[str] = list(self._spec["inputs"])
        """The measurements that it needs. Those of `clock` follow from `time`, except `clock.progress`."""
        self._max_age = manifest["step_minutes"] * 60 if max_age_seconds is None else max_age_seconds
        self.reset()

    def reset(self) -> None:
        """Forget the past. The next measurements then stand for all earlier steps."""
        self._pasts: list[deque[float]] = [
            deque(maxlen=max(t["steps"]) + t["block"]) for t in self._spec["observation"]
        ]
        self._last = {name: limits.get("start", 0.0) for name, limits in self._spec["outputs"].items()}
        self._state = np.zeros(self._spec.get("state_size", 0), np.float32)

    def step(
        self,
        measurements: Mapping[str, Any],
        time: datetime | None = None,
        measured_at: datetime | Mapping[str, datetime] | None = None,
    ) -> Decision:
        """Decide the step that starts at the site's local `time`, by default now.

        `measured_at` says when all the measurements, or each, were taken. Without it they count as fresh.
        """
        reading = self._read(measurements, time or datetime.now(), measured_at)
        if reading.problems:
            return self._conclude(reading, None, None)
        commands, states = _run(self._session, [("", self, reading)])
        return self._conclude(reading, commands[0], states[0])

    def _read(self, measurements: Mapping[str, Any], time: datetime, measured_at: Any) -> _Reading:
        values, faults = self._usable({**_clock(time), **measurements}, time, measured_at)
        observation = self._observe(values)
        problems = [f"{name} is {faults.get(name, 'missing')}" for name in self.inputs if name not in values]
        if not problems and not np.isfinite(observation).all():
            problems = ["the measurements give no finite observation"]
        return _Reading(values, observation, problems)

    def _conclude(self, reading: _Reading, command: Any, state: Any) -> Decision:
        """A step with a problem leaves a recurrent model's state as it was."""
        values, _, problems = reading
        wanted, mode = ({}, None) if problems else self._decide(command, values)
        if not problems and not np.isfinite([*wanted.values(), *state]).all():
            wanted, mode, problems = {}, None, ["the measurements give no finite set-point"]
        if not problems:
            self._state = state
        for name, limits in self._spec["outputs"].items():
            self._last[name] = self._limit(name, wanted.get(name), limits, values)
        return Decision(dict(self._last), mode, "; ".join(problems) or None)

    def _usable(
        self, given: Mapping[str, Any], time: datetime, measured_at: Any
    ) -> tuple[dict[str, Any], dict[str, str]]:
        values, faults = {}, {}
        for name, value in given.items():
            taken = measured_at.get(name) if isinstance(measured_at, Mapping) else measured_at
            try:
                array = np.asarray(value, dtype=float).ravel()
            except (TypeError, ValueError, OverflowError):
                array = np.empty(0)
            if not array.size or not (np.abs(array) <= LARGEST).all():
                faults[name] = "not a usable number"
            elif taken and not name.startswith("clock.") and time.timestamp() - taken.timestamp() > self._max_age:
                faults[name] = "stale"
            else:
                values[name] = array
        return values, faults

    def _observe(self, values: Mapping[str, Any]) -> Any:
        """Add this step to each history. An input that is missing repeats its last value there."""
        observation = []
        for term, past in zip(self._spec["observation"], self._pasts, strict=True):
            with np.errstate(all="ignore"):
                try:
                    series = _evaluate(term["formula"], values)
                except (KeyError, ValueError):
                    series = np.array([np.nan])
            depth = past.maxlen or 0
            if not term["ahead"]:
                newest = _number(series)
                if math.isfinite(newest) or past:
                    past.extendleft([newest if math.isfinite(newest) else past[0]] * (1 if past else depth))
                series = np.array(past if math.isfinite(newest) else [])
            usable = len(series) >= depth
            observation += [
                series[first : first + term["block"]].mean() if usable else np.nan for first in term["steps"]
            ]
        return np.array(observation)

    def _decide(self, command: Any, values: Mapping[str, Any]) -> tuple[dict[str, float], str | None]:
        wanted: dict[str, float] = {}
        mode = None
        for part, value in zip(self._spec["parts"], command.tolist(), strict=True):
            if "modes" in part:
                mode = list(part["modes"])[int(value)]
            else:
                factor = _number(values[part["share_of"]]) if "share_of" in part else 1.0
                wanted[part["output"]] = wanted.get(part["output"], 0.0) + value * factor
        return wanted, mode

    def _limit(self, name: str, wanted: float | None, limits: Mapping[str, Any], values: Mapping[str, Any]) -> float:
        low, high = limits["min"], limits["max"]
        measured = _number(values.get(limits.get("measured", ""), ()))
        before = min(max(measured if math.isfinite(measured) else self._last[name], low), high)
        if wanted is None:
            wanted = before if limits["fallback"] == "hold" else limits["fallback"]
        if "ramp" in limits:
            low, high = max(low, before - limits["ramp"]), min(high, before + limits["ramp"])
        if "circle" in limits:
            high = math.sqrt(max(limits["circle"]["kva"] ** 2 - self._last.get(limits["circle"]["with"], 0.0) ** 2, 0))
            low = -high
        if (charge := limits.get("charge")) and math.isfinite(soc := _number(values.get(charge["measured"], ()))):
            high = min(high, max(soc - charge["min"], 0.0) * charge["discharge_kw_per_soc"])
            low = max(low, -max(1 - soc, 0.0) * charge["charge_kw_per_soc"])
        value, least = min(max(wanted, low), high), limits.get("least_when_on", 0.0)
        if 0 < value < least:
            return least if value > least / 2 or low > 0 else 0.0
        return float(value)


class Team:
    """Like agents that read each other's observations. `name` is any of them in the manifest.

    `agents` holds each unit by name, such as `home_0`. `counts` changes the number of units of a name.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        name: str,
        max_age_seconds: float | None = None,
        counts: Mapping[str, int] | None = None,
    ) -> None:
        manifest, counts = _manifest(folder, name), counts or {}
        entry = manifest["agents"][name]
        if "team" not in entry:
            raise ValueError(f"agent {name!r} acts on its own observation. Run it with Agent")
        if not set(counts) <= set(entry["team"]) or min(counts.values(), default=1) < 1:
            raise ValueError(f"counts must be at least 1, and for: {', '.join(entry['team'])}")
        self._session = _session(Path(folder, entry["file"]))
        self.agents: dict[str, Agent] = {}
        self._tails = []
        for member in entry["team"]:
            count = counts.get(member, manifest["agents"][member]["count"])
            for unit in [member] if count == 1 else [f"{member}_{at}" for at in range(count)]:
                self.agents[unit] = Agent.__new__(Agent)
                self.agents[unit]._set_up(manifest, member, max_age_seconds)
                self._tails.append(f"/{member}")

    def reset(self) -> None:
        """Forget the past of every unit."""
        for agent in self.agents.values():
            agent.reset()

    def step(
        self,
        measurements: Mapping[str, Mapping[str, Any]],
        time: datetime | None = None,
        measured_at: datetime | Mapping[str, Any] | None = None,
    ) -> dict[str, Decision]:
        """`Agent.step` for all units: the measurements, any mapping of their times, and the result are by unit.

        A unit with a problem takes its fallbacks, and the others take its observation to be a typical one.
        """
        for unit in measurements.keys() - self.agents.keys():
            raise ValueError(f"there is no unit {unit!r} in this team")
        time, units = time or datetime.now(), []
        for (unit, agent), tail in zip(self.agents.items(), self._tails, strict=True):
            taken = measured_at.get(unit) if isinstance(measured_at, Mapping) else measured_at
            units.append((tail, agent, agent._read(measurements.get(unit, {}), time, taken)))
        results = zip(self.agents, units, *_run(self._session, units), strict=True)
        return {unit: agent._conclude(reading, *result) for unit, (_, agent, reading), *result in results}


def _run(session: Any, units: list[tuple[str, Agent, _Reading]]) -> tuple[Any, Any]:
    """The command and the next state of each unit. Its tail ends the names of its inputs and outputs."""
    rows: dict[str, list[Any]] = {}
    for tail, agent, (values, observation, problems) in units:
        current = [
            _number(values.get(part["adds_to"], ())) if "adds_to" in part else 0.0 for part in agent._spec["parts"]
        ]
        own = {f"observation{tail}": observation * (np.nan if problems else 1), f"current{tail}": current}
        for name, row in (own | {"state": agent._state}).items():
            rows.setdefault(name, []).append(row)
    feed = {given.name: np.array(rows[given.name]) for given in session.get_inputs()}
    commands = list(dict.fromkeys(f"command{tail}" for tail, _, _ in units))
    results = session.run(commands + ["next_state"] * ("state" in feed), feed)
    return np.concatenate(results[: len(commands)]), results[-1] if "state" in feed else rows["state"]


def _manifest(folder: str | os.PathLike[str], name: str) -> dict[str, Any]:
    manifest = json.loads(Path(folder, "manifest.json").read_text(encoding="utf-8"))
    _check(manifest, dict, "manifest.json")
    if manifest.get("format") not in FORMATS:
        raise ValueError(f"this runtime reads format 1 or 2, not {manifest.get('format')!r}")
    _check(manifest, _MANIFEST, "manifest.json")
    if name not in manifest["agents"]:
        raise ValueError(f"there is no agent {name!r}. Choose from: {', '.join(manifest['agents'])}")
    return manifest


def _session(model: Path) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    onnxruntime.disable_telemetry_events()
    return onnxruntime.InferenceSession(model.read_bytes(), options, providers=["CPUExecutionProvider"])


def _check(value: Any, form: Any, where: str) -> None:
    """Refuse a manifest whose fields are missing or of the wrong type, before the first step depends on them."""
    kinds = form if isinstance(form, tuple) else (form if isinstance(form, type) else type(form),)
    if not (type(value) in kinds or value in kinds) or value == [] or (type(value) is float and math.isnan(value)):
        raise ValueError(f"{where} is missing or damaged: {value!r:.60}")
    if isinstance(form, list):
        for at, item in enumerate(value):
            _check(item, form[0], f"{where}: {at}")
    for field, inner in form.items() if isinstance(form, dict) else ():
        for key in value if field == "*" else [field.rstrip("?")]:
            if key in value or not field.endswith("?"):
                _check(value.get(key), inner, f"{where}: {key}")


def _number(values: Any) -> float:
    return float(values[0]) if len(values) == 1 else math.nan


def _evaluate(formula: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(formula, list):
        formula = _OPERATORS[formula[0]](*(_evaluate(operand, values) for operand in formula[1:]))
    return values[formula] if isinstance(formula, str) else np.atleast_1d(formula).astype(float)


def _clock(time: datetime) -> dict[str, float]:
    hour, day = time.hour + time.minute / 60 + time.second / 3600, time.timetuple().tm_yday
    clock = {"hour": hour, "weekday": time.weekday(), "weekend": time.weekday() >= 5, "day_of_year": day}
    for name, turn in (("day", hour / 24), ("year", (day - 1 + hour / 24) / 365)):
        clock |= {f"{name}_sin": math.sin(2 * math.pi * turn), f"{name}_cos": math.cos(2 * math.pi * turn)}
    return {f"clock.{name}": value for name, value in clock.items()}
