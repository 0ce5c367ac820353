"""An algorithm as one of several workers, in the main process or in a Ray actor."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import ray

from marl_grid.envs.cases import Cases
from marl_grid.rl import compat, sharing
from marl_grid.rl.config import BatchedConfig
from marl_grid.rl.rounds import Counts, Round, Share

if TYPE_CHECKING:
    from marl_grid.rl.algorithm import BatchedAlgorithm
    from marl_grid.rl.worker_group import WorkerGroup


class Replica:
    """Every worker holds a whole algorithm, so that a user's own `training_step`, learner and module all run there."""

    def __init__(self, algorithm: BatchedAlgorithm) -> None:
        self._algorithm, self._learner = algorithm, compat.local_learner(algorithm.learner_group)
        self._learner.become_worker(algorithm.worker_index or 0)

    @classmethod
    def built(cls, config: BatchedConfig, index: int) -> Replica:
        """That of a remote worker."""
        algorithm = config.algo_class.__new__(config.algo_class)
        algorithm.worker_index = index  # `setup` reads it, and a subclass's constructor need not pass it on.
        algorithm.__init__(config)
        return cls(algorithm)

    @property
    def _counts(self) -> Counts:
        return Counts(self._algorithm.turn_count, self._algorithm.sample_count, self._learner.update_count)

    @_counts.setter
    def _counts(self, counts: Counts) -> None:
        self._algorithm.turn_count, self._algorithm.sample_count, self._learner.update_count = counts

    def work(self, round_: Round) -> Share:
        """This worker's part of a round: one `training_step` on its own worlds, from the round's state."""
        algorithm = self._algorithm
        sharing.unpack(self._learner, round_.state)
        self._counts = round_.counts
        with algorithm.budget.held_at(round_.steps, round_.progress):
            algorithm.take_turn(round_.cases)
        changes, (gradients, steps) = sharing.changes(self._learner, round_.state), self._learner.hand_over_gradients()
        figures = {name: (value, 1) for name, value in algorithm.curves.items()}
        sampled = Counter({ray.util.get_node_ip_address(): algorithm.steps - round_.steps})
        return Share(changes, gradients, steps, figures, sampled, self._counts)

    def lead(self, group: WorkerGroup, cases: Cases | None) -> None:
        """In the main process: have the group do a round, and make the result the state of this algorithm."""
        algorithm = self._algorithm
        round_ = Round(sharing.packed(self._learner), self._counts, algorithm.steps, algorithm.progress, cases)
        share = group.run(round_, self.work)
        sharing.merge(self._learner, round_.state, share)
        self._counts, algorithm.budget.steps = share.counts, round_.steps + share.steps_by_host.total()
        algorithm.log(**{name: total / count for name, (total, count) in share.figures.items()})
        algorithm.log(workers=share.workers)
