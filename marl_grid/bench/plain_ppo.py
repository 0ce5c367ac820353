"""PPO as a plain PyTorch loop, with no RLlib: the same worlds, actors, shared critic, batch and epochs as ours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from marl_grid.bench.measure import rates
from marl_grid.bench.ppo import factory
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.scenario.schema import Scenario


def _mlp(sizes: Sequence[int], activation: str) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), nn.Tanh() if activation == "tanh" else nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1])


class PlainPpo:
    """For lone agents with one discrete action each, of equal shapes, in episodes of equal length.

    Its networks take the raw observations, which is less work than ours do with `features`.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.settings = s = scenario.training.ppo
        self.env, self.rng = ScenarioVectorEnv(scenario, s.worlds), np.random.default_rng(0)
        groups = self.env.groups
        self.names = [group.name for group in groups]
        self.actors = nn.ModuleList(_mlp([g.obs_size, *s.hidden, g.levels[0]], s.activation) for g in groups)
        self.critic = _mlp([sum(g.obs_size for g in groups), *s.critic_hidden, len(groups)], s.activation)
        self.params = [*self.actors.parameters(), *self.critic.parameters()]
        self.optimizer = torch.optim.Adam(self.params, s.lr, fused=True)
        self.obs = self._restart()

    def _join(self, by_agent: dict) -> Tensor:
        return torch.from_numpy(np.concatenate([by_agent[name] for name in self.names], 1)).float()

    def _restart(self) -> Tensor:
        return self._join(self.env.reset(self.rng.integers(2**62, size=self.env.n)))

    def _log_probs(self, obs: Tensor) -> Tensor:
        """(rows, choices, agents). A softmax is faster on a middle axis than on a short last one."""
        logits = torch.stack([actor(obs[:, i]).T for i, actor in enumerate(self.actors)])
        return logits.log_softmax(1).permute(2, 1, 0)

    @torch.no_grad()
    def _collect(self) -> list[Tensor]:
        s, rows, value = self.settings, [], self.critic(self.obs.flatten(1))
        for _ in range(s.horizon):
            log_probs = self._log_probs(self.obs)
            action = (log_probs - (-torch.rand_like(log_probs).log()).log()).argmax(1, keepdim=True)
            step = self.env.step({name: action[:, :, i, None].numpy() for i, name in enumerate(self.names)})
            obs, ended = self._join(step.obs), bool((step.terminated | step.truncated).all())
            following = self.critic(obs.flatten(1))
            error = self._join(step.rewards) + s.gamma * following * torch.from_numpy(~step.terminated)[:, None] - value
            rows.append((self.obs, action, log_probs.gather(1, action)[:, 0], value, error, torch.tensor(ended)))
            self.obs = self._restart() if ended else obs
            value = self.critic(self.obs.flatten(1)) if ended else following
        seen, actions, logp, values, advantage, ends = (torch.stack(column) for column in zip(*rows, strict=True))
        for t in reversed(range(s.horizon - 1)):
            advantage[t] += s.gamma * s.gae_lambda * ~ends[t] * advantage[t + 1]
        returns = advantage + values
        advantage = (advantage - advantage.mean((0, 1))) / (advantage.std((0, 1)) + 1e-8)
        return [column.flatten(0, 1) for column in (seen, actions, logp, advantage, returns)]

    def iterate(self) -> int:
        s, columns = self.settings, self._collect()
        rows = len(columns[0])
        for _ in range(s.epochs):
            for minibatch in torch.randperm(rows).split(s.minibatch):
                obs, action, old, advantage, returns = (column[minibatch] for column in columns)
                log_probs = self._log_probs(obs)
                ratio = (log_probs.gather(1, action)[:, 0] - old).exp()
                gain = torch.minimum(ratio * advantage, ratio.clamp(1 - s.clip, 1 + s.clip) * advantage).mean()
                entropy = -(log_probs.exp() * log_probs).sum(1).mean()
                loss = (self.critic(obs.flatten(1)) - returns).square().mean() - gain - s.entropy * entropy
                self.optimizer.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(self.params, s.max_grad_norm, foreach=True)
                self.optimizer.step()
        return rows


def plain(quick: bool) -> Iterator[float]:
    yield from rates(PlainPpo(factory(quick)).iterate)
