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
    """The purchase price of one component, and how long the component lasts."""

    per: dict[str, NonNegativeFloat] = Field({}, max_length=50)
    """The price for each kWh, kW or other measure of size, such as `{capacity_kwh: 300, max_kw: 150}`. A key is a field
    of the component, such as `tank.capacity_litres`, or of the scenario, such as `series.pv.scale`. The price is paid
    for each of the component's `count` units, and the key `count` gives a flat price for each unit."""
    fixed: float = Field(0, ge=0)
    """The part of the price that does not depend on the size. It is not paid if all the sizes in `per` are 0."""
    lifetime_years: float | None = Field(None, ge=0.1)
    """The years after which the component is bought again. By default, it lasts for the whole project."""
    upkeep: float = Field(0, ge=0)
    """The yearly cost of maintenance and insurance, as a share of the purchase price."""

    _is_share = field_validator("upkeep")(_share)

    def price(self, plant: Plant, name: str) -> float:
        """What the component of that name costs at its sizes in a plant."""
        count = plant.components[name].count
        sizes = {path: _size(plant, name, path) * (1 if path == "count" else count) for path in self.per}
        if sizes and not any(sizes.values()):
            return 0.0
        return self.fixed + sum(self.per[path] * size for path, size in sizes.items())


class Economics(Spec):
    """What `marl-grid size` needs to weigh an investment against its savings. All money is at today's prices."""

    years: int = Field(20, ge=1, le=100)
    """The length of the project, in years."""
    discount_rate: float = Field(0.05, ge=0)
    """The yearly discount rate after inflation, as a share: 0.05 is 5%."""
    price_growth: float = Field(0, gt=-1)
    """The yearly rise of the bill and the other running costs, after inflation, as a share."""
    capital: dict[Name, Capital] = {}
    """The purchase prices of the components that would have to be bought, by the component's name."""
    baseline: dict[str, Any] | None = None
    """The changes that turn the scenario into the site as it is today, as a mapping from dotted paths to values.
    Savings are measured against that site. By default, it is the site without the components in `capital`."""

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
