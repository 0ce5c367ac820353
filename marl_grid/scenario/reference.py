"""The scenario reference, which is made from the schema. CONTRIBUTING.md has the command."""

from __future__ import annotations

import inspect
import json
import re
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic_core import PydanticUndefined, to_jsonable_python

from marl_grid.components.base import Component
from marl_grid.components.registry import TYPES, component_class
from marl_grid.scenario.schema import Scenario

_INTRODUCTION = """\
# Scenario reference

Every field of a scenario file. [Scenarios](../scenarios.md) explains how they work together. This page is made from the
schema by `python -m marl_grid.scenario.reference`, and an editor can show the same
[as you type](../scenarios.md#in-an-editor).
"""
EXTENDS = "A built-in name or a file to start from. This file then holds only what differs, and null removes a key."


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


def _default(value: Any) -> str:
    if value is PydanticUndefined:
        return "required"
    if value is None or isinstance(value, BaseModel | dict) or value in ([], ""):
        return ""
    text = json.dumps(to_jsonable_python(value)).replace('"', "")
    return f"`{text}`" if len(text) <= 40 else "built in"


def _link(path: str) -> str:
    anchor = re.sub(r"[^\w-]", "", path.lower())
    return f"[`{path}`](#{'component-type-' * (path in TYPES)}{anchor})"


def _sections(model: type[BaseModel], path: str, seen: dict[type[BaseModel], str]) -> Iterator[str]:
    seen[model] = path
    about = inspect.cleandoc(model.__doc__ or "")
    rows = [f"| `extends` |  | {EXTENDS} |"] if model is Scenario else []
    below: list[str] = []
    for name, field in model.model_fields.items():
        if issubclass(model, Component) and name in Component.model_fields and model is not Component:
            continue
        where = f"{path}.{name}".lstrip(".") + (".NAME" if typing.get_origin(field.annotation) is dict else "")
        text = " ".join((field.description or "").split())
        if len(choices := _choices(field.annotation)) > 1:
            text += " One of " + ", ".join(f"`{choice}`" for choice in choices) + "."
        for inner in dict.fromkeys(_models(field.annotation)):
            if inner not in seen:
                below += _sections(inner, where, seen)
            text += f" See {_link(seen[inner])}."
        if model is Component and name == "type":
            text += f" The kinds are {', '.join(map(_link, TYPES))}."
        rows.append(f"| `{name}` | {_default(field.default)} | {text} |")
    title = "Component type " * (path in TYPES) + f"`{path}`" if path else "Top level"
    yield "\n".join([f"## {title}", "", about, "", "| Field | Default | Meaning |", "|---|---|---|", *rows, ""])
    yield from below
    for kind in TYPES if model is Component else ():
        yield from _sections(component_class(kind), kind, seen)


def reference() -> str:
    """Make the scenario reference from the models of a scenario and of the built-in components.

    Returns
    -------
    str
        The page in Markdown. Each model has a table of its fields, with their defaults and their docstrings.
    """
    return "\n".join([_INTRODUCTION, *_sections(Scenario, "", {})])


if __name__ == "__main__":
    print(reference(), end="")
