"""PPO's actors and critic. An action's parts are independent: categorical if discrete, Gaussian if continuous."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_grid.core.base import Array
from marl_grid.rl.algorithms.ppo.critics import CRITICS
from marl_grid.rl.models.stacked import StackedMLP
from marl_grid.rl.models.tanh import EXPONENTIAL_IS_QUICK
from marl_grid.rl.module import BatchedModule, Explorer

_GAUSSIAN_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)
_MANY_LEVELS, _ORDINAL_GAIN = 5, 6.0


class PpoModule(BatchedModule):
    """PPO's networks: `actor_nets` and `log_stds`, with one entry for each stack of like policies, and the `critic`.

    Log-probabilities leave out the Gaussian's constant, which cancels in PPO's ratio.
    """

    squash = "clip"

    def setup(self) -> None:
        s = self.settings
        self.actor_nets = self.make_actors(s.activation, out_gain=0.01, basis=_ordinal)
        self.log_stds = nn.ParameterList(
            torch.full((len(t.policies), len(t.levels), 1), math.log(s.initial_std)) for t in self.stacks
        )
        self.critic = CRITICS["independent" if self.spec.algo == "ppo" else s.critic](self.stacks, s)
        for network in self.modules():
            if isinstance(network, StackedMLP):
                network.quick_tanh = EXPONENTIAL_IS_QUICK and "tanh" not in self.spec.plain_paths
        for i, stack in enumerate(self.stacks):
            # The running mean and variance of each policy's returns. The critic works in these units.
            self.register_buffer(f"returns_{i}", torch.zeros(2, len(stack.policies), 1, 1, dtype=torch.float64))

    def acting_networks(self) -> Any:
        return self.actor_nets

    def dist_inputs(self, stack_index: int, outputs: Tensor) -> Tensor:
        """Logits and means, in the order of the parts, and then the log standard deviation of each number."""
        numbers = [part for part, choices in enumerate(self.stacks[stack_index].levels) if not choices]
        log_std = self.log_stds[stack_index][:, None, None, numbers, 0]
        return torch.cat([outputs, log_std.expand(*outputs.shape[:3], -1)], -1)

    def explorer(self, **context: Any) -> Explorer:
        networks = [net.frozen() for net in self.actor_nets]
        log_stds = [log_std.numpy(force=True).copy() for log_std in self.log_stds]

        def explore(obs: dict[str, Array], t: Array, rng: np.random.Generator) -> tuple[dict, dict]:
            actions: dict[str, Array] = {}
            extras: dict[str, Array] = {}
            for i, stack in enumerate(self.stacks):
                x = stack.gather(obs)
                k, worlds, m, size = x.shape
                outputs = networks[i](x.reshape(k, -1, size))
                if outputs.shape[-1] > stack.outputs:
                    states = stack.scatter(outputs[..., stack.outputs :].reshape(k, worlds, m, -1))
                    extras |= {f"state/{name}": state for name, state in states.items()}
                flat, logp = _draw(outputs.mT, log_stds[i], stack.levels, rng)
                drawn = flat.reshape(k, worlds, m, -1)
                extras[f"drawn/{i}"] = drawn.swapaxes(0, 1)
                extras[f"logp/{i}"] = logp.reshape(k, worlds, m).swapaxes(0, 1)
                taken = drawn if all(stack.levels) else np.where(stack.levels, drawn, drawn.clip(-1, 1))
                actions |= stack.scatter(taken)
            return actions, extras

        return explore

    def assess(self, i: int, obs: Tensor, drawn: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For stack `i`: the log-probability of what was drawn (k, rows, m), the sum of entropies, and the outputs."""
        levels = self.stacks[i].levels
        outputs = self.actor_nets[i](obs.flatten(1, 2)).mT
        parts = outputs.split([n or 1 for n in levels], 1) if len(levels) > 1 else [outputs]
        logps, entropies = [], []
        for j, (output, action) in enumerate(zip(parts, drawn.flatten(1, 2).mT.split(1, 1), strict=True)):
            if levels[j]:
                log_softmax = output.log_softmax(1)
                logps.append(log_softmax.gather(1, action.long()))
                entropies.append(-(output.softmax(1) * log_softmax).sum())
            else:
                log_std = self.log_stds[i][:, j : j + 1]
                logps.append(-0.5 * ((action - output) * (-log_std).exp()).square() - log_std)
                entropies.append((log_std + _GAUSSIAN_ENTROPY).sum() * output.shape[2])
        log_prob, entropy = sum(logps[1:], logps[0]).reshape(obs.shape[:3]), sum(entropies[1:], entropies[0])
        return log_prob, entropy, outputs.mT.unflatten(1, obs.shape[1:3])


def _ordinal(levels: Sequence[int]) -> Tensor | None:
    """A basis that adds a slope and a parabola to the scores of each part with many levels.

    Neighbouring levels have like effects, and with these one gradient step moves them together. The policy can still
    be any distribution.
    """
    blocks = [torch.eye(n or 1) for n in levels]
    for at, n in enumerate(levels):
        if n >= _MANY_LEVELS:
            place = torch.linspace(-1, 1, n)[:, None]
            blocks[at] = torch.hstack(
                [blocks[at], _ORDINAL_GAIN * place, _ORDINAL_GAIN * (place**2 - (place**2).mean())]
            )
    return torch.block_diag(*blocks) if max(levels) >= _MANY_LEVELS else None


def _draw(outputs: Array, log_std: Array, levels: Sequence[int], rng: np.random.Generator) -> tuple[Array, Array]:
    """Actions (k, rows, parts) and their log-probabilities (k, rows), from outputs (k, outputs, rows)."""
    k, _, rows = outputs.shape
    drawn, logp = np.empty((k, rows, len(levels)), np.float32), np.zeros((k, rows), np.float32)
    at = 0
    for j, n in enumerate(levels):
        if n:
            logits = outputs[:, at : at + n]
            logits = logits - logits.max(1, keepdims=True)
            cumulative = np.tri(n, dtype=np.float32) @ np.exp(logits)
            total = cumulative[:, -1]
            choice = (cumulative[:, :-1] <= (rng.random((k, rows), np.float32) * total)[:, None]).sum(1)
            drawn[..., j] = choice
            logp += logits[np.arange(k)[:, None], choice, np.arange(rows)] - np.log(total)
        else:
            noise = rng.standard_normal((k, rows), np.float32)
            drawn[..., j] = outputs[:, at] + np.exp(log_std[:, j]) * noise
            logp -= 0.5 * noise**2 + log_std[:, j]
        at += n or 1
    return drawn, logp
