"""Limits on a store that depend on the rest of the site. The bus enforces them, whatever is commanded."""

from __future__ import annotations

from dataclasses import dataclass, fields

from pydantic import Field

from marl_grid.core.base import Spec


class SharedInverter(Spec):
    """One inverter for a source and a battery. The battery stores what the source yields above its rating."""

    source: str
    """The name of the source, which must have the same `count` as the battery."""
    max_kw: float = Field(gt=0)
    """The inverter's rating: the most power in kW that the source and the battery deliver or draw together."""


@dataclass(frozen=True)
class StoreLimits:
    """A store's limits. Each field has the name of the battery's setting, and by default limits nothing."""

    reserve_kwh: float = 0.0
    charges_from_grid: bool = True
    exports_to_grid: bool = True
    shared_inverter: SharedInverter | None = None

    def in_use(self) -> list[str]:
        """The names of the fields that limit something."""
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]
