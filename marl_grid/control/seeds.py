"""The policies of several training seeds, as one controller in a study."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from marl_grid.control.base import Controller, members
from marl_grid.control.filtered import Filtered
from marl_grid.control.mix import Mix
from marl_grid.control.policy import Policy
from marl_grid.control.registry import ControllerLike, is_stored, label_of, renamed
from marl_grid.control.seed_folder import trained_seeds
from marl_grid.core.base import InputError
from marl_grid.scenario.schema import Scenario
from marl_grid.task.view import declared, greatest


class Seeds(Controller):
    """The policies that one method gave from several seeds, as `train_seeds` returns them.

    `evaluate` and `stress` score each, and report them as one controller. They take a folder of seeds in the same way.

    Args:
        policies: Two or more controllers, by seed.

    Attributes:
        summary: From `train_seeds`, what it writes to `seeds.json`.
    """

    def __init__(self, policies: Mapping[int, Controller]) -> None:
        given = policies.items() if isinstance(policies, Mapping) else ()
        if len(given) < 2 or not all(isinstance(seed, int) and isinstance(one, Controller) for seed, one in given):
            raise InputError("Seeds needs two or more controllers by their seeds, as in Seeds({0: first, 1: second})")
        self.policies, self.summary = dict(policies), dict[str, Any]()
        self.foresight = greatest(map(declared, self.policies.values()))

    def __repr__(self) -> str:
        return f"<Seeds: the policies of seeds {', '.join(map(str, self.policies))}>"

    def check(self, scenario: Scenario) -> None:
        first = next(iter(self.policies))
        raise InputError(f"this needs one controller, not several seeds. Give one, such as seeds.policies[{first}]")

    def _wrapped(self) -> list[Controller]:
        return list(self.policies.values())

    def _curves(self) -> list[Sequence[Mapping[str, float]]]:
        """Each seed's learning curve. In a mix, they are those of the first part that differs between the seeds."""
        for parts in zip(*map(members, self.policies.values()), strict=False):
            curves = [part.progress for part in parts if isinstance(part, Policy) and part.progress]
            if len(curves) == len(parts) and any(curve != curves[0] for curve in curves):
                return curves
        return []


def each_seed(given: ControllerLike) -> dict[int, ControllerLike]:
    """The controller once for each seed of the folders or the `Seeds` in it. There are none if it holds neither.

    Several folders in one mix are paired in the order of their seeds, and the first one's seeds name the pairs.
    """
    found: dict[Any, Mapping[int, ControllerLike]] = {}

    def note(part: Any) -> Any:
        if isinstance(part, Seeds):
            found[part] = part.policies
        elif isinstance(part, str) and part not in found and is_stored(part) and (runs := trained_seeds(part)):
            found[part] = runs
        return part

    _swapped(given, note)
    if len(counts := sorted({len(seeds) for seeds in found.values()})) > 1:
        raise InputError(f"{label_of(given)} mixes {counts[0]} seeds with {counts[1]}. Each needs the same number.")

    def with_seed(at: int) -> ControllerLike:
        chosen = {part: list(seeds.values())[at] for part, seeds in found.items()}
        return _swapped(given, lambda part: chosen.get(part, part) if isinstance(part, str | Seeds) else part)

    return {seed: with_seed(at) for at, seed in enumerate(next(iter(found.values()), ()))}


def _swapped(given: ControllerLike, swap: Callable[[Any], Any]) -> ControllerLike:
    """A copy of a controller, with each part of its mixes and filters replaced."""
    if isinstance(given, str | os.PathLike):
        return renamed(os.fspath(given), swap)
    if not isinstance(given, Mix | Filtered):
        return swap(given)
    twin = copy.copy(given)
    if isinstance(twin, Mix):
        twin._given = [_swapped(part, swap) for part in twin._given]
    else:
        twin._given = _swapped(twin._given, swap)
    twin._checked_for = None
    return twin
