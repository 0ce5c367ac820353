"""Controllers by name."""

from __future__ import annotations

import os
import re

from marl_grid.control.base import Controller
from marl_grid.control.loop import settled
from marl_grid.control.policy import Policy
from marl_grid.control.rules import Share, rule_for
from marl_grid.core.base import InputError, unknown
from marl_grid.core.errors import FileError
from marl_grid.core.files import checked_path
from marl_grid.core.plugins import IMPORT_PATH, resolve
from marl_grid.scenario.checks import at
from marl_grid.scenario.schema import Scenario

ControllerLike = str | os.PathLike[str] | Controller

CLASSES = {
    "idle": "rules:Idle",
    "optimum": "optimise.optimum:Optimum",
    "mpc": "optimise.mpc:Mpc",
    "mpc-perfect": "optimise.mpc:PerfectMpc",
    "genetic": "genetic:Genetic",
    "tree": "tree:Tree",
    "rule-continuous": "rules:ContinuousLoadFollowing",
}
"""Built-in controllers that take no arguments, by their place in this package. They are imported when asked for."""


def controller_for(given: ControllerLike, scenario: Scenario) -> Controller:
    """The checked controller for a built-in name, a share such as `20-80`, a run folder, or `module:Class`."""
    if isinstance(given, Controller):
        given.check(scenario)
        return settled(given, scenario)
    controller = _find(name := os.fspath(given), scenario)
    with at(name):
        controller.check(scenario)
    return settled(controller, scenario)


def _find(name: str, scenario: Scenario) -> Controller:
    if name == "rule":
        return rule_for(scenario)
    if name in CLASSES:
        return resolve(f"marl_grid.control.{CLASSES[name]}")()
    if (shares := re.fullmatch(r"(\d{1,3})-(\d{1,3})", name)) and int(shares[1]) + int(shares[2]) == 100:
        return Share(int(shares[1]) / 100)
    if checked_path(name).exists():
        return Policy.load(name)
    if IMPORT_PATH.fullmatch(name):
        if not (isinstance(found := resolve(name), type) and issubclass(found, Controller)):
            raise InputError(f"{name} is not a subclass of marl_grid.Controller")
        return found()
    if os.sep in name:
        raise FileError(f"there is no run folder {name}")
    raise unknown("controller or run folder", name, ["rule", *CLASSES])
