"""Changing a scenario's data before it is checked: `extends`, overrides and parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from marl_grid.components.tariffs.urdb import read_urdb
from marl_grid.core.base import InputError, unknown
from marl_grid.core.expression import parse
from marl_grid.core.files import checked_path
from marl_grid.scenario import networks
from marl_grid.scenario.yaml_file import Replacement, parse_yaml

Overrides = Mapping[str, Any] | Iterable[str]
_SOURCES = ("file", "dataset", "values", "daily", "usual")
_KEPT_WITH_A_NEW_SOURCE = ("synthetic", "spread", "known_ahead")
_USERS_TEXT = ("file", "read", "column", "one_of", "each", "name", "description")
"""Fields that hold names from outside the scenario, and are taken as they are."""
_TARIFF = re.compile(r"(splits\.\w+\.set\.)?components\.\w+\.tariff")
_PARAMETER = re.compile(r"\$\{([^{}]*)\}")


def merge(base: Any, change: Any, path: tuple[str, ...] = ()) -> Any:
    """Mappings merge key by key, and null removes a key. A series with a new source drops the old source's settings.

    A null that has nothing to remove stays, and so does a blank in place of a value. Each is then checked
    as in a file that extends no other.
    """
    if not isinstance(base, dict) or not isinstance(change, dict) or isinstance(change, Replacement):
        return change
    removed = {key for key, value in change.items() if value is None and key in base}
    removed -= {key for key in getattr(change, "blank", ()) if not isinstance(base.get(key), dict)}
    if len(path) == 2 and path[0] == "series" and any(key in change for key in _SOURCES):
        base = {key: value for key, value in base.items() if key in _KEPT_WITH_A_NEW_SOURCE}
    if path == ("network",) and any(key in change for key in networks.ORIGINS):
        base = {key: value for key, value in base.items() if key not in networks.ORIGINS}
    merged = base | {key: merge(base.get(key), value, (*path, key)) for key, value in change.items()}
    return {key: value for key, value in merged.items() if key not in removed}


def extend(base: dict[str, Any], change: dict[str, Any]) -> dict[str, Any]:
    """A file's data over those that it extends. A null also drops an imported component that the base has changed."""
    merged = merge(base, change)
    if isinstance(own := change.get("components"), dict) and isinstance(merged.get("components"), dict):
        dropped = (name for name, part in own.items() if part is None and _is_imported(merged, ["components", name]))
        merged["components"] |= dict.fromkeys(dropped)
    return merged


def flatten(source: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's data, with what its network imports as its own elements and components."""
    if not (base := networks.base_of(source.get("network"))):
        return dict(source)
    own = {key: value for key, value in source["network"].items() if key not in networks.ORIGINS}
    flat = merge(base, {**source, "network": own, "components": source.get("components") or {}})
    if isinstance(flat["network"].get("imports"), list) and set(map(str, own["imports"])) <= {"grid", "load", "source"}:
        del flat["network"]["imports"]
    return flat


def _is_imported(source: dict[str, Any], keys: list[str]) -> bool:
    """Whether a path names something that the scenario's network imports."""
    if keys[0] not in ("components", "network") or len(keys) < 2:
        return False
    _import_network(source, Path.cwd())
    node: Any = networks.base_of(source.get("network"))
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    return node is not None


def _import_network(source: dict[str, Any], folder: Path) -> None:
    if isinstance(network := source.get("network"), dict) and isinstance(network.get("file"), str):
        networks.import_file(network, _file_in(folder, network["file"]))


def override(source: Mapping[str, Any], overrides: Overrides) -> dict[str, Any]:
    """A copy with fields replaced, given as `a.b=value` texts or as a mapping. Null removes a field."""
    return _apply(source, overrides)[0]


def check_nulls(source: Mapping[str, Any], overrides: Overrides, result: Callable[[], BaseModel]) -> None:
    """Refuse a null that removed nothing, unless it names a field of the checked `result`, which keeps its default."""
    for path in _apply(source, overrides)[1]:
        keys = path.split(".")
        node: Any = result()
        for at, key in enumerate(keys, 1):
            if isinstance(node, list) and len(node) == 1 and not key.isdecimal():  # a lone item without its list
                (node,) = node
            known = _children(node)
            if at == len(keys) and isinstance(node, BaseModel | dict) and key not in known:
                raise InputError(f"cannot remove {path}: {unknown('key', key, known)}")
            node = known.get(key)


def _children(node: Any) -> dict[str, Any]:
    if isinstance(node, BaseModel):
        return {key: getattr(node, key) for key in type(node).model_fields}
    pairs = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list | tuple) else ()
    return {str(key): value for key, value in pairs}


def _apply(source: Mapping[str, Any], overrides: Overrides) -> tuple[dict[str, Any], list[str]]:
    """The changed copy, and the paths of the nulls that found nothing to remove."""
    result, absent = _plain(source, "the scenario"), []
    for path, value in overrides.items() if isinstance(overrides, Mapping) else map(_assignment, overrides):
        if path.endswith(".file") and _TARIFF.fullmatch(path.removesuffix(".file")):  # Another file is another rate.
            path = path.removesuffix(".file")
        *parents, last = path.split(".")
        node: Any = result
        for at, key in enumerate([*parents, last]):
            if isinstance(node, list) and key.isdecimal() and float(key) < len(node):
                place: Any = int(float(key))
            elif isinstance(node, dict):
                place = key
            else:
                raise InputError(f"cannot set {path}: {'.'.join(parents[:at])} has no field {key!r}")
            if at < len(parents):
                if isinstance(node, dict) and node.get(key) is None:
                    node[key] = {}
                node = node[place]
        if parents == ["parameters"] and last not in node:
            raise unknown("parameter", last, node)
        if parents == ["network"] and last in networks.ORIGINS:
            for key in networks.ORIGINS:
                node.pop(key, None)
        if value is not None or not isinstance(node, dict) or _is_imported(result, [*parents, last]):
            node[place] = _plain(value, f"the value of {path}")
        elif place in node:
            del node[place]
        else:
            absent.append(path)
    return result, absent


def _plain(data: Any, what: str) -> Any:
    """A copy in JSON's types, which also unties what YAML aliases shared."""
    try:
        return to_jsonable_python(data, inf_nan_mode="constants", fallback=_listed)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{what} holds something that is not text, a number, a list or a mapping: {error}") from None


def _listed(value: Any) -> Any:
    if callable(value):
        raise TypeError(f"name {getattr(value, '__name__', 'it')} by its import path, as the text module:name")
    return value.tolist()


def _assignment(text: str) -> tuple[str, Any]:
    path, equals, value = text.partition("=")
    if not (equals and path.strip() and value.strip()):
        raise InputError(f"cannot read the override {text!r}: write it as a.b=value, or a.b=null to remove a.b")
    try:
        return path.strip(), parse_yaml(value)
    except InputError as error:
        raise InputError(f"the value of {path}: {error}") from None


def _is_users_text(key: str, value: Any) -> bool:
    return key in _USERS_TEXT and (key in ("read", "column") or not isinstance(value, dict))


def anchor_files(source: dict[str, Any], folder: Path, within: str = "") -> None:
    """Make the relative paths in `file` and `start_from` absolute, in place.

    A tariff's file gives way to its rate, and a network's to its contents.
    """
    if not within:
        _import_network(source, folder)
    for key, value in source.items():
        if _TARIFF.fullmatch(where := f"{within}{key}") and (rate := _rate(value, source.get("type"), folder, where)):
            source[key] = rate
        elif isinstance(value, dict) and not _is_users_text(key, value):
            anchor_files(value, folder, f"{where}.")
        elif isinstance(value, list) and str(key).split(".")[-1] == "each":
            for entry in (entry for entry in value if isinstance(entry, dict)):
                anchor_files(entry, folder)
        elif isinstance(value, str) and str(key).split(".")[-1] == "file":
            source[key] = str(_file_in(folder, value).resolve())
        elif isinstance(value, list) and str(key).split(".")[-1] == "file":
            source[key] = [str(_file_in(folder, name).resolve()) if isinstance(name, str) else name for name in value]
        elif isinstance(value, str) and str(key).split(".")[-1] == "start_from" and _is_stored(folder, value):
            source[key] = str(path_from(folder, value).resolve())


def _file_in(folder: Path, name: str) -> Path:
    path = path_from(folder, name)
    return path if path.exists() else path_from(folder, name.replace("\\", "/"))


def _rate(tariff: Any, kind: Any, folder: Path, where: str) -> Replacement | None:
    """The fields of a tariff that names a URDB file. The scenario then holds the rate, and needs the file no more."""
    changes = dict(tariff) if isinstance(tariff, dict) else {"file": tariff}
    if not isinstance(name := changes.pop("file", None), str):
        return None
    if not name.lower().endswith(".json") and (kind != "grid" or name.isidentifier()):
        return None  # A user's own component may have a setting of that name.
    try:
        return Replacement(merge(read_urdb(_file_in(folder, name), changes.get("metering")), changes))
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None


def _is_stored(folder: Path, controller: str) -> bool:
    """Whether a controller's name is the path of a run or a file, and not a name such as `rule`."""
    path = path_from(folder, controller)
    return path.is_file() or (path / "policy.safetensors").exists()


def path_from(folder: Path, name: str) -> Path:
    """The checked path that a file in a folder means by a name."""
    return checked_path(folder / (checked_path(name) if name.startswith("~") else name))


def substitute(data: Any, parameters: Mapping[str, Any]) -> Any:
    """Replace each `${expression}` of the parameters by its value."""
    if isinstance(data, dict):
        return {
            key: value if _is_users_text(key, value) else substitute(value, parameters) for key, value in data.items()
        }
    if isinstance(data, list):
        return [substitute(value, parameters) for value in data]
    if not isinstance(data, str):
        return data
    if whole := _PARAMETER.fullmatch(data):
        return _evaluate(whole[1], parameters)
    return _PARAMETER.sub(lambda part: repr(_evaluate(part[1], parameters)), data)


def _evaluate(text: str, parameters: Mapping[str, Any]) -> float:
    expression = parse(text)
    if missing := expression.names - parameters.keys():
        raise unknown("parameter", min(missing), parameters)
    try:
        value = float(expression.evaluate({name: float(parameters[name]) for name in expression.names}))
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(f"cannot compute ${{{text}}}: {error}") from None
    return int(value) if value.is_integer() else value
