"""What the rule has to know of a site, as plain data that `logic.Rule` reads."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from marl_grid.components.base import Component
from marl_grid.components.grid import Grid
from marl_grid.components.market import Market
from marl_grid.control.roles import backup_order, batteries_of, modes_of, profile_sign, role_of, typical_charge
from marl_grid.core.base import InputError
from marl_grid.core.records import Record
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import component_of

BACKUP_EFFICIENCY = 0.8
"""A store whose round trip is below this share of the best store's is a backup."""
KINDS = {"grid": "by a grid", "island": "off-grid", "modes": "by an agent's modes", "floating": "left to set-points"}


class Store(Record):
    """Like storage units. The figures are those of one."""

    name: str
    count: int = Field(ge=1)
    group: Literal["main", "backup"]
    signal: str
    """The reading of its state of charge, which runs from `empty` to 1."""
    empty: float = Field(lt=1)
    charge_kwh: float = Field(gt=0)
    """The energy that it takes from empty to full."""
    discharge_kwh: float = Field(gt=0)
    """The energy that it delivers from full to empty."""
    charge_kw: float = Field(ge=0)
    discharge_kw: float = Field(ge=0)


class Rated(Record):
    """Like units with a range of power."""

    name: str
    count: int = Field(ge=1)
    low_kw: float
    high_kw: float
    ramp_kw: float | None


class Unit(Rated):
    """Generators, flexible loads, or a grid that no order calls on."""

    least_kw: float
    """The least output of one that runs."""
    committed: bool
    price: float
    """A typical cost per kWh."""


class FollowerUnits(Rated):
    """Producers or consumers that follow a profile."""

    role: Literal["producer", "consumer"]
    sign: float
    output: str
    profile: str


class Connection(Record):
    """The first grid in the balancing order. A text stands for the reading of that name."""

    name: str
    buy: float | str
    sell: float | str
    import_kw: float | str
    export_kw: float | str
    overloads: bool
    """Whether more than those limits can flow, so that the stores have to defend them."""
    peak_period: Literal["day", "month", "episode"] | None
    exports: bool
    """Whether exporting a surplus can pay."""
    sells: bool
    """Whether exporting stored energy can pay."""
    added: dict[str, float | str] = {}
    """Under a tariff, whose prices are `buy` and `sell`: the grid's own price that comes on top of each."""
    demand: str | None = None
    """Under a tariff with demand charges: the reading of the price per kW that is in force."""

    @property
    def has_peaks(self) -> bool:
        """Whether it pays for its highest import."""
        return bool(self.peak_period or self.demand)


class Site(Record):
    """A site as the rule sees it."""

    kind: Literal["grid", "island", "modes", "floating"]
    step_hours: float = Field(gt=0)
    stores: list[Store] = Field(min_length=1)
    grid: Connection | None
    units: list[Unit]
    followers: list[FollowerUnits]
    others: list[str]
    """Components that the rule does not command and that are no part of the net load, such as cars."""
    orders: list[list[str]] = Field(min_length=1)
    inputs: dict[str, str]
    darkness: tuple[float, float] = (0.0, 0.0)
    """The lowest and highest `logic.darkness` of the training days."""
    surplus_kw: tuple[float, float] = (0.0, 0.0)
    """The usual mean surplus on those two days."""


def describe(scenario: Scenario, *, sells: bool = True) -> Site:
    """The site, without its seasons. `sells` is false where it is known that selling stored energy never pays."""
    parts, backup, stores = scenario.ranked(), _by_merit(scenario), _stores(scenario)
    grids = [name for name in map(component_of, backup) if isinstance(parts[name], Grid)]
    modes = modes_of(scenario)
    kind: Literal["grid", "island", "modes", "floating"]
    kind = "modes" if modes else "floating" if not scenario.bus.order else "grid" if grids else "island"
    grid = _connection(scenario, grids[0], present=bool(modes), sells=sells) if grids else None
    roles = ("generator", *["flexible"] * (kind in ("modes", "floating")), *["grid"] * (kind == "floating"))
    units = [_unit(n, p) for n, p in parts.items() if role_of(p) in roles and "power_kw" in p.ranges()]
    if kind in ("grid", "island"):
        units.sort(key=lambda unit: unit.price)
    followers = [_follower(n, p) for n, p in parts.items() if kind == "floating" and profile_sign(p)]
    known = {unit.name for unit in units}
    others = [n for n, p in parts.items() if not (p.passive or p.storage or n in known or p.bus_role == "grid")]
    first = [store.name for store in stores]
    first += [name for name in batteries_of(scenario) if name not in first]
    if modes:
        orders = sorted(modes, key=lambda order: [not parts[component_of(entry)].storage for entry in order])
    else:
        orders = [[]] if kind == "floating" else [[*first, *backup], *_holding_orders(grid, first, backup)]
    site = Site(
        kind=kind,
        step_hours=scenario.hours,
        stores=stores,
        grid=grid,
        units=units,
        followers=followers,
        others=[] if modes else others,
        orders=[list(order) for order in orders],
        inputs={},
    )
    return site.model_copy(update={"inputs": _inputs(site, scenario.currency)})


def training_site(scenario: Scenario) -> Scenario:
    """The train split's days and units, with the components' settings as the scenario itself states them.

    A number, a switch or a spread that `splits.train.set` changes, such as a random start, is an aid to learners.
    """
    whole, restored = scenario.unsplit(), {}
    for path in whole.splits.train.set:
        match path.split("."):
            case ["components", name, key] if name in whole.components and key != "count":
                value, fields = getattr(whole.components[name], key, None), whole.components[name].series_fields
                if key in fields:
                    aid = isinstance(value, int | float) or not isinstance(whole.splits.train.set[path], str)
                else:
                    aid = isinstance(value, int | float | str) and key != "type"
                if aid:
                    restored[path] = value
            case ["series", name, "spread"] if name in whole.series:
                restored[path] = (spread := whole.series[name].spread) and spread.model_dump(exclude_unset=True)
    return whole.for_split("train").override(restored) if restored else whole.for_split("train")


def differences(fitted: Site, site: Site) -> list[str]:
    """What keeps the numbers for one site from meaning the same on another. Ratings, counts and data may differ."""

    def traits(each: Site) -> dict[str, object]:
        grid = each.grid
        return {
            "the balancing": KINDS[each.kind],
            "the main storage": sorted(store.name for store in each.stores if store.group == "main"),
            "the backup storage": sorted(store.name for store in each.stores if store.group == "backup"),
            "the set of generators and flexible loads": sorted(unit.name for unit in each.units),
            "the set of followers": sorted(part.name for part in each.followers),
            "the period of the peak charge": grid and grid.peak_period,
            "the tariff": grid and (("one with demand charges" if grid.demand else "one") if grid.added else None),
            "the import price": grid and ("a series" if isinstance(grid.buy, str) else "constant"),
            "the step": f"{each.step_hours * 60:g} minutes" if each.kind == "floating" else None,
        }

    def shown(value: object) -> str:
        return (", ".join(value) if isinstance(value, list) else str(value)) if value else "none"

    old, new = traits(fitted), traits(site)
    return [f"{key} was {shown(old[key])}, and here is {shown(new[key])}" for key in old if old[key] != new[key]]


def _by_merit(scenario: Scenario) -> list[str]:
    """Who balances after the stores, with the generators among them from cheap to dear."""
    order, parts = backup_order(scenario), scenario.components
    generators = [entry for entry in order if role_of(parts[component_of(entry)]) == "generator"]
    cheapest = iter(sorted(generators, key=lambda entry: parts[component_of(entry)].merit_price()))
    return [next(cheapest) if entry in generators else entry for entry in order]


def _holding_orders(grid: Connection | None, stores: list[str], backup: list[str]) -> list[list[str]]:
    """The order in which the grid serves the load, and any other in which it takes a surplus first."""
    if grid is None:
        return []
    after = list(map(component_of, backup)).index(grid.name) + 1
    if not (grid.overloads or grid.has_peaks):
        return [[*backup[:after], *stores, *backup[after:]]]
    rest = [grid.name, *stores, *backup[: after - 1], *backup[after:]]
    return [[*(store + sign for store in stores), *rest] for sign in "+-"[: 1 + grid.overloads]]


def _stores(scenario: Scenario) -> list[Store]:
    if not (names := batteries_of(scenario)):
        raise InputError("it needs storage, and this site has none. Use rule")
    found = []
    for name in names:
        part = scenario.components[name]
        if (charge := typical_charge(part)) is None or "power_kw" not in part.ranges():
            continue
        taken, given, (low, high) = charge.charge_kwh, charge.discharge_kwh, part.ranges()["power_kw"]
        found.append(
            Store(
                name=name,
                count=part.count,
                group="main",
                signal=f"{name}.{charge.signal}",
                empty=charge.empty,
                charge_kwh=taken * (1 - charge.empty),
                discharge_kwh=given * (1 - charge.empty),
                charge_kw=-low,
                discharge_kw=high,
            )
        )
    if not found:
        raise InputError(f"it needs the charge of {names[0]}. Give its class a power range and live_limits().charge")
    least = BACKUP_EFFICIENCY * max(store.discharge_kwh / store.charge_kwh for store in found)
    main = [store for store in found if store.discharge_kwh / store.charge_kwh >= least]
    return main + [store.model_copy(update={"group": "backup"}) for store in found if store not in main]


def _rated(name: str, part: Component) -> dict[str, object]:
    low, high = part.ranges()["power_kw"]
    return {"name": name, "count": part.count, "low_kw": low, "high_kw": high, "ramp_kw": part.live_limits().ramp_kw}


def _unit(name: str, part: Component) -> Unit:
    own = {"least_kw": part.live_limits().least_when_on_kw, "committed": part.needs_commitment()}
    return Unit.model_validate(_rated(name, part) | own | {"price": part.merit_price()})


def _follower(name: str, part: Component) -> FollowerUnits:
    output, profile = (f"{name}.{signal}" for signal in part.tracking_signals or ())
    own = {"role": "producer" if (sign := profile_sign(part)) > 0 else "consumer", "sign": sign}
    return FollowerUnits.model_validate(_rated(name, part) | own | {"output": output, "profile": profile})


def _connection(scenario: Scenario, name: str, *, present: bool, sells: bool) -> Connection:
    grid = scenario.components[name]
    assert isinstance(grid, Grid)

    def reading(given: float | str, *, now: bool = False) -> float | str:
        if not isinstance(given, str):
            return given
        return f"{'now' if now or scenario.series[given].foreseeable else 'series'}.{given}"

    limits = (grid.transformer_kw,) * 2 if isinstance(grid, Market) else (grid.max_import_kw, grid.max_export_kw)
    buy, sell, paid, of_tariff = reading(grid.buy_price), reading(grid.sell_price), grid.sell_price != 0, {}
    if tariff := grid.tariff:
        shown = {kind: f"now.{series}" for kind, series in tariff.series.items()}
        of_tariff = {
            "added": {shown["buy"]: buy, shown["sell"]: sell},
            "demand": shown["demand"] if tariff.demand else None,
        }
        buy, sell, paid = shown["buy"], shown["sell"], paid or bool(tariff.rates.shown["sell"].any())
    exports = paid and grid.max_export_kw != 0
    return Connection(
        name=name,
        buy=buy,
        sell=sell,
        import_kw=reading(limits[0], now=present),
        export_kw=reading(limits[1], now=present),
        overloads=isinstance(grid, Market),
        peak_period=grid.peak_period if grid.peak_price else None,
        exports=exports,
        sells=sells and exports and (isinstance(buy, str) or isinstance(sell, str)),
    ).model_copy(update=of_tariff)


def _inputs(site: Site, currency: str) -> dict[str, str]:
    found = {"present.net_load_kw" if site.kind == "modes" else "bus.net_load_kw": "kW"}
    found |= {store.signal: "share of capacity" for store in site.stores}
    found |= {name: "kW" for part in site.followers for name in (part.output, part.profile)}
    ramped = [unit.name for unit in site.units if unit.ramp_kw and site.kind in ("modes", "floating")]
    found |= {f"{name}.power_kw": "kW" for name in (*ramped, *site.others)}
    if site.kind != "floating":
        found |= {"clock.hour": "h", "clock.day_of_year": "", "clock.weekday": ""}
    if grid := site.grid:
        prices = [price for price in (grid.buy, grid.sells and grid.sell) if isinstance(price, str)]
        for price in prices + [added for price in prices if isinstance(added := grid.added.get(price), str)]:
            found |= dict.fromkeys((price, price.replace("now.", "forecast.", 1)), f"{currency}/kWh")
        found |= {limit: "kW" for limit in (grid.import_kw, grid.export_kw) if isinstance(limit, str)}
        if grid.demand and site.kind == "grid":
            found |= dict.fromkeys((grid.demand, grid.demand.replace("now.", "forecast.", 1)), f"{currency}/kW")
            found[f"{grid.name}.paid_kw"] = "kW"
        if grid.peak_period and site.kind == "grid":
            found[f"{grid.name}.peak_kw"] = "kW"
            found |= {} if grid.peak_period == "episode" else {f"clock.{grid.peak_period}": ""}
    return found
