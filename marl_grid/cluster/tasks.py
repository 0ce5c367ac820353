"""Mapping a function over items: in this process, or as Ray tasks that need no shared disk."""

from __future__ import annotations

import logging
import numbers
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from marl_grid.cluster.answers import Answer, Parcel, answer
from marl_grid.cluster.connect import cluster, starts_private_ray, within_own_cpus
from marl_grid.core.base import InputError

if TYPE_CHECKING:
    from marl_grid.cluster.dispatch import Dispatcher

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")
_log = logging.getLogger("marl_grid")


class Workers(Generic[Shared]):
    """Calls `function(shared, item)` for many items. Get one from `workers`, and use it for one mapping at a time.

    Results, notes and errors come in the order of the items, so they do not depend on who did the work. A repeated
    note is logged once. A call that is lost with its worker or its host is made again.
    """

    def __init__(self, shared: Shared, dispatcher: Dispatcher | None = None) -> None:
        self._shared, self._dispatcher, self._noted = shared, dispatcher, set[str]()

    def map(
        self, function: Callable[[Shared, Item], Value], items: Sequence[Item], done: Callable[[], None] = lambda: None
    ) -> list[Value]:
        """The function's value for each item. `done` is called as each one ends."""
        return list(self.stream(function, items, lambda at, value: done()))

    def stream(
        self, function: Callable[[Shared, Item], Value], items: Sequence[Item], done: Callable[[int, Value], None]
    ) -> Generator[Value, None, None]:
        """The same values one by one, of which only a few for each CPU are held at a time.

        `done` gets an item's position and its value as soon as it ends, which may be before earlier items.
        """

        def ended(at: int, found: Answer) -> None:
            if not found.error:
                done(at, found.value)

        with closing((self._dispatcher.answers if self._dispatcher else self._here)(function, items, ended)) as answers:
            for found in answers:
                for note in (note for note in found.notes if note not in self._noted):
                    self._noted.add(note)
                    _log.warning("%s", note)
                if found.error:
                    raise found.error
                yield found.value

    def _here(
        self, function: Callable[..., Any], items: Sequence[Any], done: Callable[[int, Answer], None]
    ) -> Generator[Answer, None, None]:
        for at, item in enumerate(items):
            done(at, found := answer(function, self._shared, item))
            yield found


def is_remote(count: int | None, address: str | None) -> bool:
    """Whether work goes to other processes."""
    if count is not None and (isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1):
        raise InputError(f"workers: give a whole number from 1 up, not {count!r}")
    return address is not None or (count or 1) > 1


@contextmanager
def workers(
    shared: Shared,
    count: int | None = None,
    address: str | None = None,
    modules: Iterable[str] = (),
    *,
    pure: bool = False,
) -> Iterator[Workers[Shared]]:
    """Have workers for the length of the block. With neither a count above 1 nor an address, Ray is not started.

    Args:
        shared: What every call needs. It is sent once, and each worker keeps one copy for all its calls. Workers may
            have none of this machine's files, so read those first.
        count: The most items that are worked on at once. On a cluster the default is all of its CPUs, also those that
            join later.
        address: As for `connect.cluster`.
        modules: The user's own modules, which the workers get.
        pure: Whether the calls are short and do nothing but return a value. Then an overdue one is given to a second
            worker too. And a private Ray starts only with the first items, on which this process works meanwhile.
    """
    if not is_remote(count, address):
        yield Workers(shared)
        return
    if private := starts_private_ray(address):
        count = within_own_cpus(count)
    from marl_grid.cluster.dispatch import Dispatcher

    parcel = Parcel.of(shared)
    with redirect_stdout(sys.stderr), ExitStack() as connection:  # Ray prints the loss of a host on standard output.

        def connect() -> None:
            connection.enter_context(cluster(address, modules, count or 1))

        if not private:
            connect()
        yield Workers(shared, Dispatcher(parcel, count, connect if private else None, pure))
