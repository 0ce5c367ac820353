"""The modules in the checkpoint of a stock RLlib algorithm, run on batches without Ray."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tree
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.connectors import env_to_module, module_to_env
from ray.rllib.core import DEFAULT_MODULE_ID, Columns
from ray.rllib.core.rl_module.rl_module import RLModule
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode
from ray.rllib.utils.filter import RunningStat
from ray.rllib.utils.numpy import SMALL_NUMBER

from marl_grid.control.outside.policy import Model, Spaces, check_spaces
from marl_grid.core.base import Array, InputError
from marl_grid.core.errors import FileError

_USUAL = {
    "env_to_module": (
        env_to_module.AddObservationsFromEpisodesToBatch,
        env_to_module.AddStatesFromEpisodesToBatch,
        env_to_module.AddTimeDimToBatchAndZeroPad,
        env_to_module.AgentToModuleMapping,
        env_to_module.BatchIndividualItems,
        env_to_module.FlattenObservations,
        env_to_module.MeanStdFilter,
        env_to_module.NumpyToTensor,
    ),
    "module_to_env": (
        module_to_env.GetActions,
        module_to_env.ListifyDataForVectorEnv,
        module_to_env.ModuleToAgentUnmapping,
        module_to_env.NormalizeAndClipActions,
        module_to_env.RemoveSingleTsTimeRankFromBatch,
        module_to_env.TensorToNumpy,
        module_to_env.UnBatchToIndividualItems,
    ),
}
"""The connectors whose work `StockModel` does on whole batches. RLlib's own work on one episode at a time."""


class StockModel(Model):
    """A checkpoint's modules, with its mapping from agents to modules and its normalisation of observations."""

    def __init__(self, path: Path) -> None:
        self.label, self._path = path.name, path
        self._modules: dict[str, Any] = {}
        self._scaling: dict[str | None, dict[str, Any]] = {}
        try:
            kind, arguments, _ = _stored_call(path)
            if not issubclass(kind, Algorithm):
                raise InputError(f"{path} holds a {kind.__name__}. Name the checkpoint of the whole algorithm")
            folders = (path / "learner_group" / "learner" / "rl_module").iterdir()
            self._stored = {each.name: RLModule.from_checkpoint(each).eval() for each in folders if each.is_dir()}
            self.multi_agent, self._mapping = (
                set(self._stored) != {DEFAULT_MODULE_ID},
                arguments[0]["policy_mapping_fn"],
            )
            self._read_connectors(path / "env_runner" if (path / "env_runner").is_dir() else path)
        except InputError:
            raise
        except Exception as error:  # A damaged pickle can raise anything.
            raise FileError(f"cannot open {path} as an RLlib checkpoint: {error!r:.300}") from None

    def _read_connectors(self, folder: Path) -> None:
        for side, usual in _USUAL.items():
            if not (pipeline := folder / f"{side}_connector").is_dir():
                continue  # An algorithm that learned offline has none.
            for kind, *_ in _stored_call(pipeline)[2]["connectors"]:
                if kind not in usual:
                    raise InputError(
                        f"{self._path} needs the connector {kind.__name__}, which is not supported. Apply it in a "
                        "function, and score that with marl_grid.control.from_function"
                    )
                if kind is env_to_module.MeanStdFilter:
                    self._scaling = pickle.loads((pipeline / kind.__name__ / "state.pkl").read_bytes())

    def check(self, spaces: Mapping[str, Spaces]) -> None:
        for agent, own in spaces.items():
            try:
                name = self._mapping(agent, MultiAgentEpisode()) if self.multi_agent else DEFAULT_MODULE_ID
            except (LookupError, ValueError):
                name = None
            if name not in self._stored or (self.multi_agent and self._scaling and agent not in self._scaling):
                raise InputError(f"{self.label} has no module for agent {agent!r}. It has: {', '.join(self._stored)}")
            module = self._modules[agent] = self._stored[name]
            check_spaces(self.label, agent, own, module.observation_space, module.action_space)

    def predict(self, obs: dict[str, Array], state: Any, first: Array) -> tuple[Mapping[str, Any], Any]:
        actions, states = {}, {}
        for agent, rows in obs.items():
            if self._scaling:
                rows = _normalised(rows, self._scaling[agent if self.multi_agent else None])
            actions[agent], states[agent] = _greedy(self._modules[agent], rows, state and state[agent])
        return actions, states


def _stored_call(folder: Path) -> tuple[Any, Any, Any]:
    """The class of what a checkpoint's folder holds, and the arguments and keywords that made it."""
    stored = pickle.loads((folder / "class_and_ctor_args.pkl").read_bytes())
    return stored["class"], *stored["ctor_args_and_kwargs"]


def _normalised(obs: Array, stored: Mapping[str, Any]) -> Array:
    """Observations after a `MeanStdFilter` that no longer learns."""
    seen, limit = RunningStat.from_state(stored["running_stats"][0]), stored["clip_by_value"] or np.inf
    mean = seen.mean if stored["de_mean_to_zero"] else 0.0
    deviation = seen.std + SMALL_NUMBER if stored["de_std_to_one"] else 1.0
    return np.clip((obs - mean) / deviation, -limit, limit).astype(np.float32)


@torch.no_grad()
def _greedy(module: Any, obs: Array, state: Any) -> tuple[Any, Any]:
    """A module's most likely actions, and its next state. A recurrent module takes sequences, here of one step."""
    batch: dict[str, Any] = {Columns.OBS: torch.tensor(obs)}
    if recurrent := module.is_stateful():
        if state is None:
            state = tree.map_structure(
                lambda one: torch.stack([torch.as_tensor(one)] * len(obs)), module.get_initial_state()
            )
        batch = {Columns.OBS: batch[Columns.OBS][:, None], Columns.STATE_IN: state}
    out = module.forward_inference(batch)
    if (action := out.get(Columns.ACTIONS)) is None:
        distribution = module.get_inference_action_dist_cls().from_logits(out[Columns.ACTION_DIST_INPUTS])
        action = distribution.to_deterministic().sample()
    return tree.map_structure(lambda part: (part[:, 0] if recurrent else part).numpy(), action), out.get(
        Columns.STATE_OUT
    )
