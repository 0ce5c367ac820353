"""The base of every algorithm's networks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from ray.rllib.core.rl_module.torch import TorchRLModule

from marl_grid.control.actor import Actor
from marl_grid.core.base import Array
from marl_grid.envs.vector import Group
from marl_grid.rl.models.stacked import stacks
from marl_grid.scenario.training import TrainingSpec

Explorer = Callable[[dict[str, Array], Array, np.random.Generator], tuple[dict[str, Array], dict[str, Array]]]
"""(observations by group, steps into each episode, generator) to (actions by group, extra columns), worlds first."""


class BatchedModule(TorchRLModule):
    """All networks of all agents, in one module. A subclass builds them in `setup`, with torch seeded."""

    def __init__(self, *, model_config: dict[str, Any], **kwargs: Any) -> None:
        self.groups: tuple[Group, ...] = model_config["groups"]
        self.spec: TrainingSpec = model_config["spec"]
        self.settings = self.spec.settings
        self.stacks = stacks(self.groups)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(model_config["seed"])
            super().__init__(model_config=model_config, **kwargs)

    def explorer(self, **context: Any) -> Explorer:
        """The function that acts while sampling, with the weights as they are now."""
        raise NotImplementedError

    def actors(self) -> dict[str, Actor]:
        """The greedy actor of each policy."""
        raise NotImplementedError

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        """Exact copies. RLlib's own would round doubles and share memory with the live weights."""
        return {name: value.numpy(force=True).copy() for name, value in self.state_dict().items()}

    def set_state(self, state: dict[str, Array]) -> None:
        self.load_state_dict({name: torch.tensor(value) for name, value in state.items()})
