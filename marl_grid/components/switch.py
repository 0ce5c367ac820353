"""A switch of a network that takes commands."""

from __future__ import annotations

from typing import Any

from marl_grid.components.base import Component, Context, Signals
from marl_grid.components.builder import Builder
from marl_grid.core.base import Array


class Switch(Component):
    """A switch that controllers and agents can open and close. Without a command it stays as it is.

    A scenario makes one for each commandable entry of `network.switches`. It has no power of its own.
    """

    closed: bool
    """Its position at the start of an episode."""

    signal_units = {"closed": "0 or 1", "operations": ""}
    runs_on_tensors = True

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"closed": (0.0, 1.0)}

    def start(self, context: Context) -> Signals:
        return {"closed": float(self.closed), "_commanded": float(self.closed), "operations": 0.0}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        return 0.0, 0.0

    def formulate(self, builder: Builder) -> Array:
        """It has no power. A plan sets its position before any equation is written."""
        return builder.value(0.0)

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        return {"switch_operations": (f"{name}.operations", "sum")}
