"""The base of every algorithm: RLlib's `Algorithm`, with columns of arrays in place of episodes."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ClassVar

import gymnasium
import numpy as np
import ray
import torch
from ray.exceptions import RayError
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.checkpoints import Checkpointable

from marl_grid.cluster.connect import require_cpus
from marl_grid.cluster.local import learners_on_loopback, local_ray, loopback
from marl_grid.control.actor import Actor
from marl_grid.core.base import Array, InputError
from marl_grid.rl.budget import Best, Budget
from marl_grid.rl.learner import ArrayData, BatchedLearner
from marl_grid.rl.module import BatchedModule
from marl_grid.rl.problem import Diverged, Problem
from marl_grid.rl.remote import Learners, Runners, could_not_start
from marl_grid.rl.runner import BatchedEnvRunner, Rollout

_log = logging.getLogger(__name__)

# Ray warns about its own use of `RLModuleConfig`, and about a GPU monitor that is switched off.
logging.getLogger("ray._common.deprecation").addFilter(lambda record: "RLModuleConfig" not in record.getMessage())
logging.getLogger("ray.tune.utils.util").addFilter(lambda record: "gputil" not in record.getMessage())


class BatchedConfig(AlgorithmConfig):
    """RLlib's config, with a problem and a seed. All other settings are in the problem's `spec`."""

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class=algo_class)
        self.problem: Problem | None = None
        self.changes: dict[str, Any] = {}
        """Fields of the scenario to override, by dotted path. Tune's search spaces go here."""
        self.run_seed = 0
        """Not RLlib's `seed`, which reseeds the whole process."""
        self.module_class: type[BatchedModule] | None = None
        self.module_inputs: dict[str, Any] = {}
        self.env_runner_cls = BatchedEnvRunner

    @property
    def rl_module_spec(self) -> RLModuleSpec:
        unused: Any = gymnasium.spaces.Discrete(1)  # The module takes its shapes from the groups.
        return RLModuleSpec(self.module_class, unused, unused, model_config=self.module_inputs)

    def validate(self) -> None:
        """RLlib's checks are about settings that the column path does not read. The spec has checked its own."""
        if self.problem is None:
            raise InputError("the config has no problem to learn on")

    def resolved(self) -> BatchedConfig:
        """A copy with `changes` applied, and RLlib's own settings filled in from the problem."""
        config = self.copy(copy_frozen=False)
        if config.changes:
            config.problem = config.problem.override(config.changes)
        spec = config.problem.spec
        config.module_class = config.algo_class.module_class
        config.module_inputs = {"groups": config.problem.groups, "spec": spec, "seed": config.run_seed}
        gpus = config.num_gpus_per_learner or int(not spec.learners and torch.cuda.is_available())
        config.env_runners(num_env_runners=spec.runners, validate_env_runners_after_construction=False)
        config.num_cpus_per_learner = spec.threads or 1
        learner = config.algo_class.learner_class
        return config.learners(num_learners=spec.learners, num_gpus_per_learner=gpus, learner_class=learner)


class BatchedAlgorithm(Algorithm):
    """A subclass names its module and learner, and writes `training_step` with `sample` and `update`.

    One `train()` runs up to the next validation, and reports its metrics, `score`, `steps` and `done`.
    Ray's processes start only if the spec asks for runners or learners.
    """

    module_class: ClassVar[type[BatchedModule]]
    learner_class: ClassVar[type[BatchedLearner]]

    @classmethod
    def get_default_config(cls) -> BatchedConfig:
        return BatchedConfig(cls)

    @classmethod
    def default_resource_request(cls, config: Any) -> Any:
        """One bundle for the main process, then one for each runner and learner."""
        resolved = cls.get_default_config().update_from_dict(config).resolved()
        spec, gpus = resolved.problem.spec, {"GPU": resolved.num_gpus_per_learner}
        learner = {"CPU": spec.threads or 1, **gpus}
        main = {"CPU": 1} if spec.learners else learner
        return ray.tune.PlacementGroupFactory([main, *[{"CPU": 1}] * spec.runners, *[learner] * spec.learners])

    def __init__(self, config: Any = None, **kwargs: Any) -> None:
        self._resources = ExitStack()
        self.runners: Runners | None = None
        self._learners: Learners | None = None
        try:
            super().__init__(config, **kwargs)
        except BaseException:
            self._resources.close()
            raise

    def _setup_logdir(self) -> None:
        """Outside Tune, make no folder in the user's home, and do not look for the machine's outside address."""
        if self._storage:
            super()._setup_logdir()
        if not ray.is_initialized():
            self._resources.enter_context(loopback())

    def setup(self, config: BatchedConfig) -> None:
        self._resources.close()
        self.config = config = config.resolved()
        assert config.problem is not None
        self.problem: Problem = config.problem
        self.spec, self.groups = self.problem.spec, self.problem.groups
        self.settings = self.spec.settings
        self.budget = Budget(self.spec)
        self.curves: dict[str, float] = {}
        """The newest value of each logged figure."""
        self.after_step: Callable[[], bool] = lambda: False
        """Called between training steps, when the state is whole. If it returns True, `train()` returns early."""
        self.callbacks = [callback() for callback in ray.rllib.utils.force_list(config.callbacks_class)]
        self._turn = self._samples = 0
        self._set_up_metrics()

        self._runner: BatchedEnvRunner | None = None
        self.env_runner_group = None

        if self.spec.remote_cpus:
            self._resources.enter_context(local_ray(self.spec.remote_cpus))
            if ray.util.get_current_placement_group():  # Tune has reserved them. Runners need their own bundles.
                self._start_runners()
            else:
                require_cpus(self.spec.remote_cpus, [config.num_cpus_per_learner] * self.spec.learners)
                if 0 < self.spec.learners <= ray.available_resources().get("GPU", 0):
                    config.num_gpus_per_learner = config.num_gpus_per_learner or 1
        self._start_learners(config)
        self._start_runners()
        # RLlib's group of runners needs Ray even when it has no remote member, so a lone runner stands outside it.
        if not self.runners:
            self._runner = BatchedEnvRunner(config=config, module=self._module, worker_index=0)

    def _start_learners(self, config: BatchedConfig) -> None:
        try:
            with learners_on_loopback():
                modules = config.rl_module_spec.as_multi_rl_module_spec()
                self.learner_group = config.build_learner_group(rl_module_spec=modules)
        except RayError as error:
            raise could_not_start("learner", error) from None
        if self.learner_group.is_remote:
            self._learners, self._module = Learners(self.learner_group), config.rl_module_spec.build()
            self._resources.callback(self._learners.stop)
        else:
            self._learners, self._module = None, self.learner_group._learner.net

    def _start_runners(self) -> None:
        if self.spec.runners and not self.runners:
            self.runners = Runners(self.config)
            self.env_runner_group = self.runners.group
            self._resources.callback(self.runners.stop)
            self.runners.wait_for_start()

    def _take_over_learning(self) -> None:
        """Replace the remote learners with one in this process, which starts where they were."""
        assert self._learners is not None
        _log.warning("a learner was lost. The main process learns from here on, until the run is resumed.")
        state, config = self._learners.state, self.config.copy(copy_frozen=False)
        self._learners.stop()
        self._start_learners(config.learners(num_learners=0, num_gpus_per_learner=int(torch.cuda.is_available())))
        self.learner_group.set_state({"learner": state})
        if self._runner:
            self._runner.module = self._module

    @property
    def env_runner(self) -> BatchedEnvRunner | None:
        return self._runner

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
        if self._learners:
            self._module.set_state(self._current_weights())
        return self._module

    def actors(self) -> dict[str, Actor]:
        return self.get_module().actors()

    def _current_weights(self) -> dict[str, Array]:
        return self._learners.state["rl_module"][DEFAULT_MODULE_ID] if self._learners else self._module.get_state()

    def sample(self, horizon: int, **context: Any) -> Rollout:
        """`horizon` steps of every runner's worlds, with the current weights. `context` goes to the explorer."""
        self._samples += 1
        call: dict[str, Any] = {"horizon": horizon, "turn": self._samples, "context": context}
        rollouts = self.runners.sample(weights=ray.put(self._current_weights()), **call) if self.runners else []
        rollout = Rollout.join(rollouts) if rollouts else self._sample_here(call)
        if self.runners:
            self.log(runners=len(rollouts))
        self.budget.steps += rollout.t.size
        self.log(reward=sum(float(rewards.mean()) for rewards in rollout.rewards.values()) / len(rollout.rewards))
        return rollout

    def _sample_here(self, call: dict[str, Any]) -> Rollout:
        """Sample in this process, which also stands in while no remote runner answers."""
        started, module = time.monotonic(), self.get_module()
        self._runner = self._runner or BatchedEnvRunner(config=self.config, module=module, worker_index=0)
        rollout = self._runner.sample(**call)
        if self.runners:
            self.runners.usual_seconds = time.monotonic() - started
        return rollout

    def update(self, columns: dict[str, Array], **context: Any) -> None:
        """Have the learners learn from `columns`. Each gets a share of axis 1, and all of `context`."""
        data, results = ArrayData(arrays=columns), None
        if self._learners:
            try:
                results = self._learners.update(data, context)
            except RayError:  # If the cause is in the code and not the cluster, it is raised again below.
                self._take_over_learning()
        results = results or self.learner_group.update(training_data=data, context=context)
        self.log(**{name: sum(result[name] for result in results) / len(results) for name in results[0]})

    def log(self, **values: float) -> None:
        self.curves.update(values)

    def tables(self) -> dict[str, dict[str, Array]]:
        """Tables for the run folder, by name and then by column. Each is saved as NAME.csv."""
        return {}

    def advance(self) -> None:
        """One `training_step`, with `rng` seeded for it."""
        started = time.monotonic()
        self._turn += 1
        self.rng = np.random.default_rng([self.config.run_seed, 0, 0, self._turn])
        self.training_step()
        self.budget.step_seconds = time.monotonic() - started

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        """The validation metrics of the current greedy policy."""
        return self.problem.validate(self.actors())

    def validate(self) -> None:
        """Score the current policy, and keep it if it is the best so far."""
        started, actors = time.monotonic(), self.actors()
        if not all(np.isfinite(array).all() for actor in actors.values() for layer in actor.layers for array in layer):
            raise Diverged(
                f"training diverged by step {self.steps:,}: the weights are not finite. "
                "Check that the rewards are, or lower the learning rate."
            )
        self.budget.record(self.problem.validate(actors), actors)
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
        return budget.history[-1] | totals | results

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Everything that changes. Remote runners start new episodes when it is restored."""
        remote = self._learners and {"learner": self._learners.state}
        return {
            "learner_group": remote or self.learner_group.get_state(not_components="learner/metrics_logger"),
            "env_runner": self._runner.get_state() if self._runner else None,
            "budget": self.budget.get_state(),
            "counts": (self._iteration, self._turn, self._samples),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if self._learners:
            self._learners.set_state(state["learner_group"]["learner"])
        else:
            self.learner_group.set_state(state["learner_group"])
        if self._runner and state["env_runner"]:
            self._runner.set_state(state["env_runner"])
        self.budget.set_state(state["budget"])
        self._iteration, self._turn, self._samples = state["counts"]

    def get_checkpointable_components(self) -> list[Any]:
        """None: the main process writes the whole state, so workers need no shared disk."""
        return []

    def restore_from_path(self, path: Any, **kwargs: Any) -> None:
        Checkpointable.restore_from_path(self, path, **kwargs)

    def cleanup(self) -> None:
        with self._resources:
            for remote in self.runners, self._learners:
                if remote:
                    remote.stop()  # RLlib would wait for those that are gone.
            super().cleanup()
