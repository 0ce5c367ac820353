"""Runners and learners in Ray's processes, on hosts that may die or fall silent."""

from __future__ import annotations

import logging
import time
from collections import Counter
from typing import Any

import ray
from ray.exceptions import RayError
from ray.rllib.env.env_runner_group import EnvRunnerGroup

from marl_grid.core.base import InputError
from marl_grid.rl import compat
from marl_grid.rl.failures import LATE_SECONDS, START_SECONDS, could_not_start, failed_to_start, result_or_none
from marl_grid.rl.learner import ArrayData
from marl_grid.rl.runner import Rollout

log = logging.getLogger(__name__)

_SILENT_SECONDS = 60
"""How much longer than usual a whole group may take."""


class Runners:
    """Samples on the runners that answer in time. Ray restarts the others, and they join again when they are back.

    RLlib's own calls would wait for a silent runner in every round.
    """

    def __init__(self, config: Any) -> None:
        with compat.without_restart_notice():
            self.group = EnvRunnerGroup(config=config, local_env_runner=False)
        self.hosts: dict[int, str] = {}
        """Where each runner that is in service runs."""
        self.steps_by_host: Counter[str] = Counter()
        self.usual_seconds = 0.0
        self._actors = dict(compat.runner_manager(self.group).actors())
        self._awaited = {actor.host.remote(): index for index, actor in self._actors.items()}

    def wait_for_start(self) -> None:
        self._welcome(START_SECONDS)
        if not self.hosts:
            raise InputError(f"no runner started in {START_SECONDS} s. `ray status` shows what the cluster lacks.")

    def _welcome(self, seconds: float) -> list[int]:
        """Put the runners that have reported into service."""
        ready, _ = ray.wait(list(self._awaited), num_returns=len(self._awaited), timeout=seconds)
        joined = []
        for report in ready:
            index = self._awaited.pop(report)
            try:
                self.hosts[index] = ray.get(report)
                joined.append(index)
            except RayError as error:
                if failed_to_start(error):
                    raise could_not_start("runner", error) from None
                self._awaited[self._actors[index].host.remote()] = index
        return joined

    def sample(self, **call: Any) -> list[Rollout]:
        """The rollouts that came in time, in the runners' order. There may be none."""
        for index in self._welcome(0) if self._awaited else ():
            log.warning("runner %d is back, on %s.", index, self.hosts[index])
        if not self.hosts:
            return []
        started = time.monotonic()
        calls = {index: self._actors[index].sample.remote(**call) for index in sorted(self.hosts)}
        ready, waiting = ray.wait(list(calls.values()), timeout=_SILENT_SECONDS + 3 * self.usual_seconds)
        if ready and waiting:
            usual = max(self.usual_seconds, time.monotonic() - started)
            ready += ray.wait(waiting, num_returns=len(waiting), timeout=LATE_SECONDS + 3 * usual)[0]
        answered, rollouts = set(ready), []
        for index, answer in calls.items():
            if (rollout := result_or_none(answer) if answer in answered else None) is not None:
                rollouts.append(rollout)
                self.steps_by_host[self.hosts[index]] += rollout.t.size
            else:
                log.warning("runner %d on %s does not answer. Training goes on.", index, self.hosts.pop(index))
                self._awaited[self._actors[index].host.remote()] = index
        if len(rollouts) == len(calls):
            self.usual_seconds = time.monotonic() - started
        return rollouts

    def stop(self) -> None:
        compat.runner_manager(self.group).clear()


class Learners:
    """Remote learners, and a copy of their state after each update, so that losing them loses nothing.

    RLlib's own calls would wait for the survivors, who wait for the lost learner's gradients.
    """

    def __init__(self, group: Any) -> None:
        self._group, self._actors = group, compat.remote_learners(group)
        self._limit: float | None = None
        self.state: dict[str, Any] = ray.get(self._ask_for_state())

    def _ask_for_state(self) -> Any:
        return self._actors[0].get_state.remote(not_components="metrics_logger")

    def update(self, columns: ArrayData, context: dict[str, Any]) -> list[dict[str, float]]:
        """Each learner's figures. If one fails, this raises a `RayError` and `state` stays as it was."""
        started, shards = time.monotonic(), zip(self._actors, columns.shard(len(self._actors)), strict=True)
        calls = [actor.update.remote(training_data=shard, context=context) for actor, shard in shards]
        *results, self.state = ray.get([*calls, self._ask_for_state()], timeout=self._limit)
        self._limit = max(self._limit or 0, _SILENT_SECONDS + 3 * (time.monotonic() - started))
        return results

    def set_state(self, state: dict[str, Any]) -> None:
        self.state = state
        ray.get([actor.set_state.remote(state) for actor in self._actors], timeout=START_SECONDS)

    def stop(self) -> None:
        compat.abandon_learners(self._group)
