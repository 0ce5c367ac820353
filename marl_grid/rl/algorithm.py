"""The base of every algorithm: RLlib's `Algorithm`, with arrays in place of episodes."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ClassVar, TypeVar

import numpy as np
import ray
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.utils.checkpoints import Checkpointable

from marl_grid.cluster.local import loopback
from marl_grid.control.actors import Actor
from marl_grid.control.policy import Policy
from marl_grid.core.base import Array, InputError
from marl_grid.core.notes import warn_once
from marl_grid.envs.cases import Cases
from marl_grid.rl import compat, resources
from marl_grid.rl.budget import Best, Budget
from marl_grid.rl.config import BatchedConfig
from marl_grid.rl.hardening import Hardening
from marl_grid.rl.imitation import imitate
from marl_grid.rl.learner import ArrayData, BatchedLearner
from marl_grid.rl.module import BatchedModule
from marl_grid.rl.problem import Diverged, Problem
from marl_grid.rl.processes import Processes
from marl_grid.rl.replica import Replica
from marl_grid.rl.runner import BatchedEnvRunner, Rollout
from marl_grid.rl.worker_group import WorkerGroup

compat.silence_own_warnings()

Kind = TypeVar("Kind", bound=type)


def public(kind: Kind) -> Kind:
    """Have checkpoints name a class by its public path, which stays when modules move."""
    kind.__module__ = "marl_grid.rl"
    return kind


class BatchedAlgorithm(compat.AlgorithmInternals, Algorithm):
    """The base of all algorithms. A subclass names its module and learner, and writes `training_step`.

    One `train()` runs up to the next validation, and reports its metrics, `score`, `steps` and `done`.
    Ray's processes start only if the settings ask for runners or learners.

    Attributes:
        module_class: The `RLModule` that holds the networks of all agents.
        learner_class: The `Learner` that updates them.
        block: The block of `training` that holds its `settings`: `ppo`, `gradient`, `td3`, `sac` or `dqn`.
        options: Further settings with their defaults. `training.algo_options` changes them, and the algorithm and its
            learner read them as `self.options`.
        worker_index: In the copy that a remote worker holds, that worker's number. None in the main process.
    """

    module_class: ClassVar[type[BatchedModule]]
    learner_class: ClassVar[type[BatchedLearner]]
    block: ClassVar[str]
    options: dict[str, Any] = {}
    worker_index: int | None = None

    @classmethod
    def get_default_config(cls) -> BatchedConfig:
        return BatchedConfig(cls)

    @classmethod
    def default_resource_request(cls, config: Any) -> Any:
        """One bundle for the main process, then one for each runner and learner."""
        if isinstance(config, dict):
            config = cls.get_default_config().update_from_dict(config)
        return ray.tune.PlacementGroupFactory(resources.bundles(config.resolved()))

    def __init__(self, config: Any = None, **kwargs: Any) -> None:
        self._resources = ExitStack()
        self.worker_group: WorkerGroup | None = None
        if isinstance(config, dict):
            config = self.get_default_config().restored(config) or self.get_default_config().update_from_dict(config)
        config = (config or self.get_default_config()).copy(copy_frozen=False)
        config.algo_class = type(self)
        config = config.resolved()
        try:
            if not ray.is_initialized():  # Until `setup`, Ray would look for the machine's outside address.
                self._resources.enter_context(loopback())
            super().__init__(config, **kwargs)
        except BaseException:
            self._resources.close()
            raise

    def setup(self, config: BatchedConfig) -> None:
        self._resources.close()
        self.problem: Problem = config.problem
        self.spec, self.settings, self.options = self.problem.spec, self.problem.spec.settings, config.options
        self.budget = Budget(self.spec)
        self.curves: dict[str, float] = {}
        """The newest value of each logged figure."""
        self.after_step: Callable[[], bool] = lambda: False
        """Called between training steps, when the state is whole. If it returns True, `train()` returns early."""
        self.callbacks = [callback() for callback in ray.rllib.utils.force_list(config.callbacks_class)]
        if config.log_level != "WARN":
            logging.getLogger("ray.rllib").setLevel(config.log_level)
        self.turn_count = self.sample_count = 0
        self.start_metrics()
        self._hardening = Hardening.of(self.problem.scenario, self.problem.train_scenario, config.run_seed)
        self._cases: Cases | None = None

        self._processes = processes = Processes(config, self._resources, self.worker_index or 0)
        self.runners, self.learner_group = processes.runners, processes.learner_group
        self.env_runner_group = self.runners.group if self.runners else None
        self.groups = processes.module().groups
        self.prepare()
        if self.worker_index is None:
            self._call_back("on_algorithm_init", algorithm=self)

    def prepare(self) -> None:
        """Make what the algorithm keeps beside its networks, such as replay. The learners and runners have started."""

    def _call_back(self, name: str, **arguments: Any) -> None:
        functions = getattr(self.config, f"callbacks_{name}")
        make_callback(name, self.callbacks, functions, kwargs={"metrics_logger": self.metrics, **arguments})

    @property
    def env_runner(self) -> BatchedEnvRunner | None:
        return self._processes.own_runner

    @property
    def steps(self) -> int:
        """Environment steps so far, summed over worlds."""
        return self.budget.steps

    @property
    def progress(self) -> float:
        return self.budget.progress

    @property
    def best(self) -> Best:
        """The best actors by validation."""
        return self.budget.best

    def get_module(self, module_id: str = DEFAULT_MODULE_ID) -> BatchedModule:
        """The module, with the current weights."""
        return self._processes.module()

    def best_policy(self) -> Policy:
        """The policy that has scored best on validation so far, to score or to save."""
        if not self.budget.history:
            self.validate()
        policy = self.problem.policy(self.best.actors)
        policy.progress = self.budget.history
        return policy

    def actors(self) -> dict[str, Actor]:
        return self.get_module().actors()

    def sample(self, horizon: int, **context: Any) -> Rollout:
        """`horizon` steps of every runner's worlds, with the current weights. `context` goes to the explorer."""
        self.sample_count += 1
        call: dict[str, Any] = {"horizon": horizon, "turn": self.sample_count, "context": context}
        call |= {"cases": self._cases} if self._cases else {}
        rollout, runners = self._processes.sample(**call)
        if self.runners:
            self.log(runners=runners)
        self.budget.steps += rollout.t.size
        self.log(reward=sum(float(rewards.mean()) for rewards in rollout.rewards.values()) / len(rollout.rewards))
        self._call_back("on_sample_end", env_runner=self.env_runner, samples=rollout)
        return rollout

    def update(self, columns: dict[str, Array], **context: Any) -> None:
        """Have the learners learn from `columns`. Each gets a share of axis 1, and all of `context`."""
        results = self._processes.update(ArrayData(arrays=columns), context)
        self.learner_group = self._processes.learner_group  # It is a new one if a learner was lost.
        self.log(**{name: sum(result[name] for result in results) / len(results) for name in results[0]})
        if any(math.isnan(self.curves[name]) for name in results[0]):
            self._check_weights()

    def _check_weights(self) -> None:
        if not all(weights.isfinite().all() for weights in self.get_module().acting_networks().parameters()):
            raise Diverged(
                f"training diverged by step {self.steps:,}: the weights are not finite. "
                "Check that the rewards and any loss of your own are, or lower the learning rate."
            )

    def log(self, **values: float) -> None:
        """Add figures to the curves in TensorBoard, and to `learner` in the results."""
        self.curves.update(values)

    def tables(self) -> dict[str, dict[str, Array]]:
        """Tables for the run folder, by name and then by column. Each is saved as NAME.csv."""
        return {}

    def deliver_cases(self, cases: Cases) -> None:
        """Under `training.harden`, hand the current cases to the training worlds. It is called before every step.

        They go to the runners with each `sample`. An algorithm that keeps worlds of its own overrides this, and gives
        the cases to their `set_cases`.
        """
        self._cases = cases

    def all_tables(self) -> dict[str, dict[str, Array]]:
        """Its `tables`, and the cases that hardening has added."""
        return self.tables() | ({"cases": self._hardening.table()} if self._hardening else {})

    def closing_warnings(self) -> list[str]:
        """For a training that has ended: a sentence for each thing that it was asked for and could not do."""
        return self._hardening.warnings() if self._hardening else []

    def advance(self) -> None:
        """One `training_step`, here or on every worker, after any search for worst cases that is due."""
        hardening = self._hardening
        if hardening and hardening.due(self.progress) and self.budget.has_time_to_search:
            hardening.search(self.problem.policy(self.actors()), self.steps, self.progress)
        started, cases = time.monotonic(), hardening.cases if hardening else None
        if self.worker_group:
            self._replica.lead(self.worker_group, cases)
        else:
            self.take_turn(cases)
        self.budget.step_seconds = time.monotonic() - started

    def take_turn(self, cases: Cases | None) -> None:
        """One `training_step` in this process, with `rng` seeded for it."""
        if cases:
            self.deliver_cases(cases)
        self.turn_count += 1
        self.rng = np.random.default_rng([self.config.run_seed, 0, self.worker_index or 0, self.turn_count])
        self.training_step()
        if self._cases and not self.sample_count:
            raise InputError(f"training.harden: {self.spec.algo} never calls `sample`, so it needs `deliver_cases`")

    def use_workers(self, group: WorkerGroup) -> None:
        """Have the group take all further training steps. It starts now, and its `wait_for_start` waits for that."""
        if type(self).tables is not BatchedAlgorithm.tables:
            warn_once(f"The tables of {self.spec.algo} hold what the main process sees, and nothing of other workers.")
        self.worker_group, self._replica = group, Replica(self)
        group.start(self.config)

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        """The validation metrics of the current greedy policy."""
        return self._evaluate(self.actors())

    def _evaluate(self, actors: dict[str, Actor]) -> dict[str, float]:
        self._call_back("on_evaluate_start", algorithm=self)
        metrics = self.problem.validate(actors)
        self._call_back("on_evaluate_end", algorithm=self, evaluation_metrics=metrics)
        return metrics

    def _imitate(self) -> None:
        assert self.problem.scenario is not None
        imitate(self.get_module(), self.problem.scenario, self.config.run_seed)
        self._processes.publish_weights()

    def validate(self) -> None:
        """Score the current policy, and keep it if it is the best so far."""
        if self.spec.teacher and not self.steps and not self.budget.history:
            self._imitate()
        started = time.monotonic()
        self._check_weights()
        actors = self.actors()
        self.budget.record(self._evaluate(actors), actors)
        self.budget.validation_seconds = time.monotonic() - started

    def step(self) -> dict[str, Any]:
        budget = self.budget
        if not budget.history:
            self.validate()
        ending = budget.ending
        while not ending and not self.after_step():
            self.advance()
            ending = budget.ending
            if budget.validation_due:
                break
        if (ending or budget.validation_due) and budget.history[-1]["steps"] < self.steps:
            self.validate()
        totals = {"steps": self.steps, "num_env_steps_sampled_lifetime": self.steps, "progress": self.progress}
        results = {"best_score": self.best.score, "learner": dict(self.curves), "done": bool(ending or budget.ending)}
        return self.metrics.compile() | budget.history[-1] | totals | results

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Everything that changes. Remote runners and workers start new episodes when it is restored."""
        return self._processes.get_state() | {
            "budget": self.budget.get_state(),
            "counts": (self.iteration, self.turn_count, self.sample_count),
            "method": {"algo": self.spec.algo, "model": self.spec.model},
            "hardening": self._hardening and self._hardening.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        method = state.get("method", {"model": "mlp"}) | {"harden": bool(state.get("hardening"))}
        for field, stored in method.items():
            if stored != (own := getattr(self.spec, field)):
                raise InputError(f"the checkpoint's training.{field} is {stored!r}, but here it is {own!r}")
        self._processes.set_state(state)
        self.budget.set_state(state["budget"])
        if self._hardening:
            self._hardening.set_state(state["hardening"])
        iteration, self.turn_count, self.sample_count = state["counts"]
        self.set_iteration(iteration)

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.config.stored(),), {}

    def get_checkpointable_components(self) -> list[Any]:
        """None: the main process writes the whole state, so workers need no shared disk."""
        return []

    def restore_from_path(self, path: Any, **kwargs: Any) -> None:
        Checkpointable.restore_from_path(self, path, **kwargs)
        make_callback(
            "on_checkpoint_loaded",
            self.callbacks,
            self.config.callbacks_on_checkpoint_loaded,
            kwargs={"algorithm": self},
        )

    def load_checkpoint(self, checkpoint_dir: str) -> None:
        self.restore_from_path(checkpoint_dir)

    def cleanup(self) -> None:
        with self._resources:
            self._processes.stop()
            super().cleanup()
