"""What TD3, SAC and DQN share: sample, store in replay, and make many updates in one call to the learners."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_grid.core.base import Array, InputError
from marl_grid.rl import compat
from marl_grid.rl.algorithm import BatchedAlgorithm
from marl_grid.rl.algorithms.offpolicy.networks import Policies
from marl_grid.rl.algorithms.offpolicy.replay import ReplayBuffer, ValueScale
from marl_grid.rl.algorithms.offpolicy.transitions import Layout, Transitions
from marl_grid.rl.learner import BatchedLearner
from marl_grid.rl.module import BatchedModule, Explorer
from marl_grid.rl.runner import Rollout
from marl_grid.rl.tape import Taped

BYTES_PER_CALL = 32e6
"""A round's batches go to the learners in pieces of about this size at most."""
TAPED_STEPS = 4096
"""The most agent steps in a batch whose update is taped. A tape keeps every intermediate, and gains little on more."""


class PolyakAverage:
    """Moves target networks a share `tau` of the way to their networks, each time it is called."""

    def __init__(self, tau: float, *pairs: tuple[nn.Module, nn.Module]) -> None:
        self.tau, self._lerp = tau, compat.lerp_all()
        self.targets = [p.data for target, _ in pairs for p in target.parameters()]
        self.sources = [p.data for _, source in pairs for p in source.parameters()]

    def __call__(self) -> None:
        self._lerp(self.targets, self.sources, self.tau)


class ContinuousModule(BatchedModule):
    """The networks of TD3 and SAC. A subclass builds `actor`, and says how it explores."""

    actor: Policies

    def explore(self, outputs: Array, rng: np.random.Generator, **context: Any) -> Array:
        """The actions to try for the actor's outputs."""
        raise NotImplementedError

    def explorer(self, *, warming_up: bool = False, **context: Any) -> Explorer:
        actor = self.actor.frozen()

        def act(obs: dict[str, Array], t: Array, rng: np.random.Generator) -> tuple[dict[str, Array], dict]:
            outputs, states = actor(obs) if self.is_stateful() or not warming_up else ({}, {})
            if warming_up:
                return {g.name: rng.uniform(-1, 1, (len(t), g.count, len(g.levels))) for g in self.groups}, states
            return {name: self.explore(x, rng, **context) for name, x in outputs.items()}, states

        return act

    def acting_networks(self) -> Any:
        return self.actor.nets


class OffPolicyLearner(BatchedLearner):
    """Makes one update for each batch that it is sent."""

    delay = 1
    """One update in so many is whole: it includes the parts that the algorithm delays."""

    def build(self) -> None:
        super().build()
        self._layout = Layout(self.net.groups)
        # The tape holds the optimisers' steps too, and the plain Adam reads numbers out of tensors.
        possible = self.may_tape and self.adams[0].kernels and not self.distributed
        self._taped = Taped(self._update_on_rows) if possible else None

    def update_once(self, batch: Transitions, whole: bool) -> dict[str, Tensor]:
        """Make one update, move the targets, and return what to log.

        Args:
            batch: `obs`, `actions` and `next_obs` by group, each (rows, agents, ...); `returns` (rows, all agents), the
                normalised n-step sums of rewards; and `discount` (rows, 1), the weight of the value of `next_obs`.
            whole: Whether the parts that `policy_delay` delays are due.
        """
        raise NotImplementedError

    def after_update(self, number: int) -> None:
        """Work that depends on the update's number, and so cannot be taped."""

    def learn(self, columns: dict[str, Tensor], *, first: int, lr: float) -> dict[str, float]:  # type: ignore[override]
        for optimizer in self.adams:
            optimizer.lr.fill_(lr)
        rows = columns["rows"]
        small = rows.shape[1] * self._layout.agents <= TAPED_STEPS
        update = self._taped if self._taped and small else self._update_on_rows
        logged: dict[str, Tensor] = {}
        for number, batch in enumerate(rows, first):
            logged |= update([batch], (number + 1) % self.delay == 0)
            self.after_update(number)
        return {name: value.detach().mean().item() for name, value in logged.items()}

    def _update_on_rows(self, rows: Sequence[Tensor], whole: bool) -> dict[str, Tensor]:
        return self.update_once(self._layout.batch(*rows), whole)

    def noise_like(self, x: Tensor) -> Tensor:
        return torch.randn(x.shape, generator=self.generator, device=x.device)


class OffPolicyAlgorithm(BatchedAlgorithm):
    """A training step is one rollout, and then the updates that its steps have earned."""

    def prepare(self) -> None:
        settings = self.settings
        self.layout, self.sequence = Layout(self.groups), self.get_module().sequence
        if settings.batch_size % (self.sequence * max(self.spec.learners, 1)) and self.get_module().is_stateful():
            raise InputError("training.sequence must divide each learner's share of batch_size")
        try:
            self.replay = ReplayBuffer(self.layout.width, settings.replay_steps, settings.replay_mb * 1e6)
        except (MemoryError, ValueError):
            raise InputError(f"replay_mb: {settings.replay_mb:,.0f} MB of replay do not fit in memory") from None
        if len(self.replay.rows) < settings.batch_size:
            raise InputError(
                f"replay holds {len(self.replay.rows)} transitions of {4 * self.layout.width:,} bytes, fewer than one "
                f"batch of {settings.batch_size}. Raise replay_mb or replay_steps, or lower batch_size."
            )
        self.scales = [ValueScale() for _ in self.groups]
        self.updates = 0
        self.owed = 0.0

    def collect(self, warming_up: bool) -> Rollout:
        """One rollout with the exploration that is due."""
        return self.sample(self.settings.rollout_steps, warming_up=warming_up)

    def draw(self, batches: int, newest: Array) -> Array:
        """The rows (batches, batch_size) of replay to learn from, after the rows `newest` were added."""
        if self.sequence > 1:
            return self.replay.draw_sequences(self.rng, batches, self.settings.batch_size, self.sequence)
        return self.replay.draw(self.rng, batches, self.settings.batch_size)

    def schedule(self, start: float, end: float, share: float = 1.0) -> float:
        """Go linearly from `start` to `end` over the first `share` of the budget."""
        return start + (end - start) * min(self.progress / share, 1.0)

    def training_step(self) -> None:
        settings = self.settings
        warmup = min(settings.warmup_steps, (self.spec.steps or np.inf) / 2)
        at_random = self.steps < warmup and not self.spec.teacher
        rows = self.layout.pack(self.collect(at_random), settings.gamma, settings.n_step)
        newest = self.replay.add(rows)
        returns, discount = self.layout.outcomes(rows)
        for scale, of_group in zip(self.scales, returns, strict=True):
            scale.observe(of_group, discount)
        if self.steps >= warmup:
            due, self.owed = divmod(self.owed + len(rows) * settings.updates_per_step, 1)
            if due:
                self._learn_from(self.draw(int(due), newest))

    def _learn_from(self, drawn: Array) -> None:
        lr = self.schedule(self.settings.lr, self.settings.lr * self.settings.lr_end_share)
        batches = max(int(BYTES_PER_CALL / (4 * self.layout.width * drawn.shape[1])), 1)
        for at in range(0, len(drawn), batches):
            rows = np.take(self.replay.rows, drawn[at : at + batches], axis=0)
            returns, discount = self.layout.outcomes(rows)
            for scale, of_group in zip(self.scales, returns, strict=True):
                of_group[:] = scale.normalise(of_group, discount)
            self.update({"rows": rows}, first=self.updates, lr=lr)
            self.updates += len(rows)
        self.log(updates=self.updates)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return super().get_state(*args, **kwargs) | {
            "replay": self.replay.get_state(),
            "scales": [scale.sums.copy() for scale in self.scales],
            "updates": (self.updates, self.owed),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.replay.set_state(state["replay"])
        for scale, sums in zip(self.scales, state["scales"], strict=True):
            scale.sums[:] = sums
        self.updates, self.owed = state["updates"]
