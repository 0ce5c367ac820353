"""What an algorithm learns on. Nothing here imports ray or torch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from marl_grid.control.actor import Actor
from marl_grid.core.base import InputError
from marl_grid.envs.vector import Group, VectorEnv
from marl_grid.scenario.training import TrainingSpec
from marl_grid.sim.adequacy import warn_if_loss_is_free

if TYPE_CHECKING:
    from marl_grid.scenario.schema import Scenario


class Diverged(InputError):
    """Learning has led to weights that are not finite."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Settings, worlds to train in and a way to score the result. It is pickled to reach Ray's workers."""

    spec: TrainingSpec
    batch: Callable[[int], VectorEnv]
    """Makes that many training worlds."""
    validate: Callable[[dict[str, Actor]], dict[str, float]]
    """Metrics of the actors on held-out episodes. A lower `score` is better."""
    scenario: Scenario | None = None

    @classmethod
    def of(cls, scenario: Scenario) -> Problem:
        """A scenario's problem. Its data is read now and travels with it."""
        from marl_grid.envs.scenario_env import ScenarioVectorEnv

        scenario.preload()
        return cls(scenario.training, partial(ScenarioVectorEnv, scenario), partial(_validate, scenario), scenario)

    def override(self, changes: Mapping[str, Any]) -> Problem:
        """The problem with fields of its scenario changed, named by dotted paths."""
        if self.scenario is None:
            raise InputError("only a problem that was made from a scenario has fields to change")
        return Problem.of(self.scenario.override(dict(changes)))

    def warn_if_loss_is_free(self) -> None:
        """Say so if the agents can leave load unserved at no cost."""
        if (scenario := self.scenario) is not None:
            own = scenario.for_split("train")
            sim = scenario.simulator("train", 1, [own.stressor(text) for text in own.splits.train.stressors])
            warn_if_loss_is_free(sim, "train", "Agents that are paid by cost may learn to leave it unserved.")

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        return self.batch(1).groups

    def __deepcopy__(self, memo: Any) -> Problem:
        """RLlib copies its config many times. A problem is read-only, and may hold a lot of data."""
        return self


def _validate(scenario: Scenario, actors: dict[str, Actor]) -> dict[str, float]:
    from marl_grid.control.policy import Policy
    from marl_grid.evaluation.validate import validate

    return validate(scenario, Policy(scenario, actors))
