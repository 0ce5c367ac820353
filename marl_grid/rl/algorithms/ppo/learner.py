"""PPO's update: advantages from the critic, then a few epochs on the clipped objective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_grid.core.base import Array, InputError
from marl_grid.rl.algorithms.ppo.critics import ActionCritic
from marl_grid.rl.learner import BatchedLearner
from marl_grid.rl.tape import Taped

_CHUNK = 6144
"""The most agent steps in one pass through the networks. Larger minibatches add up gradients, and stay in cache."""
_TAPED_UNITS = 2**20
"""The most agent steps times hidden units in a pass that is taped. A tape keeps every intermediate."""
_RETURNS_RATE = 0.1
"""How fast the critic's units follow the returns."""


class Minibatch(NamedTuple):
    """The experience of one stack of like policies. Every tensor starts with the axes (policies, steps, agents)."""

    obs: Tensor
    actions: Tensor
    """As they were drawn, before numbers were cut to [-1, 1]."""
    log_prob: Tensor
    """Of the actions, when they were drawn."""
    advantage: Tensor
    value_target: Tensor


class _Pass(NamedTuple):
    """What one pass through the networks gives. The critic's loss and the entropy are sums."""

    grads: Sequence[Tensor]
    value_loss: Tensor
    entropy: Tensor
    ratios: list[Tensor]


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
    """PPO's update. To change its loss, override `policy_loss` or `value_loss`.

    Returns and advantages are normalised for each policy, so the scale of the rewards does not matter.
    """

    def build(self) -> None:
        super().build()
        self._agents = sum(group.count for group in self.net.groups)
        self._chunk = max(1, _CHUNK // self._agents) if self.device.type == "cpu" else 2**31
        self._taped = Taped(self._pass) if self.may_tape else None

    def configure_optimizers(self) -> None:
        net, lr = self.net, self.settings.lr
        self.adam("actor", [*net.actor_nets.parameters(), *net.log_stds], lr)
        self.adam("critic", net.critic.parameters(), lr)

    def policy_loss(self, batch: Minibatch, ratio: Tensor, outputs: Tensor) -> Tensor:
        """Minus the clipped objective, for each step of each agent.

        Args:
            batch: `obs`, `actions`, `log_prob`, `advantage` and `value_target`, each (policies, steps, agents, ...).
            ratio: The actions' probability now, over that when they were drawn, (policies, steps, agents).
            outputs: The actor's outputs now, (policies, steps, agents, outputs): for each action part in turn, one
                logit for each choice or the mean of a number.

        Returns:
            A loss with the shape of `ratio`. The learner averages it.
        """
        clipped = ratio.clamp(1 - self.settings.clip, 1 + self.settings.clip)
        return -torch.minimum(ratio * batch.advantage, clipped * batch.advantage)

    def value_loss(self, batch: Minibatch, value: Tensor) -> Tensor:
        """The critic's squared error, in normalised units, with the shape of `value`: (policies, steps, agents)."""
        return (value - batch.value_target).square()

    def learn(self, columns: dict[str, Tensor], **context: Any) -> dict[str, float]:
        settings, progress = self.settings, context["progress"]
        lr = settings.lr * (1 - progress * (1 - settings.final_lr_share))
        entropy_weight = settings.entropy * (1 - progress * (1 - settings.final_entropy_share))
        with torch.no_grad():
            data = self._prepare(columns)
        sequences = self._sequences(*columns["terminated"].shape)
        fewest = len(sequences) // columns["terminated"].shape[1] * context["fewest_worlds"]
        minibatches = min(max(1, round(context["rows"] / settings.minibatch)), fewest)
        for _ in range(settings.epochs):
            order = torch.randperm(len(sequences), generator=self.generator, device=self.device)
            for minibatch in sequences[order].tensor_split(minibatches):
                last = self._gradients_of(minibatch, data, entropy_weight)
                self.take_step(last.grads, *self.adams, max_norm=settings.max_grad_norm, lr=lr)

        with torch.no_grad():  # The curves come from the last chunk alone.
            ratio = torch.cat([r.flatten() for r in last.ratios])
            return {
                "lr": lr,
                "value_loss": float(last.value_loss) / len(ratio),
                "entropy": float(last.entropy) / len(ratio),
                "kl": float((ratio - 1 - ratio.log()).mean()),
                "clipped_share": float(((ratio - 1).abs() > settings.clip).float().mean()),
            }

    def _sequences(self, steps: int, worlds: int) -> Tensor:
        """The rows (sequences, length) of consecutive steps in one world. The last ones overlap if they must."""
        length = self.net.sequence
        starts = torch.arange(0, steps, length).clamp(max=steps - length)
        rows = (starts[:, None, None] + torch.arange(length)) * worlds + torch.arange(worlds)[:, None]
        return rows.flatten(0, 1).to(self.device)

    def _gradients_of(self, minibatch: Tensor, data: Sequence[Minibatch], entropy_weight: float) -> _Pass:
        """The pass over the last chunk of a minibatch's rows, with the gradients of all its chunks."""
        chunks = minibatch.tensor_split(min(-(-minibatch.numel() // self._chunk), len(minibatch)))
        units = chunks[0].numel() * self._agents * max(sum(self.settings.hidden), sum(self.settings.critic_hidden))
        run = self._taped if self._taped and units <= _TAPED_UNITS else self._pass
        factors = torch.tensor([entropy_weight, minibatch.numel() * self._agents], device=self.device)
        grads: list[Tensor] = []
        for rows in (chunk.flatten() for chunk in chunks):
            last = run([factors, *(column.index_select(1, rows) for stack in data for column in stack)])
            if len(chunks) == 1:
                return last
            # A tape writes each chunk's gradients into the same tensors.
            grads = list(map(torch.add, grads, last.grads) if grads else map(torch.clone, last.grads))
        return last._replace(grads=grads)

    def _pass(self, tensors: Sequence[Tensor]) -> _Pass:
        """`tensors` are the entropy's weight with the minibatch's agent steps, and then each stack's columns."""
        (entropy_weight, agent_steps), width = tensors[0], len(Minibatch._fields)
        sample = [Minibatch(*tensors[at : at + width]) for at in range(1, len(tensors), width)]
        values = self.net.critic([batch.obs for batch in sample], [batch.actions for batch in sample])
        terms, ratios = [], []
        for i, (batch, value) in enumerate(zip(sample, values, strict=True)):
            log_prob, entropy, outputs = self.net.assess(i, batch.obs, batch.actions)
            ratio = (log_prob - batch.log_prob).clamp(max=10).exp()
            losses = self.policy_loss(batch, ratio, outputs), self.value_loss(batch, value)
            if any(loss.shape != ratio.shape for loss in losses):
                raise InputError(f"policy_loss and value_loss must each give a loss of shape {tuple(ratio.shape)}")
            terms.append((losses[0].sum(), losses[1].sum(), entropy))
            ratios.append(ratio)
        policy_loss, value_loss, entropy = (sum(term[1:], term[0]) for term in zip(*terms, strict=True))
        loss = (policy_loss - entropy_weight * entropy + value_loss) / agent_steps
        return _Pass(self.gradients(loss, *self.adams), value_loss, entropy, ratios)

    def _prepare(self, columns: dict[str, Tensor]) -> list[Minibatch]:
        net, s = self.net, self.settings
        terminated, truncated = (columns[name].numpy(force=True) for name in ("terminated", "truncated"))
        steps, worlds = terminated.shape

        def by_group(name: str) -> dict[str, Tensor]:
            return {group.name: columns[f"{name}/{group.name}"].flatten(0, 1) for group in net.groups}

        def by_stack(name: str) -> list[Tensor]:
            return [columns[f"{name}/{i}"].flatten(0, 1).transpose(0, 1).contiguous() for i in range(len(net.stacks))]

        def time_first(x: Tensor) -> Array:
            return x.transpose(0, 1).unflatten(0, (steps, worlds)).numpy(force=True).astype(np.float64, order="C")

        obs, actions, logp = (
            [stack.gather(by_group("obs")) for stack in net.stacks],
            by_stack("drawn"),
            by_stack("logp"),
        )
        ends = truncated.copy()  # Where the next row is not what the step led to: truncations, and the rollout's end.
        ends[-1] = True
        at_end = torch.from_numpy(np.flatnonzero(ends)).to(self.device)
        bootstrap = self._bootstrap_values({name: x[at_end] for name, x in by_group("next_obs").items()})
        data = []
        for i, (stack, stacked_values) in enumerate(zip(net.stacks, self._values(obs, actions), strict=True)):
            values = time_first(stacked_values)
            following = np.roll(values, -1, 0)
            following[ends] = bootstrap[i].transpose(0, 1).numpy(force=True)
            following[terminated] = 0
            rewards, ended = time_first(stack.gather(by_group("rewards"))), (terminated | truncated)[..., None, None]
            estimates = advantages(rewards, values, following, ended, s.gamma, s.gae_lambda)
            advantage = torch.from_numpy(estimates).flatten(0, 1).transpose(0, 1).contiguous().to(self.device)
            returns = advantage + stacked_values
            units, now = getattr(net, f"returns_{i}"), self._moments(returns)
            units.lerp_(now, max(_RETURNS_RATE, 1 / self.update_count))
            target, advantage = _standard(returns, units), _standard(advantage, self._moments(advantage))
            data.append(Minibatch(obs[i], actions[i], logp[i], advantage, target))
        return data

    def _values(self, obs: Sequence[Tensor], actions: Sequence[Tensor]) -> list[Tensor]:
        """Each stack's values, (k, rows, m), in the units of the rewards."""
        spans = [slice(at, at + self._chunk) for at in range(0, obs[0].shape[1], self._chunk)]
        chunks = [self.net.critic([x[:, span] for x in obs], [x[:, span] for x in actions]) for span in spans]
        units = [getattr(self.net, f"returns_{i}") for i in range(len(obs))]
        outputs = [torch.cat(pieces, 1) for pieces in zip(*chunks, strict=True)]
        return [mean + variance.sqrt() * output for (mean, variance), output in zip(units, outputs, strict=True)]

    def _bootstrap_values(self, obs: dict[str, Tensor]) -> list[Tensor]:
        """Values of observations that no one acted on. A critic that needs actions gets fresh draws."""
        net, actions = self.net, []
        if isinstance(net.critic, ActionCritic):
            _, extras = net.explorer()({name: x.numpy(force=True) for name, x in obs.items()}, None, self.rng)
            actions = [torch.from_numpy(extras[f"drawn/{i}"]).transpose(0, 1) for i in range(len(net.stacks))]
        return self._values([stack.gather(obs) for stack in net.stacks], [x.to(self.device) for x in actions])

    def _moments(self, x: Tensor) -> Tensor:
        """The mean and variance for each policy over all learners, (2, k, 1, 1)."""
        mean = self.average(x.mean((1, 2), keepdim=True))
        return torch.stack([mean, self.average((x - mean).square().mean((1, 2), keepdim=True))])


def _standard(x: Tensor, moments: Tensor) -> Tensor:
    return ((x - moments[0]) / moments[1].sqrt().clamp(min=1e-30)).float()
