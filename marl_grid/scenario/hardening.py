"""The settings of training under stress."""

from __future__ import annotations

import re
from typing import Any, Self

from pydantic import Field, model_validator

from marl_grid.core.base import InputError, Spec
from marl_grid.core.expression import Formula

_OF_EPISODES = re.compile(r"(parameters|components|series|bus|endings)\..+|agents\.\w+\.reward(\..+)?|reward_sharing")


class HardeningSpec(Spec):
    """The settings of hardening, which trains the agents under stress when `training.harden` is true.

    `stressed`, `sensor_faults` and `worst_cases` are shares of the training episodes. The remaining episodes are the
    train split's usual ones.
    """

    stressed: float = Field(0.45, ge=0, le=1)
    """The share of episodes with one of the scenario's stressors, whose start, length and size are varied."""
    sensor_faults: float = Field(0.1, ge=0, le=1)
    """The share of episodes in which a signal that the agents observe is noisy, frozen or late."""
    worst_cases: float = Field(0.15, ge=0, le=1)
    """The share of episodes that replay one of the worst cases found so far."""
    stressors: list[str] = Field([], max_length=50)
    """Further stressors, as lines such as `trip battery for 2h`. They are not varied, and are also used in
    validation."""
    searches: int = Field(10, ge=0, le=1000)
    """The number of searches for a worst case, at even intervals of the budget. Each search takes the next stressor in
    turn."""
    search_steps: int = Field(25_000, ge=1, le=10_000_000)
    """The number of steps that one search for a worst case simulates. A search tries at least 16 episodes."""
    score: Formula | None = None
    """The expression that ranks hardened policies in validation. The default is the mean of the scenario's `score`
    without stress and under stress."""
    start_from: str | None = Field(None, min_length=1)
    """The controller that hardened runs imitate first, unless `training.start_from` names one."""
    set: dict[str, Any] = {}
    """The fields that differ in training episodes, such as a parameter or an agent's reward term, as a mapping from
    dotted paths to values."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.stressed + self.sensor_faults + self.worst_cases > 1 + 1e-9:
            raise InputError("stressed, sensor_faults and worst_cases add up to more than 1")
        if (path := next((path for path in self.set if not _OF_EPISODES.fullmatch(path)), None)) is not None:
            raise InputError(f"set: {path} is no parameter, reward, ending, or field of a component, series or the bus")
        return self
