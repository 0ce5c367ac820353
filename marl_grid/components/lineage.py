"""Whether a subclass of a component still steps by its parent's equations.

A formulation, live limits and the promise to run on tensors are each made for one class's equations. A subclass that
changes those equations must not inherit them unnoticed.
"""

from __future__ import annotations

import functools
import inspect
from types import FunctionType

from marl_grid.core.base import Spec

_NO_PART_OF_THE_STEP = frozenset(
    """
    check metrics live_limits merit_price deliverable_kwh firm_supply_kw peak_demand_kw
    formulate linearised approximated share_plan adjust_plan stored_value best_import_kvar _limit_by_charge
    lasting_kw
    """.split()  # noqa: SIM905
)
_ROLES = frozenset({"passive", "storage", "bus_role"})


@functools.cache
def redeclared(kind: type, field: str) -> bool:
    """Whether a subclass declares a field again that one of its parents has."""
    return sum(field in inspect.get_annotations(base) for base in kind.__mro__) > 1


def definer(kind: type, name: str) -> type:
    """The class that defines an attribute of a component's class, or the first one that mixes it in."""
    owner = next(base for base in kind.__mro__ if name in vars(base))
    return next(base for base in reversed(kind.__mro__) if issubclass(base, owner) and issubclass(base, Spec))


@functools.cache
def overrides(kind: type, parent: type) -> tuple[str, ...]:
    """The methods, properties and roles of a parent's step that a subclass or one of its mixins replaces."""
    replaced = {
        name
        for base in kind.__mro__
        if base not in parent.__mro__
        for name, value in vars(base).items()
        if (name in _ROLES or isinstance(value, FunctionType | property | functools.cached_property))
        and not name.startswith(("__", "model_"))
        and hasattr(parent, name)
        and inspect.getattr_static(kind, name) is not inspect.getattr_static(parent, name)
    }
    return tuple(sorted(replaced - _NO_PART_OF_THE_STEP))
