"""Between the Gymnasium spaces of an outside environment and the flat arrays that learners use."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from marl_grid.core.base import Array, InputError


@dataclass(frozen=True, eq=False)
class AgentSpaces:
    """Like agents, with their spaces."""

    names: tuple[str, ...]
    observation_space: Space[Any]
    action_space: Space[Any]

    @cached_property
    def obs_size(self) -> int:
        return spaces.flatdim(self.observation_space)

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """The number of choices of each action part, or 0 for a number."""
        return tuple(_levels(self.action_space))

    @cached_property
    def _scale(self) -> float:
        """Images are brought into 0 to 1."""
        space = self.observation_space
        return 1 / 255 if isinstance(space, spaces.Box) and space.dtype == np.uint8 and space.high.max() == 255 else 1

    def encode(self, observations: Mapping[str, Any]) -> Array:
        """(agents, obs_size). An agent that is not in the episode observes zeros."""
        rows = np.zeros((len(self.names), self.obs_size), dtype=np.float32)
        for row, name in zip(rows, self.names, strict=True):
            if name in observations:
                try:
                    row[:] = np.asarray(spaces.flatten(self.observation_space, observations[name])).reshape(row.shape)
                except (TypeError, ValueError, LookupError):
                    raise InputError(f"the observation of agent {name!r} is not in {self.observation_space}") from None
        return rows * self._scale

    def decode(self, parts: Array) -> dict[str, Any]:
        """Each agent's action as its space holds it, from (agents, parts)."""
        return {
            name: _action(self.action_space, iter(row)) for name, row in zip(self.names, parts.tolist(), strict=True)
        }

    def plain(self) -> dict[str, Any]:
        """As JSON's types."""
        return {
            "names": list(self.names),
            "observation": _plain(self.observation_space),
            "action": _plain(self.action_space),
        }

    @classmethod
    def from_plain(cls, data: Mapping[str, Any]) -> AgentSpaces:
        """The inverse of `plain`."""
        return cls(tuple(data["names"]), _space(data["observation"]), _space(data["action"]))


def _levels(space: Any) -> Iterator[int]:
    if isinstance(space, spaces.Discrete):
        yield int(space.n)
    elif isinstance(space, spaces.MultiDiscrete):
        yield from space.nvec.ravel().tolist()
    elif isinstance(space, spaces.MultiBinary):
        yield from [2] * spaces.flatdim(space)
    elif isinstance(space, spaces.Box) and space.is_bounded():
        yield from [0] * spaces.flatdim(space)
    elif isinstance(space, spaces.Tuple | spaces.Dict):
        for inner in space.values() if isinstance(space, spaces.Dict) else space:
            yield from _levels(inner)
    else:
        raise InputError(f"cannot act in {space}. Use Discrete, MultiDiscrete, MultiBinary or a Box with finite bounds")


def _action(space: Any, parts: Iterator[float]) -> Any:
    if isinstance(space, spaces.Discrete):
        return int(space.start) + int(next(parts))
    if isinstance(space, spaces.Tuple):
        return tuple(_action(inner, parts) for inner in space)
    if isinstance(space, spaces.Dict):
        return {key: _action(inner, parts) for key, inner in space.items()}
    values: Any = np.fromiter(parts, float, int(np.prod(space.shape))).reshape(space.shape)
    if isinstance(space, spaces.Box):
        values = (space.low + (values + 1) / 2 * (space.high.astype(float) - space.low)).clip(space.low, space.high)
        return (values if np.dtype(space.dtype).kind == "f" else values.round()).astype(space.dtype)
    return (values + getattr(space, "start", 0)).astype(space.dtype)


def _plain(space: Any) -> list[Any]:
    if isinstance(space, spaces.Box):  # JSON has no infinity, so bounds are text.
        low, high = ((bound.flat[0] if (bound == bound.flat[0]).all() else bound) for bound in (space.low, space.high))
        return [
            "Box",
            space.shape,
            str(space.dtype),
            *(bound.astype(float).astype(str).tolist() for bound in (low, high)),
        ]
    if isinstance(space, spaces.Discrete):
        return ["Discrete", int(space.n), int(space.start)]
    if isinstance(space, spaces.MultiDiscrete):
        return ["MultiDiscrete", space.nvec.tolist(), space.start.tolist()]
    if isinstance(space, spaces.MultiBinary):
        return ["MultiBinary", space.n]
    if isinstance(space, spaces.Tuple):
        return ["Tuple", *map(_plain, space)]
    if isinstance(space, spaces.Dict):
        return ["Dict", *([key, _plain(inner)] for key, inner in space.items())]
    raise InputError(f"cannot learn on {space}, which is not a fixed number of numbers")


def _space(data: list[Any]) -> Space[Any]:
    match data:
        case ["Box", shape, dtype, *bounds]:
            low, high = (np.broadcast_to(np.array(bound, float), shape).astype(dtype) for bound in bounds)
            return spaces.Box(low, high, tuple(shape), dtype)
        case ["Discrete", n, start]:
            return spaces.Discrete(n, start=start)
        case ["MultiDiscrete", nvec, start]:
            return spaces.MultiDiscrete(nvec, start=start)
        case ["MultiBinary", shape]:
            return spaces.MultiBinary(shape)
        case ["Tuple", *inner]:
            return spaces.Tuple(map(_space, inner))
        case ["Dict", *items]:
            return spaces.Dict([(key, _space(inner)) for key, inner in items])
    raise ValueError(f"{data!r:.60} is not a space")
