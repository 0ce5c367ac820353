"""Running an ONNX graph for one unit or for a team."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime


class OnnxModel:
    """A graph with a row for each unit. In a team's graph, each unit's inputs and outputs have a suffix."""

    def __init__(self, graph: bytes, suffixes: Sequence[str]) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        onnxruntime.disable_telemetry_events()
        self._session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
        self._suffixes = suffixes

    def __call__(self, units: Sequence[Mapping[str, Any]]) -> list[tuple[Any, Any]]:
        """Each unit's command and next state, from its `observation`, `current` and `state`."""
        rows: dict[str, list[Any]] = {}
        for suffix, inputs in zip(self._suffixes, units, strict=True):
            for name, row in inputs.items():
                rows.setdefault(name if name == "state" else name + suffix, []).append(row)
        feed = {given.name: np.array(rows[given.name]) for given in self._session.get_inputs()}
        commands = list(dict.fromkeys(f"command{suffix}" for suffix in self._suffixes))
        results = self._session.run(commands + ["next_state"] * ("state" in feed), feed)
        states = results[-1] if "state" in feed else rows["state"]
        return list(zip(np.concatenate(results[: len(commands)]), states, strict=True))
