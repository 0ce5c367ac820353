"""Between the arrays of a batch and the names and actions that users see."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from marl_grid.core import draws
from marl_grid.core.base import Array, InputError, unknown


def agent_names(group: str, count: int) -> list[str]:
    """Like agents are numbered, as `home_0`, `home_1`."""
    return [group] if count == 1 else [f"{group}_{unit}" for unit in range(count)]


def to_parts(action: Any, levels: Sequence[int], agent: str, worlds: int | None = None) -> Array:
    """Check an action, or one for each of some `worlds`, and return it as (worlds, parts)."""
    try:
        if isinstance(action, tuple):
            action = np.column_stack([np.reshape(part, worlds or 1) for part in action])
        parts = np.asarray(action, dtype=float).reshape(worlds or 1, len(levels))
    except (TypeError, ValueError):
        raise InputError(f"the action of agent {agent!r} must hold {len(levels)} numbers, not {action!r:.80}") from None
    for part, choices in enumerate(levels):
        if choices and not set(parts[:, part].tolist()).issubset(range(choices)):
            raise InputError(
                f"the action of agent {agent!r} must be a whole number from 0 to {choices - 1}, not {parts[:, part]}"
            )
    return parts


def stack_actions(actions: Mapping[str, Any], names: Sequence[str], levels: Sequence[int], worlds: int) -> Array:
    """Check the actions of like agents, each for all `worlds`, and return them as (worlds, agents, parts)."""
    mixed = any(levels) and not all(levels)
    rows = [_rows(actions[name], name, (worlds, len(levels)), mixed) for name in names]
    stacked = np.array(rows, dtype=float)
    for part, choices in enumerate(levels):
        values = stacked[:, :, part]
        if choices and (wrong := np.minimum(np.floor(abs(values)), choices - 1) != values).any():
            unit, world = np.argwhere(wrong)[0]
            raise InputError(
                f"the action of agent {names[unit]!r} must be a whole number from 0 to {choices - 1}, "
                f"not {values[unit, world]:g} as in world {world}"
            )
    return stacked.swapaxes(0, 1)


def _rows(action: Any, agent: str, shape: tuple[int, int], mixed: bool) -> Array:
    """One agent's action as (worlds, parts). A space of `mixed` kinds gives a tuple with an array for each part."""
    try:
        array = np.column_stack(action) if mixed and isinstance(action, tuple) else np.asarray(action)
    except (TypeError, ValueError):
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the action of agent {agent!r} must be an array of numbers, not {action!r:.80}")
    if (rows := array[:, None] if array.ndim == 1 else array).shape != shape:
        wanted = shape[:1] if shape[1] == 1 else shape
        raise InputError(f"the action of agent {agent!r} must have the shape {wanted}, not {array.shape}")
    return rows


def check_agents(actions: Any, agents: Collection[str]) -> None:
    """Refuse anything but a mapping with an action for each agent."""
    if not isinstance(actions, Mapping):
        raise InputError(f"actions must be a dict by agent, not {actions!r:.80}")
    if len(actions) != len(agents) or actions.keys() - agents:
        for name in actions.keys() - agents:
            raise unknown("agent", name, agents)
        raise InputError(f"agent {next(name for name in agents if name not in actions)!r} has no action")


def check_num_envs(num_envs: Any) -> int:
    """The number of worlds, which is a whole number of at least 1."""
    if not isinstance(num_envs, int | np.integer) or num_envs < 1:
        raise InputError(f"num_envs must be at least 1, and a whole number, not {num_envs!r:.80}")
    return int(num_envs)


def reset_mask(options: Mapping[str, Any] | None, worlds: int) -> Array | None:
    """The checked `reset_mask` of a reset's options, or None for all worlds."""
    if (mask := (options or {}).get("reset_mask")) is None:
        return None
    mask = np.asarray(mask)
    if mask.dtype != bool or mask.shape != (worlds,):
        raise InputError(f"reset_mask must hold {worlds} booleans, not {mask!r:.80}")
    return mask


def from_parts(parts: Array, levels: Sequence[int]) -> Any:
    """One agent's action as its space holds it."""
    if all(levels):
        return int(parts[0]) if len(levels) == 1 else parts.astype(np.int64)
    if not any(levels):
        return parts.astype(np.float32)
    return tuple(
        int(value) if choices else np.array([value], np.float32) for value, choices in zip(parts, levels, strict=True)
    )


class Seeds:
    """The seeds of each world's episodes: a world that was seeded with `s` always gives the same sequence.

    A world that was never seeded asks the system for each seed, so that its copies do not play the same episodes.
    """

    def __init__(self, n: int) -> None:
        self._base = np.zeros(n, dtype=np.uint64)
        self._episode = np.zeros(n, dtype=int)
        self._seeded = np.zeros(n, dtype=bool)

    def seed(self, seed: int | Sequence[int | None] | None, mask: Array | None = None) -> None:
        """Restart the sequences of the masked worlds. One number `s` stands for `s`, `s + 1` and so on.

        A world whose seed is None carries on with its sequence.
        """
        n = len(self._base)
        if seed is None:
            return
        seeds = range(int(seed), int(seed) + n) if isinstance(seed, int | np.integer) else seed
        if (
            not isinstance(seeds, Sequence | np.ndarray)
            or len(seeds) != n
            or not all(isinstance(each, int | np.integer | None) for each in seeds)
        ):
            raise InputError(f"seed must be a whole number, or a list of {n} whole numbers or Nones, not {seed!r:.80}")
        for world, each in enumerate(seeds):
            if each is not None and (mask is None or mask[world]):
                self._base[world], self._episode[world], self._seeded[world] = int(each) % 2**63, 0, True

    def next(self, mask: Array | None = None) -> Array:
        """Seeds for all worlds, which use up those of the masked ones."""
        seeds = draws.derive(self._base, "reset", self._episode)
        self._episode += 1 if mask is None else mask
        return np.where(self._seeded, seeds, np.frombuffer(os.urandom(seeds.nbytes), np.uint64))
