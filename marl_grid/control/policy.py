"""Trained agents: stored as plain arrays and JSON, and run with NumPy alone."""

from __future__ import annotations

import csv
import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np
import safetensors
import safetensors.numpy
from pydantic import Field, NonNegativeInt, PositiveInt

from marl_grid.control import run_record
from marl_grid.control.actor import Actor
from marl_grid.control.base import Controller, Foresight
from marl_grid.core.base import Array, InputError, unknown
from marl_grid.core.errors import FileError, WriteError
from marl_grid.core.files import checked_path, write_atomically
from marl_grid.core.records import Record, damaged, read_record
from marl_grid.envs.encoding import from_parts
from marl_grid.scenario.checks import check_observations
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator, example_signals
from marl_grid.task.agent import AgentSpec, decode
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
        """Write `policy.safetensors` in a folder: the weights, with a description and a checksum as its metadata."""
        tensors = {
            f"{name}/{layer}/{kind}": np.ascontiguousarray(array, dtype=np.float32)
            for name, actor in self.actors.items()
            for layer, arrays in enumerate(actor.layers)
            for kind, array in zip(("weight", "bias"), arrays, strict=True)
        }
        description: dict[str, Any] = {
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
        if self.warnings:
            description["warnings"] = list(self.warnings)
        metadata = {"marl_grid": json.dumps(description | {"sha256": _checksum(description, tensors)})}
        write_atomically(checked_path(folder, WriteError) / FILE, safetensors.numpy.save(tensors, metadata))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Policy:
        """Open the best policy of a run folder. This runs no code from it, and needs no data, ray or torch."""
        path = checked_path(checked_path(folder) / FILE)
        if not path.is_file():
            raise FileError(f"{folder} is not a run folder: it has no {FILE}")
        policy = cls.__new__(cls)
        try:
            description, tensors = _read(path)
            policy.agents = {name: AgentSpec.model_validate(agent) for name, agent in description.agents.items()}
            policy.actors = {name: entry.actor(name, tensors) for name, entry in description.actors.items()}
            for name, agent in policy.agents.items():
                _check_agent(name, agent, policy.actor(name))
        except FileError:
            raise
        except KeyError as error:
            raise FileError(f"{path} is damaged: it lacks {error}") from None
        except (safetensors.SafetensorError, OSError, ValueError, TypeError, RecursionError) as error:
            raise damaged(path, error) from None
        policy.site, policy.foresight = description.site, description.foresight
        policy.progress = _progress(path.with_name("progress.csv"))
        policy.warnings = list(dict.fromkeys(description.warnings + _warnings(path.with_name(run_record.FILE))))
        return policy


class _ActorEntry(Record):
    layers: PositiveInt
    levels: list[NonNegativeInt]
    activation: Literal["tanh", "relu"]
    squash: Literal["tanh", "clip"]

    def actor(self, name: str, tensors: Mapping[str, Array]) -> Actor:
        arrays = tuple((tensors[f"{name}/{at}/weight"], tensors[f"{name}/{at}/bias"]) for at in range(self.layers))
        return Actor(arrays, tuple(self.levels), self.activation, self.squash)


class _Description(Record):
    format: Literal[1]
    site: dict[str, str | int | float]
    foresight: Foresight
    agents: dict[str, dict[str, Any]] = Field(min_length=1)
    actors: dict[str, _ActorEntry]
    warnings: list[str] = []


def _read(path: Path) -> tuple[_Description, dict[str, Array]]:
    """A file's checked description, and its weights. A file without a checksum is taken as it is."""
    with safetensors.safe_open(path, framework="np") as file:
        stored, names = json.loads((file.metadata() or {})["marl_grid"]), file.keys()
        tensors = {name: file.get_tensor(name) for name in names}
    if type(version := stored["format"]) is int and version > FORMAT:
        raise FileError(f"{path} has format {version}: it needs a newer marl-grid")
    description = _Description.model_validate(stored)
    if "name" not in description.site:
        raise KeyError("site.name")
    if "sha256" in stored and stored.pop("sha256") != _checksum(stored, tensors):
        raise ValueError("its content does not match its checksum")
    return description, tensors


def _checksum(description: Mapping[str, Any], tensors: Mapping[str, Array]) -> str:
    """The SHA-256 of the description, and of each tensor's name, type, shape and bytes."""
    layout = {name: [tensors[name].dtype.name, tensors[name].shape] for name in sorted(tensors)}
    digest = hashlib.sha256(json.dumps([description, layout]).encode())
    for name in layout:
        digest.update(tensors[name].tobytes())
    return digest.hexdigest()


def _check_agent(name: str, agent: AgentSpec, actor: Actor) -> None:
    """Refuse an agent that could not act, which a file without a checksum may hold."""
    if any(term.offset is None or term.scale is None for term in agent.observe.values()):
        raise ValueError(f"an observation of agent {name!r} has no offset or scale")
    if any(action.component and action.range is None for action in agent.act):
        raise ValueError(f"an action of agent {name!r} has no range")
    widths = [agent.obs_size, *(bias.size for _, bias in actor.layers[:-1]), sum(n or 1 for n in agent.levels)]
    shapes = [((inputs, outputs), (outputs,)) for inputs, outputs in pairwise(widths)]
    if actor.levels != agent.levels or shapes != [(weight.shape, bias.shape) for weight, bias in actor.layers]:
        raise ValueError(f"the network of agent {name!r} does not fit its observations and actions")
    if not all(array.dtype == np.float32 and np.isfinite(array).all() for layer in actor.layers for array in layer):
        raise ValueError(f"the weights of agent {name!r} are not finite 32-bit numbers")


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
