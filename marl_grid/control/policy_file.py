"""`policy.safetensors`: the actors' arrays, with a description and a checksum as its metadata.

Format 1 holds perceptrons for a scenario's agents. Format 2 may also hold ONNX graphs, and agents of an outside
environment. A file is written in the lowest format that can hold it. Opening one runs no code.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import safetensors
import safetensors.numpy
from pydantic import Field, NonNegativeInt, PositiveInt

from marl_grid.control.actors import Actor, MlpActor, OnnxActor, Squash
from marl_grid.control.base import Foresight
from marl_grid.core.base import Array
from marl_grid.core.errors import FileError
from marl_grid.core.files import write_atomically
from marl_grid.core.records import Record, damaged

FORMAT = 2
FILE = "policy.safetensors"


class _ActorEntry(Record):
    layers: PositiveInt | None = None
    """Absent for a graph."""
    levels: list[NonNegativeInt]
    activation: Literal["tanh", "relu"] | None = None
    squash: Squash
    state_size: int = Field(0, ge=0, le=2**20)

    def actor(self, name: str, tensors: Mapping[str, Array]) -> Actor:
        if f"{name}/onnx" in tensors:
            return OnnxActor(tensors[f"{name}/onnx"].tobytes(), tuple(self.levels), self.state_size, self.squash)
        if self.layers is None or self.activation is None:
            raise KeyError(f"actors.{name}.{'layers' if self.layers is None else 'activation'}")
        arrays = tuple((tensors[f"{name}/{at}/weight"], tensors[f"{name}/{at}/bias"]) for at in range(self.layers))
        return MlpActor(arrays, tuple(self.levels), self.activation, self.squash)


class Description(Record):
    """All that a file holds but its arrays."""

    format: Literal[1, 2]
    site: dict[str, str | int | float]
    foresight: Foresight
    agents: dict[str, dict[str, Any]] = Field(min_length=1)
    outside: bool = False
    """Whether `agents` describes the spaces of an outside environment, and not a scenario's agents."""
    actors: dict[str, _ActorEntry]
    warnings: list[str] = []


def write(path: Path, actors: Mapping[str, Actor], **described: Any) -> None:
    """Store actors with the other fields of a `Description`."""
    tensors: dict[str, Array] = {}
    entries: dict[str, Any] = {}
    for name, actor in actors.items():
        if isinstance(actor, OnnxActor):
            tensors[f"{name}/onnx"] = np.frombuffer(actor.graph, np.uint8)
            entries[name] = {"levels": actor.levels, "squash": actor.squash, "state_size": actor.state_size}
            continue
        for layer, arrays in enumerate(actor.layers):
            for kind, array in zip(("weight", "bias"), arrays, strict=True):
                tensors[f"{name}/{layer}/{kind}"] = np.ascontiguousarray(array, dtype=np.float32)
        shape = {"layers": len(actor.layers), "levels": actor.levels}
        entries[name] = shape | {"activation": actor.activation, "squash": actor.squash}
    newer = described.get("outside") or any(isinstance(actor, OnnxActor) for actor in actors.values())
    description = {"format": FORMAT if newer else 1, **described, "actors": entries}
    metadata = {"marl_grid": json.dumps(description | {"sha256": _checksum(description, tensors)})}
    write_atomically(path, safetensors.numpy.save(tensors, metadata))


def read(path: Path) -> tuple[Description, dict[str, Actor]]:
    """A file's checked description, and its actors. A file without a checksum is taken as it is."""
    with safetensors.safe_open(path, framework="np") as file:
        stored, names = json.loads((file.metadata() or {})["marl_grid"]), file.keys()
        tensors = {name: file.get_tensor(name) for name in names}
    if type(version := stored["format"]) is int and version > FORMAT:
        raise FileError(f"{path} has format {version}: it needs a newer marl-grid")
    description = Description.model_validate(stored)
    if "name" not in description.site:
        raise KeyError("site.name")
    if "sha256" in stored and stored.pop("sha256") != _checksum(stored, tensors):
        raise ValueError("its content does not match its checksum")
    return description, {name: entry.actor(name, tensors) for name, entry in description.actors.items()}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever is wrong with a file's content as a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except KeyError as error:
        raise FileError(f"{path} is damaged: it lacks {error}") from None
    except (safetensors.SafetensorError, OSError, ValueError, TypeError, RecursionError) as error:
        raise damaged(path, error) from None


def check_actor(name: str, actor: Actor, obs_size: int, levels: tuple[int, ...]) -> None:
    """Refuse an agent's actor that could not act, which a file without a checksum may hold."""
    try:
        if actor.levels != levels:
            raise ValueError("does not fit its observations and actions")
        actor.check(obs_size)
    except ValueError as error:
        raise ValueError(f"the network of agent {name!r} {error}") from None


def _checksum(description: Mapping[str, Any], tensors: Mapping[str, Array]) -> str:
    """The SHA-256 of the description, and of each tensor's name, type, shape and bytes."""
    layout = {name: [tensors[name].dtype.name, tensors[name].shape] for name in sorted(tensors)}
    digest = hashlib.sha256(json.dumps([description, layout]).encode())
    for name in layout:
        digest.update(tensors[name].tobytes())
    return digest.hexdigest()
