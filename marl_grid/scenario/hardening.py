"""The settings of training under stress."""

from __future__ import annotations

import re
from typing import Any, Self

from pydantic import Field, model_validator

from marl_grid.core.base import InputError, Spec
from marl_grid.core.expression import Formula

_OF_EPISODES = re.compile(r"(parameters|components|series|bus|endings)\..+|agents\.\w+\.reward(\..+)?|reward_sharing")


class HardeningSpec(Spec):
    """What `training.harden` does. The episodes that its three shares leave are the train split's usual ones."""

    stressed: float = Field(0.45, ge=0, le=1)
    """The share of episodes that meet one of the scenario's stressors, varied in start, length and size."""
    sensor_faults: float = Field(0.1, ge=0, le=1)
    """The share of episodes in which a signal that the agents observe is noisy, frozen or late."""
    worst_cases: float = Field(0.15, ge=0, le=1)
    """The share of episodes that replay one of the worst cases found so far."""
    stressors: list[str] = Field([], max_length=50)
    """Further stressors, as lines. They are taken as they are stated, and are validated on too."""
    searches: int = Field(10, ge=0, le=1000)
    """How often the worst case is searched for, at even intervals through the budget. The stressors take turns."""
    search_steps: int = Field(25_000, ge=1, le=10_000_000)
    """The simulated steps of one search. It tries at least 16 episodes."""
    score: Formula | None = None
    """Ranks hardened policies. The default is the mean of the scenario's `score` when calm and under stress."""
    start_from: str | None = Field(None, min_length=1)
    """The controller that hardened runs imitate first, unless `training.start_from` names one."""
    set: dict[str, Any] = {}
    """Fields that differ in training episodes, by dotted path, such as a parameter or an agent's reward term."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.stressed + self.sensor_faults + self.worst_cases > 1 + 1e-9:
            raise InputError("stressed, sensor_faults and worst_cases add up to more than 1")
        for path in (path for path in self.set if not _OF_EPISODES.fullmatch(path)):
            raise InputError(f"set: {path} is no parameter, reward, ending, or field of a component, series or the bus")
        return self
