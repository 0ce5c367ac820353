"""Mappings that hand out a simulator's arrays read-only, and refuse the entries that lie in the future."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from marl_grid.core.base import InputError


def read_only(value: Any) -> Any:
    """An array that shares its values with this one and cannot be written. Anything else is returned as it is."""
    if type(value) is np.ndarray:
        value = value.view()
        value.setflags(False)
    return value


class _Proxy(Mapping[str, Any]):
    """What a read-only mapping needs to stand in for a dictionary."""

    __slots__ = ("_values",)
    _values: Mapping[str, Any]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**other, **self}

    def __repr__(self) -> str:
        return f"<read-only: {', '.join(self._values)}>"

    def copy(self) -> dict[str, Any]:
        """A dictionary of the same entries."""
        return dict(self)


class Readings(_Proxy):
    """Arrays by name. Two names for one array give one read-only array."""

    __slots__ = ("_made",)

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values
        self._made: dict[int, Any] = {}

    def __getitem__(self, key: str) -> Any:
        value = self._values[key]
        if (made := self._made.get(id(value))) is None:
            if type(value) is not np.ndarray:
                return value
            made = self._made[id(value)] = value.view()  # `read_only`, without the cost of a call in every step.
            made.setflags(write=False)
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return Readings, (self._values,)


class Screened(_Proxy):
    """Arrays by series. Reading one of the `hidden` series raises the error that `refuse` makes for its name."""

    __slots__ = ("_hidden", "_refuse")

    def __init__(self, values: Mapping[str, Any], hidden: Collection[str], refuse: Callable[[str], InputError]) -> None:
        self._values, self._hidden, self._refuse = values, hidden, refuse

    def __getitem__(self, key: str) -> Any:
        if key in self._hidden:
            raise self._refuse(key)
        return read_only(self._values[key])


class Snapshot(_Proxy):
    """The signals of one step by owner, in which the `hidden` series of the owner `now` are screened."""

    __slots__ = ("_hidden", "_made", "_refuse")

    def __init__(self, values: Mapping[str, Any], hidden: Collection[str], refuse: Callable[[str], InputError]) -> None:
        self._values, self._hidden, self._refuse = values, hidden, refuse
        self._made: dict[str, _Proxy] = {}

    def __getitem__(self, owner: str) -> Any:
        if (made := self._made.get(owner)) is None:
            own = self._values[owner]
            made = self._made[owner] = Screened(own, self._hidden, self._refuse) if owner == "now" else Readings(own)
        return made
