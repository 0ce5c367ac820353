"""The JSON Schema of scenario files, for editors: `marl-grid schema > docs/scenario.schema.json`.

Pydantic's own schema describes a scenario after `extends`, parameters and shorthands are resolved. This one describes
the file before that, so any field may be missing or null, and any number may be an expression. It is in draft 7, which
editors support best.
"""

from __future__ import annotations

import json
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, NoDefault, models_json_schema
from pydantic_core import core_schema as core

from marl_grid.components.registry import TYPES, component_class
from marl_grid.core.plugins import IMPORT_PATH
from marl_grid.scenario.reference import EXTENDS
from marl_grid.scenario.schema import FORMAT, Scenario
from marl_grid.scenario.shorthands import EXPRESSION, Schema, either, text, with_shorthand

_COMPUTED = text(
    rf"^({EXPRESSION}|[-+]?[\d_.]+([eE][-+]?\d+)?)$",  # to an editor, 1_000 is text
    "a number, or an expression such as ${size / 2}",
)


def _removable(schema: Schema) -> Schema:
    """Null removes a key of the extended file. Every model takes it, so a `$ref` does already."""
    if "enum" in schema:
        return schema | {"enum": list(dict.fromkeys([*schema["enum"], None]))}
    return schema if "$ref" in schema else either(schema, {"type": "null"})


class FileSchemaGenerator(GenerateJsonSchema):
    """Pydantic's generator, changed to describe a scenario as its file holds it.

    Each method takes pydantic's core schema of one kind of value, and returns the JSON Schema of that value in a file.
    """

    def generate_inner(self, schema: Any) -> Schema:
        """Pydantic leaves a bound that follows a validator as `ge`, and gives paths a `format` that draft 7 lacks."""
        found, names = super().generate_inner(schema), self.ValidationsMapping.numeric
        return {names.get(key, key): value for key, value in found.items() if key != "format"}

    def int_schema(self, schema: core.IntSchema) -> Schema:
        return either(super().int_schema(schema), _COMPUTED)

    def float_schema(self, schema: core.FloatSchema) -> Schema:
        return either(super().float_schema(schema), _COMPUTED)

    def bool_schema(self, schema: core.BoolSchema) -> Schema:
        return either(super().bool_schema(schema), text(f"^{EXPRESSION}$", "true or false"))

    def date_schema(self, schema: core.DateSchema) -> Schema:
        return text(rf"{EXPRESSION}|^\d{{4}}-\d\d-\d\d([T ]00:00(:00)?)?$", "a date as 2024-12-31")

    def literal_schema(self, schema: core.LiteralSchema) -> Schema:
        choices = {"enum": schema["expected"]}
        return choices if isinstance(schema["expected"][0], str) else either(choices, _COMPUTED)

    def nullable_schema(self, schema: core.NullableSchema) -> Schema:
        return _removable(self.generate_inner(schema["schema"]))

    def get_union_of_schemas(self, schemas: list[Schema]) -> Schema:
        return either(*schemas)

    def tuple_schema(self, schema: core.TupleSchema) -> Schema:
        """Draft 7 has no `prefixItems`."""
        found = super().tuple_schema(schema)
        if items := found.pop("prefixItems", None):
            found["items"] = either(*items)
        return found

    def dict_schema(self, schema: core.DictSchema) -> Schema:
        """A mapping has no limits on its length, since a file may hold only the keys that it changes."""
        keys = self.generate_inner(schema.get("keys_schema", core.any_schema()))
        values = self.generate_inner(schema.get("values_schema", core.any_schema()))
        names = {key: value for key, value in keys.items() if key.startswith("pattern")}  # to an editor, keys are text
        return {"type": "object", "additionalProperties": _removable(values)} | (
            {"propertyNames": names} if names else {}
        )

    def function_before_schema(self, schema: core.BeforeValidatorFunctionSchema) -> Schema:
        return with_shorthand(super().function_before_schema(schema), schema["function"]["function"])

    def function_after_schema(self, schema: core.AfterValidatorFunctionSchema) -> Schema:
        return with_shorthand(super().function_after_schema(schema), schema["function"]["function"])

    def get_default_value(self, schema: core.WithDefaultSchema) -> Any:
        """An editor inserts a default, which is of no use for null or a whole block."""
        default = super().get_default_value(schema)
        return NoDefault if default is None or isinstance(default, BaseModel | dict) else default

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_fields_schema(self, schema: core.ModelFieldsSchema) -> Schema:
        fields = {}
        for name, field in super().model_fields_schema(schema)["properties"].items():
            about = {"description": " ".join(field.pop("description").split())} if "description" in field else {}
            about |= {"default": field.pop("default")} if "default" in field else {}
            # Draft 7 ignores what stands beside a $ref.
            fields[name] = about | ({"allOf": [field]} if "$ref" in field else _removable(field))
        return {"type": ["object", "null"], "properties": fields}

    def model_schema(self, schema: core.ModelSchema) -> Schema:
        found = super().model_schema(schema)
        del found["title"]
        return found | {"description": " ".join(found.get("description", "").split("\n\n")[0].split())}


def _components(kinds: dict[str, Schema]) -> dict[str, Schema]:
    """The definitions of `Component` and of each type, from the schemas of the types' classes.

    A component has the fields of its `type`. Without one it changes an inherited component of any type.
    """
    fields: dict[str, list[Schema]] = {}
    for schema in kinds.values():
        for name, field in schema["properties"].items():
            if field not in fields.setdefault(name, []):
                fields[name].append(field)
    definitions, cases = {}, []
    for kind, schema in kinds.items():
        others = "|".join(name for name in fields if name not in schema["properties"])
        # A file that changes an inherited component's type removes the old type's fields.
        refusal = {"type": "null", "errorMessage": f"A {kind} has no such field."}
        definitions[kind] = schema | {"patternProperties": {f"^({others})$": refusal}}
        has_type = {"properties": {"type": {"const": kind}}, "required": ["type"]}
        cases.append({"if": has_type, "then": {"$ref": f"#/definitions/{kind}"}})
    of_any_type = {name: found[0] if len(found) == 1 else {"anyOf": found} for name, found in fields.items()}
    untyped = {
        "if": {"not": {"required": ["type"]}},
        "then": {"properties": of_any_type, "additionalProperties": False},
    }
    own = text(f"^{IMPORT_PATH.pattern}$", f"one of {', '.join(TYPES)}, or module:Class")
    definitions["Component"] = {
        "description": "A device on the bus, or `count` like ones.",
        "type": ["object", "null"],
        "properties": {
            "type": fields["type"][0] | {"anyOf": [{"enum": list(TYPES)}, own], "type": "string"},
            "count": fields["count"][0],
        },
        "allOf": [*cases, untyped],
    }
    return definitions


def json_schema() -> Schema:
    """The JSON Schema of a scenario file, in draft 7.

    Its `definitions` hold each model by its class's name, and each component by its `type`. It checks keys, types and
    ranges, but not the names of series and signals.
    """
    classes = {kind: component_class(kind) for kind in TYPES}
    models: list[type[BaseModel]] = [Scenario, *classes.values()]
    _, generated = models_json_schema(
        [(model, "validation") for model in models],
        ref_template="#/definitions/{model}",
        schema_generator=FileSchemaGenerator,
    )
    definitions = generated["$defs"]
    definitions |= _components({kind: definitions.pop(model.__name__) for kind, model in classes.items()})
    fields = {
        "extends": {"description": EXTENDS, "type": ["string", "null"]},
        **definitions.pop("Scenario")["properties"],
    }
    fields["format"] = {"description": fields["format"]["description"], "enum": [FORMAT, str(FORMAT)]}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "marl-grid scenario",
        "type": "object",
        "properties": fields,
        "additionalProperties": False,
        "if": {"not": {"required": ["extends"]}},
        "then": {
            "required": ["step_minutes"],
            "if": {"not": {"required": ["network"]}},
            "then": {"required": ["components"]},
        },
        "definitions": dict(sorted(definitions.items())),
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
    """The schema as `marl-grid schema` prints it: JSON in ASCII, with a final newline."""
    return _lines(json_schema(), 0) + "\n"
