"""SAC with a learned entropy weight (Haarnoja et al., Soft Actor-Critic Algorithms and Applications)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh, mse_loss, softplus

from marl_grid.core.base import Array
from marl_grid.rl.algorithm import public
from marl_grid.rl.algorithms.offpolicy.base import ContinuousModule, OffPolicyAlgorithm, OffPolicyLearner, PolyakAverage
from marl_grid.rl.algorithms.offpolicy.networks import Critics, Policies, join, target_of
from marl_grid.rl.algorithms.offpolicy.transitions import ByGroup, Transitions

LOG_STD = (-10.0, 2.0)


def squashed_gaussian(mean: Tensor, log_std: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The action tanh(mean + std * noise), and its log density summed over the last axis."""
    x = torch.addcmul(mean, log_std.exp(), noise)
    # log(1 - tanh(x)^2) = log 4 + 2x - 2 softplus(2x), which stays finite where tanh rounds to 1.
    fixed = noise.square().mul_(-0.5).sub_(math.log(4 * math.sqrt(2 * math.pi)))
    return x.tanh(), (fixed - log_std).add(2 * softplus(x, beta=2) - x, alpha=2).sum(dim=-1)


class SacModule(ContinuousModule):
    """SAC's networks: `actor` and its `average_actor`, twin `critics` and `target_critics`, and `log_alpha`."""

    def setup(self) -> None:
        self.actor = Policies(self.make_actors("relu", out_gain=0.1, heads=2), self.stacks)
        self.critics = Critics(self.groups, self.settings.hidden)
        self.average_actor, self.target_critics = target_of(self.actor), target_of(self.critics)
        self.log_alpha = nn.Parameter(torch.full((len(self.groups),), math.log(self.settings.entropy_weight)))
        group_of_agent = [i for i, group in enumerate(self.groups) for _ in range(group.count)]
        target_entropy = [self.settings.target_entropy * len(self.groups[i].levels) for i in group_of_agent]
        self.register_buffer("group_of_agent", torch.tensor(group_of_agent), persistent=False)
        self.register_buffer("target_entropy", torch.tensor(target_entropy), persistent=False)

    def explore(self, outputs: Array, rng: np.random.Generator, **context: Any) -> Array:
        mean, log_std = np.split(outputs, 2, axis=-1)
        return np.tanh(rng.normal(mean, np.exp(log_std.clip(*LOG_STD))))

    def acting_networks(self) -> Any:
        return self.average_actor.nets

    def learning_networks(self) -> Any:
        return self.actor.nets

    def take_over_actors(self) -> None:
        self.average_actor.load_state_dict(self.actor.state_dict())


class SacLearner(OffPolicyLearner):
    """SAC's update. To change it, override `update_once`."""

    def configure_optimizers(self) -> None:
        net, settings = self.net, self.settings
        self.delay = settings.policy_delay
        self.actor_opt = self.adam("actor", [*net.actor.parameters(), net.log_alpha], settings.lr)
        self.critic_opt = self.adam("critics", net.critics.parameters(), settings.lr)
        self.move_targets = PolyakAverage(settings.tau, (net.target_critics, net.critics))
        self.move_average = PolyakAverage(1.0, (net.average_actor, net.actor))

    def after_update(self, number: int) -> None:
        """Polynomial-decay averaging (Shamir and Zhang, Stochastic Gradient Descent for Non-smooth Optimization)."""
        self.move_average.tau = 1 / (1 + self.settings.averaged_share * number)
        self.move_average()

    def act(self, obs: ByGroup) -> tuple[ByGroup, Tensor]:
        """Sampled actions, and their log densities (rows, agents)."""
        actions, log_p = {}, {}
        for name, x in self.net.actor(obs).items():
            mean, log_std = x.chunk(2, dim=-1)
            log_std = hardtanh(log_std, *LOG_STD)  # A clamp whose gradient takes one operation, not five.
            actions[name], log_p[name] = squashed_gaussian(mean, log_std, self.noise_like(mean))
        return actions, join([log_p[name] for name in obs])

    def update_once(self, batch: Transitions, whole: bool) -> dict[str, Tensor]:
        net = self.net
        log_alpha = net.log_alpha.index_select(0, net.group_of_agent)
        with torch.no_grad():
            alpha = log_alpha.exp()
            next_actions, next_log_p = self.act(batch.next_obs)
            next_value = net.target_critics(batch.next_obs, next_actions).amin(dim=0) - alpha * next_log_p
            target = batch.returns + batch.discount * next_value
        values = net.critics(batch.obs, batch.actions)
        self.descend(mse_loss(values, target.expand_as(values)), self.critic_opt)
        self.move_targets()
        logged = {"critic_loss": (values.detach() - target).square(), "value": target, "entropy_weight": alpha}
        if not whole:
            return logged

        actions, log_p = self.act(batch.obs)
        actor_loss = alpha * log_p - net.critics(batch.obs, actions).min(dim=0).values
        alpha_loss = log_alpha * (-log_p.detach() - net.target_entropy)
        self.descend((actor_loss + alpha_loss).mean(), self.actor_opt)
        return logged | {"log_density": log_p}


@public
class Sac(OffPolicyAlgorithm):
    """Soft actor-critic, with one entropy weight for each group. Takes continuous actions."""

    block = "sac"
    module_class = SacModule
    learner_class = SacLearner
