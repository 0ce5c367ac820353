"""The search space of a scenario, checked before anything runs."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from marl_grid.core.base import InputError
from marl_grid.core.expression import parse
from marl_grid.evaluation.validate import STRESSED, ranking
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.search import Choice

Space = dict[str, Choice]

_OFF_POLICY = {
    "lr": Choice(low=2e-4, high=5e-3, log=True),
    "gamma": Choice(one_of=[0.9, 0.95, 0.98, 0.99, 0.995]),
    "tau": Choice(low=3e-3, high=5e-2, log=True),
}
_DEFAULTS = {
    "ppo": {
        "lr": Choice(low=3e-4, high=8e-3, log=True),
        "gamma": Choice(one_of=[0.8, 0.9, 0.95, 0.98, 0.99, 0.995]),
        "gae_lambda": Choice(low=0.2, high=0.98),
        "entropy": Choice(low=1e-3, high=0.1, log=True),
        "minibatch": Choice(one_of=[512, 1024, 2048]),
    },
    "gradient": {
        "lr": Choice(low=2e-3, high=3e-2, log=True),
        "horizon": Choice(one_of=[12, 24, 48]),
        "noise": Choice(low=0.005, high=0.2, log=True),
        "softness": Choice(low=0.005, high=0.1, log=True),
    },
    "td3": _OFF_POLICY | {"noise": Choice(low=0.1, high=0.6)},
    "sac": _OFF_POLICY | {"target_entropy": Choice(low=-3, high=0)},
    "dqn": _OFF_POLICY | {"epsilon_decay_share": Choice(low=0.1, high=0.7)},
}
_BUDGET = ("algo", "steps", "minutes", "validations", "runners", "learners")
_SHAPES = (
    "model",
    "model_options",
    "hidden",
    "critic_hidden",
    "critic",
    "activation",
    "worlds",
    "replay_steps",
    "replay_mb",
    "sensor_faults",
    "observe",
    "act",
)


def space_of(scenario: Scenario) -> Space:
    """The scenario's space or the algorithm's. No field in it may change what the score measures."""
    block = scenario.training.block
    space = scenario.search.space or {f"training.{block}.{key}": choice for key, choice in _DEFAULTS[block].items()}
    score = ranking(scenario)[1]
    ranked_by_reward = any(name.removeprefix(STRESSED).startswith("reward") for name in parse(score).names)
    before = _fields_of_the_score(scenario, ranked_by_reward)
    for path, choice in space.items():
        with at(f"search.space.{path}"):
            keys = path.split(".")
            if keys[0] == "training" and keys[1:2] and (keys[1] in _BUDGET or keys[1] in _DEFAULTS.keys() - {block}):
                raise InputError(f"that is not a setting of {scenario.training.algo} that a trial can choose")
            if keys[:2] == ["training", "hardening"] and not scenario.training.harden:
                raise InputError("that is a setting of training.harden, which is off")
            if scenario.search.method == "pbt" and set(keys) & set(_SHAPES):
                raise InputError("pbt copies networks between trials, so it cannot vary their shapes. Use asha")
            for value in choice.one_of or (choice.low, choice.high):
                after = _fields_of_the_score(scenario.override({path: value}), ranked_by_reward)
                if changed := [field for field in before if before[field] != after[field]]:
                    raise InputError(f"it changes {changed[0]}, and so the score that ranks the trials ({score})")
    return space


def _fields_of_the_score(scenario: Scenario, with_rewards: bool) -> dict[str, Any]:
    """The settings that decide what a validation score measures."""
    fields = scenario.model_dump(exclude={"training", "parameters", "search", "agents", "reward_sharing"})
    del fields["splits"]["train"]
    spec = scenario.training
    fields["training.harden"] = spec.harden
    fields["training.hardening"] = spec.hardening.score, spec.hardening.stressors
    return fields | ({"the rewards": [agent.reward for agent in scenario.agents.values()]} if with_rewards else {})


def own_point(scenario: Scenario, space: Space) -> dict[str, Any] | None:
    """The scenario's own values, if they all lie in the space."""

    def field(node: Any, key: str) -> Any:
        return node.get(key) if isinstance(node, Mapping) else None

    fields = scenario.model_dump(mode="json")
    point = {path: functools.reduce(field, path.split("."), fields) for path in space}
    return point if all(_holds(choice, point[path]) for path, choice in space.items()) else None


def _holds(choice: Choice, value: Any) -> bool:
    return value in choice.one_of if choice.one_of else value is not None and choice.low <= value <= choice.high


def is_point(space: Space, point: Mapping[str, Any]) -> bool:
    """Whether a stored point has a possible value for each field, and nothing else."""
    return point.keys() == space.keys() and all(
        type(point[path]) is int and 0 <= point[path] < len(c.one_of) if c.one_of else _holds(c, point[path])
        for path, c in space.items()
    )


def settings(space: Space, point: Mapping[str, Any]) -> dict[str, Any]:
    """The fields' values at a point. In a point, an entry of a list is its position, as lists may hold anything."""
    return {path: c.one_of[point[path]] if c.one_of else float(f"{point[path]:.4g}") for path, c in space.items()}


def point_of(space: Space, values: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `settings`."""
    return {path: c.one_of.index(values[path]) if c.one_of else float(values[path]) for path, c in space.items()}
