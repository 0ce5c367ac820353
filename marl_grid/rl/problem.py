"""What an algorithm learns on. Nothing here imports ray or torch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from pydantic import ValidationError

from marl_grid.control.actors import Actor
from marl_grid.control.policy import Policy
from marl_grid.core.base import InputError
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.envs.vector import Group, VectorEnv
from marl_grid.evaluation.validate import check_score, validate
from marl_grid.rl.hardening import hardened
from marl_grid.scenario import editing
from marl_grid.scenario.checks import explain
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.training import TrainingSpec
from marl_grid.scenario.yaml_file import parse_yaml
from marl_grid.sim.adequacy import warn_if_loss_is_free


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
    train_scenario: Scenario | None = field(default=None, kw_only=True)
    """What the training worlds are made of: the scenario, with all that hardening adds to its train split."""

    file = "scenario.yaml"
    """The file in which a run folder keeps `to_yaml`."""

    def __post_init__(self) -> None:
        for name in ("harden", "start_from") if self.scenario is None else ():
            if getattr(self.spec, name):
                raise InputError(f"training.{name} needs a scenario, and this is an outside environment")

    @classmethod
    def of(cls, scenario: Scenario) -> Problem:
        """A scenario's problem. Its data is read now and travels with it."""
        scenario.preload()
        check_score(scenario)
        if (worlds := hardened(scenario) if scenario.training.harden else scenario) is not scenario:
            worlds.preload()
        batch = partial(ScenarioVectorEnv, worlds)
        return cls(scenario.training, batch, partial(_validate, scenario), scenario, train_scenario=worlds)

    def override(self, changes: Mapping[str, Any]) -> Problem:
        """The problem with fields changed, named by the scenario's dotted paths."""
        if self.scenario is not None:
            return Problem.of(self.scenario.override(dict(changes)))
        for path in (path for path in changes if not path.startswith("training.")):
            raise InputError(f"{path}: an environment that is not a scenario has only the fields of training")
        fields = editing.override({"training": self.spec.model_dump(mode="json", exclude_unset=True)}, changes)
        try:
            return replace(self, spec=TrainingSpec.model_validate(fields["training"]))
        except ValidationError as error:
            raise InputError(f"training.{explain(error)}") from None

    @property
    def name(self) -> str:
        assert self.scenario is not None
        return self.scenario.name

    def to_yaml(self) -> str:
        """All settings that a resumed run must share."""
        assert self.scenario is not None
        return self.scenario.to_yaml()

    def policy(self, actors: Mapping[str, Actor]) -> Policy:
        assert self.scenario is not None
        return Policy(self.scenario, actors)

    def modules(self) -> list[str]:
        """The user's own modules, which a cluster's workers need."""
        own = {path.partition(":")[0] for path in self.spec.import_paths()}
        return sorted(own.union(self.train_scenario.modules() if self.train_scenario else ()))

    def stored(self) -> Any:
        """What a checkpoint keeps: the scenario's text."""
        return {"scenario": self.to_yaml()} if self.scenario else self

    @staticmethod
    def restored(stored: Any) -> Problem:
        """The inverse of `stored`."""
        if stored is None:
            raise InputError("this checkpoint is of an outside environment. Continue it with train(resume=True)")
        return stored if isinstance(stored, Problem) else Problem.of(Scenario.build(parse_yaml(stored["scenario"])))

    def warn_if_loss_is_free(self) -> None:
        """Say so if the agents can leave load unserved at no cost."""
        if (scenario := self.train_scenario) is not None:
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
    return validate(scenario, Policy(scenario, actors))
