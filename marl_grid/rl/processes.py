"""Where an algorithm samples and learns: in its own process, or in RLlib's remote runners and learners."""

from __future__ import annotations

import logging
import math
import time
from contextlib import ExitStack
from typing import Any

import ray
import torch
from ray.exceptions import RayError
from ray.rllib.core import DEFAULT_MODULE_ID

from marl_grid.cluster.local import learners_on_loopback, local_ray
from marl_grid.core.base import Array, InputError
from marl_grid.rl import compat, resources
from marl_grid.rl.config import BatchedConfig
from marl_grid.rl.failures import could_not_start
from marl_grid.rl.learner import ArrayData
from marl_grid.rl.module import BatchedModule
from marl_grid.rl.remote import Learners, Runners
from marl_grid.rl.runner import BatchedEnvRunner, Rollout

_log = logging.getLogger(__name__)


class Processes:
    """Starts the runners and learners that a config asks for, and stands in for them when they are lost.

    Args:
        config: A resolved config.
        held: Takes all that must be ended, so that a start which fails leaves nothing running.
        index: The number that sets this process's random streams apart from those of other workers.
    """

    def __init__(self, config: BatchedConfig, held: ExitStack, index: int) -> None:
        self._config, self._held, self._index, spec = config, held, index, config.problem.spec
        self.runners: Runners | None = None
        self.own_runner: BatchedEnvRunner | None = None
        self._learners: Learners | None = None
        self._module: Any
        has_gpu = resources.main_learns_on_gpu(config)
        if spec.learners and config.num_gpus_per_learner and not resources.torch_shares_gpus():
            raise InputError("num_gpus_per_learner asks for GPUs, and this build of torch lacks CUDA or NCCL")
        if spec.remote_cpus:
            held.enter_context(local_ray(math.ceil(resources.remote_totals(config)["CPU"])))
            if ray.util.get_current_placement_group():  # Tune has reserved them. Runners need their own bundles.
                self._start_runners()
            else:
                resources.require(config)
                has_gpu |= resources.learners_find_gpus(config)
        self._start_learners(config.for_workers(resources.learner_gpus(config, has_gpu)))
        self._start_runners()
        # RLlib's group of runners needs Ray even when it has no remote member, so a lone runner stands outside it.
        if not self.runners and spec.block != "gradient":
            self._start_own_runner()

    def _start_own_runner(self) -> BatchedEnvRunner:
        config = self._config.for_workers()
        self.own_runner = config.env_runner_cls(config=config, module=self._module, worker_index=self._index)
        return self.own_runner

    def _start_learners(self, config: BatchedConfig) -> None:
        try:
            with learners_on_loopback():
                modules = config.rl_module_spec.as_multi_rl_module_spec()
                self._module = config.rl_module_spec.build() if config.num_learners else None
                self.learner_group = config.build_learner_group(rl_module_spec=modules)
        except RayError as error:
            raise could_not_start("learner", error) from None
        if self.learner_group.is_remote:
            self._learners = Learners(self.learner_group)
            self._held.callback(self._learners.stop)
        else:
            self._learners, self._module = None, compat.local_learner(self.learner_group).net

    def _start_runners(self) -> None:
        if self._config.problem.spec.runners and not self.runners:
            self.runners = Runners(self._config.for_workers())
            self._held.callback(self.runners.stop)
            self.runners.wait_for_start()

    def module(self) -> BatchedModule:
        """This process's module, with the current weights."""
        if self._learners:
            self._module.set_state(self._weights())
        return self._module

    def _weights(self) -> dict[str, Array]:
        return self._learners.state["rl_module"][DEFAULT_MODULE_ID] if self._learners else self._module.get_state()

    def publish_weights(self) -> None:
        """This process's module was changed from outside. Have any remote learners go on from its weights."""
        if self._learners:
            weights = {DEFAULT_MODULE_ID: self._module.get_state()}
            self._learners.set_state(self._learners.state | {"rl_module": weights})

    def sample(self, **call: Any) -> tuple[Rollout, int]:
        """A rollout, and how many remote runners it is from. This process samples while none of them answers."""
        if self.runners and (rollouts := self.runners.sample(weights=ray.put(self._weights()), **call)):
            return Rollout.join(rollouts), len(rollouts)
        started = time.monotonic()
        self.module()
        rollout = (self.own_runner or self._start_own_runner()).sample(**call)
        if self.runners:
            self.runners.usual_seconds = time.monotonic() - started
        return rollout, 0

    def update(self, data: ArrayData, context: dict[str, Any]) -> list[dict[str, float]]:
        """Each learner's figures."""
        if self._learners:
            try:
                return self._learners.update(data, context)
            except RayError:  # If the cause is in the code and not the cluster, it is raised again below.
                self._take_over_learning(self._learners)
        return self.learner_group.update(training_data=data, context=context)

    def _take_over_learning(self, lost: Learners) -> None:
        """Replace the remote learners with one in this process, which starts where they were."""
        _log.warning("a learner was lost. The main process learns from here on, until the run is resumed.")
        gpus = resources.learner_gpus(self._config, True) if torch.cuda.is_available() else 0
        lost.stop()
        self._start_learners(self._config.for_workers(gpus).learners(num_learners=0))
        self.learner_group.set_state({"learner": lost.state})
        if self.own_runner:
            self.own_runner.module = self._module

    def get_state(self) -> dict[str, Any]:
        """That of the learners, and of this process's worlds. Remote worlds start new episodes when it is restored."""
        remote = self._learners and {"learner": self._learners.state}
        return {
            "learner_group": remote or self.learner_group.get_state(not_components="learner/metrics_logger"),
            "env_runner": self.own_runner.get_state() if self.own_runner else None,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if self._learners:
            self._learners.set_state(state["learner_group"]["learner"])
        else:
            self.learner_group.set_state(state["learner_group"])
        if self.own_runner and state["env_runner"]:
            self.own_runner.set_state(state["env_runner"])

    def stop(self) -> None:
        """End the remote ones. RLlib would wait for those that are gone."""
        for remote in self.runners, self._learners:
            if remote:
                remote.stop()
