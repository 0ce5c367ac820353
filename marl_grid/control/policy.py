"""Trained agents: stored as plain arrays and JSON, and run with NumPy alone."""

from __future__ import annotations

import csv
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from pydantic import ValidationError

from marl_grid._base import Array, InputError, unknown
from marl_grid._files import write_atomically
from marl_grid.control.actor import Actor
from marl_grid.control.base import Controller, Foresight
from marl_grid.envs.encoding import from_parts
from marl_grid.scenario.checks import check_observations
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator, example_signals
from marl_grid.task.agents import Agent, decode
from marl_grid.task.observations import Observer

FORMAT = 1
FILE = "policy.safetensors"


class Policy(Controller):
    """The networks of a scenario's agents, with the observations and action encodings that they were trained on.

    As a controller it runs on any scenario with the same components, ratings and step. Series, prices, capacities,
    loss models and counts may differ.
    """

    progress: Sequence[Mapping[str, float]] = ()
    """The `steps` and `score` of each validation in its training."""
    warnings: Sequence[str] = ()
    """A sentence for each thing that went wrong in its training."""

    def __init__(self, scenario: Scenario, actors: Mapping[str, Actor]) -> None:
        self.actors, self.agents = dict(actors), scenario.resolved_agents()
        self.site, self.foresight = _site(scenario, self.agents), foresight_of(scenario)

    def act(self, observations: Mapping[str, Array]) -> dict[str, Any]:
        """The greedy actions for the observations of `parallel_env`, by agent."""
        actions = {}
        for name, obs in observations.items():
            group = name if name in self.agents else name.rpartition("_")[0]
            if group not in self.agents:
                raise unknown("agent", name, self.agents)
            obs, size = np.asarray(obs, dtype=np.float32), self.agents[group].obs_size
            if obs.shape != (size,) or not np.isfinite(obs).all():
                raise InputError(f"the observation of agent {name!r} must be {size} finite numbers")
            actions[name] = from_parts(self.actor(group)(obs), self.agents[group].levels)
        return actions

    def actor(self, agent: str) -> Actor:
        """The network of an agent."""
        return self.actors[self.agents[agent].policy or agent]

    def check(self, scenario: Scenario) -> None:
        trained, here = self.site, _site(scenario, self.agents)
        try:
            for field in sorted((trained.keys() | here.keys()) - {"name"}):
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

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        self._observer, self._fresh = Observer(self.agents, sim), True

    def command(self, sim: Simulator) -> Command:
        observations = self._observer.reset() if self._fresh else self._observer.step()
        self._fresh = False
        return decode(self.agents, {name: self.actor(name)(obs) for name, obs in observations.items()}, sim.signals)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_observer"}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `policy.safetensors` in a folder: the weights, with a description in JSON as its metadata."""
        tensors = {
            f"{name}/{layer}/{kind}": np.ascontiguousarray(array, dtype=np.float32)
            for name, actor in self.actors.items()
            for layer, arrays in enumerate(actor.layers)
            for kind, array in zip(("weight", "bias"), arrays, strict=True)
        }
        description = {
            "format": FORMAT,
            "site": self.site,
            "foresight": self.foresight,
            "agents": {name: agent.model_dump(mode="json", exclude={"reward"}) for name, agent in self.agents.items()},
            "actors": {
                name: {
                    "layers": len(actor.layers),
                    "levels": actor.levels,
                    "activation": actor.activation,
                    "squash": actor.squash,
                }
                for name, actor in self.actors.items()
            },
        }
        write_atomically(Path(folder) / FILE, safetensors.numpy.save(tensors, {"marl_grid": json.dumps(description)}))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Policy:
        """Open the best policy of a run folder. This runs no code from it, and needs no data, ray or torch."""
        path = Path(folder) / FILE
        if not path.is_file():
            raise InputError(f"{folder} is not a run folder: it has no {FILE}")
        policy = cls.__new__(cls)
        try:
            with safetensors.safe_open(path, framework="np") as file:
                description = json.loads(file.metadata()["marl_grid"])
                if description["format"] != FORMAT:
                    raise InputError(f"{path} has format {description['format']}: it needs a newer marl-grid")
                policy.actors = {name: _actor(file, name, **entry) for name, entry in description["actors"].items()}
            policy.agents = {name: Agent.model_validate(agent) for name, agent in description["agents"].items()}
            policy.site, policy.foresight = description["site"], description["foresight"]
        except (
            safetensors.SafetensorError,
            json.JSONDecodeError,
            ValidationError,
            OSError,
            KeyError,
            TypeError,
        ) as error:
            raise InputError(f"{path} is damaged: {str(error).splitlines()[0]}") from None
        policy.progress = _progress(path.with_name("progress.csv"))
        return policy


def _progress(path: Path) -> list[dict[str, float]]:
    """A policy works without its learning curve, so a missing or edited one is no error."""
    try:
        return [
            {key: float(row[key]) for key in ("steps", "score")}
            for row in csv.DictReader(path.read_text().splitlines())
        ]
    except (OSError, KeyError, TypeError, ValueError):
        return []


def _actor(file: Any, name: str, layers: int, levels: list[int], **options: Any) -> Actor:
    arrays = tuple(
        (file.get_tensor(f"{name}/{at}/weight"), file.get_tensor(f"{name}/{at}/bias")) for at in range(layers)
    )
    return Actor(arrays, tuple(levels), **options)


def _site(scenario: Scenario, agents: Mapping[str, Agent]) -> dict[str, Any]:
    """What a policy relies on, by the scenario's field names."""
    site: dict[str, Any] = {"name": scenario.name, "step_minutes": scenario.step_minutes}
    commanded = {name for agent in agents.values() for name in agent.components}
    for name, component in scenario.components.items():
        site[f"components.{name}"] = "a battery" if component.storage else f"a {component.type}"
        for key in ("max_kw", "max_charge_kw", "ramp_kw") if name in commanded else ():
            if (rating := getattr(component, key, None)) is not None:
                site[f"components.{name}.{key}"] = rating
    return site


def foresight_of(scenario: Scenario) -> Foresight:
    """What the observations of a scenario's agents give away."""
    terms = [term for agent in scenario.agents.values() for term in agent.observe.values()]
    hidden = {name for name, spec in scenario.series.items() if not spec.foreseeable}
    if any(term.looks_ahead and term.forecast in hidden for term in terms):
        return "forecast"
    return "present" if any(f"now.{name}" in term.names() for term in terms for name in hidden) else "none"
