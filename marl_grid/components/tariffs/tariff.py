"""A tariff's settings."""

from __future__ import annotations

import datetime as dt
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from marl_grid.components.tariffs.rates import Rates
from marl_grid.components.tariffs.windows import Windows
from marl_grid.core.base import InputError, Spec
from marl_grid.core.times import Hours

Per = Literal["day", "month", "year"]
_Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]


class EnergyTier(Spec):
    """One tier of an energy price. Tiers are filled by the month's energy in all time-of-use periods together."""

    up_to_kwh: float | None = Field(None, gt=0)
    """The month's energy in kWh at which the tier ends. The last tier has no end."""
    price: float
    """The cost per kWh imported within the tier."""
    sell_price: float = 0.0
    """The credit per kWh exported, while the month's exports are within the tier."""


class EnergyPeriod(Spec):
    """A time-of-use period and its energy price. Give either `price` or `tiers`."""

    when: Windows | None = None
    """The times of the period, as one window or a list of windows. The default is all times. A period that lies within
    another period overrides it there."""
    price: float | None = None
    """The cost per kWh imported."""
    sell_price: float = 0.0
    """The credit per kWh exported."""
    tiers: list[EnergyTier] | None = Field(None, min_length=1, max_length=20)
    """A list of prices that change with the energy used in the month."""
    tiers_per: Literal["day", "month"] = "month"
    """The period that each tier's `up_to_kwh` refers to. With `day`, it is multiplied by the days of the month."""

    @model_validator(mode="after")
    def _priced(self) -> Self:
        _check_tiers(self.price, [tier.up_to_kwh for tier in self.tiers or ()], "up_to_kwh")
        if self.tiers and self.sell_price:
            raise InputError("with tiers, give the sell_price in each tier")
        if not self.tiers and self.tiers_per != "month":
            raise InputError("tiers_per needs tiers")
        return self

    @property
    def blocks(self) -> list[EnergyTier]:
        """Its tiers, of which a plain price makes one."""
        return self.tiers or [EnergyTier(price=self.price or 0.0, sell_price=self.sell_price)]


class DemandTier(Spec):
    """One tier of a demand charge."""

    up_to_kw: float | None = Field(None, gt=0)
    """The billed demand in kW at which the tier ends. The last tier has no end."""
    price: float = Field(ge=0)
    """The cost per kW of billed demand within the tier."""


class Ratchet(Spec):
    """A rule that keeps the billed demand at or above a share of the highest demand of earlier months."""

    share: float = Field(gt=0, le=1)
    """The share of the earlier months' highest demand that is billed at least."""
    months: int = Field(11, ge=1, le=60)
    """The number of earlier months that count."""
    when: Windows | None = None
    """The times whose demand counts. The default is the charge's own days and hours, in every month."""
    earlier_peak_kw: float = Field(0, ge=0)
    """The highest demand in kW that is assumed for each month before the episode."""


class DemandCharge(Spec):
    """A charge on each month's highest import within certain times. Give either `price` or `tiers`."""

    when: Windows | None = None
    """The times at which the import counts, as one window or a list of windows. The default is all times. Charges that
    overlap add up."""
    price: float | None = Field(None, ge=0)
    """The cost per kW of the month's billed demand."""
    tiers: list[DemandTier] | None = Field(None, min_length=1, max_length=20)
    """A list of prices that change with the billed demand."""
    interval: Hours | None = None
    """The duration over which the import is averaged to find the demand, such as `30min`. It must divide an hour."""
    min_kw: float = Field(0, ge=0)
    """The lowest demand that is billed, in kW, in each month in which the charge applies."""
    ratchet: Ratchet | None = None
    """A rule by which the peaks of earlier months raise the billed demand."""

    @model_validator(mode="after")
    def _priced(self) -> Self:
        _check_tiers(self.price, [tier.up_to_kw for tier in self.tiers or ()], "up_to_kw")
        if self.interval is not None and not any(abs(60 * self.interval - n) < 1e-6 for n in _PARTS_OF_AN_HOUR):
            raise InputError(f"the interval is {60 * self.interval:g} minutes. It must divide an hour, as 15min does")
        return self

    @property
    def blocks(self) -> list[DemandTier]:
        """Its tiers, of which a plain price makes one."""
        return self.tiers or [DemandTier(price=self.price or 0.0)]


_PARTS_OF_AN_HOUR = [minutes for minutes in range(1, 61) if 60 % minutes == 0]


def _check_tiers(price: float | None, ends: list[float | None], key: str) -> None:
    if (price is None) == (not ends):
        raise InputError("give either price or tiers")
    edges = [end for end in ends[:-1] if end is not None]
    if ends and (ends[-1] is not None or edges != sorted(set(edges)) or len(edges) < len(ends) - 1):
        raise InputError(f"each tier needs a higher {key} than the one before, and the last tier has none")


def _holiday(text: str) -> str:
    try:
        day = dt.date.fromisoformat(f"2000-{text}" if len(text) == 5 else text)
    except ValueError:
        raise InputError(f"cannot read {text!r:.40}: write 2025-11-27, or 12-25 for that day of every year") from None
    return text if len(text) == 5 else day.isoformat()


class Tariff(Spec):
    """A utility's tariff, which is billed by calendar month. Its charges add to the grid's other prices."""

    file: Path | None = None
    """A JSON file with a rate from the Utility Rate Database (URDB). The other fields override what it says."""
    description: str = ""
    """The tariff's name."""
    energy: dict[_Name, EnergyPeriod] = Field({}, max_length=432)
    """The time-of-use periods of the energy price, by name. Together they must cover all times."""
    demand: dict[_Name, DemandCharge] = Field({}, max_length=48)
    """The demand charges, by name."""
    holidays: list[Annotated[str, AfterValidator(_holiday)]] = Field([], max_length=2000)
    """The dates that are billed as weekend days, such as `2025-11-27`, or `12-25` for that day of every year."""
    fixed: float = 0.0
    """The fixed charge for each day, month or year, as `fixed_per` says."""
    fixed_per: Per = "month"
    """The period that the `fixed` charge pays for."""
    minimum: float = Field(0, ge=0)
    """The minimum bill for each day, month or year, as `minimum_per` says. The fixed charge counts toward it."""
    minimum_per: Per = "month"
    """The period of the `minimum`. A daily minimum is added up and applied to the month's bill, and a yearly one
    applies to the calendar year's bill."""
    metering: Literal["net_billing", "net_billing_carryover", "net_metering", "net_metering_credits"] = "net_billing"
    """How exports are credited. Net billing prices the import or export of each step. Net metering prices the monthly
    balance of each time-of-use period."""
    true_up_month: int = Field(12, ge=1, le=12)
    """The month, from 1 to 12, at whose end the credits that were carried from month to month are settled."""
    surplus_price: float = Field(0, ge=0)
    """Under `net_metering`, the revenue per kWh of surplus that is left at the end of `true_up_month`."""

    _grid: str = PrivateAttr("")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.file:
            raise InputError(f"{self.file.name!r:.80} is no URDB file: its name must end in .json")
        if self.netted and not self.energy:
            raise InputError(f"{self.metering} needs energy periods, whose imports and exports it nets")
        if self.surplus_price and self.metering != "net_metering":
            raise InputError("surplus_price needs metering: net_metering")
        if self.true_up_month != 12 and self.metering == "net_billing":
            raise InputError("true_up_month has no effect under net_billing, which carries no credits")
        for name, period in self.energy.items() if self.metering == "net_metering" else ():
            if any(tier.sell_price for tier in period.blocks):
                raise InputError(
                    f"energy.{name}.sell_price has no effect under net_metering, which carries a surplus in kWh. "
                    "Use surplus_price, or metering: net_metering_credits"
                )
        _ = self.rates
        return self

    @cached_property
    def rates(self) -> Rates:
        """Its prices and windows, as tables."""
        return Rates(self)

    @property
    def netted(self) -> bool:
        """Whether it prices each period's monthly balance, and not each step."""
        return self.metering.startswith("net_metering")

    @property
    def links_steps(self) -> bool:
        """Whether what a step costs depends on other steps."""
        return bool(self.demand or self.minimum or self.netted or len(self.rates.edges))

    def signals(self) -> list[str]:
        """The grid's signals that are named after its demand charges."""
        return [f"{name}_{what}" for name in self.demand for what in ("peak_kw", "charge")]

    def of_grid(self, name: str) -> Tariff:
        """The tariff of the grid with that name, after which its series are named."""
        named = self.model_copy()
        named._grid = name
        for cached in ("series", "without_demand"):
            vars(named).pop(cached, None)
        return named

    @cached_property
    def without_demand(self) -> Tariff:
        """The same tariff, for a planner that prices the peaks itself."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return Tariff(**fields | {"demand": {}}).of_grid(self._grid)

    @cached_property
    def series(self) -> dict[str, str]:
        """The names of the series that show its `buy`, `sell` and `demand` prices."""
        return {kind: f"{self._grid}_{kind}" for kind in ("buy", "sell", "demand")}


def _from_path(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


TariffField = Annotated[Tariff | None, BeforeValidator(_from_path, json_schema_input_type=Tariff | str | None)]
