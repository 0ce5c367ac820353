"""One call of a mapped function, in this process or in a worker."""

from __future__ import annotations

import logging
import pickle
import socket
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from marl_grid.core.base import Array, InputError

_log = logging.getLogger("marl_grid")
_opened: dict[str, Any] = {}
"""In a worker: the content of the last parcel, by its name."""


@dataclass(frozen=True)
class Answer:
    """The value of a call or the `InputError` that it raised, with the warnings it logged and its wall-clock time."""

    value: Any
    error: InputError | None
    notes: list[str]
    seconds: float = 0.0


@dataclass(frozen=True)
class Parcel:
    """What all calls share, packed for other processes. A worker opens it once, however many calls it makes."""

    name: str
    data: Array
    """Bytes as an array, which Ray hands to a task without copying them."""

    @classmethod
    def of(cls, shared: object) -> Parcel:
        """Pack an object, with the functions and classes in it that a script or a notebook defined."""
        from ray import cloudpickle

        try:
            return cls(uuid.uuid4().hex, np.frombuffer(cloudpickle.dumps(shared), np.uint8))
        except (TypeError, ValueError, RuntimeError, AttributeError, pickle.PicklingError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"this work cannot be sent to other processes. Use no workers. {cause}") from None

    def open(self) -> Any:
        """A copy of what was packed."""
        return pickle.loads(self.data.data)


def answer(function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Answer:
    """One call, on one thread, whose warnings are returned and not logged."""
    notes: list[str] = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: notes.append(record.getMessage())  # type: ignore[method-assign]
    before, (_log.handlers, _log.propagate) = (_log.handlers, _log.propagate), ([handler], False)
    started = time.monotonic()
    try:
        with threadpool_limits(1):
            return Answer(function(shared, item), None, notes, time.monotonic() - started)
    except InputError as error:
        return Answer(None, error, notes)
    finally:
        _log.handlers, _log.propagate = before


def answer_in_worker(function: Callable[[Any, Any], Any], parcel: Parcel, item: Any) -> Answer:
    """`answer`, in a Ray worker. A module or a file that only the main process has counts as bad input."""
    try:
        if parcel.name not in _opened:
            _opened.clear()
            _opened[parcel.name] = parcel.open()
        return answer(function, _opened[parcel.name], item)
    except (ImportError, FileNotFoundError) as error:
        advice = "Workers get your own modules, but neither installed packages nor the files that your code opens"
        return Answer(None, InputError(f"a worker on {socket.gethostname()} failed: {error}. {advice}"), [])
