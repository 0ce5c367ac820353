"""What equipment costs to buy and keep, and how money is discounted."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel, Field, NonNegativeFloat, field_validator

from marl_grid.core.base import InputError, Spec, unknown
from marl_grid.sim.plant import Name, Plant


def _share(value: float) -> float:
    if value >= 1:
        raise InputError(f"{value:g} looks like a percentage. Write a share, such as {value / 100:g}")
    return value


class Capital(Spec):
    """The price of one component, and how long it lasts."""

    per: dict[str, NonNegativeFloat] = Field({}, max_length=50)
    """The price of one unit of each size, such as `{capacity_kwh: 300, max_kw: 150}`. A size is a field of the
    component, such as `tank.capacity_litres`, or of the scenario, such as `series.pv.scale`.
    Each of its `count` units pays, and `count` itself gives a
    price for each."""
    fixed: float = Field(0, ge=0)
    """A price that does not depend on the size. It is not paid if all the sizes in `per` are 0."""
    lifetime_years: float | None = Field(None, ge=0.1)
    """It is bought again after this time. By default it lasts for all the `years`."""
    upkeep: float = Field(0, ge=0)
    """The yearly cost of maintenance and insurance, as a share of its price."""

    _is_share = field_validator("upkeep")(_share)

    def price(self, plant: Plant, name: str) -> float:
        """What the component of that name costs at its sizes in a plant."""
        count = plant.components[name].count
        sizes = {path: _size(plant, name, path) * (1 if path == "count" else count) for path in self.per}
        if sizes and not any(sizes.values()):
            return 0.0
        return self.fixed + sum(self.per[path] * size for path, size in sizes.items())


class Economics(Spec):
    """What `size` needs to weigh an investment against its savings. All money is at today's prices."""

    years: int = Field(20, ge=1, le=100)
    """The length of the project."""
    discount_rate: float = Field(0.05, ge=0)
    """The yearly interest on money, after inflation, as a share."""
    price_growth: float = Field(0, gt=-1)
    """The yearly rise of the bill and the other running costs, after inflation, as a share."""
    capital: dict[Name, Capital] = {}
    """The components that would have to be bought, by name."""
    baseline: dict[str, Any] | None = None
    """The fields that make the site as it is today, by dotted path. Savings are measured from it. By default it is the
    site without the components in `capital`."""

    _are_shares = field_validator("discount_rate", "price_growth")(_share)

    def prices(self, plant: Plant) -> dict[str, float]:
        """What each component in `capital` costs at its sizes in a plant."""
        found = {}
        for name, item in self.capital.items():
            if name not in plant.components:
                raise InputError(f"economics.capital: {unknown('component', name, plant.components)}")
            try:
                found[name] = item.price(plant, name)
            except InputError as error:
                raise InputError(f"economics.capital.{name}.per: {error}") from None
        return found


def _size(plant: Plant, name: str, path: str) -> float:
    part, first = plant.components[name], path.partition(".")[0]
    node: Any = plant if "." in path and first not in type(part).model_fields else part
    for key in path.split("."):
        fields = dict(node) if isinstance(node, BaseModel | dict) else {}
        if key not in fields:
            raise unknown("field", key, fields)
        node = fields[key]
    if isinstance(node, bool) or not isinstance(node, int | float) or node < 0:
        raise InputError(
            f"{path} is {'not set' if node is None else f'{node!r:.40}'}, but a size is a number from 0 up"
        )
    return node
