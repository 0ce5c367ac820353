"""The training step of `gradient`."""

from __future__ import annotations

from marl_grid.envs.cases import Cases
from marl_grid.rl.algorithm import BatchedAlgorithm, public
from marl_grid.rl.algorithms.gradient.learner import GradientLearner
from marl_grid.rl.algorithms.gradient.module import GradientModule


@public
class Gradient(BatchedAlgorithm):
    """`gradient`: backpropagates the mean of the agents' rewards through the simulator's equations.

    A subclass reads `training.gradient`. The learners step the worlds themselves, so nothing is sampled.
    """

    block = "gradient"
    module_class = GradientModule
    learner_class = GradientLearner

    def prepare(self) -> None:
        self._hard_cases: Cases | None = None

    def deliver_cases(self, cases: Cases) -> None:
        self._hard_cases = cases

    def training_step(self) -> None:
        self.update({}, progress=self.progress, cases=self._hard_cases)
        self.budget.steps += round(self.curves.pop("steps") * max(self.spec.learners, 1))
