"""TD3 (Fujimoto et al., Addressing Function Approximation Error in Actor-Critic Methods)."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss, softshrink

from marl_grid.core.base import Array
from marl_grid.rl.algorithm import public
from marl_grid.rl.algorithms.offpolicy.base import ContinuousModule, OffPolicyAlgorithm, OffPolicyLearner, PolyakAverage
from marl_grid.rl.algorithms.offpolicy.networks import Critics, Policies, target_of
from marl_grid.rl.algorithms.offpolicy.transitions import Transitions
from marl_grid.rl.runner import Rollout

SATURATED = 3.0
"""Past this input tanh passes almost no gradient, so an actor that strays there is pulled back."""


class Td3Module(ContinuousModule):
    """TD3's networks: `actor` and twin `critics`, with `target_actor` and `target_critics`."""

    def setup(self) -> None:
        self.actor = Policies(self.make_actors("relu", out_gain=0.1), self.stacks)
        self.critics = Critics(self.groups, self.settings.hidden)
        self.target_actor, self.target_critics = target_of(self.actor), target_of(self.critics)

    def take_over_actors(self) -> None:
        self.target_actor.load_state_dict(self.actor.state_dict())

    def explore(self, outputs: Array, rng: np.random.Generator, **context: Any) -> Array:
        return rng.normal(np.tanh(outputs), context.get("noise", self.settings.noise_end)).clip(-1, 1)


class Td3Learner(OffPolicyLearner):
    """TD3's update. To change it, override `update_once`."""

    def configure_optimizers(self) -> None:
        net, settings = self.net, self.settings
        self.delay = settings.policy_delay
        self.actor_opt = self.adam("actor", net.actor.parameters(), settings.lr)
        self.critic_opt = self.adam("critics", net.critics.parameters(), settings.lr)
        self.move_targets = PolyakAverage(
            settings.tau, (net.target_actor, net.actor), (net.target_critics, net.critics)
        )

    def smoothed(self, action: Tensor) -> Tensor:
        limit = self.settings.target_noise_clip
        noise = self.noise_like(action).mul_(self.settings.target_noise).clamp_(-limit, limit)
        return noise.add_(action).clamp_(-1, 1)

    def update_once(self, batch: Transitions, whole: bool) -> dict[str, Tensor]:
        net = self.net
        with torch.no_grad():
            next_actions = {name: self.smoothed(x.tanh_()) for name, x in net.target_actor(batch.next_obs).items()}
            next_value = net.target_critics(batch.next_obs, next_actions).amin(dim=0)
            target = batch.returns + batch.discount * next_value
        values = net.critics(batch.obs, batch.actions)
        critic_loss = mse_loss(values, target.expand_as(values))
        self.descend(critic_loss, self.critic_opt)

        if whole:
            outputs = net.actor(batch.obs)
            actor_loss = -net.critics(
                batch.obs, {name: x.tanh() for name, x in outputs.items()}, first_only=True
            ).mean()
            for x in outputs.values():
                actor_loss = actor_loss + softshrink(x, SATURATED).square().mean()
            self.descend(actor_loss, self.actor_opt)
            self.move_targets()
        return {"critic_loss": critic_loss, "value": target}


@public
class Td3(OffPolicyAlgorithm):
    """Twin critics, a delayed actor and a smoothed target. Takes continuous actions."""

    block = "td3"
    module_class = Td3Module
    learner_class = Td3Learner

    def collect(self, warming_up: bool) -> Rollout:
        noise = self.schedule(self.settings.noise, self.settings.noise_end)
        return self.sample(self.settings.rollout_steps, warming_up=warming_up, noise=noise)
