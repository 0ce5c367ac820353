"""Trained agents: observations and state in, actions and state out. They need neither ray nor torch."""

from __future__ import annotations

import copy
import csv
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from marl_grid.control import policy_file, run_record, seed_folder
from marl_grid.control.actors import Actor
from marl_grid.control.base import Controller, View
from marl_grid.control.mlp_graph import as_graph
from marl_grid.control.policy_file import FILE
from marl_grid.core.base import Array, InputError, unknown
from marl_grid.core.errors import FileError
from marl_grid.core.files import checked_path
from marl_grid.core.records import read_record
from marl_grid.core.storage import fetched, joined, written_folder
from marl_grid.envs.encoding import from_parts
from marl_grid.envs.outside_spaces import AgentSpaces
from marl_grid.scenario.checks import check_observations
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import example_signals
from marl_grid.task.agent import AgentSpec, decode
from marl_grid.task.observations import Observer, foresight_needed

_SEARCH, _INNER_SEEDS = "search.json", f"*/{seed_folder.FILE}"
STORED = (FILE, run_record.FILE, "progress.csv", *seed_folder.MARKS, _SEARCH, _INNER_SEEDS)
"""The files of a folder that `Policy.load` reads."""

State = dict[str, Array]
"""The memory of each recurrent network, by policy: (worlds, agents, numbers)."""


class Policy(Controller):
    """The networks of a scenario's agents, with the observations and action encodings that they were trained on.

    As a controller it runs on any scenario with the same components, ratings and step. Series, prices, capacities,
    loss models and counts may differ. Get one from `train` or `load_policy`.
    """

    progress: Sequence[Mapping[str, float]] = ()
    """The `steps` and `score` of each validation in its training."""
    warnings: Sequence[str] = ()
    """A sentence for each thing that went wrong in its training."""

    def __init__(self, scenario: Scenario, actors: Mapping[str, Actor]) -> None:
        self.actors, self.agents = dict(actors), scenario.resolved_agents()
        self.site, self.foresight = _site(scenario, self.agents), foresight_needed(scenario.agents, scenario)

    def predict(self, observations: Mapping[str, Any], state: State | None = None) -> tuple[dict[str, Any], State]:
        """The greedy actions for one step of `parallel_env`.

        Args:
            observations: Each agent's observation, by name.
            state: What the last call returned, or None at the start of an episode.

        Returns:
            Each agent's action, by name, and the state for the next call. It is empty unless the model is recurrent.
        """
        rows: dict[str, dict[int, tuple[str, Array]]] = {group: {} for group in self.agents}
        for name, obs in observations.items():
            group, _, unit = (name, "", "0") if name in self.agents else name.rpartition("_")
            if group not in self.agents or not unit.isdecimal():
                raise unknown("agent", name, self.agents)
            obs, size = np.asarray(obs, dtype=np.float32), self.agents[group].obs_size
            if obs.shape != (size,) or not np.isfinite(obs).all():
                raise InputError(f"the observation of agent {name!r} must be {size} finite numbers")
            rows[group][int(unit)] = name, obs
        ordered = {group: [units[unit] for unit in sorted(units)] for group, units in rows.items() if units}
        chosen, state = self._step(
            self.actors, {g: np.stack([obs for _, obs in units])[None] for g, units in ordered.items()}, state
        )
        actions = {
            name: from_parts(parts, self.agents[group].levels)
            for group, units in ordered.items()
            for (name, _), parts in zip(units, chosen[group][0], strict=True)
        }
        return {name: actions[name] for name in observations}, state

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        """The greedy actions for the observations of `parallel_env`, by agent. A recurrent policy needs `predict`."""
        if any(actor.state_size for actor in self.actors.values()):
            raise InputError("this policy is recurrent. Call `actions, state = policy.predict(observations, state)`")
        return self.predict(observations)[0]

    def _step(
        self, actors: Mapping[str, Actor], obs: Mapping[str, Array], state: State | None
    ) -> tuple[dict[str, Array], State]:
        return step_actors(actors, {name: self.agents[name].policy or name for name in obs}, obs, state)

    def actor(self, agent: str) -> Actor:
        """The network of an agent."""
        return self.actors[self.agents[agent].policy or agent]

    def check(self, scenario: Scenario) -> None:
        trained, here = self.site, _site(scenario, self.agents)
        try:
            for field in sorted((trained.keys() | (here.keys() - {"filters"})) - {"name"}):
                if trained.get(field) != here.get(field):
                    raise InputError(
                        f"{field} was {trained.get(field, 'absent')} there and is {here.get(field, 'absent')} here"
                    )
            signals = example_signals(scenario)
            for name, agent in self.agents.items():
                for key, term in agent.observe.items():
                    if term.function and term.function not in scenario.import_paths():
                        raise InputError(
                            f"agents.{name}.observe.{key} runs {term.function}, which this scenario does not name"
                        )
                check_observations(scenario, name, agent, signals)
        except InputError as error:
            raise InputError(f"the policy was trained on another scenario, {trained['name']!r}: {error}") from None

    def _trained_agents(self) -> Mapping[str, AgentSpec]:
        return self.agents

    def start(self, scenario: Scenario, sim: View) -> None:
        self._observer = Observer(self.agents, sim)
        self._graphs = {name: as_graph(actor) for name, actor in self.actors.items()}
        self._state: State | None = None

    def command(self, sim: View) -> Command:
        observations = self._observer.reset() if self._state is None else self._observer.step()
        actions, self._state = self._step(self._graphs, observations, self._state)
        return decode(self.agents, actions, sim.signals)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the running episodes."""
        return {key: value for key, value in vars(self).items() if key not in ("_observer", "_graphs", "_state")}

    def __deepcopy__(self, memo: dict[int, Any]) -> Policy:
        """A copy carries on with the running episodes, and shares the networks."""
        twin = memo[id(self)] = copy.copy(self)
        if "_observer" in vars(self):
            twin._observer, twin._state = copy.deepcopy((self._observer, self._state), memo)
            twin._graphs = self._graphs
        return twin

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `policy.safetensors` in a folder: the networks, with a description and a checksum."""
        described = {"site": self.site, "foresight": self.foresight, **self._described()}
        described |= {"warnings": list(self.warnings)} if self.warnings else {}
        with written_folder(folder) as path:
            policy_file.write(path / FILE, self.actors, **described)

    def _described(self) -> dict[str, Any]:
        return {
            "agents": {key: agent.model_dump(mode="json", exclude={"reward"}) for key, agent in self.agents.items()}
        }

    def _restore(self, agents: Mapping[str, Any]) -> None:
        self.agents = {name: AgentSpec.model_validate(agent) for name, agent in agents.items()}
        for name, agent in self.agents.items():
            if any(term.offset is None or term.scale is None for term in agent.observe.values()):
                raise ValueError(f"an observation of agent {name!r} has no offset or scale")
            if any(action.component and action.range is None for action in agent.act):
                raise ValueError(f"an action of agent {name!r} has no range")
            policy_file.check_actor(name, self.actor(name), agent.obs_size, agent.levels)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Policy:
        """Open the best policy of a run folder. This runs no code from it, and needs no data, ray or torch."""
        with fetched(folder, STORED) as local:
            if not (path := checked_path(local / FILE)).is_file():
                seed_folder.refuse_as_one_run(folder, local)
                _refuse_study(folder, local)
                raise FileError(f"{folder} is not a run folder: it has no {FILE}")
            return cls._read(path)

    @classmethod
    def _read(cls, path: Path) -> Policy:
        with policy_file.reading(path):
            description, actors = policy_file.read(path)
            policy = object.__new__(PettingZooPolicy if description.outside else cls)
            policy.actors, policy.site, policy.foresight = actors, description.site, description.foresight
            policy._restore(description.agents)
        policy.progress = _progress(path.with_name("progress.csv"))
        policy.warnings = list(dict.fromkeys(description.warnings + _warnings(path.with_name(run_record.FILE))))
        return policy


def _refuse_study(place: str | os.PathLike[str], folder: Path) -> None:
    """If a place holds a search or a part of a comparison, say which folder in it to give. `folder` is its copy."""
    if (folder / _SEARCH).is_file():
        raise FileError(f"{place} holds a search. Give its best run, {joined(place, 'best')}.")
    if files := sorted(folder.glob(_INNER_SEEDS)) or sorted(folder.glob(f"*/{_INNER_SEEDS}")):
        inner = " or ".join(joined(place, file.parent.relative_to(folder).as_posix()) for file in files[:4])
        raise FileError(f"{place} is not a run folder. Give one algorithm's folder of seeds in it, such as {inner}.")


class PettingZooPolicy(Policy):
    """The agents of a PettingZoo environment that is not a scenario. It acts in that environment alone."""

    def __init__(self, name: str, groups: Mapping[str, AgentSpaces], actors: Mapping[str, Actor]) -> None:
        self.site, self._groups, self.actors = {"name": name}, dict(groups), dict(actors)

    def predict(self, observations: Mapping[str, Any], state: State | None = None) -> tuple[dict[str, Any], State]:
        known = [name for group in self._groups.values() for name in group.names]
        for name in (name for name in map(str, observations) if name not in known):
            raise unknown("agent", name, known)
        given = {str(name): obs for name, obs in observations.items()}
        obs = {key: group.encode(given)[None] for key, group in self._groups.items()}
        chosen, state = step_actors(self.actors, {key: key for key in obs}, obs, state)
        actions = {n: a for key, group in self._groups.items() for n, a in group.decode(chosen[key][0]).items()}
        return {name: actions[str(name)] for name in observations}, state

    def check(self, scenario: Scenario) -> None:
        raise InputError(f"the policy was trained on the outside environment {self.site['name']!r}, not on a scenario")

    def _described(self) -> dict[str, Any]:
        return {"outside": True, "agents": {key: group.plain() for key, group in self._groups.items()}}

    def _restore(self, agents: Mapping[str, Any]) -> None:
        self._groups = {key: AgentSpaces.from_plain(data) for key, data in agents.items()}
        for key, group in self._groups.items():
            policy_file.check_actor(key, self.actors[key], group.obs_size, group.levels)


def step_actors(
    actors: Mapping[str, Actor], policy_of: Mapping[str, str], obs: Mapping[str, Array], state: State | None
) -> tuple[dict[str, Array], State]:
    """Greedy actions by group, and the next state. A graph sees all agents that share its policy side by side."""
    actions, following = {}, {}
    for policy in dict.fromkeys(policy_of.values()):
        actor, groups = actors[policy], [group for group in obs if policy_of[group] == policy]
        joined = obs[groups[0]] if len(groups) == 1 else np.concatenate([obs[group] for group in groups], axis=1)
        before = state.get(policy) if state else None
        if before is not None and before.shape[:2] != joined.shape[:2]:
            raise InputError(f"the state of policy {policy!r} is that of {before.shape[1]} agents, not of these")
        chosen, after = actor.step(joined, before)
        if after is not None:
            following[policy] = after
        for group in groups:
            actions[group], chosen = chosen[:, : obs[group].shape[1]], chosen[:, obs[group].shape[1] :]
    return actions, following


def _warnings(path: Path) -> list[str]:
    """A policy works without its run's record, so a damaged one is only a warning."""
    try:
        return read_record(run_record.RunRecord, path, path.name).warnings() if path.exists() else []
    except FileError as error:
        return [f"It is not known how its training went, because {error}."]


def _progress(path: Path) -> list[dict[str, float]]:
    """A policy works without its learning curve, so a missing or edited one is no error."""
    try:
        return [
            {key: float(row[key]) for key in ("steps", "score")}
            for row in csv.DictReader(path.read_text().splitlines())
        ]
    except (OSError, KeyError, TypeError, ValueError, csv.Error):
        return []


def _site(scenario: Scenario, agents: Mapping[str, AgentSpec]) -> dict[str, Any]:
    """What a policy relies on, by the scenario's field names."""
    site: dict[str, Any] = {"name": scenario.name, "step_minutes": scenario.step_minutes}
    if scenario.filters:
        site["filters"] = json.dumps(scenario.model_dump(mode="json", include={"filters"})["filters"], sort_keys=True)
    commanded = {name for agent in agents.values() for name in agent.components}
    for name, component in scenario.components.items():
        site[f"components.{name}"] = "a battery" if component.storage else f"a {component.type}"
        for key in ("max_kw", "max_charge_kw", "ramp_kw") if name in commanded else ():
            if (rating := getattr(component, key, None)) is not None:
                site[f"components.{name}.{key}"] = rating
    return site
