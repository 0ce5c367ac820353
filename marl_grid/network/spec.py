"""A network as a scenario describes it: buses, lines, transformers, shunts and switches, and their limits."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from marl_grid.components.base import BusName
from marl_grid.core.base import InputError, Spec, unknown

MAX_BUSES, MAX_BRANCHES = 1000, 2000
"""The power flow keeps dense matrices, whose size grows with the square of these."""
Builtin = Literal["ieee33", "cigre-lv", "cigre-mv"]
Key = Annotated[str, StringConstraints(pattern=r"^\w[\w .-]{0,99}$")]
TABLES = ("buses", "lines", "transformers", "shunts", "switches")
_MOST = {"buses": MAX_BUSES, "shunts": MAX_BUSES} | dict.fromkeys(("lines", "transformers", "switches"), MAX_BRANCHES)
_LIKE_VOLTAGES = 1.2
"""Rated voltages that differ by more than this factor belong to different levels."""


def slug(text: str) -> str:
    """A name as it can stand in an expression: `Line R1-R2` gives `line_r1_r2`."""
    return re.sub(r"[\W_]+", "_", text).strip("_").lower()


class Element(Spec):
    """What the elements of a network share."""

    name: str | None = None
    """Its name in the file that it came from, by which it can be called too."""
    index: int | None = None
    """Its index in that file, by which it can be called too."""


class NetworkBus(Element):
    """A point of the network, with one voltage."""

    kv: float = Field(ge=0.01, le=2000)
    """Its rated voltage between phases, which counts as 1 pu."""
    min_voltage_pu: float | None = Field(None, ge=0, le=2)
    """Its own lower limit, in place of the network's."""
    max_voltage_pu: float | None = Field(None, gt=0)
    """Its own upper limit, in place of the network's."""
    customers: float | None = Field(None, ge=0)
    """Its weight in SAIDI and SAIFI. By default each unit of a load at the bus is one customer."""
    xy: tuple[float, float] | None = None
    """Where it is drawn."""
    in_service: bool = True
    """If false, nothing is connected to it."""


class Branch(Element):
    """What lines and transformers share."""

    parallel: int = Field(1, ge=1)
    """The number of like ones side by side. They trip together."""
    derating: float = Field(1, gt=0)
    """Multiplies its rating."""
    max_loading: float | None = Field(None, gt=0)
    """Its own limit, in place of the network's."""
    in_service: bool = True
    """If false, it is disconnected at both ends."""
    failures_per_year: float | None = Field(None, ge=0, le=8760)
    """The weight of its failure in the yearly figures of `stress --contingencies`. It never fails at random."""


class NetworkLine(Branch):
    """A three-phase line or cable."""

    from_bus: BusName
    """One end. Its flow is measured here, and is positive toward the other end."""
    to_bus: BusName
    """The other end."""
    length_km: float = Field(1, gt=0)
    """Its length."""
    r_ohm_per_km: float = Field(ge=0)
    """The resistance of one phase."""
    x_ohm_per_km: float
    """The reactance of one phase."""
    c_nf_per_km: float = 0
    """The capacitance of one phase."""
    g_us_per_km: float = Field(0, ge=0)
    """The conductance of one phase's insulation, in microsiemens."""
    max_a: float | None = Field(None, gt=0)
    """Its rated current. Without one, its loading is 0."""

    @model_validator(mode="after")
    def _has_impedance(self) -> Self:
        if abs(complex(self.r_ohm_per_km, self.x_ohm_per_km)) * self.length_km < 1e-9:
            raise InputError("it has no impedance. Join the two buses with a switch")
        return self


class Transformer(Branch):
    """A transformer with two windings."""

    hv_bus: BusName
    """The bus of its high-voltage side. Its flow is measured here, and is positive toward the other side."""
    lv_bus: BusName
    """The bus of its low-voltage side."""
    kva: float = Field(gt=0)
    """Its rating."""
    vk_percent: float = Field(ge=1e-6)
    """Its short-circuit voltage."""
    vkr_percent: float = Field(0, ge=0)
    """The resistive part of that."""
    iron_loss_kw: float = Field(0, ge=0)
    """Its loss at no load."""
    no_load_percent: float = Field(0, ge=0)
    """Its current at no load, in percent of its rated current."""
    hv_kv: float | None = Field(None, gt=0)
    """The rated voltage of its high-voltage winding. The default is that of the bus."""
    lv_kv: float | None = Field(None, gt=0)
    """The same for its low-voltage winding."""
    hv_tap: float = Field(1, ge=0.5, le=1.5)
    """The factor of a tap on the high-voltage winding. With 0.975, the low voltage is about 2.5% higher."""
    lv_tap: float = Field(1, ge=0.5, le=1.5)
    """The factor of a tap on the low-voltage winding."""
    shift_degrees: float = 0
    """The phase by which the low-voltage side lags."""

    @model_validator(mode="after")
    def _resistance_is_a_part(self) -> Self:
        if self.vkr_percent > self.vk_percent:
            raise InputError(f"vkr_percent ({self.vkr_percent:g}) is above vk_percent ({self.vk_percent:g})")
        return self


class Shunt(Element):
    """A constant admittance, such as a capacitor bank. Its power follows the square of the voltage."""

    bus: BusName
    """Its bus."""
    kvar: float
    """The reactive power that it draws at 1 pu. That of a capacitor is negative."""
    kw: float = Field(0, ge=0)
    """The active power that it draws at 1 pu."""


class NetworkSwitch(Element):
    """A switch between two buses, or between a bus and the end of a line or transformer."""

    bus: BusName
    """The bus at which it stands."""
    to_bus: BusName | None = None
    """The bus on its other side."""
    branch: str | None = None
    """In place of `to_bus`: the line or transformer on its other side."""
    closed: bool = True
    """Its position at the start of an episode."""
    commandable: bool | None = None
    """Makes it a component, which controllers and agents can open and close. By default the open ones are."""
    r_ohm: float = Field(0, ge=0)
    """The resistance of a switch between buses."""
    x_ohm: float = Field(0, ge=0)
    """Its reactance."""

    @model_validator(mode="after")
    def _has_one_other_side(self) -> Self:
        if (self.to_bus is None) == (self.branch is None):
            raise InputError("give either to_bus or branch")
        if self.branch and (self.r_ohm or self.x_ohm):
            raise InputError("only a switch between buses has an impedance")
        return self

    @property
    def takes_commands(self) -> bool:
        """Whether it is a component."""
        return not self.closed if self.commandable is None else self.commandable


class Names:
    """Finds elements by their keys, or else by the names or indices that they had in a file.

    A number is an index, and a text is a name. Each is taken for the other only where it matches nothing as it is.
    """

    def __init__(self, what: str, tables: Mapping[str, Mapping[str, Element]]) -> None:
        """`tables` holds the elements by kind, such as `line`. A bare index is one of the first kind."""
        self._what, self._keys = what, {key for table in tables.values() for key in table}
        self._aliases: dict[str | int, list[str]] = {}
        for at, (kind, table) in enumerate(tables.items()):
            for key, element in table.items():
                indices: tuple[Any, ...] = (f"{kind}_{element.index}", None if at else element.index)
                for alias in {
                    element.name and " ".join(element.name.split()),
                    *indices[: 2 * (element.index is not None)],
                }:
                    self._aliases.setdefault(alias, []).append(key)  # type: ignore[arg-type]

    def find(self, given: str | int) -> str | None:
        """An element's key, or None."""
        text = " ".join(str(given).split())
        for form in (given, text, *([int(text)] if text.isdecimal() else [slug(text)])):
            if form in self._keys:
                return str(form)
            if len(found := self._aliases.get(form, [])) > 1:
                raise InputError(f"{given!r} could be {found[0]} or {found[1]}: write one of these")
            if found:
                return found[0]
        return None

    def __getitem__(self, given: str | int) -> str:
        if (key := self.find(given)) is None:
            raise unknown(self._what, given, self._keys)
        return key


class NetworkSpec(Spec):
    """A balanced three-phase network, whose AC power flow is solved in every step."""

    file: str | None = None
    """A JSON file of pandapower 2 or 3. Its elements and components are a base, which the scenario's own change."""
    builtin: Builtin | None = None
    """A bundled network, in place of a file."""
    imports: list[Literal["grid", "load", "source"]] = ["grid", "load", "source"]
    """The types of component that are taken from the file or the bundled network."""
    imported: dict[str, Any] | None = None
    """What a file held. It takes the place of `file` when a scenario is loaded, so a run needs the file no more."""
    buses: dict[Key, NetworkBus] = {}
    """The buses, by name."""
    lines: dict[Key, NetworkLine] = {}
    """The lines, by name."""
    transformers: dict[Key, Transformer] = {}
    """The transformers, by name."""
    shunts: dict[Key, Shunt] = {}
    """The capacitors and reactors, by name."""
    switches: dict[Key, NetworkSwitch] = {}
    """The switches, by name."""
    frequency_hz: float = Field(50, gt=0)
    """Turns the lines' capacitance into an admittance."""
    min_voltage_pu: float = Field(0.95, ge=0, le=2)
    """A lower voltage is a violation. If it is given, it replaces the limits that a file has for its buses."""
    max_voltage_pu: float = Field(1.05, gt=0)
    """The same for a higher voltage."""
    max_loading: float = Field(1, gt=0)
    """The same for the current in a line or transformer, as a share of its rating."""
    voltage_price: float = Field(0, ge=0)
    """Cost per hour and pu by which a bus's voltage is beyond its limits."""
    overload_price: float = Field(0, ge=0)
    """Cost per hour and whole rating by which a line's or transformer's loading is above its limit."""
    meters: Literal["all"] | list[BusName] = []
    """The buses and lines that get signals of their own, as each transformer does."""

    @model_validator(mode="before")
    @classmethod
    def _within_limits(cls, data: Any) -> Any:
        for table in _MOST if isinstance(data, dict) else ():
            check_size(table, len(data[table]) if isinstance(data.get(table), dict) else 0)
        return data

    @model_validator(mode="after")
    def _is_wired(self) -> Self:
        if self.file or self.builtin or self.imported:
            raise InputError("a file or a bundled network is read by marl_grid.load and Scenario.build")
        if not self.buses:
            raise InputError("it needs buses, a file or a builtin")
        for key, count in Counter([*self.lines, *self.transformers, *self.switches]).items():
            if count > 1:
                raise InputError(f"{key} names two of the lines, transformers and switches")
        for key, bus in self.buses.items():
            if (band := self.band(bus))[0] >= band[1]:
                raise InputError(f"buses.{key}: min_voltage_pu ({band[0]:g}) is not below max_voltage_pu ({band[1]:g})")
        buses, links = self.bus_names(), self.link_names()
        for table in TABLES[1:]:
            for key, element in getattr(self, table).items():
                try:
                    self._check(element, buses, links)
                except InputError as error:
                    raise InputError(f"{table}.{key}: {error}") from None
        self.metered()
        return self

    def _check(self, element: Element, buses: Names, links: Names) -> None:
        ends = [buses[end] for end in ends_of(element)]
        kv = [self.buses[end].kv for end in ends]
        if len(set(ends)) < len(ends):
            raise InputError(f"both of its ends are at {ends[0]}")
        if isinstance(element, Transformer):
            if kv[1] > _LIKE_VOLTAGES * kv[0]:
                raise InputError(
                    f"its hv_bus {ends[0]} has {kv[0]:g} kV, which is below the {kv[1]:g} kV of its lv_bus {ends[1]}. "
                    "Swap the two, or give each bus's kv in kilovolts: 400 V is 0.4"
                )
            for field, rated, end, own in zip(
                ("hv_kv", "lv_kv"), (element.hv_kv, element.lv_kv), ends, kv, strict=True
            ):
                if rated and not 1 / 2 < rated / own < 2:
                    raise InputError(f"{field} is {rated:g}, but its bus {end} has {own:g} kV")
        elif max(kv) > _LIKE_VOLTAGES * min(kv):
            raise InputError(f"it joins {kv[0]:g} kV to {kv[1]:g} kV, which takes a transformer")
        if isinstance(element, NetworkSwitch) and element.branch:
            branch = self.lines.get(key := links[element.branch]) or self.transformers.get(key)
            if branch is None or ends[0] not in [buses[end] for end in ends_of(branch)]:
                raise InputError(f"{key} is no line or transformer that ends at {ends[0]}")

    def band(self, bus: NetworkBus) -> tuple[float, float]:
        """A bus's lowest and highest voltage that is no violation."""
        low = self.min_voltage_pu if bus.min_voltage_pu is None else bus.min_voltage_pu
        return low, bus.max_voltage_pu or self.max_voltage_pu

    def bus_names(self) -> Names:
        """Finds its buses."""
        return Names("bus", {"bus": self.buses})

    def link_names(self) -> Names:
        """Finds its lines, transformers and switches: all that can trip."""
        tables = {"line": self.lines, "trafo": self.transformers, "switch": self.switches}
        return Names("line, transformer or switch", tables)  # type: ignore[arg-type]

    def metered(self) -> tuple[list[str], list[str]]:
        """The keys of the buses, and those of the lines and transformers, that have signals of their own."""
        if self.meters == "all":
            return list(self.buses), [*self.lines, *self.transformers]
        buses, links, found = self.bus_names(), self.link_names(), ([], list(self.transformers))  # type: ignore[var-annotated]
        for given in self.meters:
            if bus := buses.find(given):
                found[0].append(bus)
            elif (link := links.find(given)) and link not in self.switches:
                found[1].append(link)
            else:
                raise InputError(f"meters: {unknown('bus or line', given, [*self.buses, *self.lines])}")
        return found


def ends_of(element: Element) -> list[str | int]:
    """The buses that an element names."""
    fields = ("bus", "from_bus", "hv_bus", "to_bus", "lv_bus")
    return [end for field in fields if (end := vars(element).get(field)) is not None]


def check_size(table: str, size: int) -> None:
    """Refuse a table of elements that is too long."""
    if size > _MOST[table]:
        raise InputError(f"its {size:,} {table} are more than the limit of {_MOST[table]:,}")
