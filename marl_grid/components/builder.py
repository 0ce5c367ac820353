"""What a component's `formulate` writes its equations with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np

from marl_grid.components.context import Context, Signals
from marl_grid.components.linear import Linear
from marl_grid.core.base import Array

Role = Literal["counted", "steering", "tie"]
"""What a price is for. `counted` is part of the score. `steering` is minimised with it, but is no part of it.
`tie` only chooses among equal plans, and is given as a weight near 1."""


class Builder(ABC):
    """One component's part of the linear or mixed-integer programme that `optimum` and `mpc` solve for one world.

    Arrays and expressions have the shape (steps, units). A single column stands for each of the component's units.
    """

    steps: int
    """The number of steps in the plan."""
    hours: float
    """The length of a step."""
    own: Signals
    """The component's signals before the first step, each (1, units)."""
    context: Context
    """The context of all steps at once, so `context.inputs` and `context.clock` are (steps, 1) or (steps, units)."""
    exact: bool
    """True under `optimum`. Under `mpc` the inputs are forecasts, and integer variables are relaxed."""
    ends_episode: bool
    """Whether the plan's last step is the episode's. If not, what is left in a store still has a value."""
    scores_cost: bool
    """Whether the score is `cost`. If the scenario has an `objective`, `spend` has no effect and `penalise` has."""
    rating_share: Array
    """The share of the component's rating that stressors leave, (steps, 1), or for units that fail at random
    (steps, units). `limits` has applied it already."""
    outage: Array
    """1 in the steps in which the site's main supply is out, and else 0, (steps, 1). For units at several buses of a
    network it is (steps, units)."""
    at_one_bus: bool
    """Whether all its units stand at one bus. If not, the network tells them apart, so each needs its own variables."""
    capacity_share: Array
    """The share of a store's usable capacity that stressors leave, (steps, 1)."""

    def value(self, given: float | str) -> Array:
        """A setting that is a number or the name of a series, in each step."""
        return self.context.value(given) + np.zeros((self.steps, 1))

    @abstractmethod
    def limits(self) -> tuple[Array, Array]:
        """The component's `limits` in kW in each step, in its present state and after stressors."""

    @abstractmethod
    def import_price(self) -> Array:
        """The lowest cost of a kWh from any grid in each step, (steps, 1). It is 0 without a grid."""

    @abstractmethod
    def net_load_kw(self) -> Array:
        """For a grid: what the passive components draw in each step if none is curtailed, (steps, 1)."""

    @abstractmethod
    def replacement_price(self) -> float:
        """The lowest cost of a kWh from any grid or generator in the plan, or else the price of unserved load."""

    # Variables and constraints.

    @abstractmethod
    def variables(self, low: Any, high: Any, *, rows: int | None = None, integer: bool = False) -> Linear:
        """New variables with low <= x <= high: one for each step, or of `rows`, and each column that the bounds have.

        Keep the bounds finite and tight, since the bounds of other variables follow from them.
        """

    @abstractmethod
    def require(self, value: Linear, low: Any = -np.inf, high: Any = np.inf) -> None:
        """Add the constraint low <= value <= high."""

    @abstractmethod
    def exclusive(self, a: Linear, b: Linear, likely: Any = False) -> None:
        """Add the constraint a * b = 0, for two bounded expressions that are never negative.

        It takes a binary variable, which is added where a solution breaks the constraint, and at once where the mask
        `likely` says that one will.
        """

    @abstractmethod
    def regimes(self, a: Linear, b: Linear) -> None:
        """`exclusive` for sums over many steps, such as a month's use and surplus. Add them in the order of time.

        A long plan takes the side that its relaxation leans to, since binary variables would take too long. What that
        may lose counts in its gap.
        """

    @abstractmethod
    def bounds(self, value: Linear) -> tuple[Array, Array]:
        """The least and the most that the bounds of its variables allow an expression to be."""

    @abstractmethod
    def magnitude(self, value: Linear) -> Linear:
        """An expression that is at least |value|, and equals it when it has a positive price."""

    # Costs.

    @abstractmethod
    def spend(self, money: Linear, role: Role = "counted") -> None:
        """Add each unit's cost, in the scenario's currency, as its `_cost` signals do in the simulator."""

    @abstractmethod
    def spend_square(self, value: Linear, price: float, on: Any = 1.0) -> None:
        """Add the cost price * value**2, by tangents from below. `value` has a column for each unit.

        `on` is 1, or a binary variable that is 0 only where the value is.
        """

    @abstractmethod
    def penalise(self, power_kw: Linear, weight: Literal["tracking", "control"]) -> None:
        """Add each unit's part of the scenario's `objective`, as its `objective_signals` do in the simulator."""

    @abstractmethod
    def minimise(self, value: Linear, role: Role) -> None:
        """Add the sum of an expression's entries to what is minimised, whatever the score and the number of units."""

    # What the bus must know of a component, to rule out the plans that the simulator would cut back.

    @abstractmethod
    def storage_power(self, charge_kw: Linear, discharge_kw: Linear) -> Linear:
        """The power of a store, discharge - charge.

        The store then never charges while critical load is unserved, and never discharges into a surplus.
        """

    @abstractmethod
    def grid_power(self, low_kw: Array, high_kw: Array) -> tuple[Linear, Linear]:
        """New variables for a grid's import and export, with 0 <= import <= high and 0 <= export <= -low.

        At most one of them is positive. Nothing is imported into a surplus, or exported while load is unserved. A grid
        in `bus.order` serves all the load that it can.
        """

    @abstractmethod
    def forced_cut(self, most_kw: Array) -> Linear:
        """A new variable for the power, up to `most_kw`, that the bus cuts from a load when supply is short."""

    @abstractmethod
    def price_curtailment(self, price: Array) -> None:
        """Steer the plan away from curtailing any source, by a price for each kW in each step, (steps, 1)."""
