"""The scenario of each design, and which designs are near one another."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from marl_grid.core.base import Array, InputError
from marl_grid.profiles.splits import SPLITS
from marl_grid.scenario import editing
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import component_of

Changes = dict[str, Any]

SIZES = ("capacity_kwh", "max_kw", "count")
"""A component with 0 for one of these is left out."""
_USERS = ("agents", "endings", "stressors", "metrics")
"""The blocks of a scenario whose entries may name a component."""


def combinations(fields: Mapping[str, Sequence[Any]]) -> list[Changes]:
    """Every combination of the fields' values. The last field changes fastest."""
    return [dict(zip(fields, values, strict=True)) for values in itertools.product(*fields.values())]


def check_fields(scenario: Scenario, paths: Collection[str], split: str) -> None:
    """Refuse a field whose values would not reach the scored days."""
    for path in paths:
        for other in getattr(scenario.splits, split).set:
            if f"{path}.".startswith(f"{other}.") or other.startswith(f"{path}."):
                raise InputError(f"--vary {path}: splits.{split}.set gives {other} a value of its own")
        if path.partition(".")[0] in ("currency", "splits") or path.startswith("economics.baseline"):
            raise InputError(f"--vary {path}: designs can be compared only if that is the same for all. Use --set")


def baseline_of(scenario: Scenario) -> Changes | None:
    """The changes that make the site as it is today, if the scenario says what that is."""
    economics = scenario.economics
    if economics.baseline is not None:
        return economics.baseline
    return {f"components.{name}": None for name in economics.capital} or None


def design(scenario: Scenario, changes: Changes) -> Scenario:
    """The scenario with some fields changed. A component that is null, or whose size is 0, is left out."""
    source = editing.override(scenario._source, changes)
    editing.anchor_files(source, Path.cwd())
    source = editing.flatten(source)
    parts = editing.substitute(source.get("components"), source.get("parameters") or {})
    sized = [name for name, part in scenario.components.items() if "closed" not in part.ranges()]
    absent = [name for name in sized if isinstance(parts, dict) and _is_absent(parts.get(name))]
    if not absent:
        return scenario.override(changes)
    built = Scenario.build(_without(source, absent))
    built._timelines = scenario._timelines
    return built


def _is_absent(part: Any) -> bool:
    return part is None or (isinstance(part, dict) and any(part.get(key) == 0 for key in SIZES))


def _without(source: dict[str, Any], absent: Sequence[str]) -> dict[str, Any]:
    """A scenario's data without some components, and without the agents, stressors and metrics that name them."""
    names = set(absent)

    def mentions(entry: Any) -> bool:
        return bool(re.search(rf"(?<![\w.])({'|'.join(map(re.escape, names))})(?![A-Za-z0-9])", json.dumps(entry)))

    def ordered(order: Any) -> list[str]:
        return [entry for entry in order or () if component_of(entry) not in absent]

    bus = source["bus"] = source.get("bus") or {}
    modes = [order for action in _actions(source) for order in (action.get("modes") or {}).values()]
    # Without the agent that chose among modes, the components that its modes named balance the bus.
    bus["order"] = ordered(bus.get("order") or dict.fromkeys(map(component_of, itertools.chain(*modes))))
    for name in absent:
        source["components"].pop(name, None)
        ((source.get("economics") or {}).get("capital") or {}).pop(name, None)
    for part in source["components"].values():
        if (part.get("shared_inverter") or {}).get("source") in absent:
            del part["shared_inverter"]
    gone = {("components", name) for name in absent}
    while named := [(block, key) for block in _USERS for key, it in (source.get(block) or {}).items() if mentions(it)]:
        for block, key in named:
            del source[block][key]
        gone.update(named)
        names.update(key for block, key in named if key not in (*source["components"], *(source.get("series") or ())))
    if modes and not any(action.get("modes") for action in _actions(source)):
        source.pop("endings", None)  # They judged that agent's choices.
    if mentions(source.get("score")):
        del source["score"]
    for split in filter(None, map((source.get("splits") or {}).get, SPLITS)):
        split["stressors"] = [text for text in split.get("stressors") or () if not mentions(text)]
        split["set"] = {
            path: ordered(value) if path == "bus.order" else value
            for path, value in (split.get("set") or {}).items()
            if tuple(path.split(".")[:2]) not in gone and not (path.startswith(_USERS) and mentions(value))
        }
    return source


def _actions(source: Mapping[str, Any]) -> list[dict[str, Any]]:
    acts = [agent.get("act") for agent in (source.get("agents") or {}).values()]
    return [part for act in acts for part in (act if isinstance(act, list) else [act]) if isinstance(part, dict)]


def distances(fields: Mapping[str, Sequence[Any]]) -> Array:
    """Between each two designs. A numeric field spans 1, and any two values of another field are 1 apart."""
    places = np.array(list(itertools.product(*(range(len(values)) for values in fields.values()))))
    squares = np.zeros((len(places), len(places)))
    for place, values in zip(places.T, fields.values(), strict=True):
        if len(values) > 1 and all(isinstance(value, int | float) for value in values):
            position = (np.array(values, dtype=float) / np.ptp(np.array(values, dtype=float)))[place]
            squares += np.subtract.outer(position, position) ** 2
        else:
            squares += np.not_equal.outer(place, place)
    return np.sqrt(squares)


def spread(apart: Array, among: Sequence[int], count: int) -> list[int]:
    """Some designs that stand for all: the middle one, and then each time the one farthest from those so far."""
    own = apart[np.ix_(among, among)].round(9)
    chosen = [int(np.square(own).sum(axis=1).round(6).argmin())]
    while len(chosen) < min(count, len(among)):
        chosen.append(int(own[chosen].min(axis=0).argmax()))
    return [among[at] for at in chosen]
