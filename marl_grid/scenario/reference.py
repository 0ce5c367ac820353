"""The scenario reference, which is made from the schema. CONTRIBUTING.md has the command."""

from __future__ import annotations

import inspect
import json
import re
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from marl_grid.components.base import UNLIMITED_KW, Component
from marl_grid.components.registry import TYPES, component_class
from marl_grid.scenario.schema import Scenario

_INTRODUCTION = """\
# Scenario reference

This page lists every field of a scenario file. [Scenarios](../scenarios.md) explains how the fields work together,
and how an editor can show these descriptions as you type. [Models](models.md) has the components' equations.

In a heading, `NAME` stands for a name that you choose. A field with an empty default is optional. A share is a number
from 0 to 1. A duration is a number of hours, or a text such as `30min` or `7d`. Prices and costs are in the scenario's
`currency`. The command `python -m marl_grid.scenario.reference` generates this page from the source.
"""
_CONTENTS = {
    "Data": ("series.NAME", "splits"),
    "The site": ("components.NAME", "bus", "network", "grid.tariff"),
    "Component types": tuple(TYPES),
    "Control": ("agents.NAME", "filters", "endings.NAME"),
    "Scoring": ("objective", "metrics.NAME", "stressors.NAME", "economics"),
    "Learning": ("training", "search"),
}
EXTENDS = (
    "The built-in scenario or the file to start from. This file then holds only what differs, and null removes a key."
)


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models(argument)


def _choices(annotation: Any) -> list[Any]:
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(arguments)
    return [choice for argument in arguments for choice in _choices(argument)]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value == UNLIMITED_KW:
        return "no limit"
    if value is None or isinstance(value, BaseModel | dict) or value in ([], (), ""):
        return ""
    text = json.dumps(to_jsonable_python(value)).replace('"', "")
    return f"`{text}`" if len(text) <= 40 else "built in"


def _link(path: str) -> str:
    anchor = re.sub(r"[^\w-]", "", path.lower())
    return f"[`{path}`](#{'component-type-' * (path in TYPES)}{anchor})"


def _sections(model: type[BaseModel], path: str, seen: dict[type[BaseModel], str]) -> Iterator[str]:
    seen[model] = path
    about = inspect.cleandoc(model.__doc__ or "")
    if model is Component:  # Its docstring is for those who write a subclass.
        about = "A component is one device, or `count` identical ones. Components of every type take these fields."
    parent = next((base for base in model.__mro__[1:] if seen.get(base) in TYPES), None)
    if parent:
        about += f"\n\nIt has the fields of {_link(seen[parent])}, and also the following."
    rows = [f"| `extends` |  | {EXTENDS} |"] if model is Scenario else []
    below: list[str] = []
    for name, field in model.model_fields.items():
        if issubclass(model, Component) and name in Component.model_fields and model is not Component:
            continue
        if parent and name not in inspect.get_annotations(model):
            continue
        where = f"{path}.{name}".lstrip(".") + (".NAME" if typing.get_origin(field.annotation) is dict else "")
        text = " ".join((field.description or "").split())
        if len(choices := _choices(field.annotation)) > 1:
            text += " The choices are " + ", ".join(f"`{choice}`" for choice in choices) + "."
        for inner in dict.fromkeys(_models(field.annotation)):
            if inner not in seen:
                below += _sections(inner, where, seen)
            text += f" See {_link(seen[inner])}."
        if model is Component and name == "type":
            text += f" The built-in types are {', '.join(map(_link, TYPES))}."
        rows.append(f"| `{name}` | {_default(field)} | {text} |")
    title = "Component type " * (path in TYPES) + f"`{path}`" if path else "Top level"
    yield "\n".join([f"## {title}", "", about, "", "| Field | Default | Meaning |", "|---|---|---|", *rows, ""])
    yield from below
    for kind in TYPES if model is Component else ():
        yield from _sections(component_class(kind), kind, seen)


def _contents() -> str:
    lines = [f"- {topic}: {', '.join(map(_link, paths))}" for topic, paths in _CONTENTS.items()]
    return "\n".join(["## Contents", "", "- [Top level](#top-level)", *lines, ""])


def reference() -> str:
    """The scenario reference in Markdown: a table of each model's fields, with their defaults and docstrings."""
    return "\n".join([_INTRODUCTION, _contents(), *_sections(Scenario, "", {})])


if __name__ == "__main__":
    print(reference(), end="")
