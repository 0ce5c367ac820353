"""Controllers by name."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from marl_grid import control
from marl_grid.control.base import Controller
from marl_grid.control.loop import settled
from marl_grid.control.policy import STORED, Policy
from marl_grid.control.rules import Share, rule_for
from marl_grid.control.tuned.stored import is_rule_file
from marl_grid.core.base import InputError, unknown
from marl_grid.core.errors import FileError
from marl_grid.core.plugins import IMPORT_PATH, resolve
from marl_grid.core.storage import exists, fetched
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario
from marl_grid.task.filters import GUARD, Filter, FilterSpec, make_filter

ControllerLike = str | os.PathLike[str] | Controller | Callable[..., Any]

CLASSES = {
    "idle": "Idle",
    "ieee1547": "Ieee1547",
    "optimum": "Optimum",
    "mpc": "Mpc",
    "mpc-perfect": "PerfectMpc",
    "mpc-learned": "LearnedMpc",
    "rule-tuned": "TunedRule",
    "rule-restore": "RestoringRule",
    "genetic": "Genetic",
    "tree": "Tree",
    "rule-continuous": "ContinuousLoadFollowing",
}
"""Built-in controllers that take no arguments, by their names in this package. They are imported when asked for."""

_PREFIXES = {"sb3": "from_sb3", "rllib": "from_rllib"}
"""Formats that run code when they are opened, and so are never opened without their prefix."""
_PART = re.compile(r"(\w+(?:,\w+)*)=(.+)", re.DOTALL)


def controller_for(
    given: ControllerLike, scenario: Scenario, known: Mapping[str, Controller] | None = None
) -> Controller:
    """The checked controller for a function of observations, or for anything that `--controller` takes.

    A name in `known` stands for that controller, also within a mix or before a filter.
    """
    if not isinstance(given, str | os.PathLike):
        controller = _of_object(given)
        controller.check(scenario)
        return settled(controller, scenario)
    controller = _find(name := os.fspath(given), scenario, known or {})
    with at(name):
        controller.check(scenario)
    return settled(controller, scenario)


def label_of(given: ControllerLike) -> str:
    """What a controller is called when nobody names it."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    return _of_object(given)._label()


def _of_object(given: object) -> Controller:
    if isinstance(given, Controller):
        return given
    if callable(given) and not isinstance(given, type):
        return control.from_function(given)
    raise InputError(
        f"{given!r:.80} is not a controller. Give a name, a run folder, an instance of marl_grid.Controller or a "
        "function of observations. marl_grid.control has from_sb3, from_rllib and from_onnx for other libraries' models"
    )


def names_in(text: str) -> list[str]:
    """The names of the controllers and filters in anything that `--controller` takes."""
    if any(exists(path) for path in (text, text.partition(":")[2]) if path):
        return [text]
    return [part[2] if (part := _PART.fullmatch(word)) else word for word in text.split("+")]


def renamed(text: str, rename: Callable[[str], str]) -> str:
    """Anything that `--controller` takes, with each of its `names_in` replaced."""
    if (names := names_in(text)) == [text]:
        return rename(text)
    words = zip(text.split("+"), names, strict=True)
    return "+".join(word.removesuffix(name) + rename(name) for word, name in words)


def is_stored(name: str) -> bool:
    """Whether a name stands for a file or a folder. A built-in name never does."""
    return name not in ("", "rule", *CLASSES) and exists(name)


def stored_among(names: Iterable[str]) -> dict[str, Controller]:
    """The controllers of those names that stand for a file or a folder."""
    found = {}
    for name in filter(None, names):
        prefix, _, path = name.partition(":")
        if is_stored(name):
            found[name] = _open(name)
        elif prefix in _PREFIXES and path and exists(path):
            found[name] = getattr(control, _PREFIXES[prefix])(path)
    return found


def _find(name: str, scenario: Scenario, known: Mapping[str, Controller]) -> Controller:
    if name in known:
        return known[name]
    if name == GUARD and not exists(name):
        raise InputError("the guard wraps a controller, as in rule+guard or RUN+guard")
    if name == "rule":
        return rule_for(scenario)
    if name in CLASSES:
        return getattr(control, CLASSES[name])()
    if (shares := re.fullmatch(r"(\d{1,3})-(\d{1,3})", name)) and int(shares[1]) + int(shares[2]) == 100:
        return Share(int(shares[1]) / 100)
    if exists(name):
        return _open(name)
    prefix, _, path = name.partition(":")
    if prefix in _PREFIXES and path and exists(path):
        return getattr(control, _PREFIXES[prefix])(path)
    if "+" in name or _PART.fullmatch(name):
        return _combined(name, known)
    if prefix in _PREFIXES and not IMPORT_PATH.fullmatch(name):
        raise FileError(f"{name}: there is no file or folder {path}")
    if IMPORT_PATH.fullmatch(name):
        if not (isinstance(found := resolve(name), type) and issubclass(found, Controller)):
            raise InputError(f"{name} is not a subclass of marl_grid.Controller")
        return found()
    if name.lower().endswith((".onnx", ".json")):
        raise FileError(f"there is no file {name}")
    if os.sep in name or "/" in name:
        raise FileError(f"there is no run folder {name}")
    raise unknown("controller or run folder", name, ["rule", *CLASSES])


def _open(name: str) -> Controller:
    """What lies at a path or an `s3://` address, if opening it runs no code."""
    with fetched(name, [*STORED, "class_and_ctor_args.pkl"]) as path:
        return _open_copy(name, path)


def _open_copy(name: str, path: Path) -> Controller:
    if path.is_file() and path.suffix.lower() == ".onnx":
        return control.from_onnx(name)
    if path.is_file() and (path.suffix.lower() == ".json" or is_rule_file(path)):
        return control.TunedRule.load(path)
    unsafe = "runs code when it is opened. If you trust it, write"
    if path.is_file() and path.suffix.lower() == ".zip":
        raise InputError(f"{name} is not a run folder. A Stable-Baselines3 model {unsafe} sb3:{name}")
    if (path / "class_and_ctor_args.pkl").exists() and not (path / "policy.safetensors").exists():
        raise InputError(f"{name} is not a run folder. An RLlib checkpoint {unsafe} rllib:{name}")
    return Policy.load(path)


def _combined(text: str, known: Mapping[str, Controller]) -> Controller:
    """`pv,load=RUN+rule` is a mix, and `rule+guard` or `rule+module:Class` puts a filter behind what precedes it."""
    parts: dict[ControllerLike, list[str]] = {}
    rest: list[ControllerLike] = []
    filters: list[Filter | str] = []
    for word in text.split("+"):
        if not word:
            raise InputError(f"{text}: a + needs a controller or a filter on each side")
        if (guard := guard_of(word)) or _is_filter(word):
            filters.append(guard or word)
        elif filters:
            raise InputError(f"{text}: the filters must come last")
        elif part := _PART.fullmatch(word):
            parts.setdefault(known.get(part[2], part[2]), []).extend(part[1].split(","))
        else:
            rest.append(known.get(word, word))
    if len(rest) != 1:
        raise InputError(
            f"{text} is no file or folder. As a mix it needs exactly one controller without a list of components, "
            "which runs the others, as in battery=RUN+rule"
        )
    mixed = control.Mix(parts, rest[0]) if parts else rest[0]
    return control.Filtered(mixed, *filters) if filters else _of_object(mixed)


def guard_of(word: str) -> Filter | None:
    """The guard for `guard` or `guard:reserve=0.3,hold_hours=2`, and None for any other word."""
    name, _, listed = word.partition(":")
    if name != GUARD or (IMPORT_PATH.fullmatch(word) and listed[:1].isupper()):  # a class in a module of that name
        return None
    settings: dict[str, Any] = {}
    for item in listed.split(",") if listed else ():
        key, _, value = item.partition("=")
        try:
            settings[key] = float(value)
        except ValueError:
            raise InputError(f"{word}: write each setting as a name and a number, as in guard:reserve=0.3") from None
    return make_filter(FilterSpec.model_construct(type=GUARD, settings=settings))


def _is_filter(word: str) -> bool:
    if not IMPORT_PATH.fullmatch(word) or word.partition(":")[0] in _PREFIXES:
        return False
    return isinstance(found := resolve(word), type) and issubclass(found, Filter)
