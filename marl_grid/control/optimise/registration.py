"""The first release's way to give a component a formulation, as a function beside its class.

That release's manual imported `Model` and `family` from `marl_grid.control.optimise.model`, which forwards to here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from marl_grid.components.base import Component
from marl_grid.control.optimise.builder import ComponentBuilder
from marl_grid.control.optimise.site import SiteProgramme

Model = SiteProgramme
_Function = TypeVar("_Function", bound=Callable[[SiteProgramme, str, Any], Any])


def family(kind: type[Component]) -> Callable[[_Function], _Function]:
    """Make `function(model, name, component)` the `formulate` of a class."""

    def register(function: _Function) -> _Function:
        def formulate(self: Component, builder: ComponentBuilder) -> Any:
            return function(builder.site, builder.name, self)

        kind.formulate = formulate  # type: ignore[method-assign, assignment]
        return function

    return register
