"""The contract of a component: checked settings, with pure methods over its own signals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from numpy import ndarray
from pydantic import Field, StrictInt

from marl_grid.components.context import Context, Signals, total
from marl_grid.components.lineage import definer, overrides, redeclared
from marl_grid.components.live import LiveLimits
from marl_grid.components.reliability import Reliability
from marl_grid.components.store_limits import StoreLimits
from marl_grid.core.arrays import namespace
from marl_grid.core.base import Array, InputError, Spec

if TYPE_CHECKING:
    from marl_grid.components.builder import Builder
    from marl_grid.components.linear import Linear

__all__ = ["MAX_COUNT", "TINY_KW", "UNLIMITED_KW", "Component", "Context", "Input", "Signals", "total"]

Input = Annotated[float | str, Field(union_mode="left_to_right")]
"""A setting that is a number, or the name of a series."""
BusName = StrictInt | str
"""A bus of a network: its name, or its name or index in the file that it came from."""
Extreme = Callable[[float | str], float]
"""Gives the lowest or the highest value that an `Input` can take in the episodes at hand."""

MAX_COUNT = 10_000
UNLIMITED_KW = 1e9
TINY_KW = 1e-6
"""Less than this is rounding noise, and starts no generator."""
_COMMON_UNITS = {"power_kw": "kW", "setpoint_kw": "kW", "clipped_kw": "kW", "reactive_kvar": "kvar", "setting": ""}
_COMMON_UNITS |= {"in_service": "0 or 1", "voltage_pu": "pu"}


class Component(Spec):
    """A device on the bus, or `count` like ones. Power into the bus is positive.

    Its fields are its settings. Its state is its signals: `start` makes them, `advance` returns the next ones, and
    methods get them as `own`. The simulator adds `power_kw` (delivered), `setpoint_kw` (before stressors) and
    `clipped_kw` (requested but not feasible). A signal whose name ends in `_cost` is money spent in the step and counts
    toward `cost`. One that starts with `_` is private.

    Powers are in kW and of one unit: arrays of shape (worlds, units), or numbers that broadcast to that. Only `limits`
    must be defined.
    """

    type: str
    """The type of the component, or the import path of your own class, as `module:Class`."""
    count: int = Field(1, ge=1, le=MAX_COUNT)
    """The number of identical units. Each unit has the sizes and ratings that are given here."""
    availability: float | None = Field(None, ge=0, le=1)
    """The chance that a unit is in service at the start of an episode, or of an outage in a survival study. The default
    is 1. If both mean times are given, the default is the long-run share of time in service."""
    mean_hours_to_failure: float | None = Field(None, gt=0)
    """The mean time between a unit's random failures, in hours. With 100, a unit in service has a 1% chance of failing
    in each hour, whether it runs or not. By default, it never fails."""
    mean_hours_to_repair: float | None = Field(None, gt=0)
    """The mean time until a failed unit is back in service, in hours. By default, it stays out."""
    bus: BusName | list[BusName] | None = None
    """On a network, the bus to which all units are connected, or a list with the bus of each unit."""
    grid_forming: bool | None = None
    """On a network, whether the component can hold the voltage of an island. By default, grids, generators and storage
    can."""

    signal_units: ClassVar[Mapping[str, str]] = {}
    """The unit of each public signal that this class adds to its parent's. `{currency}` stands for the scenario's."""
    series_fields: ClassVar[tuple[str, ...]] = ()
    """The settings that may name a series."""
    network_fields: ClassVar[tuple[str, ...]] = ("bus", "grid_forming")
    """The settings that only a network acts on."""
    passive: ClassVar[bool] = False
    """Whether the component is part of the net load that the other components balance."""
    can_be_curtailed: ClassVar[bool] = False
    """Whether the component is a passive producer whose power a plan may lower."""
    storage: ClassVar[bool] = False
    """Whether the component stores energy. Rules then let it take the net load first."""
    bus_role: ClassVar[Literal["grid", "generator", "flexible", "other"]] = "other"
    """Decides when the bus calls on the component and cuts it back. Passive components and stores ignore it."""
    objective_signals: ClassVar[Mapping[Literal["tracking", "control"], str]] = {}
    """The signal whose magnitude each weight of a scenario's `objective` applies to."""
    tracking_signals: ClassVar[tuple[str, str] | None] = None
    """A signal, and the one that it should follow. Their distance gives the `NAME_tracking_*` metrics."""
    limit_words: ClassVar[tuple[str, str] | None] = None
    """A report's words for the component when it is held at its lower and at its upper limit, such as `full`."""
    runs_on_tensors: ClassVar[bool] = False
    """Whether its step also takes torch tensors. A subclass that changes the step must declare this again."""

    # The step, in the order in which the simulator calls it.

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The rated range of each channel that can be commanded: `power_kw`, `reactive_kvar`, `setting`, `shed`
        or `closed`.
        """
        return {}

    def start(self, context: Context) -> Signals:
        """Every signal at the start of an episode."""
        return {}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        """The lowest and highest power that is feasible in this step."""
        raise NotImplementedError

    def derate(self, low: Any, high: Any, share: Array) -> tuple[Any, Any]:
        """The limits when only a share of the rating is left."""
        xp, (least, most) = self.array_namespace(low, high, share), self.ranges()["power_kw"]
        floor, ceiling = least * share, most * share
        return xp.minimum(xp.maximum(low, floor), ceiling), xp.minimum(xp.maximum(high, floor), ceiling)

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        """The power that the component aims for when none is commanded. `setting` is its commanded setting, if any."""
        return 0.0

    def project(self, power_kw: Any, low: Any, high: Any, *, balancing: bool = False) -> Array:
        """The feasible power nearest to a request. When `balancing`, too much is better than too little."""
        xp = np if type(power_kw) is ndarray else self.array_namespace(power_kw, low, high)
        return xp.minimum(xp.maximum(power_kw, low), high)

    def take_up(self, power_kw: Array, change_kw: Array, low: Any, high: Any) -> Array:
        """Each unit's power after a change in their total. The units share the change by the room that each has."""
        if power_kw.shape[1] > 1:
            xp = self.array_namespace(power_kw)
            room = xp.where(change_kw > 0, high - power_kw, power_kw - low)
            change_kw = change_kw * room / xp.maximum(total(room), 1e-12)
        return self.project(power_kw + change_kw, low, high, balancing=True)

    def cut_back(self, power_kw: Array, low: Any, high: Any) -> Any:
        """The power nearest to zero that the bus can enforce, when supply is short or there is a surplus."""
        xp = self.array_namespace(power_kw)
        return xp.minimum(xp.maximum(low, 0.0), high)

    def reactive(self, power_kw: Array, asked_kvar: Array | None) -> Array | None:
        """The reactive power in kvar that each unit feeds into the bus, or None if the component has none."""
        return None

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        """The signals after a step at a power. `own` already holds this step's `setpoint_kw` and `setting`."""
        return {}

    def demand(self, power_kw: Array) -> tuple[Array, Array] | None:
        """Each unit's demand and its critical part, or None. Whatever a passive component draws is demand."""
        if not self.passive:
            return None
        drawn = self.array_namespace(power_kw).maximum(-power_kw, 0.0)
        return drawn, drawn

    def array_namespace(self, value: Any, *others: Any) -> Any:
        """The array functions for some values: `numpy` for arrays and numbers, and its equivalents for tensors.

        Raises `InputError` for a tensor, unless the class `runs_on_tensors`.
        """
        if type(value) is ndarray:  # the usual case, many times in each step
            return np
        if (xp := namespace(value, *others)) is not np and not self.takes_tensors():
            raise InputError(f"the component type {self.type} does not run on tensors")
        return xp

    # Planning.

    def formulate(self, builder: Builder) -> Linear | Array:
        """Add the component's variables, constraints and costs to a plan, and return its power, (steps, units).

        The default expects the power that it takes uncommanded in its present state, or at its `best_setting`.
        `optimum` refuses a class that has neither a `formulate` nor a `best_setting`.
        """
        own, context = builder.own, builder.context
        return self.project(self.request(own, context, self.best_setting(own, context)), *builder.limits())

    def best_setting(self, own: Signals, context: Context) -> Array | None:
        """The best `setting` in this step, or None if there is no setting or the best one depends on other steps."""
        return None

    def linearised(self) -> Component:
        """A simpler component that `mpc` plans on in its place."""
        return self

    def approximated(self) -> str | None:
        """What `formulate` states only approximately, in words, or None. `optimum` refuses an approximation."""
        return None

    def share_plan(self, planned_kw: Array, own: Signals, context: Context) -> Array:
        """Each unit's set-point, from a plan of `mpc` that may treat its units as one and has no integers."""
        return planned_kw

    def adjust_plan(self, planned_kw: Array, own: Signals, assumed: Context, context: Context) -> Any:
        """The planned power, corrected for inputs that the plan `assumed` and that are now expected as in `context`."""
        return self.request(own, context, self.best_setting(own, context)) if self.passive else planned_kw

    # As a supplier: a grid, a generator or a store.

    def merit_price(self) -> float:
        """A typical cost per kWh. Where no order says otherwise, the cheaper of two components is called on first."""
        return 0.0

    def supply_price_in(self, context: Context) -> Any:
        """For a grid or generator: the least cost of a kWh from it in a step."""
        return self.merit_price()

    def export_price_in(self, context: Context) -> Any:
        """For a grid: the revenue of a kWh sent to it in a step."""
        return 0.0

    def has_no_limits(self) -> bool:
        """For a grid: whether it takes and gives any power, so that it has no rating to lose a share of."""
        return self.ranges().get("power_kw") == (-UNLIMITED_KW, UNLIMITED_KW)

    def billed_peak_kw(self, own: Signals, context: Context) -> Array | None:
        """For a grid with a peak charge: the import that is already paid for in the step's billing period."""
        return None

    def bus_voltage_pu(self, import_kw: Array, import_kvar: Callable[[], Array]) -> Array | None:
        """For a grid that sets the bus's voltage: that voltage. Calling `import_kvar` gives the reactive import."""
        return None

    def best_import_kvar(self, import_kw: Array, drawn_kvar: Array, room_kvar: Array) -> Array | None:
        """For a grid with reactive limits: the reactive import to aim for, given the site's load and inverters."""
        return None

    def needs_commitment(self) -> bool:
        """For a generator: whether running a unit at all is a decision, for its minimum output or no-load cost."""
        return False

    def hourly_cost_at(self, power_kw: Array) -> Array | None:
        """For a generator: the cost per hour of each unit, if that depends on its power alone."""
        return None

    def deliverable_kwh(self, own: Signals) -> Any:
        """For a store: the energy that each unit could still deliver to the bus."""
        return 0.0

    def lasting_kw(self, own: Signals, hours: float) -> Any:
        """For a generator: the power that each unit's fuel allows for so many hours on end."""
        return self.ranges().get("power_kw", (0.0, 0.0))[1]

    def firm_supply_kw(self, lowest: Extreme) -> float:
        """The power that one unit can deliver in any step, whatever came before."""
        if self.storage or self.bus_role not in ("grid", "generator"):
            return 0.0
        return min(self.ranges().get("power_kw", (0.0, 0.0))[1], self.live_limits().ramp_kw or np.inf)

    def peak_demand_kw(self, highest: Extreme) -> float:
        """The most demand that one unit is known to have."""
        return 0.0

    # On a network.

    def unit_buses(self) -> list[str | int]:
        """The bus of each unit."""
        return self.bus if isinstance(self.bus, list) else [self.bus] * self.count  # type: ignore[list-item]

    def at_one_bus(self) -> bool:
        """Whether all its units stand at the same bus, as they do without a network."""
        return not isinstance(bus := self._built_in("bus"), list) or len(set(bus)) == 1

    def can_form_grid(self) -> bool:
        """Whether the component is of a kind that can hold the voltage of its part of the network, and balance it."""
        supplies = self.storage or self.bus_role in ("grid", "generator")
        return supplies and not self.passive and "power_kw" in self.ranges()

    def forms_grid(self) -> bool:
        """Whether the component can hold a voltage, and `grid_forming` allows that."""
        return self.can_form_grid() and self._built_in("grid_forming") is not False

    def held_voltage_pu(self) -> complex:
        """The voltage at which a grid-forming component holds its bus."""
        return 1 + 0j

    def network_settings(self) -> list[str]:
        """The names of the settings that are given although only a network acts on them."""
        fields = type(self).model_fields
        given = (field for field in self.network_fields if getattr(self, field) != fields[field].default)
        return [field for field in given if not redeclared(type(self), field)]

    # Failures, and limits that the bus enforces.

    def reliability(self) -> Reliability | None:
        """How its units fail, or None if they never do."""
        given, up, down = map(self._built_in, ("availability", "mean_hours_to_failure", "mean_hours_to_repair"))
        availability = given if given is not None else up / (up + down) if up and down else 1.0
        rates = Reliability(availability, 1 / up if up else 0.0, 1 / down if down else 0.0, self._start_failure())
        return rates if availability < 1 or up or rates.start_failure else None

    def store_limits(self) -> StoreLimits:
        """For a store: its limits that depend on the rest of the site."""
        return StoreLimits()

    def shed_priority(self) -> int | None:
        """For a load that can be switched off early: its priority. The highest number goes first."""
        return None

    def has_tank(self) -> bool:
        """For a generator: whether its fuel can run out."""
        return False

    def _start_failure(self) -> float:
        return 0.0

    def _built_in(self, field: str) -> Any:
        """A setting, or None if a user's class has a field of its own by that name, whose meaning is then its own."""
        return None if redeclared(type(self), field) else getattr(self, field)

    # Checks, results and export.

    def check(self, series: Mapping[str, Array], currency: str) -> None:
        """Raise `InputError` if the values of a series that it reads cannot be right."""

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        """The component's metrics by name, each an expression and the way it is reduced over an episode.

        If several components have a metric of the same name, their values are added.
        """
        return {}

    def live_limits(self) -> LiveLimits:
        """The limits that an exported agent keeps to.

        The default takes them from its settings `ramp_kw`, `start_kw`, `min_kw` and `fallback_kw`, if they are numbers.
        """
        found = (getattr(self, name, None) for name in ("ramp_kw", "start_kw", "min_kw", "fallback_kw"))
        ramp, start, least, fallback = (value if isinstance(value, int | float) else None for value in found)
        if not ramp:
            return LiveLimits(fallback or 0.0, least_when_on_kw=least or 0.0)
        low, high = self.ranges().get("power_kw", (0.0, 0.0))
        return LiveLimits("hold", ramp, min(max((start or 0.0) * (1 if high > 0 else -1), low), high), least or 0.0)

    # What follows from the declarations above.

    def series(self) -> dict[str, str]:
        """The series that the component reads, by setting."""
        return {key: value for key in self.series_fields if isinstance(value := getattr(self, key), str)}

    def has_sheddable_demand(self) -> bool:
        """Whether its demand is less than wholly critical."""
        needs = self.demand(-np.ones((1, self.count)))
        return needs is not None and bool(np.any(needs[1] < needs[0]))

    def steps_like(self, parent: Any) -> bool:
        """Whether the component is of the class `parent`, or of a subclass that does not change the step."""
        return isinstance(self, parent) and not overrides(self.__class__, parent)

    @classmethod
    def takes_tensors(cls) -> bool:
        """Whether the class declares `runs_on_tensors`, or inherits that without changing the step."""
        return cls.runs_on_tensors and not overrides(cls, definer(cls, "runs_on_tensors"))

    @classmethod
    def declared_units(cls) -> dict[str, str]:
        """The unit of each signal that the simulator, the class or one of its parents declares."""
        declared = (vars(base).get("signal_units", {}) for base in reversed(cls.__mro__))
        return _COMMON_UNITS | {name: unit for units in declared for name, unit in units.items()}
