"""A function of observations as a policy."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.outside.policy import JOINED, Model, OutsidePolicy
from marl_grid.core.base import Array, InputError
from marl_grid.scenario.loader import ScenarioLike


def from_function(
    function: Callable[..., Any],
    *,
    multi_agent: bool = False,
    batched: bool = True,
    trained_on: ScenarioLike | None = None,
) -> Controller:
    """A controller that gives a function the observations of `gym_env`, and takes its actions as that does.

    Args:
        function: `function(observation) -> action`. If it has a parameter `state`, it is called as
            Stable-Baselines3's `predict(observation, state, episode_start)` is, and returns `(action, state)`. The
            first state of an episode is None. It must keep nothing else between calls.
        multi_agent: Give it the observations of `parallel_env`, by agent, and take its actions by agent.
        batched: It takes all worlds at once: observations (worlds, size) in float32, and actions (worlds, parts).
            Otherwise it is called for each world, with that world's own state, which is slower.
        trained_on: The scenario whose observations it expects, if that is not the one that is scored. Default scales
            and bounds depend on a scenario's data.
    """
    if not callable(function):
        raise InputError(f"{function!r:.80} is not a function")
    owner = type(getattr(function, "__self__", None))
    if any(kind.__module__.startswith("stable_baselines3.") for kind in owner.__mro__):
        raise InputError("Stable-Baselines3's predict draws random actions by default. Use control.from_sb3(model)")
    return OutsidePolicy(_Function(function, multi_agent, batched), trained_on)


class _Function(Model):
    def __init__(self, function: Callable[..., Any], multi_agent: bool, batched: bool) -> None:
        self._function, self.multi_agent, self._batched = function, multi_agent, batched
        self.label = getattr(function, "__name__", type(function).__name__).strip("<>")
        self.shape_hint = ". For a function of one world, use from_function(..., batched=False)" * batched
        self._takes: set[str] = set()
        with suppress(ValueError):  # Some built-in functions have no signature.
            self._takes = {"state", "episode_start"} & inspect.signature(function).parameters.keys()

    def predict(self, obs: dict[str, Array], state: Any, first: Array) -> tuple[Mapping[str, Any], Any]:
        if self._batched:
            return self._call(obs, state, first)
        answers = [
            self._call({name: values[world] for name, values in obs.items()}, own, first[world, None])
            for world, own in enumerate(state or [None] * len(first))
        ]
        names = dict.fromkeys(name for actions, _ in answers for name in actions)
        names = {name: None for name in names if all(name in actions for actions, _ in answers)}
        return {name: [_row(actions[name]) for actions, _ in answers] for name in names}, [own for _, own in answers]

    def _call(self, obs: dict[str, Array], state: Any, first: Array) -> tuple[Mapping[str, Any], Any]:
        extra = {key: value for key, value in (("state", state), ("episode_start", first)) if key in self._takes}
        answer = self._function(obs if self.multi_agent else obs[JOINED], **extra)
        if "state" in self._takes:
            if not (isinstance(answer, tuple) and len(answer) == 2):
                raise InputError(f"{self.label} takes a state, so it must return (action, state)")
            answer, state = answer
        if self.multi_agent and not isinstance(answer, Mapping):
            raise InputError(f"{self.label} must return its actions by agent, not {answer!r:.80}")
        return answer if self.multi_agent else {JOINED: answer}, state


def _row(action: Any) -> Any:
    """One world's action, with the parts of a `Tuple` space end to end."""
    return np.hstack(action) if isinstance(action, tuple) else np.array(action)
