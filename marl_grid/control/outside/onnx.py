"""ONNX files as a policy."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from marl_grid.control.actors import onnx_session
from marl_grid.control.base import Controller
from marl_grid.control.outside.policy import JOINED, Model, OutsidePolicy, Spaces
from marl_grid.core.base import Array, InputError, unknown
from marl_grid.core.errors import FileError
from marl_grid.core.storage import fetched
from marl_grid.scenario.loader import ScenarioLike

File = str | os.PathLike[str]

_TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(float16)": np.float16}


def from_onnx(files: File | Mapping[str, File], *, trained_on: ScenarioLike | None = None) -> Controller:
    """A controller for an ONNX model. Opening the file runs no code from it.

    The model's first input takes observations, (rows, size). Its output `action`, or else its first, gives the actions
    as the environment takes them, (rows, parts). Any further inputs are recurrent state, which starts as zeros, and the
    last outputs give their next values in the same order. A model that is fixed to one row is run for each world in
    turn. The files of `marl-grid export` work too, and get their observations in physical units.
    A team's file is refused.

    Args:
        files: One file for `gym_env`, or a file for each agent of `parallel_env`. Like agents can share the file that
            is given under the name that the scenario has for them.
        trained_on: The scenario whose observations it expects, if that is not the one that is scored.
    """
    if isinstance(files, Mapping):
        return OutsidePolicy(_Onnx({name: _Graph(file) for name, file in files.items()}, "onnx"), trained_on)
    graph = _Graph(files)
    return OutsidePolicy(_Onnx({graph.exported or JOINED: graph}, os.fspath(files)), trained_on)


class _Graph:
    """One file."""

    def __init__(self, file: File) -> None:
        with fetched(file, only=()) as path:
            if not path.is_file():
                raise FileError(f"there is no file {file}")
            try:
                self._session = onnx_session(path)
            except Exception as error:  # The errors of onnxruntime have no base class of their own.
                raise FileError(f"{file} is not an ONNX model that can be run: {str(error)[:300]}") from None
            self._file, self._model, self._folder = file, path.read_bytes(), str(path.parent.absolute())
        self._inspect()

    def __getstate__(self) -> dict[str, Any]:
        """The model with any weights that lie in files beside it, since a session cannot be pickled."""
        import onnx

        model = onnx.load_from_string(self._model)
        onnx.load_external_data_for_model(model, self._folder)
        return {"_file": os.fspath(self._file), "_model": model.SerializeToString()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _folder="", _session=onnx_session(state["_model"]))
        self._inspect()

    def _inspect(self) -> None:
        meta, inputs, file = self._session.get_modelmeta(), self._session.get_inputs(), self._file
        self.exported: str | None = meta.graph_name if meta.producer_name == "marl-grid" else None
        """The agent, if `marl-grid export` wrote the file."""
        if not inputs or any(each.type not in _TYPES for each in inputs):
            raise FileError(f"{file} must take its observations, and any state, as floating-point numbers")
        self._obs, *others = inputs
        if self.exported and self._obs.name.startswith("observation/"):  # Its rows are one site's units, not worlds.
            raise InputError(f"{file} holds a team, whose agents read each other's observations. Score its run folder")
        self._unused = [each for each in others if self.exported and each.name == "current"]
        self._state = [each for each in others if each not in self._unused]
        outputs = [each.name for each in self._session.get_outputs()]
        if len(outputs) <= len(self._state):
            raise FileError(f"{file} has no outputs for the next values of {', '.join(s.name for s in self._state)}")
        self._outputs = ["action" if "action" in outputs else outputs[0], *outputs[len(outputs) - len(self._state) :]]

    def check(self, agent: str, spaces: Spaces) -> None:
        shape = self._obs.shape
        if len(shape) != 2 or (isinstance(shape[1], int) and shape[1] != spaces.obs_size):
            raise InputError(
                f"{self._file} takes observations of shape {tuple(shape)}, but {agent} gives (rows, {spaces.obs_size})"
            )
        if isinstance(shape[0], int) and shape[0] != 1:
            raise InputError(f"{self._file} is fixed to {shape[0]} rows. Export it for one row, or for any number")

    def __call__(self, obs: Array, states: Any) -> tuple[Array, Any]:
        """The actions for observations (rows, size), and the state of each batch of rows."""
        batches = obs[:, None] if self._obs.shape[0] == 1 else [obs]
        answers = [self._run(rows, state) for rows, state in zip(batches, states or [None] * len(batches), strict=True)]
        return np.concatenate([np.atleast_1d(answer[0]) for answer in answers]), [answer[1:] for answer in answers]

    def _run(self, obs: Array, state: list[Array] | None) -> list[Array]:
        def zeros(given: Any) -> Array:
            return np.zeros([size if isinstance(size, int) else len(obs) for size in given.shape], _TYPES[given.type])

        feed = {self._obs.name: obs.astype(_TYPES[self._obs.type])} | {each.name: zeros(each) for each in self._unused}
        feed |= zip((each.name for each in self._state), state or map(zeros, self._state), strict=True)
        try:
            return self._session.run(self._outputs, feed)
        except Exception as error:
            raise InputError(f"{self._file} failed on observations of shape {obs.shape}: {str(error)[:300]}") from None


class _Onnx(Model):
    def __init__(self, graphs: dict[str, _Graph], label: str) -> None:
        self._graphs, self.label, self.multi_agent = graphs, label, JOINED not in graphs
        self.unscaled = frozenset(name for name, graph in graphs.items() if graph.exported)
        for name in self.unscaled:
            if name != graphs[name].exported:
                raise InputError(f"the file for {name} was exported for the agent {graphs[name].exported}")

    def _key(self, agent: str) -> str:
        """The name under which an agent's file was given."""
        group, _, unit = agent.rpartition("_")
        return group if agent not in self._graphs and unit.isdigit() else agent

    def check(self, spaces: Mapping[str, Spaces]) -> None:
        for name in self._graphs.keys() - map(self._key, spaces):
            raise InputError(f"{self.label}: {unknown('agent', name, spaces)}")
        for agent, own in spaces.items():
            if self._key(agent) not in self._graphs:
                raise InputError(f"agent {agent!r} has no ONNX file. Give each agent's to marl_grid.control.from_onnx")
            self._graphs[self._key(agent)].check(agent, own)

    def predict(self, obs: dict[str, Array], state: Any, first: Array) -> tuple[Mapping[str, Any], Any]:
        answers = {name: self._graphs[self._key(name)](rows, state and state[name]) for name, rows in obs.items()}
        return {name: answer[0] for name, answer in answers.items()}, {name: each[1] for name, each in answers.items()}
