"""An ordinary RLlib `RLModule` as the actors' model."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch import Tensor, nn

from marl_grid.core.base import InputError
from marl_grid.envs.spaces import action_space
from marl_grid.rl.models.stacked import Stack


class RlModuleModel(nn.Module):
    """The outputs are the first of the module's `action_dist_inputs`: its logits, or its means and then its noise."""

    def __init__(self, spec: RLModuleSpec, stack: Stack, inputs: int, outputs: int) -> None:
        super().__init__()
        if any(stack.levels) and not all(stack.levels):
            raise InputError("rl_module_spec: a plain RLModule cannot take actions that mix choices and numbers")
        spaces: Any = {"observation_space": Box(-np.inf, np.inf, (inputs,)), "action_space": action_space(stack.levels)}
        self.module, self.outputs = replace(spec, **spaces).build(), outputs
        initial = self.module.get_initial_state()
        if not all(isinstance(value, np.ndarray | Tensor) and not value.any() for value in initial.values()):
            raise InputError("rl_module_spec: the module's initial state must be a flat dictionary of zeros")
        self.shapes = {key: tuple(value.shape) for key, value in initial.items()}
        self.state_size = sum(int(np.prod(shape)) for shape in self.shapes.values())
        logging.getLogger("marl_grid").warning(
            "%s is the actor. Critics and PPO's noise are the algorithm's own.", type(self.module).__name__
        )

    def forward(self, obs: Tensor, state: Tensor | None = None) -> Any:
        batch: dict[str, Any] = {Columns.OBS: obs.flatten(0, 1)}
        if state is not None:  # A stateful module takes a time axis.
            pieces = state.flatten(0, 1).split([int(np.prod(shape)) for shape in self.shapes.values()], -1)
            named = {key: x.reshape(-1, *shape) for (key, shape), x in zip(self.shapes.items(), pieces, strict=True)}
            batch = {Columns.OBS: batch[Columns.OBS][:, None], Columns.STATE_IN: named}
        result = self.module.forward_train(batch)
        if Columns.ACTION_DIST_INPUTS not in result:
            raise InputError("rl_module_spec: the module must return action_dist_inputs")
        outputs = result[Columns.ACTION_DIST_INPUTS].reshape(obs.shape[0], obs.shape[1], -1)[:, :, : self.outputs]
        if state is None:
            return outputs
        after = [result[Columns.STATE_OUT][key].flatten(1) for key in self.shapes]
        return outputs, torch.cat(after, -1).reshape(state.shape)
