"""Which method suits a scenario, and the reason when none does."""

from __future__ import annotations

from collections.abc import Mapping

from marl_grid.components.base import Component
from marl_grid.components.battery import Battery
from marl_grid.components.generator import Generator
from marl_grid.components.grid import Grid
from marl_grid.components.load import Load
from marl_grid.components.source import Source
from marl_grid.control.optimise.dispatch import commitment_count, generators
from marl_grid.control.optimise.model import families
from marl_grid.control.optimise.prices import grid_must_serve
from marl_grid.control.rules import modes_of
from marl_grid.core.base import InputError
from marl_grid.scenario.schema import Scenario

_MAX_COMMITMENTS = 16
_INSTEAD = "Use mpc-perfect, which plans on an approximation"


def needs_dynamic(scenario: Scenario, components: Mapping[str, Component]) -> bool:
    """Whether the dynamic programme can state the site, and a linear one cannot."""
    curved = any(map(_nonlinear, components.values())) or any(
        part.committed or part.quadratic_cost for part in generators(components).values()
    )
    grids = [name for name, part in components.items() if isinstance(part, Grid)]
    return (
        curved
        and scenario.objective is None
        and _memory(components) is None
        and all(grid_must_serve(scenario, name) for name in grids)
        and commitment_count(components) <= _MAX_COMMITMENTS
    )


def check_exact(scenario: Scenario) -> None:
    """Refuse a scenario whose optimum no method finds."""
    parts = scenario.components
    if modes_of(scenario):
        if sum(len(agent.act) for agent in scenario.agents.values()) > 1:
            raise InputError("it plans the choice of a mode only where that is the scenario's one action")
        if (cause := _memory(parts)) is not None:
            raise InputError(f"it plans modes only where one battery is all that links the steps, but here is {cause}")
        return
    _check_grids(scenario)
    for name, part in parts.items():
        if type(part) not in families() and not hasattr(part, "best_setting"):
            raise InputError(f"it cannot state components.{name} ({part.type}) exactly. {_INSTEAD}")
        if _nonlinear(part) and not needs_dynamic(scenario, parts):
            cause = _memory(parts) or "an objective, a grid outside bus.order or a large fleet of generators"
            raise InputError(f"it cannot state the nonlinear losses of components.{name} beside {cause}. {_INSTEAD}")


def approximations(scenario: Scenario) -> dict[str, Component]:
    """The components as a receding horizon plans on them."""
    if modes_of(scenario):
        raise InputError("it plans set-points, but here an agent picks a balancing mode. Use rule or optimum")
    _check_grids(scenario)
    parts = {
        name: part.linearised() if hasattr(part, "linearised") else part for name, part in scenario.ranked().items()
    }
    if needs_dynamic(scenario, parts):
        return parts
    return {name: _at_half_load(part) if isinstance(part, Battery) else part for name, part in parts.items()}


def _check_grids(scenario: Scenario) -> None:
    if sum(isinstance(part, Grid) for part in scenario.components.values()) > 1:
        raise InputError("it plans for at most one grid connection")


def _nonlinear(part: Component) -> bool:
    return isinstance(part, Battery) and part.nonlinear is not None


def _memory(components: Mapping[str, Component]) -> str | None:
    """What may carry over from step to step, besides the charge of one battery."""
    for name, part in components.items():
        if type(part) not in (Source, Load, Generator, Grid, Battery):
            return f"components.{name} ({part.type})"
        for key in ("ramp_kw", "peak_price"):
            if getattr(part, key, None):
                return f"components.{name}.{key}"
    return "more than one battery" if sum(part.count for part in components.values() if part.storage) > 1 else None


def _at_half_load(part: Battery) -> Battery:
    """A battery with the constant efficiencies that this one has at half its charge and a four-hour rate."""
    if part.nonlinear is None:
        return part
    losses, kw = part.losses(part.ceiling_kwh(0.5)), min(part.capacity_kwh / 4, part.max_kw)
    efficiencies = {
        "charge_efficiency": max(float(losses.gain - losses.charge_curve * kw), 0.01),
        "discharge_efficiency": 1 / float(losses.drain + losses.discharge_curve * kw),
    }
    return part.model_copy(update={"nonlinear": None, **efficiencies})
