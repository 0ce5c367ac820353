"""A scenario's worlds, stepped on tensors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_grid.components.base import UNLIMITED_KW
from marl_grid.core.base import Array
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.rl.algorithms.gradient.observer import TensorObserver
from marl_grid.rl.algorithms.gradient.soft_clip import soft_clip
from marl_grid.rl.algorithms.gradient.tensor_array import TensorArray, as_arrays, detached, tensor_of
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command

Key = tuple[str, str]
"""A signal's owner and name."""


class TensorStep(NamedTuple):
    """What one step gives. A finished world is not reset, and its further steps mean nothing."""

    obs: dict[str, Tensor]
    """By group, (worlds, count, obs_size), float32."""
    reward: Tensor
    """The mean over all agents, (worlds,)."""
    terminated: Tensor
    """(worlds,). Nothing follows this step."""


class TensorVectorEnv(ScenarioVectorEnv):
    """Worlds whose rewards and observations have gradients with respect to earlier actions.

    Whatever depends on an action is a tensor on `device`. With a `softness` of 0 the gradients are exact.
    """

    _observer: TensorObserver

    def __init__(
        self, scenario: Scenario, n: int, device: torch.device, softness: float = 0.0, split: str = "train"
    ) -> None:
        super().__init__(scenario, n, split)
        self.device = device
        self._observer = TensorObserver(self._agents, self._seen, device)
        parts = self.sim.plant.components
        spans = {name: part.ranges().get("power_kw") for name, part in parts.items() if part.storage and softness}
        self._widths = {name: softness * (span[1] - span[0]) for name, span in spans.items() if span}
        for action in (action for agent in self._agents.values() for action in agent.act):
            if softness and action.component and action.range and action.channel == "power_kw":
                low, high = (-action.step, action.step) if action.step else action.range
                if action.kind == "share":
                    low, high = scenario.components[action.component].ranges()["power_kw"]
                if high - low < UNLIMITED_KW:
                    self._widths[action.component] = softness * (high - low)
        self.sim.projected = self._soften

    def _soften(self, name: str, wanted: Any, feasible: Any) -> Any:
        if name not in self._widths or type(wanted) is not TensorArray or type(feasible) is not TensorArray:
            return feasible
        return TensorArray(soft_clip(wanted.tensor, feasible.tensor, self._widths[name]))

    def _filtered(self, command: Command) -> Command:
        """Filters work on plain arrays. What they change counts as a limit, and gets a limit's gradient."""
        sim, asked = self.sim, vars(command)
        signals, measured = sim.signals, sim.measured
        sim.signals = as_arrays(signals)
        sim.measured = sim.signals if measured is signals else as_arrays(measured)
        try:
            allowed = super()._filtered(Command(**as_arrays(asked)))
        finally:
            sim.signals, sim.measured = signals, measured
        for channel, requests in asked.items():
            given = getattr(allowed, channel)
            for name in requests.keys() & given.keys() if isinstance(requests, dict) else ():
                wanted, width = requests[name], self._widths.get(name) if channel == "power_kw" else None
                if type(wanted) is TensorArray and width:
                    limit = tensor_of(given[name] + np.zeros(wanted.shape), self.device)
                    given[name] = TensorArray(soft_clip(wanted.tensor, limit, width))
                else:
                    given[name] = np.where(wanted == given[name], wanted, given[name])
        return allowed

    def advance(self, actions: Mapping[str, Tensor]) -> TensorStep:
        """Take float64 actions by group, (worlds, count, parts)."""
        sim = self.sim
        parts: dict[tuple[str, int], Any] = {}
        for name, action in actions.items():
            parts |= {(name, at): TensorArray(part) for at, part in enumerate(action.unbind(2))}
        t, upcoming = sim.following()
        signals, rewards, terminated, _ = self._play(parts, sim.signals, upcoming, sim.seeds, sim.length - sim.t)
        sim.enter(t, signals)
        if self._filters:
            self._filters.sense()
        each = [tensor_of(reward, self.device) for reward in rewards.values()]
        reward = (each[0] if len(each) == 1 else torch.cat(each, 1)).mean(1)
        return TensorStep(self._observer.step(), reward, tensor_of(terminated, self.device))  # type: ignore[arg-type]

    def observe(self) -> dict[str, Tensor]:
        """The observations of the step to be decided."""
        return self._observer.current()

    def skip(self, steps: Array) -> None:
        """Move new episodes' clocks on by `steps` (worlds,), with no step taken."""
        self.sim.skip(steps[:, None])

    def detach(self) -> None:
        """Let no later gradient flow back beyond this step."""
        sim = self.sim
        sim.signals, sim.measured = detached(sim.signals), detached(sim.measured)
        readings = sim.stress.state()["readings"]
        readings |= detached(readings)
        self._observer.detach()

    def values(self, keys: list[Key]) -> list[Tensor]:
        """Some signals as they are now, each (worlds, units)."""
        return [tensor_of(self.sim.signals[owner][name], self.device) for owner, name in keys]

    def watch(self, keys: list[Key]) -> list[Tensor]:
        """Make some signals the variables that later steps are differentiated by, and return them."""
        leaves = [value.detach().clone().requires_grad_() for value in self.values(keys)]
        signals = {owner: dict(own) for owner, own in self.sim.signals.items()}
        for (owner, name), leaf in zip(keys, leaves, strict=True):
            signals[owner][name] = TensorArray(leaf)
        self.sim.signals = signals
        return leaves

    def get_state(self) -> dict[str, Any]:
        self.detach()
        return as_arrays(super().get_state())
