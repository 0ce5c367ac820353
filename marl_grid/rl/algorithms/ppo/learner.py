"""PPO's update: advantages from the critic, then a few epochs on the clipped objective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_grid.core.base import Array
from marl_grid.rl.algorithms.ppo.critics import ActionCritic
from marl_grid.rl.learner import BatchedLearner

_CHUNK = 6144
"""The most agent steps in one pass through the networks. Larger minibatches add up gradients, and stay in cache."""
_RETURNS_RATE = 0.1
"""How fast the critic's units follow the returns."""


class _Rows(NamedTuple):
    """One stack's experience. Every tensor starts with the axes (k, rows, m)."""

    obs: Tensor
    drawn: Tensor
    logp: Tensor
    advantage: Tensor
    target: Tensor


def advantages(rewards: Array, values: Array, following: Array, ended: Array, gamma: float, lam: float) -> Array:
    """Generalised advantage estimates, time first.

    `following` is the value of what each step led to, which is zero after a termination but not after a truncation.
    """
    result = rewards + gamma * following - values
    carry = gamma * lam * ~ended
    for t in range(len(result) - 2, -1, -1):
        result[t] += carry[t] * result[t + 1]
    return result


class PpoLearner(BatchedLearner):
    """Returns and advantages are normalised for each policy, so the scale of the rewards does not matter."""

    def configure_optimizers(self) -> None:
        net, lr = self.net, self.settings.lr
        self._optimizers = (
            self.adam("actor", [*net.actor_nets.parameters(), *net.log_stds], lr),
            self.adam("critic", net.critic.parameters(), lr),
        )
        self._agents = sum(group.count for group in net.groups)
        self._chunk = max(1, _CHUNK // self._agents) if self.device.type == "cpu" else 2**31

    def learn(self, columns: dict[str, Tensor], **context: Any) -> dict[str, float]:
        s, progress = self.settings, context["progress"]
        lr = s.lr * (1 - progress * (1 - s.final_lr_share))
        bonus = s.entropy * (1 - progress * (1 - s.final_entropy_share))
        with torch.no_grad():
            data = self._prepare(columns)
        rows = data[0].obs.shape[1]
        minibatches = min(max(1, round(context["rows"] / s.minibatch)), context["fewest_rows"])
        for _ in range(s.epochs):
            order = torch.randperm(rows, generator=self.generator, device=self.device)
            for minibatch in order.tensor_split(minibatches):
                grads: Sequence[Tensor] = ()
                for chunk in minibatch.tensor_split(-(-len(minibatch) // self._chunk)):
                    sample = [_Rows(*(column.index_select(1, chunk) for column in stack)) for stack in data]
                    policy_loss, value_loss, entropy, ratios = self._losses(sample)
                    loss = (policy_loss - bonus * entropy + value_loss) / (len(minibatch) * self._agents)
                    more = self.gradients(loss, *self._optimizers)
                    grads = [a + b for a, b in zip(grads, more, strict=True)] if grads else more
                self.take_step(grads, *self._optimizers, max_norm=s.max_grad_norm, lr=lr)

        with torch.no_grad():  # The curves come from the last chunk alone.
            ratio = torch.cat([r.flatten() for r in ratios])
            return {
                "lr": lr,
                "value_loss": float(value_loss) / len(ratio),
                "entropy": float(entropy) / len(ratio),
                "kl": float((ratio - 1 - ratio.log()).mean()),
                "clipped_share": float(((ratio - 1).abs() > s.clip).float().mean()),
            }

    def _losses(self, sample: Sequence[_Rows]) -> tuple[Any, Any, Any, list[Tensor]]:
        """The clipped objective, the critic's squared error and the entropy, as sums, and the probability ratios."""
        net, clip = self.net, self.settings.clip
        values = net.critic([rows.obs for rows in sample], [rows.drawn for rows in sample])
        terms, ratios = [], []
        for i, (rows, value) in enumerate(zip(sample, values, strict=True)):
            logp, entropy = net.assess(i, rows.obs, rows.drawn)
            ratio = (logp - rows.logp).clamp(max=10).exp()
            gain = torch.minimum(ratio * rows.advantage, ratio.clamp(1 - clip, 1 + clip) * rows.advantage)
            terms.append((-gain.sum(), (value - rows.target).square().sum(), entropy))
            ratios.append(ratio)
        policy_loss, value_loss, entropy = (sum(term[1:], term[0]) for term in zip(*terms, strict=True))
        return policy_loss, value_loss, entropy, ratios

    def _prepare(self, columns: dict[str, Tensor]) -> list[_Rows]:
        net, s = self.net, self.settings
        terminated, truncated = (columns[name].numpy(force=True) for name in ("terminated", "truncated"))
        steps, worlds = terminated.shape

        def by_group(name: str) -> dict[str, Tensor]:
            return {group.name: columns[f"{name}/{group.name}"].flatten(0, 1) for group in net.groups}

        def by_stack(name: str) -> list[Tensor]:
            return [columns[f"{name}/{i}"].flatten(0, 1).transpose(0, 1).contiguous() for i in range(len(net.stacks))]

        def time_first(x: Tensor) -> Array:
            return x.transpose(0, 1).unflatten(0, (steps, worlds)).numpy(force=True).astype(np.float64, order="C")

        obs, drawn, logp = [stack.gather(by_group("obs")) for stack in net.stacks], by_stack("drawn"), by_stack("logp")
        cut = truncated.copy()  # Where the next row is not what the step led to: truncations, and the rollout's end.
        cut[-1] = True
        at_cut = torch.from_numpy(np.flatnonzero(cut)).to(self.device)
        beyond = self._values_beyond({name: x[at_cut] for name, x in by_group("next_obs").items()})
        data = []
        for i, (stack, stacked_values) in enumerate(zip(net.stacks, self._values(obs, drawn), strict=True)):
            values = time_first(stacked_values)
            following = np.roll(values, -1, 0)
            following[cut] = beyond[i].transpose(0, 1).numpy(force=True)
            following[terminated] = 0
            rewards, ended = time_first(stack.gather(by_group("rewards"))), (terminated | truncated)[..., None, None]
            estimates = advantages(rewards, values, following, ended, s.gamma, s.gae_lambda)
            advantage = torch.from_numpy(estimates).flatten(0, 1).transpose(0, 1).contiguous().to(self.device)
            returns = advantage + stacked_values
            units, now = getattr(net, f"returns_{i}"), self._moments(returns)
            units.lerp_(now, max(_RETURNS_RATE, 1 / self._weights_seq_no))
            target, advantage = _standard(returns, units), _standard(advantage, self._moments(advantage))
            data.append(_Rows(obs[i], drawn[i], logp[i], advantage, target))
        return data

    def _values(self, obs: Sequence[Tensor], drawn: Sequence[Tensor]) -> list[Tensor]:
        """Each stack's values, (k, rows, m), in the units of the rewards."""
        spans = [slice(at, at + self._chunk) for at in range(0, obs[0].shape[1], self._chunk)]
        chunks = [self.net.critic([x[:, span] for x in obs], [x[:, span] for x in drawn]) for span in spans]
        units = [getattr(self.net, f"returns_{i}") for i in range(len(obs))]
        outputs = [torch.cat(pieces, 1) for pieces in zip(*chunks, strict=True)]
        return [mean + variance.sqrt() * output for (mean, variance), output in zip(units, outputs, strict=True)]

    def _values_beyond(self, obs: dict[str, Tensor]) -> list[Tensor]:
        """Values of observations that no one acted on. A critic that needs actions gets fresh draws."""
        net, drawn = self.net, []
        if isinstance(net.critic, ActionCritic):
            _, extras = net.explorer()({name: x.numpy(force=True) for name, x in obs.items()}, None, self.rng)
            drawn = [torch.from_numpy(extras[f"drawn/{i}"]).transpose(0, 1) for i in range(len(net.stacks))]
        return self._values([stack.gather(obs) for stack in net.stacks], [x.to(self.device) for x in drawn])

    def _moments(self, x: Tensor) -> Tensor:
        """The mean and variance for each policy over all learners, (2, k, 1, 1)."""
        mean = self.average(x.mean((1, 2), keepdim=True))
        return torch.stack([mean, self.average((x - mean).square().mean((1, 2), keepdim=True))])


def _standard(x: Tensor, moments: Tensor) -> Tensor:
    return ((x - moments[0]) / moments[1].sqrt().clamp(min=1e-30)).float()
