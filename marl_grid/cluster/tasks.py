"""Mapping a function over items: in this process, or as Ray tasks that need no shared disk."""

from __future__ import annotations

import logging
import numbers
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from marl_grid.cluster.connect import JOB, cluster, last_line
from marl_grid.core.base import InputError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")
_log = logging.getLogger("marl_grid")


@dataclass(frozen=True)
class _Answer:
    value: Any
    error: InputError | None
    notes: list[str]


class Workers(Generic[Shared]):
    """Calls `function(shared, item)` for many items. Get one from `workers`.

    Results, notes and errors come in the order of the items, so they do not depend on who did the work.
    """

    def __init__(self, shared: Shared, at_once: int | None = None) -> None:
        self._shared: Any = shared
        self._at_once, self._noted = at_once, set[str]()
        if at_once:
            import ray

            try:
                self._shared = ray.put(shared)
            except (TypeError, pickle.PicklingError) as error:
                cause = str(error).partition("\n")[0]
                raise InputError(f"this work cannot be sent to other processes. Use no workers. {cause}") from None

    def map(
        self, function: Callable[[Shared, Item], Value], items: Sequence[Item], done: Callable[[], None] = lambda: None
    ) -> list[Value]:
        """The function's value for each item. `done` is called as each one ends. A repeated note is logged once."""
        values = []
        for answer in (self._as_tasks if self._at_once else self._here)(function, items, done):
            for note in (note for note in answer.notes if note not in self._noted):
                self._noted.add(note)
                _log.warning("%s", note)
            if answer.error:
                raise answer.error
            values.append(answer.value)
        return values

    def _here(self, function: Callable[..., Any], items: Sequence[Any], done: Callable[[], None]) -> Iterator[_Answer]:
        for item in items:
            yield _answer(function, self._shared, item)
            done()

    def _as_tasks(
        self, function: Callable[..., Any], items: Sequence[Any], done: Callable[[], None]
    ) -> Iterator[_Answer]:
        """Ray runs a task again if its worker or its host dies."""
        import ray

        task, waiting = ray.remote(num_cpus=1)(_answer), list(enumerate(items))[::-1]
        running: dict[Any, int] = {}
        answers: dict[int, _Answer] = {}
        try:
            for wanted in range(len(items)):
                while wanted not in answers:
                    while waiting and len(running) < (self._at_once or 1):
                        at, item = waiting.pop()
                        running[task.remote(function, self._shared, item)] = at
                    (ready,), _ = ray.wait(list(running))
                    answers[running.pop(ready)] = ray.get(ready)
                    done()
                yield answers.pop(wanted)
        except (ray.exceptions.WorkerCrashedError, ray.exceptions.OutOfMemoryError) as error:
            raise InputError(f"a worker keeps dying. If memory is short, use fewer: {last_line(error)}") from None
        finally:
            for left in running:
                ray.cancel(left, force=True)


def is_remote(count: int | None, address: str | None) -> bool:
    """Whether work goes to other processes."""
    if count is not None and (isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1):
        raise InputError(f"workers: give a whole number from 1 up, not {count!r}")
    return address is not None or (count or 1) > 1


@contextmanager
def workers(
    shared: Shared, count: int | None = None, address: str | None = None, modules: Iterable[str] = ()
) -> Iterator[Workers[Shared]]:
    """Have workers for the length of the block. With neither a count above 1 nor an address, Ray is not started.

    Args:
        shared: What every call needs. It is sent once, and its arrays are read-only there. Workers may have none of
            this machine's files, so read those first.
        count: The most items that are worked on at once. On a cluster the default is all of its CPUs.
        address: As for `connect.cluster`.
        modules: The user's own modules, which the workers get.
    """
    if not is_remote(count, address):
        yield Workers(shared)
        return
    private = address is None and JOB not in os.environ and not ("ray" in sys.modules and _ray().is_initialized())
    if private and count and count > (cores := os.cpu_count() or 1):
        _log.warning("This machine has %d CPUs, so it gets that many workers and not %d.", cores, count)
        count = cores
    with cluster(address, modules, count or 1):
        yield Workers(shared, count or int(_ray().cluster_resources().get("CPU", 1)))


def _ray() -> Any:
    import ray

    return ray


def _answer(function: Callable[[Any, Any], Any], shared: Any, item: Any) -> _Answer:
    """One call, on one thread, with its notes held back."""
    notes: list[str] = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: notes.append(record.getMessage())  # type: ignore[method-assign]
    before, (_log.handlers, _log.propagate) = (_log.handlers, _log.propagate), ([handler], False)
    try:
        with threadpool_limits(1):
            return _Answer(function(shared, item), None, notes)
    except InputError as error:
        return _Answer(None, error, notes)
    finally:
        _log.handlers, _log.propagate = before
