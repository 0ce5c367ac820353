"""Runs one exported marl-grid agent. This file stands alone, and needs only NumPy and onnxruntime.

    agent = Agent("export", "bess")
    decision = agent.step({"bess.soc": 0.5, ...}, time=datetime.now(), measured_at=when)
    decision.setpoints["bess.power_kw"]

Call `step` once in each step of the manifest's `step_minutes`, also when measurements are missing.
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

FORMAT = 1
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


class Agent:
    """One agent with its own history. A measurement older than `max_age_seconds` is stale: by default, one step."""

    def __init__(self, folder: str | os.PathLike[str], name: str, max_age_seconds: float | None = None) -> None:
        manifest = json.loads(Path(folder, "manifest.json").read_text(encoding="utf-8"))
        _check(manifest, dict, "manifest.json")
        if manifest.get("format") != FORMAT:
            raise ValueError(f"this runtime reads format {FORMAT}, not {manifest.get('format')!r}")
        _check(manifest, _MANIFEST, "manifest.json")
        if name not in manifest["agents"]:
            raise ValueError(f"there is no agent {name!r}. Choose from: {', '.join(manifest['agents'])}")
        self._spec = manifest["agents"][name]
        self.inputs: list[str] = list(self._spec["inputs"])
        """The measurements that it needs. Those of `clock` follow from `time`, except `clock.progress`."""
        self._max_age = manifest["step_minutes"] * 60 if max_age_seconds is None else max_age_seconds
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        onnxruntime.disable_telemetry_events()
        model = Path(folder, self._spec["file"]).read_bytes()
        self._session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
        self.reset()

    def reset(self) -> None:
        """Forget the past. The next measurements then stand for all earlier steps."""
        self._pasts: list[deque[float]] = [
            deque(maxlen=max(t["steps"]) + t["block"]) for t in self._spec["observation"]
        ]
        self._last = {name: limits.get("start", 0.0) for name, limits in self._spec["outputs"].items()}

    def step(
        self,
        measurements: Mapping[str, Any],
        time: datetime | None = None,
        measured_at: datetime | Mapping[str, datetime] | None = None,
    ) -> Decision:
        """Decide the step that starts at the site's local `time`, by default now.

        `measured_at` says when all the measurements, or each, were taken. Without it they count as fresh.
        """
        time = time or datetime.now()
        values, faults = self._usable({**_clock(time), **measurements}, time, measured_at)
        observation = self._observe(values)
        problems = [f"{name} is {faults.get(name, 'missing')}" for name in self.inputs if name not in values]
        if not problems and not np.isfinite(observation).all():
            problems = ["the measurements give no finite observation"]
        wanted, mode = ({}, None) if problems else self._decide(observation, values)
        if not all(map(math.isfinite, wanted.values())):
            wanted, mode, problems = {}, None, ["the measurements give no finite set-point"]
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
        return np.array([observation])

    def _decide(self, observation: Any, values: Mapping[str, Any]) -> tuple[dict[str, float], str | None]:
        parts, feed = self._spec["parts"], {"observation": observation}
        if any("adds_to" in part for part in parts):
            feed["current"] = np.array([[_number(values[p["adds_to"]]) if "adds_to" in p else 0.0 for p in parts]])
        wanted: dict[str, float] = {}
        mode = None
        for part, value in zip(parts, self._session.run(["command"], feed)[0][0].tolist(), strict=True):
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
