"""A policy that sees and acts as it would in `gym_env` or `parallel_env`, in all worlds at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.policy import Policy
from marl_grid.core.base import Array, InputError, unknown
from marl_grid.envs.bounds import observation_bounds
from marl_grid.envs.encoding import agent_names, to_parts
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.agent import AgentSpec, decode
from marl_grid.task.observations import Observer, foresight_needed
from marl_grid.task.view import View

JOINED = "gym_env"
"""The name of the one agent that `gym_env` makes of all of them."""


class Spaces(NamedTuple):
    """What one agent of an environment sees and does."""

    obs_size: int
    levels: tuple[int, ...]
    """The choices of each action part, or 0 for a number in [-1, 1]."""


class Model:
    """What a library's policy has to offer. It keeps nothing between calls, so copies of a controller share it."""

    label = "policy"
    multi_agent = False
    """Whether it acts for the agents of `parallel_env`, and not for the one of `gym_env`."""
    unscaled: frozenset[str] = frozenset()
    """The scenario's agents whose observations it scales itself."""

    shape_hint = ""
    """Ends the message about actions of the wrong shape."""

    def check(self, spaces: Mapping[str, Spaces]) -> None:
        """Raise `InputError` if it was not made for these agents."""

    def predict(self, obs: dict[str, Array], state: Any, first: Array) -> tuple[Mapping[str, Any], Any]:
        """The actions by agent and the next state, for observations (worlds, obs_size). The first state is None."""
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        return self


class OutsidePolicy(Controller):
    """Runs a `Model` on the observations of the scenario's agents, or on those of the scenario it was trained on."""

    def __init__(self, model: Model, trained_on: ScenarioLike | None = None) -> None:
        self._model, self._trained_on = model, None if trained_on is None else load(trained_on)
        self._checked_for: Scenario | None = None

    def check(self, scenario: Scenario) -> None:
        self._home = self._trained_on or scenario.unsplit()
        self.agents = dict(self._home.resolved_agents())
        if self._trained_on:
            Policy(self._trained_on, {}).check(scenario)
        self._names = {group: agent_names(group, agent.count(scenario)) for group, agent in self.agents.items()}
        each = {name: self.agents[group] for group, names in self._names.items() for name in names}
        self._spaces = {name: Spaces(agent.obs_size, agent.levels) for name, agent in each.items()}
        if not self._model.multi_agent:
            sizes, levels = zip(*self._spaces.values(), strict=True)
            self._spaces = {JOINED: Spaces(sum(sizes), sum(levels, ()))}
        self._model.check(self._spaces)
        self.foresight, self._checked_for = foresight_needed(self.agents, scenario), scenario

    def _trained_agents(self) -> Mapping[str, AgentSpec]:
        return self.agents

    def _ready_for(self, scenario: Scenario) -> None:
        if scenario is not self._checked_for:
            self.check(scenario)
        if self._trained_on:
            observation_bounds(self._trained_on, "train")

    def start(self, scenario: Scenario, sim: View) -> None:
        if scenario is not self._checked_for:
            self.check(scenario)
        unscaled = self._model.unscaled
        bounds = observation_bounds(self._home, "train" if self._trained_on else sim.timeline.name)
        self._bounds = {group: own for group, own in bounds.items() if group not in unscaled}
        seen = {group: _unscaled(agent) if group in unscaled else agent for group, agent in self.agents.items()}
        self._observer, self._state, self._first = Observer(seen, sim), None, True

    def command(self, sim: View) -> Command:
        groups = self._observer.reset() if self._first else self._observer.step()
        groups |= {group: bounds.clip(groups[group]) for group, bounds in self._bounds.items()}
        if self._model.multi_agent:
            obs = {name: groups[key][:, unit] for key, names in self._names.items() for unit, name in enumerate(names)}
        else:
            obs = {JOINED: np.concatenate([values.reshape(sim.n, -1) for values in groups.values()], axis=1)}
        actions, self._state = self._model.predict(obs, self._state, np.full(sim.n, self._first))
        self._first = False
        try:
            return decode(self.agents, self._by_group(actions, sim.n), sim.signals)
        except InputError as error:
            raise InputError(f"{self._model.label}: {error}") from None

    def _by_group(self, actions: Mapping[str, Any], worlds: int) -> dict[str, Array]:
        """The checked actions, (worlds, count, parts)."""
        for name in actions.keys() ^ self._spaces.keys():
            missing = InputError(f"agent {name!r} has no action")
            raise unknown("agent", name, self._spaces) if name in actions else missing
        parts = np.hstack([self._parts(actions[name], name, worlds) for name in self._spaces])
        ends = np.cumsum([len(names) * len(self.agents[group].levels) for group, names in self._names.items()])
        pieces = zip(self._names.items(), np.hsplit(parts, ends[:-1]), strict=True)
        return {group: piece.reshape(worlds, len(names), -1) for (group, names), piece in pieces}

    def _parts(self, action: Any, agent: str, worlds: int) -> Array:
        """`to_parts` for a batch, in which the right number of values in the wrong shape is a mistake too."""
        levels = self._spaces[agent].levels
        wanted = f"the actions for {agent} must have shape ({worlds}, {len(levels)}), one row for each world"
        try:
            values = np.asarray(np.column_stack(action) if isinstance(action, tuple) else action, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{wanted}, not {action!r:.80}") from None
        if values.shape != (worlds, len(levels)) and (values.shape, len(levels)) != ((worlds,), 1):
            raise InputError(f"{wanted}, not {values.shape}{self._model.shape_hint}")
        if not np.isfinite(values).all():
            raise InputError(f"an action for {agent} is NaN or infinite")
        return to_parts(values, levels, agent, worlds)

    def _label(self) -> str:
        return self._model.label


Trained = Policy | OutsidePolicy
"""The controllers that act through a scenario's agents, which they keep as `agents`."""


def _unscaled(agent: AgentSpec) -> AgentSpec:
    plain = {key: term.model_copy(update={"offset": 0.0, "scale": 1.0}) for key, term in agent.observe.items()}
    return agent.model_copy(update={"observe": plain})


def check_spaces(label: str, agent: str, spaces: Spaces, observation_space: Any, action_space: Any) -> None:
    """Refuse a model whose Gymnasium spaces are not an agent's. The bounds of observations may differ."""
    from marl_grid.envs.spaces import action_space as space_of

    if observation_space.shape != (spaces.obs_size,):
        raise InputError(
            f"{label} takes observations of shape {observation_space.shape}, but {agent} gives ({spaces.obs_size},)"
        )
    if action_space != (wanted := space_of(spaces.levels)):
        raise InputError(f"{label} gives actions in {action_space}, but {agent} takes {wanted}")
