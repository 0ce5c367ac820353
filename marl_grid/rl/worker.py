"""One worker of a training, and the tree through which a round reaches all of them and their shares come back.

Each worker passes the round on to a few others, does its own part, and answers with the sum of its share and theirs.
So no process's traffic grows with the number of workers. Importing this module does not import torch.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ray
from threadpoolctl import threadpool_limits

from marl_grid.rl.failures import LATE_SECONDS, result_or_none
from marl_grid.rl.rounds import Round, Share

FAN_OUT = 4
"""The most workers directly below one."""


class Branch(NamedTuple):
    """A worker's actor, and the workers below it."""

    actor: Any
    below: list[Branch]

    @property
    def height(self) -> int:
        """The levels below it. The first branch is never shorter than the others."""
        return 1 + self.below[0].height if self.below else 0


def tree(actors: Sequence[Any], at: int = 0) -> Branch:
    """The actors as a heap, from position `at` down."""
    below = range(FAN_OUT * at + 1, min(FAN_OUT * (at + 1) + 1, len(actors)))
    return Branch(actors[at], [tree(actors, child) for child in below])


class Relay:
    """Passes rounds on to some branches. Each learns with the first round who is below it."""

    def __init__(self, branches: Sequence[Branch] = ()) -> None:
        self._branches, self._told = branches, False

    def gather(
        self, number: int, round_: Round, own: Callable[[Round], Share] | None, usual_seconds: float = 0.0
    ) -> Share | None:
        """The sum of this process's own share and those that come in time, always in the same order.

        A branch may take `LATE_SECONDS` plus four times as long as this process, or else as `usual_seconds`. It gets
        a second more for each level below it, so that it can still answer after waiting in vain for one of those.
        """
        started, stored = time.monotonic(), ray.put(round_) if self._branches else None
        calls = [to.actor.work.remote(number, stored, None if self._told else to.below) for to in self._branches]
        self._told = True
        total = own(round_) if own else None
        if calls:
            spent = time.monotonic() - started
            limit = LATE_SECONDS + 4 * (spent if own else usual_seconds) + self._branches[0].height - spent
            ready = set(ray.wait(calls, num_returns=len(calls), timeout=max(limit, 0))[0])
            for share in (result_or_none(call) for call in calls if call in ready):
                total = total + share if total and share else total or share
        return total


class Worker:
    """A Ray actor with a copy of the algorithm, of which it runs only `training_step`."""

    def __init__(self) -> None:
        from marl_grid.rl.replica import Replica  # It takes seconds, in which the main process imports the same.

        threadpool_limits(1, "blas")
        self._build = Replica.built
        self._replica: Replica | None = None
        self._relay, self._number = Relay(), 0

    def start(self, config: Any, index: int) -> str:
        """Build the algorithm if this process has none yet, as after a restart. Returns the node's address."""
        if self._replica is None:
            self._replica = self._build(config, index)
        return ray.util.get_node_ip_address()

    def work(self, number: int, round_: Round, below: list[Branch] | None) -> Share | None:
        """The share of this worker's branch. None after a restart, and for an old round from a late worker."""
        if self._replica is None or number <= self._number:
            return None
        self._number = number
        if below is not None:
            self._relay = Relay(below)
        return self._relay.gather(number, round_, self._replica.work)
