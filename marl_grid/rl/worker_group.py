"""The workers of one training, on hosts that may die, fall silent and return. Nothing here imports torch."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError

from marl_grid.core.base import InputError
from marl_grid.rl.failures import START_SECONDS, could_not_start, failed_to_start
from marl_grid.rl.rounds import Round, Share
from marl_grid.rl.worker import Relay, Worker, tree

log = logging.getLogger(__name__)

_ROLL_CALL_SECONDS = 3
"""How long the workers have to report after a round that lacked a share."""


class WorkerGroup:
    """Runs rounds on the workers that are in service. Ray restarts the others, and they join again when they report.

    Args:
        count: The number of workers.
        cpus: Those of each worker.
        main_works: Whether this process is worker 0, and so saves starting one. The results are the same.
    """

    def __init__(self, count: int, cpus: int, main_works: bool) -> None:
        self.count, self._main_works = count, main_works
        self.hosts: dict[int, str] = {}
        """Where each remote worker that is in service runs, by index."""
        self.steps_by_host: Counter[str] = Counter()
        actor: Any = ray.remote(num_cpus=cpus, max_restarts=-1)(Worker)
        self.actors = {index: actor.remote() for index in range(int(main_works), count)}
        self._awaited: dict[Any, int] = {}
        self._config: Any = None
        self._relay: Relay | None = None
        self._rounds, self._usual_seconds = 0, START_SECONDS / 4

    def start(self, config: Any) -> None:
        """Have every worker build the config's algorithm. This does not wait."""
        self._config = ray.put(config)
        for index in self.actors:
            self._ask(index)

    def wait_for_start(self) -> None:
        """Wait for all workers, so that a run repeats exactly. After `START_SECONDS`, go on with those that came."""
        deadline = time.monotonic() + START_SECONDS
        while self._awaited and (left := deadline - time.monotonic()) > 0:
            if not self._welcome(left):
                time.sleep(0.2)  # A worker that is being restarted refuses at once.
        if not self.hosts:
            raise InputError(f"no worker started in {START_SECONDS} s. `ray status` shows what the cluster lacks.")
        if missing := len(self.actors) - len(self.hosts):
            log.warning("%d of %d workers have not started. Training begins without them.", missing, self.count)

    def run(self, round_: Round, work: Callable[[Round], Share]) -> Share:
        """The sum of the shares that came in time. `work` gives this process's own, also if no other answers."""
        for index in self._welcome(0) if self._awaited else ():
            log.warning("worker %d is back, on %s.", index, self.hosts[index])
        started, self._rounds = time.monotonic(), self._rounds + 1
        self._relay = self._relay or self._arrange()
        own = work if self._main_works else None
        share = self._relay.gather(self._rounds, round_, own, self._usual_seconds)
        if (share.workers if share else 0) < len(self.hosts) + self._main_works:
            self._call_the_roll()
        share = share or work(round_)
        self._usual_seconds = time.monotonic() - started
        self.steps_by_host += share.steps_by_host
        return share

    def _arrange(self) -> Relay:
        actors = [self.actors[index] for index in sorted(self.hosts)]
        if self._main_works:
            return Relay(tree([None, *actors]).below)
        return Relay([tree(actors)] if actors else [])

    def _call_the_roll(self) -> None:
        """Find all lost workers at once. One that is lost hides those below it, so a round cannot tell."""
        before, self.hosts, self._relay = self.hosts, {}, None
        for index in before:
            self._ask(index)
        self._welcome(_ROLL_CALL_SECONDS)
        for index in sorted(self.hosts.keys() - before.keys()):
            log.warning("worker %d is back, on %s.", index, self.hosts[index])
        for index in sorted(before.keys() - self.hosts.keys()):
            log.warning("worker %d on %s does not answer. Training goes on.", index, before[index])
        if before.keys() <= self.hosts.keys():
            log.warning("a worker missed a round, and answers again.")

    def _ask(self, index: int) -> None:
        self._awaited[self.actors[index].start.remote(self._config, index)] = index

    def _welcome(self, seconds: float) -> list[int]:
        """Put the workers that have reported into service. One that cannot start ends a run only before it begins."""
        ready, _ = ray.wait(list(self._awaited), num_returns=len(self._awaited), timeout=seconds)
        joined = []
        for report in ready:
            index = self._awaited.pop(report)
            try:
                self.hosts[index], self._relay = ray.get(report), None
                joined.append(index)
            except RayError as error:
                if not failed_to_start(error):
                    self._ask(index)
                elif self._rounds:
                    log.warning("%s Training goes on without it.", could_not_start("worker", error))
                else:
                    raise could_not_start("worker", error) from None
        return joined

    def stop(self) -> None:
        """End the workers, without waiting for any that are gone."""
        for actor in self.actors.values():
            ray.kill(actor)
        self.actors = {}
