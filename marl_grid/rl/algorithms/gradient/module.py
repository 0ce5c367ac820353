"""The actors of `gradient`."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.control.actors import greedy
from marl_grid.core.base import Array
from marl_grid.rl.models.shortcut import ShortcutMLP
from marl_grid.rl.module import BatchedModule, Explorer


class GradientModule(BatchedModule):
    """`actor_nets` has one network for each stack of like policies. A perceptron also has a linear shortcut."""

    squash = "clip"
    perceptron = ShortcutMLP

    def setup(self) -> None:
        self.actor_nets = self.make_actors("tanh", out_gain=0.01)

    def acting_networks(self) -> Any:
        return self.actor_nets

    def explorer(self, **context: Any) -> Explorer:
        networks = [net.frozen() for net in self.actor_nets]

        def explore(obs: dict[str, Array], t: Array, rng: np.random.Generator) -> tuple[dict, dict]:
            actions: dict[str, Array] = {}
            extras: dict[str, Array] = {}
            for network, stack in zip(networks, self.stacks, strict=True):
                x = stack.gather(obs)
                outputs = network(x.reshape(len(x), -1, x.shape[3])).reshape(*x.shape[:3], -1)
                scores, state = np.split(outputs, [stack.outputs], -1)
                extras |= {f"state/{name}": each for name, each in stack.scatter(state).items() if each.size}
                scores = scores + rng.normal(0, self.settings.noise, scores.shape)
                actions |= stack.scatter(greedy(scores, stack.levels, self.squash))
            return actions, extras

        return explore
