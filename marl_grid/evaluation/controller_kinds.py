"""What a study has to know of a controller: how slow it is, and how far its behaviour can be relied on."""

from __future__ import annotations

from marl_grid.control import BatteryFirst, Filtered, FirstMode, Idle, Ieee1547, LoadFollowing, TunedRule
from marl_grid.control.base import Controller, members
from marl_grid.control.outside.policy import OutsidePolicy
from marl_grid.core.plugins import is_built_in
from marl_grid.scenario.schema import Scenario


def solves(controller: Controller) -> bool:
    """Whether it, or a controller inside it, solves a problem for each world."""
    return holds(controller, "Optimum", "Mpc", "Genetic")


def holds(controller: Controller, *classes: str) -> bool:
    """Whether it, or a controller inside it, is of one of some built-in classes.

    They are given by name, because importing the solvers is slow.
    """
    kinds = (kind for each in members(controller) for kind in type(each).__mro__)
    return any(kind.__name__ in classes and is_built_in(kind) for kind in kinds)


def plans_ahead(controller: Controller) -> bool:
    """Whether it replays a plan for the whole episode, and so cannot meet a surprise."""
    return solves(controller) and controller.foresight == "full" and not controller._wrapped()


def is_fixed_rule(controller: Controller) -> bool:
    """Whether it is a built-in rule that reads the same signals in every step."""
    return isinstance(controller, Idle | BatteryFirst | LoadFollowing | FirstMode) and is_built_in(type(controller))


def is_plain_rule(controller: Controller, scenario: Scenario) -> bool:
    """Whether it is a built-in rule, behind no filter. A user's subclass may have a memory of its own."""
    is_rule = is_fixed_rule(controller) or type(controller) in (Ieee1547, TunedRule)
    return is_rule and not scenario.filters


def runs_outside_code(controller: Controller) -> bool:
    """Whether a user's class or another library's policy has a part in its commands."""
    inner = list(members(controller))
    filters = [each for member in inner if isinstance(member, Filtered) for each in member._filters]
    return any(isinstance(each, OutsidePolicy) or not is_built_in(type(each)) for each in (*inner, *filters))
