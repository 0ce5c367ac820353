"""PPO's training step: one rollout, one update."""

from __future__ import annotations

from marl_grid.rl.algorithm import BatchedAlgorithm, public
from marl_grid.rl.algorithms.ppo.learner import PpoLearner
from marl_grid.rl.algorithms.ppo.module import PpoModule


@public
class Ppo(BatchedAlgorithm):
    """`mappo`, with a critic that sees all agents, and `ppo`, with a critic for each.

    A subclass reads `training.ppo`, and takes its critic from `training.ppo.critic`.
    """

    block = "ppo"
    module_class = PpoModule
    learner_class = PpoLearner

    def training_step(self) -> None:
        progress = self.progress
        rollout = self.sample(self.settings.horizon)
        columns = {"terminated": rollout.terminated, "truncated": rollout.truncated, **rollout.extras}
        for name, following in rollout.next_obs().items():
            columns[f"obs/{name}"] = rollout.obs[name][:-1]
            columns[f"next_obs/{name}"] = following
            columns[f"rewards/{name}"] = rollout.rewards[name]
        # Learners must take the same number of gradient steps, so they count by the whole batch.
        steps, worlds = rollout.t.shape
        fewest = worlds // max(1, self.spec.learners)
        self.update(columns, progress=progress, rows=steps * worlds, fewest_worlds=fewest)
