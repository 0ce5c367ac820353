"""Double DQN (van Hasselt et al., Deep Reinforcement Learning with Double Q-learning), with MemC and CER."""

from __future__ import annotations

from copy import copy
from itertools import accumulate
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from marl_grid.core.base import Array, InputError
from marl_grid.rl.algorithm import public
from marl_grid.rl.algorithms.offpolicy.base import OffPolicyAlgorithm, OffPolicyLearner, PolyakAverage
from marl_grid.rl.algorithms.offpolicy.episodes import EpisodeEndings
from marl_grid.rl.algorithms.offpolicy.networks import Policies, join, target_of
from marl_grid.rl.algorithms.offpolicy.transitions import ByGroup, Transitions
from marl_grid.rl.module import BatchedModule, Explorer
from marl_grid.rl.runner import Rollout


class DqnModule(BatchedModule):
    """An action's value is the sum of one score for each of its parts, so each part is chosen by itself."""

    def setup(self) -> None:
        self.q = Policies(self.make_actors("relu", out_gain=0.1), self.stacks)
        self.target_q = target_of(self.q)

    def take_over_actors(self) -> None:
        self.target_q.load_state_dict(self.q.state_dict())

    def by_part(self, scores: dict) -> dict[str, list]:
        """Cut each group's scores, in NumPy or torch, into those of each action part."""
        return {
            g.name: [scores[g.name][..., end - n : end] for n, end in zip(g.levels, accumulate(g.levels), strict=True)]
            for g in self.groups
        }

    def greedy(self, scores: ByGroup) -> ByGroup:
        by_part = self.by_part(scores)
        return {name: join([part.argmax(-1, keepdim=True) for part in parts]) for name, parts in by_part.items()}

    def value(self, scores: ByGroup, actions: ByGroup) -> Tensor:
        """(rows, agents)."""
        values = []
        for name, parts in self.by_part(scores).items():
            choices = actions[name].long().split(1, dim=-1)
            values.append(join([part.gather(-1, at) for part, at in zip(parts, choices, strict=True)]).sum(-1))
        return join(values)

    def explorer(self, **context: Any) -> Explorer:
        epsilon, failing_steps = context.get("epsilon", self.settings.epsilon_end), context.get("failing_steps")
        q, raised = self.q.frozen(), max(epsilon, self.settings.memory_epsilon)

        def explore(obs: dict[str, Array], t: Array, rng: np.random.Generator) -> tuple[dict[str, Array], dict]:
            chance = np.where(np.isin(t, failing_steps), raised, epsilon)[:, None, None] if failing_steps else epsilon
            actions, (scores, states) = {}, q(obs)
            for group, parts in zip(self.groups, self.by_part(scores).values(), strict=True):
                best = np.stack([part.argmax(axis=-1) for part in parts], axis=-1)
                explores = rng.random((*best.shape[:2], 1)) < chance
                actions[group.name] = np.where(explores, (rng.random(best.shape) * group.levels).astype(int), best)
            return actions, states

        return explore

    def acting_networks(self) -> Any:
        return self.q.nets


class DqnLearner(OffPolicyLearner):
    """Double DQN's update. To change it, override `update_once`."""

    def configure_optimizers(self) -> None:
        self.opt = self.adam("q", self.net.q.parameters(), self.settings.lr)
        self.move_targets = PolyakAverage(self.settings.tau, (self.net.target_q, self.net.q))

    def update_once(self, batch: Transitions, whole: bool) -> dict[str, Tensor]:
        net = self.net
        with torch.no_grad():
            next_actions = net.greedy(net.q(batch.next_obs))
            target = batch.returns + batch.discount * net.value(net.target_q(batch.next_obs), next_actions)
        loss = mse_loss(net.value(net.q(batch.obs), batch.actions), target)
        self.descend(loss, self.opt)
        self.move_targets()
        return {"critic_loss": loss, "value": target}


@public
class Dqn(OffPolicyAlgorithm):
    """Each agent learns from its own observations and rewards. Takes discrete actions."""

    block = "dqn"
    module_class = DqnModule
    learner_class = DqnLearner

    def prepare(self) -> None:
        super().prepare()
        if self.settings.combined_replay and self.sequence > 1:
            raise InputError(
                "training.dqn.combined_replay deals out single steps, and a recurrent model needs sequences"
            )
        scenario = self.problem.scenario
        self.episodes = EpisodeEndings(
            self.settings.memory_episodes, scenario.timeline("train").steps if scenario else None
        )

    def collect(self, warming_up: bool) -> Rollout:
        settings, episodes = self.settings, self.episodes
        epsilon = self.schedule(settings.epsilon, settings.epsilon_end, settings.epsilon_decay_share)
        failing_steps = episodes.failing_steps(settings.memory_share) if settings.memory_counter else []
        rollout = self.sample(
            settings.rollout_steps, epsilon=1.0 if warming_up else epsilon, failing_steps=failing_steps
        )
        episodes.record(rollout.t, rollout.terminated, rollout.truncated)
        if episodes.length:
            self.log(episode_steps=fmean(episodes.length[-100:]), stuck_episodes=episodes.stuck.count(True))
        return rollout

    def draw(self, batches: int, newest: Array) -> Array:
        if self.settings.combined_replay:
            return self.replay.draw(self.rng, batches, self.settings.batch_size, newest)
        return super().draw(batches, newest)

    def tables(self) -> dict[str, dict[str, Array]]:
        names = ("length", "failed", "stuck")
        return {"episodes": {name: np.array(getattr(self.episodes, name), dtype=int) for name in names}}

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        episodes = {name: copy(value) for name, value in vars(self.episodes).items()}
        return super().get_state(*args, **kwargs) | {"episodes": episodes}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.episodes = EpisodeEndings(**{name: copy(value) for name, value in state["episodes"].items()})
