"""What the JSON Schema cannot learn from a field's type: the forms that its validator reads.

A new validator needs no entry here if a type can say what it reads. Give it a `json_schema_input_type`.
"""

from __future__ import annotations

import typing
from collections.abc import Callable
from typing import Any

from marl_grid.core.expression import Formula
from marl_grid.core.plugins import IMPORT_PATH
from marl_grid.core.times import FORMS, Hours
from marl_grid.meters import ReadOptions
from marl_grid.profiles.splits import SplitSpec
from marl_grid.sim.plant import Name
from marl_grid.sim.stressors import Combination, Kind, Stressor, Times, Values
from marl_grid.task.agent import AgentSpec
from marl_grid.task.terms import Term

Schema = dict[str, Any]

EXPRESSION = r"\$\{[^{}]+\}"
_TIME = rf"{EXPRESSION}|^(?=\d)({'|'.join(FORMS)})$"
_KIND = rf"({'|'.join(typing.get_args(Kind))}|{IMPORT_PATH.pattern})"
_LINE = rf"^\s*{_KIND}\s+\S(?!.*\s\+\s+(?!\s|{_KIND}\s))"  # each stressor, also after a +, starts with a kind


def text(pattern: str, hint: str) -> Schema:
    """The schema of text that matches a regular expression. An editor shows "Write `hint`." where it does not."""
    return {"type": "string", "pattern": pattern, "patternErrorMessage": f"Write {hint}."}


def either(*choices: Schema) -> Schema:
    """A schema for any of several. Choices of different types become one, which gives clearer messages than `anyOf`."""
    if {} in choices:
        return {}
    joined: list[Schema] = []
    for choice in (inner for outer in choices for inner in outer.get("anyOf", [outer])):
        if choice not in joined and not (choice == {"type": "null"} and any("null" in _types(c) for c in joined)):
            joined.append(choice)
    kinds = [kind for choice in joined for kind in _types(choice)]
    if len(joined) == 1:
        return joined[0]
    if len(set(kinds)) < len(kinds) or not all(map(_types, joined)):
        return {"anyOf": joined}
    return {key: value for choice in joined for key, value in choice.items()} | {"type": kinds}


def _types(schema: Schema) -> list[str]:
    return [schema["type"]] if isinstance(schema.get("type"), str) else schema.get("type", [])


def _one_or_list(schema: Schema) -> Schema:
    """A list of models, or one alone."""
    return schema | {"type": ["array", "object", "string"], "if": {"not": {"type": "array"}}, "then": schema["items"]}


def _range(schema: Schema) -> Schema:
    """A pair, one value alone, or `low..high`."""
    return either(schema, schema["items"], text(r"^.+\.\..+$", "a range as low..high"))


def _validator(alias: Any) -> Any:
    """The function of an annotated type's first validator."""
    return typing.get_args(alias)[1].func


def _function(method: Any) -> Any:
    """A model's validator is bound to each subclass anew."""
    return getattr(method, "__func__", method)


_SHORTHANDS: dict[Any, Callable[[Schema], Schema]] = {
    _validator(Hours): lambda own: (
        own | text(_TIME, "a time as 10:00, 90min, 5h, 2h30 or 2d 06:00") | {"type": own["type"]}
    ),
    _validator(Name): lambda _: text(r"^[A-Za-z]\w*$", "a name of letters, digits and _ that starts with a letter"),
    _validator(Formula): lambda own: either(own, {"type": "number"}),
    _validator(Values): _range,
    _validator(Times): _range,
    _validator(Combination): _one_or_list,
    _function(AgentSpec._single_part): _one_or_list,
    _function(SplitSpec._single_period): lambda own: either(own, own["items"]),
    _function(ReadOptions._as_text): lambda own: either(own, {"type": "integer"}),
    _function(ReadOptions._keys_as_text): lambda own: either(own, {"type": "string"}),
    _function(Term._from_text): lambda own: either(own, {"type": "string"}),
    _function(Stressor._from_line): lambda own: either(
        own, text(_LINE, "KIND TARGET [VALUE] [at TIME] [for DURATION] [daily]")
    ),
}


def with_shorthand(schema: Schema, validator: Any) -> Schema:
    """The schema of a value's type, changed to what the function `validator` reads."""
    change = _SHORTHANDS.get(_function(validator))
    return change(schema) if change else schema
