"""Running calls as Ray tasks, and repeating those that are lost with a worker or a host."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any

import ray
from ray import exceptions

from marl_grid.cluster.answers import Answer, Parcel, answer, answer_in_worker
from marl_grid.cluster.errors import last_line
from marl_grid.core.base import InputError

MOST_CRASHES = 8
"""An item whose worker dies so often, on hosts that stay alive, is taken to be the cause."""
PATIENCE_SECONDS = 10.0
"""A call is overdue after this time, plus four times that of the slowest call so far."""
_BACKLOG = 64
"""The tasks that may wait beyond two for each CPU. They are the demand that an autoscaler sees."""
_CHECK_SECONDS = 2.0
_CRASHES = (exceptions.WorkerCrashedError, exceptions.OutOfMemoryError)
_LOSSES = (exceptions.NodeDiedError, exceptions.LocalRayletDiedError, exceptions.ObjectLostError)
_HOST_LOST = "A host was lost. Its work is done again."
_log = logging.getLogger("marl_grid")


@dataclass(eq=False)
class _Task:
    """One attempt at an item. Its stream gives the node on which it has started, and then its answer."""

    stream: Any
    _node: str | None = None

    def node(self) -> str | None:
        """Where it runs, or None if it is not known to have started."""
        if self._node is None and self.stream.next_ready():
            with suppress(StopIteration, exceptions.RayError):
                self._node = ray.get(next(self.stream), timeout=_CHECK_SECONDS)
        return self._node


@dataclass
class _Call:
    """An item that is being worked on."""

    tasks: list[_Task] = field(default_factory=list)
    sent_at: float = 0.0
    crashes: int = 0


class Dispatcher:
    """Runs calls as Ray tasks of one CPU each.

    Args:
        parcel: What the calls share.
        count: The most calls at once, or None for as many as the cluster has CPUs.
        start: Starts a private Ray with `count` CPUs. It is None if this process is connected to some other Ray.
        pure: As for `tasks.workers`.
    """

    def __init__(self, parcel: Parcel, count: int | None, start: Callable[[], object] | None, pure: bool) -> None:
        self._parcel, self._count, self._start, self._pure = parcel, count, start, pure
        self._private = start is not None
        self._stored: Any = None
        self._task = ray.remote(num_cpus=1, max_retries=0)(_run)
        self._cpus, self._checked_at, self._slowest = count or 1, -_CHECK_SECONDS, 0.0
        self._warned: set[str] = set()
        self._nodes: set[str] = set()
        if start and not pure:
            self._connect()

    def answers(
        self, function: Callable[..., Any], items: Sequence[Any], done: Callable[[int, Answer], None]
    ) -> Generator[Answer, None, None]:
        """The answers in the order of the items. `done` gets each as it arrives, and few wait for an earlier one."""
        self._function, self._items, self._waiting = function, items, deque(range(len(items)))
        self._running: dict[int, _Call] = {}
        self._ended: SimpleQueue[tuple[int, _Task | None, Future[Any]]] = SimpleQueue()
        early: dict[int, Answer] = {}
        try:
            if items and self._stored is None:
                self._connect_while_working()
            for wanted in range(len(items)):
                self._fill(wanted)
                while wanted not in early:
                    if found := self._receive():
                        early[found[0]] = found[1]
                        done(*found)
                    self._fill(wanted)
                yield early.pop(wanted)
        finally:
            for call in self._running.values():
                _cancel(call.tasks)

    def _connect(self) -> None:
        if self._start:
            self._start()
        self._stored = ray.put(self._parcel)

    def _connect_while_working(self) -> None:
        """Starting a Ray is mostly waiting, so a thread makes the first calls meanwhile, but never the last ones."""
        function, items, ended, lock, starting = self._function, self._items, self._ended, threading.Lock(), True

        def work() -> None:
            shared = None
            while True:
                with lock:
                    if not starting or len(self._waiting) <= 4 * self._cpus:
                        return
                    self._running[at := self._waiting.popleft()] = _Call()
                outcome: Future[Answer] = Future()
                try:
                    shared = self._parcel.open() if shared is None else shared
                    outcome.set_result(answer(function, shared, items[at]))
                except BaseException as error:  # The main thread raises it.
                    outcome.set_exception(error)
                ended.put((at, None, outcome))

        if self._start:
            threading.Thread(target=work, daemon=True).start()
        try:
            self._connect()
        finally:
            with lock:
                starting = False

    def _fill(self, wanted: int) -> None:
        """Submit what there is room for. A private Ray limits the calls at once itself, so tasks can queue there."""
        if not self._private and time.monotonic() - self._checked_at >= _CHECK_SECONDS:
            self._check_nodes()
        room = self._count if self._count and not self._private else 2 * self._cpus + _BACKLOG * (not self._private)
        while self._waiting and len(self._running) < room and self._waiting[0] < wanted + 2 * room + _BACKLOG:
            self._running[at := self._waiting.popleft()] = _Call()
            self._send(at)

    def _send(self, at: int) -> None:
        call, task = self._running[at], _Task(self._task.remote(self._function, self._stored, self._items[at]))
        call.tasks.append(task)
        call.sent_at = time.monotonic()
        self._await(at, task, task.stream.completed())

    def _await(self, at: int, task: _Task, reference: Any) -> None:
        ended = self._ended
        reference.future().add_done_callback(lambda outcome: ended.put((at, task, outcome)))

    def _receive(self) -> tuple[int, Answer] | None:
        """Wait a moment for an item's answer. A task that was lost is sent again."""
        try:
            at, task, outcome = self._ended.get(timeout=_CHECK_SECONDS)
        except Empty:
            return None
        if (call := self._running.get(at)) is None or (task and task not in call.tasks):  # It was given up.
            return None
        try:
            found = outcome.result()
        except exceptions.RuntimeEnvSetupError as error:
            raise InputError(f"the cluster cannot set up its workers: {last_line(error)}") from None
        except _CRASHES as error:
            call.crashes += 1
            if call.crashes >= MOST_CRASHES:
                raise InputError(f"a worker keeps dying. If memory is short, use fewer: {last_line(error)}") from None
            self._warn_once("A worker died. Its work is done again.")
        except _LOSSES:
            self._warn_once(_HOST_LOST)
        else:
            if task and not isinstance(found, Answer):  # It has ended, and its answer is still to be fetched.
                self._await(at, task, list(task.stream)[-1])
                return None
            _cancel([other for other in self._running.pop(at).tasks if other is not task])
            self._slowest = max(self._slowest, found.seconds)
            return at, found
        self._give_up(at, [task] if task else [])
        return None

    def _give_up(self, at: int, tasks: list[_Task]) -> None:
        call = self._running[at]
        call.tasks = [task for task in call.tasks if task not in tasks]
        if not call.tasks:
            self._send(at)

    def _check_nodes(self) -> None:
        """Count the cluster's CPUs, and repeat the calls of nodes that are lost or silent."""
        self._checked_at = time.monotonic()
        alive = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
        lost, self._nodes, self._cpus = self._nodes - alive.keys(), set(alive), int(sum(alive.values()))
        if not self._cpus:
            self._warn_once("The cluster has no CPUs now. The work waits for some.")
        if lost:
            self._leave_lost_nodes()
        if self._pure and self._slowest:
            self._repeat_overdue()

    def _leave_lost_nodes(self) -> None:
        """Ray waits for minutes for the tasks of a host that fell silent, even once it takes that host for dead.

        A task that has not started may have been sent there too, so it is submitted anew.
        """
        self._renew()
        for at, call in self._running.items():
            if doubtful := [task for task in call.tasks if task.node() not in self._nodes]:
                if any(task.node() for task in doubtful):
                    self._warn_once(_HOST_LOST)
                _cancel(doubtful)
                self._give_up(at, doubtful)

    def _repeat_overdue(self) -> None:
        """Give overdue calls to idle CPUs too, which is sooner than Ray gives up on a silent host."""
        idle = min(self._count or self._cpus, self._cpus) - sum(len(call.tasks) for call in self._running.values())
        patience, running = PATIENCE_SECONDS + 4 * self._slowest, self._running.items()
        overdue = [at for at, call in running if self._checked_at - call.sent_at > patience * len(call.tasks) ** 2]
        if overdue and idle > 0:
            self._warn_once("Some work is overdue, as when a host falls silent. It is given to another worker too.")
            self._renew()
            for at in overdue[:idle]:
                self._send(at)

    def _renew(self) -> None:
        """Tasks with the same stored argument share a queue, which a silent host can block. Start another queue."""
        self._stored = ray.put(self._parcel)

    def _warn_once(self, sentence: str) -> None:
        if sentence not in self._warned:
            self._warned.add(sentence)
            _log.warning("%s", sentence)


def _cancel(tasks: list[_Task]) -> None:
    for task in tasks if ray.is_initialized() else ():  # Any other call would start a Ray.
        with suppress(exceptions.RayError):
            ray.cancel(task.stream, force=True)


def _run(function: Callable[[Any, Any], Any], parcel: Parcel, item: Any) -> Generator[str | Answer, None, None]:
    yield ray.get_runtime_context().get_node_id()
    yield answer_in_worker(function, parcel, item)
