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
    """The element's name in the imported network. Other fields may refer to it by this name too."""
    index: int | None = None
    """The element's index in the imported network. Other fields may refer to it by this index too."""


class NetworkBus(Element):
    """A node of the network, which has one voltage."""

    kv: float = Field(ge=0.01, le=2000)
    """The bus's rated voltage between phases, in kV. It counts as 1 pu."""
    min_voltage_pu: float | None = Field(None, ge=0, le=2)
    """The lowest allowed voltage at this bus, in pu. The default is the network's limit."""
    max_voltage_pu: float | None = Field(None, gt=0)
    """The highest allowed voltage at this bus, in pu. The default is the network's limit."""
    customers: float | None = Field(None, ge=0)
    """The number of customers at the bus, which weights the interruption indices SAIDI and SAIFI. By default, each unit
    of a load at the bus is one customer."""
    xy: tuple[float, float] | None = None
    """The coordinates at which the bus is drawn."""
    in_service: bool = True
    """If false, the bus is disconnected from everything."""


class Branch(Element):
    """What lines and transformers share."""

    parallel: int = Field(1, ge=1)
    """The number of identical lines or transformers that run in parallel here. They trip together."""
    derating: float = Field(1, gt=0)
    """The factor by which the rating of the line or transformer is multiplied."""
    max_loading: float | None = Field(None, gt=0)
    """The highest allowed current, as a share of the rating. The default is the network's `max_loading`."""
    in_service: bool = True
    """If false, the line or transformer is disconnected at both ends."""
    failures_per_year: float | None = Field(None, ge=0, le=8760)
    """How often the line or transformer fails in a year. This only weights the yearly figures of `marl-grid stress
    --contingencies`, and causes no random failures."""


class NetworkLine(Branch):
    """A three-phase line or cable."""

    from_bus: BusName
    """The bus at one end of the line. The flow is measured here, and is positive toward `to_bus`."""
    to_bus: BusName
    """The bus at the other end of the line."""
    length_km: float = Field(1, gt=0)
    """The length of the line, in km."""
    r_ohm_per_km: float = Field(ge=0)
    """The resistance of one phase, in ohm per km."""
    x_ohm_per_km: float
    """The reactance of one phase, in ohm per km."""
    c_nf_per_km: float = 0
    """The capacitance of one phase, in nF per km."""
    g_us_per_km: float = Field(0, ge=0)
    """The conductance of one phase's insulation, in microsiemens per km."""
    max_a: float | None = Field(None, gt=0)
    """The line's rated current, in A. Without a rating, its loading is always 0."""

    @model_validator(mode="after")
    def _has_impedance(self) -> Self:
        if abs(complex(self.r_ohm_per_km, self.x_ohm_per_km)) * self.length_km < 1e-9:
            raise InputError("it has no impedance. Join the two buses with a switch")
        return self


class Transformer(Branch):
    """A transformer with two windings."""

    hv_bus: BusName
    """The bus on the high-voltage side. The flow is measured here, and is positive toward `lv_bus`."""
    lv_bus: BusName
    """The bus on the low-voltage side."""
    kva: float = Field(gt=0)
    """The transformer's rated power, in kVA."""
    vk_percent: float = Field(ge=1e-6)
    """The short-circuit voltage, in percent of the rated voltage."""
    vkr_percent: float = Field(0, ge=0)
    """The resistive part of the short-circuit voltage, in percent of the rated voltage."""
    iron_loss_kw: float = Field(0, ge=0)
    """The transformer's loss at no load, in kW."""
    no_load_percent: float = Field(0, ge=0)
    """The current at no load, in percent of the rated current."""
    hv_kv: float | None = Field(None, gt=0)
    """The rated voltage of the high-voltage winding, in kV. The default is that of `hv_bus`."""
    lv_kv: float | None = Field(None, gt=0)
    """The rated voltage of the low-voltage winding, in kV. The default is that of `lv_bus`."""
    hv_tap: float = Field(1, ge=0.5, le=1.5)
    """The factor by which a tap changes `hv_kv`. With 0.975, the low-voltage side is about 2.5% higher."""
    lv_tap: float = Field(1, ge=0.5, le=1.5)
    """The factor by which a tap changes `lv_kv`."""
    shift_degrees: float = 0
    """The phase angle by which the low-voltage side lags, in degrees."""

    @model_validator(mode="after")
    def _resistance_is_a_part(self) -> Self:
        if self.vkr_percent > self.vk_percent:
            raise InputError(f"vkr_percent ({self.vkr_percent:g}) is above vk_percent ({self.vk_percent:g})")
        return self


class Shunt(Element):
    """A constant admittance, such as a capacitor bank. Its power follows the square of the voltage."""

    bus: BusName
    """The bus to which the shunt is connected."""
    kvar: float
    """The reactive power that the shunt draws at a voltage of 1 pu, in kvar. It is negative for a capacitor."""
    kw: float = Field(0, ge=0)
    """The active power that the shunt draws at a voltage of 1 pu, in kW."""


class NetworkSwitch(Element):
    """A switch between two buses, or between a bus and the end of a line or transformer."""

    bus: BusName
    """The bus on one side of the switch."""
    to_bus: BusName | None = None
    """The bus on the other side of the switch. Give either this or `branch`."""
    branch: str | None = None
    """The line or transformer on the other side of the switch. Give either this or `to_bus`."""
    closed: bool = True
    """Whether the switch is closed at the start of an episode."""
    commandable: bool | None = None
    """If true, the switch is a component that controllers and agents can open and close. By default, only switches that
    start open are commandable."""
    r_ohm: float = Field(0, ge=0)
    """The resistance of a switch between two buses, in ohm."""
    x_ohm: float = Field(0, ge=0)
    """The reactance of a switch between two buses, in ohm."""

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
    """A JSON file of pandapower 2 or 3 to import. The scenario's own elements and components change or add to those of
    the file."""
    builtin: Builtin | None = None
    """A network that comes with marl-grid, to import in place of a `file`."""
    imports: list[Literal["grid", "load", "source"]] = ["grid", "load", "source"]
    """The types of component that are imported from the `file` or the `builtin` network."""
    imported: dict[str, Any] | None = None
    """The contents of `file`. Loading a scenario fills this field in, so that a run no longer needs the file."""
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
    """The network's frequency in Hz, which converts the lines' capacitance into an admittance."""
    min_voltage_pu: float = Field(0.95, ge=0, le=2)
    """The lowest voltage in pu that is not a violation. If you set it, it replaces the lower limits of an imported
    network's buses."""
    max_voltage_pu: float = Field(1.05, gt=0)
    """The highest voltage in pu that is not a violation. If you set it, it replaces the upper limits of an imported
    network's buses."""
    max_loading: float = Field(1, gt=0)
    """The highest current in a line or transformer that is not a violation, as a share of its rating. If you set it, it
    replaces the limits of an imported network."""
    voltage_price: float = Field(0, ge=0)
    """The cost per hour of each pu by which a bus's voltage is outside its limits."""
    overload_price: float = Field(0, ge=0)
    """The cost per hour of an overloaded line or transformer, for each 100% of its rating above its limit."""
    meters: Literal["all"] | list[BusName] = []
    """The buses and lines that get their own signals, for agents and metrics to read. Every transformer has them."""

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
