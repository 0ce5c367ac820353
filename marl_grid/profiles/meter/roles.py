"""Which columns are PV, load, import, export and price."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from marl_grid.profiles.meter.table import Table


@dataclass(frozen=True)
class Roles:
    """Each role maps the columns that sum to it to their signs, ready for `Table.combine`. Empty: not found."""

    pv: dict[str, float] = field(default_factory=dict)
    load: dict[str, float] = field(default_factory=dict)
    """The site's consumption: its own columns, or else import + PV - export (+ discharge - charge of a battery)."""
    grid_import: dict[str, float] = field(default_factory=dict)
    """Where one signed column holds both directions, it stands here, and is negative while the site exports."""
    grid_export: dict[str, float] = field(default_factory=dict)
    price: dict[str, float] = field(default_factory=dict)
    export_price: dict[str, float] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()


def find_roles(table: Table) -> Roles:
    """Tell the roles from the columns' names."""

    def named(words: str, kind: str = "power") -> dict[str, float]:
        return {s.name: 1.0 for s in table.series if s.kind == kind and re.search(words, s.name.lower())}

    pv, bought, sold = named("pv|generat|produc"), named("import|supply"), named("export|feed")
    load = named("load|consum") or {**bought, **pv, **dict.fromkeys(sold, -1.0)}
    return Roles(pv, load, bought, sold, named("", "price"))
