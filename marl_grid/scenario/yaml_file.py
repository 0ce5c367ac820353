"""Reading scenario text: YAML as people mean it, within stated limits."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import yaml
from charset_normalizer import from_bytes

from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError

MAX_BYTES = 1_000_000
MAX_VALUES = 200_000
"""The most values that a file may hold once its aliases are expanded."""
MAX_DEPTH = 32
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_TIMES_OF_DAY = ("arrival", "departure", "at")
"""The keys whose values are times of day."""


class Replacement(dict[str, Any]):
    """A mapping tagged `!replace`, which takes the place of the one it extends and is not merged into it."""


class WithBlanks(dict[str, Any]):
    """A mapping with keys whose value was left out. Unlike a written null, that removes no value of a base."""

    blank: frozenset[str] = frozenset()


class _Loader(yaml.SafeLoader):
    """YAML 1.2's scalars: `10:00` and `off` are text, `1e-3` is a number, and `010` is ten."""

    yaml_implicit_resolvers = {
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        """PyYAML's constructors fail in many ways on a value that does not fit its tag."""
        try:
            value = super().construct_object(node, deep)
            if isinstance(value, str | bytes):
                (value if isinstance(value, bytes) else value.encode()).decode()
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            shown = f"{node.value!r:.60}" if isinstance(node, yaml.ScalarNode) else f"a {node.id}"  # type: ignore[attr-defined]
            problem = f"cannot read {shown} as {node.tag.replace('tag:yaml.org,2002:', '!!')}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None
        return value


for _tag, _pattern, _first in (
    ("bool", r"true|True|TRUE|false|False|FALSE", "tTfF"),
    ("int", r"[-+]?\d[\d_]{0,30}", "-+0123456789"),
    ("float", r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)", "-+.0123456789"),
):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), list(_first))
_Loader.add_constructor("tag:yaml.org,2002:int", lambda loader, node: int(node.value.replace("_", "")))
_Loader.add_constructor("!replace", lambda loader, node: Replacement(loader.construct_mapping(node, deep=True)))  # type: ignore[arg-type]


def _mapping(loader: _Loader, node: Any) -> dict[Any, Any]:
    found: Any = loader.construct_mapping(node, deep=True)
    blank = frozenset(key.value for key, value in node.value if value.value == "" and value.tag.endswith(":null"))
    if blank:
        found = WithBlanks(found)
        found.blank = blank
    return found


_Loader.add_constructor("tag:yaml.org,2002:map", _mapping)


def _check(loader: _Loader, root: yaml.Node) -> None:
    """Refuse slips in keys, and aliases that expand past the limits, before anything is built."""
    stack, seen = [(root, 0)], 0
    while stack:
        node, depth = stack.pop()
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in node.value for child in pair]
            _check_keys(loader, node)
        if (seen := seen + len(children)) > MAX_VALUES:
            raise InputError(f"with its aliases expanded it holds more than the limit of {MAX_VALUES:,} values")
        stack += [(child, depth + 1) for child in children]


def _check_keys(loader: _Loader, mapping: yaml.MappingNode) -> None:
    """Refuse a key that is given twice, also as `7` and `07`, and the key that a decimal comma makes in `{a: 0,25}`."""
    keys, before = set[Any](), None
    for key, value in mapping.value:
        if isinstance(key, yaml.ScalarNode) and key.value != "<<":
            line = f"line {key.start_mark.line + 1}"
            if before and before.end_mark.index + 1 == key.start_mark.index and key.value.isdigit() and not value.value:
                raise InputError(
                    f"{line}: a comma ends the value before {key.value!r}. Write a number as 0.25 or 1000, without one"
                )
            if keys & (names := {key.value, loader.construct_object(key, deep=True)}):
                raise InputError(f"{line}: the key {key.value!r} is given twice")
            keys |= names
            if key.value in _TIMES_OF_DAY:
                _check_times(value, line)
        before = value


def _check_times(node: yaml.Node, line: str) -> None:
    """Refuse a time of day with a point, alone or in a list. As a number, `18.30` would mean 18.3 hours."""
    for time in node.value if isinstance(node, yaml.SequenceNode) else [node]:
        if isinstance(time.value, str) and re.fullmatch(r"\d\d?\.[1-5]0", time.value):
            raise InputError(f"{line}: write the time {time.value} as {time.value.replace('.', ':')}")


def parse_yaml(text: str) -> Any:
    """The data in a YAML text."""
    try:
        loader = _Loader(text)
        if (root := loader.get_single_node()) is None:
            return None
        _check(loader, root)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        problem = "use spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
        raise InputError(f"{line}not valid YAML: {problem}") from None
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError, TypeError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None


def read_text(path: Path) -> str:
    """A scenario file's text, in whichever usual encoding it was saved."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise FileError(f"cannot read it: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise FileError(f"it is larger than the limit of {MAX_BYTES:,} bytes. Put long series in a file of their own")
    # A scenario may name the encoding of a meter file, which must not be taken for its own. There is no threshold,
    # since a comment full of symbols would look like a wrong encoding.
    found = from_bytes(raw, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False).best()
    if found is None:
        raise FileError("not valid YAML: it is not text in UTF-8, UTF-16 or Windows-1252")
    text = re.sub(r"\r\n?", "\n", str(found)).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    return re.sub(r"(?m)(?<![ \t])[ \t]+$", "", text)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_multi_representer(dict, _Dumper.represent_dict)
_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?[\d_.]+([eE][-+]?\d+)?$"), list("-+.0123456789")
)


def dump_yaml(data: Any) -> str:
    """YAML that `parse_yaml` reads back as the same data."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=120, allow_unicode=True)
