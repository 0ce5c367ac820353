"""Which method suits a scenario, and the reason when none does."""

from __future__ import annotations

import logging
from collections.abc import Mapping

from marl_grid.components.base import Component
from marl_grid.components.battery import Battery
from marl_grid.components.generator import Generator
from marl_grid.components.grid import Grid
from marl_grid.components.lineage import definer, overrides
from marl_grid.components.load import Load
from marl_grid.components.source import Source
from marl_grid.control.optimise.dispatch import commitment_count, generators
from marl_grid.control.optimise.prices import grid_must_serve
from marl_grid.control.optimise.window import has_best_setting, has_formulation, planned_in_role
from marl_grid.control.roles import modes_of
from marl_grid.core.base import InputError
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.outage import main_supply

_log = logging.getLogger("marl_grid")
_MAX_COMMITMENTS = 16
_INSTEAD = "mpc-perfect, which plans on an approximation"
_IN_DYNAMIC_PROGRAMME = (Source, Load, Generator, Grid, Battery)
"""The classes whose equations the dynamic programme and the search over modes are written for."""


def needs_dynamic(scenario: Scenario, components: Mapping[str, Component]) -> bool:
    """Whether the dynamic programme can state the site, and a linear one cannot."""
    curved = any(part.approximated() for part in components.values()) or any(
        part.committed or part.quadratic_cost for part in generators(components).values()
    )
    grids = planned_in_role(components, "grid")
    return (
        curved
        and scenario.network is None
        and scenario.objective is None
        and (_other_state(components) or _coupling(components)) is None
        and len(grids) <= 1
        and all(grid_must_serve(scenario, name) for name in grids)
        and commitment_count(components) <= _MAX_COMMITMENTS
    )


def check_exact(scenario: Scenario) -> None:
    """Refuse a scenario whose optimum no method finds."""
    parts = scenario.components
    if modes_of(scenario):
        if scenario.network:
            raise InputError("it plans the choice of a mode only on a single bus, and here is a network. Use rule")
        if sum(len(agent.act) for agent in scenario.agents.values()) > 1:
            raise InputError("it plans the choice of a mode only where that is the scenario's one action")
        if (cause := _other_state(parts)) is not None:
            raise InputError(f"it plans modes only where one battery is all that links the steps, but here is {cause}")
        for name, part in parts.items():
            if (rates := part.reliability()) and rates.start_failure:
                raise InputError(f"it cannot plan modes around components.{name}.start_failure. Use rule")
        return
    for name, part in parts.items():
        refusal = f"it cannot state components.{name} ({part.type}) exactly"
        if not has_formulation(part) and not has_best_setting(part):
            raise InputError(f"{refusal}: its class has no formulate. Give it one, or use {_INSTEAD}")
        if _stand_in(part) is not part and _changed_step(part, "formulate"):
            raise InputError(f"{refusal}. Use {_INSTEAD}")
        if has_formulation(part) and (changes := _changed_step(part, "formulate")):
            raise InputError(f"{refusal}: {changes}. Give it a formulate of its own, or use {_INSTEAD}")
        if part.store_limits().reserve_kwh and any(each.has_tank() for each in main_supply(parts).values()):
            raise InputError(f"{refusal}: without a grid, an empty tank releases its reserve_kwh. Use {_INSTEAD}")
        if part.store_limits().shared_inverter and part.count > 1:
            raise InputError(f"{refusal}: it plans a shared_inverter only for a count of 1. Use {_INSTEAD}")
        if (what := part.approximated()) and not (scenario.network or needs_dynamic(scenario, parts)):
            others = "an objective, several grids, a grid outside bus.order or a large fleet of generators"
            cause = _other_state(parts) or _coupling(parts) or others
            raise InputError(f"it cannot state {what} of components.{name} beside {cause}. Use {_INSTEAD}")


def approximations(scenario: Scenario) -> dict[str, Component]:
    """The components as a receding horizon plans on them."""
    if modes_of(scenario):
        raise InputError("it plans set-points, but here an agent picks a balancing mode. Use rule or optimum")
    return {name: _stand_in(part) for name, part in scenario.ranked().items()}


def warn_of_borrowed_equations(scenario: Scenario) -> bool:
    """Name each component that `mpc` plans by equations which its class has changed. Returns whether there is one."""
    warned = False
    for name, part in scenario.components.items():
        method = "formulate" if _stand_in(part) is part else "linearised"
        if definer(type(part), method) is not Component and (changes := _changed_step(part, method)):
            _log.warning("mpc: components.%s is planned as its parent: %s, and has no %s.", name, changes, method)
            warned = True
    return warned


def _stand_in(part: Component) -> Component:
    """The component that `mpc` plans on: the result of `linearised`, unless a later subclass has a `formulate`."""
    simplifier, formulator = (definer(type(part), method) for method in ("linearised", "formulate"))
    return part if formulator is not simplifier and issubclass(formulator, simplifier) else part.linearised()


def _changed_step(part: Component, method: str) -> str | None:
    """How a component's class changes the step of the parent from which it inherits a method, in words."""
    kind = type(part)
    changed = overrides(kind, parent := definer(kind, method))
    return f"{kind.__name__} changes {', '.join(changed)} of {parent.__name__}" if changed else None


def _coupling(components: Mapping[str, Component]) -> str | None:
    """What ties components together within a step, or sets like units apart. The dynamic programme knows neither."""
    for name, part in components.items():
        fields = [field for field in part.store_limits().in_use() if field != "reserve_kwh"]
        for field in fields + ["priority"] * bool(part.shed_priority()):
            return f"components.{name}.{field}"
        if part.count > 1 and part.reliability():
            return f"the failures of the units of components.{name}"
    return None


def _other_state(components: Mapping[str, Component]) -> str | None:
    """What may carry over from step to step, besides the charge of one battery."""
    for name, part in components.items():
        if (kind := definer(type(part), "formulate")) not in _IN_DYNAMIC_PROGRAMME or not part.steps_like(kind):
            return f"components.{name} ({part.type})"
        if part.has_tank():
            return f"components.{name}.tank"
        if isinstance(part, Grid) and part.tariff and part.tariff.links_steps:
            return f"components.{name}.tariff"
        for key, value in part:
            if value and key in ("ramp_kw", "peak_price", "ramp_price"):
                return f"components.{name}.{key}"
    return "more than one battery" if sum(part.count for part in components.values() if part.storage) > 1 else None
