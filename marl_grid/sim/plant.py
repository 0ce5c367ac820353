"""The physical site: its series, its components and the bus between them."""

from __future__ import annotations

import keyword
from collections.abc import Iterator, Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from marl_grid.components.base import MAX_COUNT, Component
from marl_grid.components.registry import AnyComponent
from marl_grid.components.tariffs.series import publish_tariffs
from marl_grid.core.base import InputError, Spec, unknown
from marl_grid.network.base import Network
from marl_grid.network.feeder import Feeder
from marl_grid.network.placing import check_places, default_order, switches_of
from marl_grid.network.single_bus import Bus, SingleBus
from marl_grid.network.spec import NetworkSpec
from marl_grid.profiles.series import SeriesSpec
from marl_grid.profiles.usual import Usual
from marl_grid.sim.command import Order, component_of
from marl_grid.sim.outage import main_supply

RESERVED = ("bus", "clock", "series", "now", "ending", "reward")
MAX_COMPONENTS, MAX_ON_A_NETWORK = 200, 1500


def _identifier(name: str) -> str:
    if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name) or name[0] == "_":
        raise InputError(f"{name!r} cannot be a name: start with a letter, use letters, digits and _, and no keyword")
    return name


Name = Annotated[str, AfterValidator(_identifier)]


class Plant(Spec):
    """The part of a scenario that the simulator needs."""

    step_minutes: float = Field(gt=0, le=1440)
    """The length of a simulation step, in minutes. It must divide a day. All series are resampled to it."""
    currency: str = "EUR"
    """The currency of every price and cost."""
    series: dict[Name, SeriesSpec] = Field({}, max_length=MAX_COMPONENTS)
    """The time series that drive the site, such as loads, PV output, prices and weather, by name."""
    components: dict[Name, AnyComponent] = Field(min_length=1, max_length=MAX_ON_A_NETWORK)
    """The site's devices, by name. An imported network may add its own."""
    bus: Bus = Bus()
    """How production and consumption are balanced. On a network, these settings hold for each connected part, and the
    balancing order is by default the grid connections."""
    network: NetworkSpec | None = None
    """The site's buses, lines, transformers and switches. Without a network, the site is one bus with no losses."""

    @model_validator(mode="after")
    def _plant_is_wired(self) -> Self:
        if self.step_minutes < 1 / 60 - 1e-9 or abs(1440 / self.step_minutes - round(1440 / self.step_minutes)) > 1e-3:
            raise InputError(f"step_minutes: {self.step_minutes:g} must be at least a second and divide a day")
        if self.unit_count > 10 * MAX_COUNT:
            raise InputError(f"components: more than the limit of {10 * MAX_COUNT:,} units in all")
        if self.network:
            self._join_network(self.network)
        elif len(self.components) > MAX_COMPONENTS:
            raise InputError(f"components: without a network, the limit is {MAX_COMPONENTS} components")
        supply = main_supply(self.components)
        publish_tariffs(self.components, self.series, 60 * self.hours)
        for name, component in self.components.items():
            if name in RESERVED:
                raise InputError(f"components.{name}: that name is reserved")
            for key, series in component.series().items():
                if series not in self.series:
                    raise InputError(f"components.{name}.{key}: {unknown('series', series, self.series)}")
            for field, cause in self._misfits(name, component, supply):
                raise InputError(f"components.{name}.{field}: {cause}")
        for name, spec in self.series.items():
            if spec.usual:
                self._check_usual(f"series.{name}.usual", spec.usual)
        self.check_order(self.bus.order, "bus.order")
        self.widths()
        return self

    def _join_network(self, network: NetworkSpec) -> None:
        """Add the switches that take commands to the components, and give the bus its default order."""
        for name, switch in switches_of(network).items():
            try:
                self.components.setdefault(_identifier(name), switch)
            except InputError as error:
                raise InputError(f"network.switches: a commandable switch is a component, and {error}") from None
        check_places(network, self.components)
        if not self.bus.order:
            vars(self)["bus"] = self.bus.model_copy(update={"order": default_order(self.components)})

    def _misfits(self, name: str, part: Component, supply: Mapping[str, Component]) -> Iterator[tuple[str, str]]:
        """The settings of a component's failures and limits that do not suit the rest of the site, and why."""
        for field in () if self.network else part.network_settings():
            yield field, "only a network acts on this, and the scenario has none"
        for field in ("mean_hours_to_failure", "mean_hours_to_repair"):
            if (part._built_in(field) or self.hours) < self.hours:
                yield field, f"it is shorter than a step of {self.step_minutes:g} minutes"
        if part._built_in("mean_hours_to_repair") and not part.reliability():
            yield "mean_hours_to_repair", "it never fails. Give it mean_hours_to_failure or an availability below 1"
        if part.reliability() and not (part.passive or "power_kw" in part.ranges()):
            yield "type", "it cannot be put out of service, since its ranges give no power_kw"
        limits = part.store_limits()
        if limits.reserve_kwh and not supply:
            yield "reserve_kwh", "the site has no grid or generator, so no outage would ever release it"
        if not any(other.bus_role == "grid" for other in supply.values()):
            for field in {"charges_from_grid", "exports_to_grid"}.intersection(limits.in_use()):
                yield field, "the site has no grid"
            if part.has_tank() and (plan := part._built_in("tank").deliveries) and not plan.during_outages:
                yield "tank.deliveries.during_outages", "the site has no grid"
        if inverter := limits.shared_inverter:
            sources = {key: other for key, other in self.components.items() if other.can_be_curtailed}
            inverters = (other.store_limits().shared_inverter for other in self.components.values())
            if inverter.source not in sources:
                yield "shared_inverter.source", str(unknown("source", inverter.source, sources))
            elif sources[inverter.source].count != part.count:
                yield "shared_inverter.source", f"{inverter.source} needs the same count as {name}"
            elif self.network and len({str(each.unit_buses()) for each in (part, sources[inverter.source])}) > 1:
                yield "shared_inverter.source", f"{inverter.source} needs the same bus as {name}"
            elif "reactive_kvar" in sources[inverter.source].ranges():
                yield (
                    "shared_inverter.source",
                    f"it gives no reactive power, so {inverter.source} can have no inverter_kva",
                )
            elif sum(bool(each and each.source == inverter.source) for each in inverters) > 1:
                yield "shared_inverter.source", f"{inverter.source} can share an inverter with only one battery"

    def _check_usual(self, where: str, usual: Usual) -> None:
        try:
            if usual.of not in self.series:
                raise unknown("series", usual.of, self.series)
            if self.series[usual.of].usual or self.series[usual.of].synthetic:
                raise InputError(f"series.{usual.of} is itself usual or synthetic, so it has no measured past")
            usual.check(round(24 / self.hours))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    @property
    def hours(self) -> float:
        """The length of a step."""
        return 24 / round(1440 / self.step_minutes)

    @property
    def floats(self) -> bool:
        """Whether the imbalance is left to the controller by design, and is a fault in either direction."""
        return bool(self.bus.tolerance_kw and not self.bus.order)

    @property
    def watches_outages(self) -> bool:
        """Whether any component fails at random, or has a reserve, a tank or a priority."""
        return any(
            part.reliability() or part.store_limits().reserve_kwh or part.has_tank() or part.shed_priority()
            for part in self.components.values()
        )

    def build_network(self) -> Network:
        """What joins its components."""
        if self.network:
            return Feeder(self.ranked(), self.bus, self.network)
        return SingleBus(self.ranked(), self.bus, floats=self.floats)

    @property
    def unit_count(self) -> int:
        """The units of all components together."""
        return sum(component.count for component in self.components.values())

    def ranked(self) -> dict[str, Component]:
        """The components as in `bus.order`, then from cheap to dear, then by name. The file's order plays no part."""
        order = [component_of(entry) for entry in self.bus.order]
        others = sorted(self.components, key=lambda name: (self.components[name].merit_price(), name))
        return {name: self.components[name] for name in (*order, *others)}

    def stream(self, name: str) -> str:
        """The name of a component's random draws. A site's only storage needs none, whatever it is called."""
        alone = self.components[name].storage and sum(part.storage for part in self.components.values()) == 1
        return "" if alone else f"/{name}"

    def check_order(self, order: Order, where: str) -> None:
        """Refuse a balancing order that names an unknown component."""
        for entry in order:
            if component_of(entry) not in self.components:
                raise InputError(f"{where}: {unknown('component', entry.rstrip('+-'), self.components)}")

    def widths(self) -> dict[str, int]:
        """How many values each series has in a step: one, or with `spread` or `each` one for each unit."""
        widths = {}
        for name, spec in self.series.items():
            readers = {key: c.count for key, c in self.components.items() if name in c.series().values()}
            if spec.spread and len(set(readers.values())) > 1:
                raise InputError(f"series.{name} has a spread, but components of different counts read it")
            columns = len(spec.each) if spec.each else 1
            widths[name] = max(readers.values(), default=columns) if spec.spread else columns
        widths |= {name: widths[spec.usual.of] for name, spec in self.series.items() if spec.usual}
        for key, component in self.components.items():
            for name in component.series().values():
                if widths[name] != component.count and (widths[name] > 1 or self.series[name].each):
                    raise InputError(
                        f"series.{name} has values for {widths[name]} units, but components.{key} has a count of "
                        f"{component.count}"
                    )
        return widths

    def commanded_by(self, agent: str) -> list[str]:
        """The components of an agent. A bare plant has no agents."""
        return []
