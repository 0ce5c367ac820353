"""The JSON Schema of scenario files, for editors: `marl-grid schema > docs/scenario.schema.json`.

Pydantic's own schema describes a scenario after `extends`, parameters and shorthands are resolved. This one describes
the file before that, so any field may be missing or null, and any number may be an expression. It is in draft 7, which
editors support best.
"""

from __future__ import annotations

import datetime as dt
import inspect
import json
import types
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator
from pydantic.fields import FieldInfo
from pydantic_core import PydanticUndefined, to_jsonable_python

from marl_grid.components.base import Component
from marl_grid.components.registry import TYPES, component_class
from marl_grid.core.expression import Formula
from marl_grid.core.plugins import IMPORT_PATH
from marl_grid.core.times import FORMS, Hours
from marl_grid.meters import ReadOptions
from marl_grid.profiles.splits import SplitSpec
from marl_grid.scenario.reference import EXTENDS
from marl_grid.scenario.schema import FORMAT, Scenario
from marl_grid.sim.plant import Name
from marl_grid.sim.stressors import Combination, Kind, Stressor, Times, Values
from marl_grid.task.agent import AgentSpec
from marl_grid.task.terms import Term

Schema = dict[str, Any]

_EXPRESSION = r"\$\{[^{}]+\}"
_NUMBER = rf"^({_EXPRESSION}|[-+]?[\d_.]+([eE][-+]?\d+)?)$"  # to an editor, 1_000 is text
_TIME = rf"{_EXPRESSION}|^(?=\d)({'|'.join(FORMS)})$"
_KIND = rf"({'|'.join(typing.get_args(Kind))}|{IMPORT_PATH.pattern})"
_LINE = rf"^\s*{_KIND}\s+\S(?!.*\s\+\s+(?!\s|{_KIND}\s))"  # each stressor, also after a +, starts with a kind
_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
_LENGTHS = {"array": ("minItems", "maxItems"), "string": ("minLength", "maxLength")}
"""Mappings have no limits, since a file may hold only the keys that it changes."""


def _text(pattern: str, hint: str) -> Schema:
    return {"type": ["string"], "pattern": pattern, "patternErrorMessage": f"Write {hint}."}


_COMPUTED = _text(_NUMBER, "a number, or an expression such as ${size / 2}")
_STRESSOR_LINE = _text(_LINE, "KIND TARGET [VALUE] [at TIME] [for DURATION] [daily]")
_SCALARS: dict[Any, Schema] = {
    Any: {},
    type(None): {"type": ["null"]},
    str: {"type": ["string"]},
    Path: {"type": ["string"]},
    bool: _text(f"^{_EXPRESSION}$", "true or false") | {"type": ["boolean", "string"]},
    int: _COMPUTED | {"type": ["integer", "string"]},
    float: _COMPUTED | {"type": ["number", "string"]},
    dt.date: _text(rf"{_EXPRESSION}|^\d{{4}}-\d\d-\d\d([T ]00:00(:00)?)?$", "a date as 2024-12-31"),
}


def _either(*choices: Schema) -> Schema:
    """A schema for any of several. Choices of different types become one, which gives clearer messages than `anyOf`."""
    if {} in choices:
        return {}
    joined: list[Schema] = []
    for choice in (inner for outer in choices for inner in outer.get("anyOf", [outer])):
        if choice not in joined:
            joined.append(choice)
    kinds = [kind for choice in joined for kind in choice.get("type", ["unknown"] * 2)]
    if len(joined) > 1 and len(set(kinds)) < len(kinds):
        return {"anyOf": joined}
    merged = {key: value for choice in joined for key, value in choice.items()}
    return merged | {"type": kinds} if len(joined) > 1 else merged


def _removable(schema: Schema) -> Schema:
    """Null removes a key of the extended file."""
    if "enum" in schema:
        return schema | {"enum": list(dict.fromkeys([*schema["enum"], None]))}
    return schema if "$ref" in schema or "null" in schema.get("type", ()) else _either(schema, _SCALARS[type(None)])


def _one_or_list(schema: Schema) -> Schema:
    """A list of models, or one alone."""
    return schema | {"type": ["array", "object", "string"], "if": {"not": {"type": "array"}}, "then": schema["items"]}


def _reader(alias: Any) -> Any:
    """The function with which a type reads its shorthand."""
    return next(item.func for item in typing.get_args(alias) if isinstance(item, BeforeValidator))


def _with_shorthand(schema: Schema, reader: Any) -> Schema:
    """A type's schema, widened by what its validator also takes."""
    if reader is _reader(Hours):
        return schema | _text(_TIME, "a time as 10:00, 90min, 5h, 2h30 or 2d 06:00") | {"type": schema["type"]}
    if reader is _reader(Formula):
        return {"type": ["string", "number"]}
    if reader in (_reader(Values), _reader(Times)):
        return _either(schema, schema["items"], _text(r"^.+\.\..+$", "a range as low..high"))
    if reader is _reader(Combination):
        return _one_or_list(schema)
    return schema


def _with_field_shorthand(schema: Schema, model: type[BaseModel], name: str) -> Schema:
    """A field's schema, widened by what the model's validator for it also takes."""
    if (model, name) == (AgentSpec, "act"):
        return _one_or_list(schema)
    if (model, name) == (SplitSpec, "periods"):
        return _either(schema, schema["items"])
    if model is ReadOptions and name in ("start", "sheet", "time_column"):
        return _either(schema, {"type": ["integer"]})
    return _either(schema, _SCALARS[str]) if (model, name) == (ReadOptions, "units") else schema


class _Builder:
    """Turns annotations into schemas, and collects a definition for each model that it meets."""

    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {}

    def of(self, annotation: Any, metadata: Iterable[Any] = ()) -> Schema:
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        if annotation == Name:
            return _text(r"^[A-Za-z]\w*$", "a name of letters, digits and _ that starts with a letter")
        if origin is Annotated:
            return self.of(arguments[0], [*arguments[1:], *metadata])
        if origin in (typing.Union, types.UnionType):
            choices = [self.of(choice, metadata) for choice in arguments if choice is not type(None)]
            return _either(*choices)
        schema, readers = dict(self._bare(annotation)), []
        for item in metadata:
            for rule in item.metadata if isinstance(item, FieldInfo) else [item]:
                readers += [rule.func] if isinstance(rule, BeforeValidator) else []
                keys = _LENGTHS.get(schema.get("type", [""])[0], ())
                names = _BOUNDS | dict(zip(("min_length", "max_length"), keys, strict=False))
                schema |= {key: getattr(rule, name) for name, key in names.items() if hasattr(rule, name)}
        for reader in readers:
            schema = _with_shorthand(schema, reader)
        return schema

    def _bare(self, annotation: Any) -> Schema:
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        if origin is Literal:
            choices = {"enum": list(arguments)}
            return choices if isinstance(arguments[0], str) else _either(choices, _COMPUTED)
        if origin is dict:
            keys = {key: value for key, value in self.of(arguments[0]).items() if key.startswith("pattern")}
            entries = {"type": ["object"], "additionalProperties": _removable(self.of(arguments[1]))}
            return entries | ({"propertyNames": keys} if keys else {})
        if origin is list or (origin is tuple and arguments[-1] is ...):
            return {"type": ["array"], "items": self.of(arguments[0])}
        if origin is tuple:
            items = _either(*map(self.of, arguments))
            return {"type": ["array"], "items": items, "minItems": len(arguments), "maxItems": len(arguments)}
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            if (name := annotation.__name__) not in self.definitions:
                self.definitions[name] = self._component() if annotation is Component else self.model(annotation)
            return {"$ref": f"#/definitions/{name}"}
        return _SCALARS[annotation]

    def _field(self, model: type[BaseModel], name: str) -> Schema:
        field = model.model_fields[name]
        schema = _removable(_with_field_shorthand(self.of(field.annotation, field.metadata), model, name))
        schema = {"allOf": [schema]} if "$ref" in schema else schema  # draft 7 ignores what stands beside a $ref
        about: Schema = {"description": " ".join(field.description.split())} if field.description else {}
        if field.default not in (PydanticUndefined, None) and not isinstance(field.default, BaseModel | dict):
            about["default"] = to_jsonable_python(field.default)
        return about | schema

    def model(self, model: type[BaseModel]) -> Schema:
        schema = {
            "description": " ".join(inspect.cleandoc(model.__doc__ or "").split("\n\n")[0].split()),
            "type": ["object", "null"],
            "properties": {name: self._field(model, name) for name in model.model_fields},
            "additionalProperties": False,
        }
        if issubclass(model, Term):
            return _either(schema, _SCALARS[str])
        return _either(schema, _STRESSOR_LINE) if model is Stressor else schema

    def _component(self) -> Schema:
        """A component has the fields of its `type`. Without one it changes an inherited component of any type."""
        kinds = {kind: self.model(component_class(kind)) for kind in TYPES}
        fields: dict[str, list[Schema]] = {}
        for schema in kinds.values():
            for name, field in schema["properties"].items():
                fields.setdefault(name, []).append(field)
        for kind, schema in kinds.items():
            others = "|".join(name for name in fields if name not in schema["properties"])
            # A file that changes an inherited component's type removes the old type's fields.
            refusal = {"type": ["null"], "errorMessage": f"A {kind} has no such field."}
            self.definitions[kind] = schema | {"patternProperties": {f"^({others})$": refusal}}
        own = _text(f"^{IMPORT_PATH.pattern}$", f"one of {', '.join(TYPES)}, or module:Class")
        return {
            "description": "A device on the bus, or `count` like ones.",
            "type": ["object", "null"],
            "properties": {
                "type": fields["type"][0] | {"anyOf": [{"enum": list(TYPES)}, own], "type": ["string"]},
                "count": fields["count"][0],
            },
            "allOf": [
                *(
                    {
                        "if": {"properties": {"type": {"const": kind}}, "required": ["type"]},
                        "then": {"$ref": f"#/definitions/{kind}"},
                    }
                    for kind in TYPES
                ),
                {
                    "if": {"not": {"required": ["type"]}},
                    "then": {
                        "properties": {name: _any_of(found) for name, found in fields.items()},
                        "additionalProperties": False,
                    },
                },
            ],
        }


def _any_of(fields: list[Schema]) -> Schema:
    """A field that several types of component have, each with its own meaning."""
    different = [field for at, field in enumerate(fields) if field not in fields[:at]]
    return different[0] if len(different) == 1 else {"anyOf": different}


def json_schema() -> Schema:
    """The schema of a scenario file."""
    builder = _Builder()
    top = builder.model(Scenario)
    fields = {"extends": {"description": EXTENDS, "type": ["string", "null"]}, **top["properties"]}
    fields["format"] = {"description": fields["format"]["description"], "enum": [FORMAT, str(FORMAT)]}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "marl-grid scenario",
        "type": "object",
        "properties": fields,
        "additionalProperties": False,
        "if": {"not": {"required": ["extends"]}},
        "then": {"required": [name for name, field in Scenario.model_fields.items() if field.is_required()]},
        "definitions": dict(sorted(builder.definitions.items())),
    }


def _lines(value: Any, depth: int, room: int = 120) -> str:
    """JSON in which whatever fits on a line stays on one."""
    if len(flat := json.dumps(value)) <= room or not isinstance(value, dict | list):
        return flat
    pad = "  " * (depth + 1)
    labels = [f"{json.dumps(key)}: " for key in value] if isinstance(value, dict) else [""] * len(value)
    items = zip(labels, value.values() if isinstance(value, dict) else value, strict=True)
    body = ",\n".join(pad + label + _lines(item, depth + 1, 119 - len(pad + label)) for label, item in items)
    return f"{flat[0]}\n{body}\n{pad[2:]}{flat[-1]}"


def json_schema_text() -> str:
    """The schema as a file holds it, in ASCII."""
    return _lines(json_schema(), 0) + "\n"
