"""A tariff as tables, and looking them up by the clock."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from marl_grid.components.tariffs.windows import DAYS, HOLIDAY, MONTHS, Window, first_time, union
from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array, InputError
from marl_grid.core.times import clock_text

if TYPE_CHECKING:
    from marl_grid.components.tariffs.tariff import DemandCharge, Tariff

CARRY_HOURS = (0, 5, 11, 17)
"""As in SAM, a surplus goes to the period that holds the same one of these weekday hours in the next month."""
_FIRST_DAY, _LAST_DAY = np.datetime64("1900-01-01"), np.datetime64("2202-01-01")
_DAYS_BEFORE_1970 = -int(_FIRST_DAY.astype(int))
_NO_EDGE = 1e12
_HAIR_HOURS = 1e-6


class Meter(NamedTuple):
    """Records each month's highest mean import within some times."""

    window: Array
    """1 within those times, by slot."""
    minutes: int
    """The interval of the mean, or 0 for the step."""


class Charge(NamedTuple):
    """A demand charge."""

    name: str
    meter: Meter
    months: Array
    """1 in the months in which it is billed."""
    edges: Array
    prices: Array
    """One more than `edges`."""
    min_kw: float
    ratchet_share: float
    history: int | None
    """Which of the `histories` its ratchet looks back on."""
    free_kw: float
    """The power up to which it costs nothing."""

    def price_above(self, billed_kw: Array) -> Array:
        """The price of the next kW."""
        return self.prices[np.searchsorted(self.edges, billed_kw, side="right")]


class History(NamedTuple):
    """The monthly peaks that ratchets look back on."""

    meter: Meter
    months: int
    earlier_kw: float


class Rates:
    """Tables by month of the year, or by slot: a month, a kind of day and a part of the day, in one index.

    Energy periods are numbered within each month. A table's last axis is the one that is looked up.
    """

    def __init__(self, tariff: Tariff) -> None:
        self.holidays = tuple(tariff.holidays)
        self._times = _times(tariff)
        self.slot_minutes = math.gcd(1440, *(minute for times in self._times.values() for minute in times))
        self.slots = 1440 // self.slot_minutes
        self._tabulate_energy(tariff)
        self.histories: list[History] = []
        self._history_keys: list[object] = []
        self.charges = [self._charge(name, charge) for name, charge in tariff.demand.items()]
        self.intervals = sorted({charge.meter.minutes for charge in self.charges} - {0})
        self.shown = {
            "buy": self.slot_buy[0],
            "sell": self.slot_buy[0] if tariff.netted else self.slot_sell[0],
            "demand": sum((c.meter.window * c.prices.max() for c in self.charges), np.zeros(self.period.shape)),
        }
        """What the grid's series show, by slot."""

    def shown_at(self, kind: str, local: pd.DatetimeIndex) -> Array:
        """One of the `shown` prices at some local times."""
        day = local.to_numpy().astype("datetime64[D]").astype(int)
        hour = np.asarray((local - local.normalize()) / pd.Timedelta(hours=1))
        return Moment(self, {"day": day, "hour": hour}).by_slot(self.shown[kind])

    def check_step(self, minutes: float) -> None:
        """Refuse a step within which a price changes, or that cuts through an averaging interval."""
        for where, times in self._times.items():
            for minute in (minute for minute in times if not _divides(minutes, minute)):
                raise InputError(
                    f"{where} starts or ends at {clock_text(minute / 60)}, within a step of {minutes:g} minutes. "
                    f"Use a step_minutes that divides {self.slot_minutes}"
                )
        for charge in self.charges:
            if (interval := charge.meter.minutes) > minutes and not _divides(minutes, interval):
                raise InputError(f"demand.{charge.name}.interval is no whole number of steps of {minutes:g} minutes")

    def _tabulate_energy(self, tariff: Tariff) -> None:
        names, periods = list(tariff.energy), list(tariff.energy.values())
        owner = _owners({name: union(period.when, self.slot_minutes) for name, period in tariff.energy.items()})
        owner = np.broadcast_to(owner, (12, len(DAYS), self.slots))
        in_month = [np.unique(month) for month in owner]
        period = np.array([np.searchsorted(own, month) for own, month in zip(in_month, owner, strict=True)])
        count, tiers = int(period.max()) + 1, max((len(each.blocks) for each in periods), default=1)
        self.buy, self.sell = np.zeros((2, count, tiers, 12))
        """The prices by period, tier and month."""
        self.edges, self.daily_edges = np.full((tiers - 1, 12), _NO_EDGE), np.zeros((tiers - 1, 12))
        """A tier ends at its edge, plus its daily edge for each day of the month."""
        for month, own in enumerate(in_month if periods else ()):
            tiered = {}
            for at, index in enumerate(own):
                blocks, daily = periods[index].blocks, periods[index].tiers_per == "day"
                padded = blocks + blocks[-1:] * (tiers - len(blocks))
                self.buy[at, :, month], self.sell[at, :, month] = np.transpose(
                    [(b.price, b.sell_price) for b in padded]
                )
                if ends := tuple(block.up_to_kwh or 0.0 for block in blocks[:-1]):
                    tiered[ends, daily] = names[index]
                    self.edges[: len(ends), month] = np.multiply(ends, not daily)
                    self.daily_edges[: len(ends), month] = np.multiply(ends, daily)
            if len(tiered) > 1:
                raise InputError(
                    f"energy: the tiers of {' and '.join(tiered.values())} end at different amounts in "
                    f"{MONTHS[month].title()}. Tiers divide the energy of all periods together, so they must agree"
                )
        self.period = period.ravel()
        slot_month = np.repeat(np.arange(12), len(DAYS) * self.slots)
        self.slot_buy, self.slot_sell = (table[self.period, :, slot_month].T.copy() for table in (self.buy, self.sell))
        """The prices by tier and slot."""
        self.sell_tiered = bool(np.ptp(self.sell, axis=1).any())
        rises = [np.diff(table[: len(own), :, m]) for table in (self.buy, self.sell) for m, own in enumerate(in_month)]
        self.tiers_rise_alike = all((np.ptp(rise, axis=0) < 1e-9).all() for rise in rises)
        """Whether each tier changes the prices of all periods of a month by the same amount."""
        self.carried_to = np.full((count, 12), -1)
        """By period and month: the next month's period that gets its surplus kWh, or -1."""
        anchors = period[:, 0, [hour * 60 // self.slot_minutes for hour in CARRY_HOURS]]
        for month in range(12):
            for here, there in zip(anchors[month, ::-1], anchors[(month + 1) % 12, ::-1], strict=True):
                self.carried_to[here, month] = there
        self.not_carried = sorted(
            {names[i] for m, own in enumerate(in_month) for at, i in enumerate(own) if self.carried_to[at, m] < 0}
        )
        """The periods whose surplus lapses at the end of some month."""
        self.carried_to[:, tariff.true_up_month - 1] = -1

    def _charge(self, name: str, charge: DemandCharge) -> Charge:
        mask, minutes = union(charge.when, self.slot_minutes), round(60 * (charge.interval or 0))
        history, ratchet = None, charge.ratchet
        if ratchet:
            counted = union(ratchet.when, self.slot_minutes) if ratchet.when else np.tile(mask.any(axis=0), (12, 1, 1))
            if (key := (counted.tobytes(), minutes, ratchet.months, ratchet.earlier_peak_kw)) not in self._history_keys:
                self._history_keys.append(key)
                self.histories.append(History(Meter(counted.ravel() * 1.0, minutes), *key[2:]))
            history = self._history_keys.index(key)
        for minute in (minute for minute in self._times[f"demand.{name}"] if minutes and minute % minutes):
            raise InputError(f"demand.{name} starts or ends at {clock_text(minute / 60)}, within one of its intervals")
        edges = [block.up_to_kw or 0.0 for block in charge.blocks[:-1]]
        prices = np.array([block.price for block in charge.blocks])
        return Charge(
            name=name,
            meter=Meter(mask.ravel() * 1.0, minutes),
            months=np.array(mask.any(axis=(1, 2)), dtype=float),
            edges=np.array(edges),
            prices=prices,
            free_kw=[0.0, *edges][int(np.argmax(prices > 0))],
            min_kw=charge.min_kw,
            ratchet_share=ratchet.share if ratchet else 0.0,
            history=history,
        )


class Moment:
    """Where some steps lie in a tariff's calendar. What it looks up has the clock's shape, as arrays of `xp`."""

    def __init__(self, rates: Rates, clock: Mapping[str, Any], xp: Any = np) -> None:
        self._rates, self._xp, self._days = rates, xp, _calendar(rates.holidays)
        self._day, self._hour = (clock[key] if xp is np else to_numpy(clock[key]) for key in ("day", "hour"))
        self._row = self._day.astype(int) + _DAYS_BEFORE_1970
        part = ((self._hour + _HAIR_HOURS) * (rates.slots / 24)).astype(int)
        self._slot = _look_up(self._days.kind, self._row) * rates.slots + part
        self._month_of_year = _look_up(self._days.month_of_year, self._row)
        self.month = self._own(_look_up(self._days.month, self._row))
        """The months since 1970."""
        self.days = self._own(_look_up(self._days.length, self._row))
        """The days of the month."""

    def _own(self, values: Any) -> Any:
        return values if self._xp is np else self._xp.asarray(values)

    def by_slot(self, table: Array) -> Any:
        """The entries of a table by slot."""
        return self._own(_look_up(table, self._slot))

    def by_month(self, table: Array) -> Any:
        """The entries of a table by month of the year."""
        return self._own(_look_up(table, self._month_of_year))

    def edges(self) -> list[Any]:
        """The kWh of the month at which each tier but the last ends."""
        pairs = zip(self._rates.edges, self._rates.daily_edges, strict=True)
        return [self.by_month(edge) + self.by_month(daily) * self.days for edge, daily in pairs]

    def position(self, hours: float) -> Any:
        """The share of the month that has passed some hours later, by the local clock."""
        return self._own(_look_up(self._days.before, self._row) + (self._hour + hours) / 24) / self.days

    def starts_interval(self, minutes: int) -> Any:
        """Whether an averaging interval starts."""
        return self._own((self._hour + _HAIR_HOURS) % (minutes / 60) < 2 * _HAIR_HOURS)

    def later(self, hours: float) -> Moment:
        """The moment after a step."""
        hour = self._hour + hours
        midnight = (hour > 24 - _HAIR_HOURS) * 1.0
        return Moment(self._rates, {"day": self._day + midnight, "hour": hour * (1 - midnight)}, self._xp)


class _Calendar(NamedTuple):
    """Tables by day."""

    kind: Array
    """The month of the year and the kind of day, in one index."""
    month_of_year: Array
    month: Array
    before: Array
    """The earlier days of its month."""
    length: Array


@functools.lru_cache(maxsize=8)
def _calendar(holidays: tuple[str, ...]) -> _Calendar:
    days = np.arange(_FIRST_DAY, _LAST_DAY)
    months = days.astype("datetime64[M]")
    first, of_year = months.astype("datetime64[D]"), months.astype(int) % 12
    before, length = (days - first).astype(int), ((months + 1).astype("datetime64[D]") - first).astype(int)
    yearly = [int(text.replace("-", "")) for text in holidays if len(text) == 5]
    dated = np.array([text for text in holidays if len(text) > 5], dtype="datetime64[D]")
    holiday = np.isin(100 * (of_year + 1) + before + 1, yearly) | np.isin(days.astype(int), dated.astype(int))
    kind = np.where(holiday, HOLIDAY, (days.astype(int) + 3) % 7)  # 1970 began on a Thursday.
    return _Calendar(of_year * len(DAYS) + kind, of_year, months.astype(int) * 1.0, before * 1.0, length * 1.0)


def _look_up(table: Array, index: Any) -> Any:
    """Entries of a table. The symbols of the one-world tracer look them up themselves."""
    return table.take(index) if isinstance(index, np.ndarray) else index.look_up(table)


def _times(tariff: Tariff) -> dict[str, list[int]]:
    """The minutes of the day at which each period and charge starts or ends."""
    windows: dict[str, list[Window]] = {f"energy.{name}": period.when or [] for name, period in tariff.energy.items()}
    for name, charge in tariff.demand.items():
        windows[f"demand.{name}"] = (charge.when or []) + ((charge.ratchet and charge.ratchet.when) or [])
    return {where: [end for each in own for pair in each.minutes() for end in pair] for where, own in windows.items()}


def _owners(masks: Mapping[str, Array]) -> Any:
    """The index of the energy period at each time. One that lies within another takes its place."""
    if not masks:
        return 0
    names = list(masks)
    owner = np.full(masks[names[0]].shape, -1)
    for at in sorted(range(len(names)), key=lambda at: -masks[names[at]].sum()):
        mask = masks[names[at]]
        for other in (names[index] for index in np.unique(owner[mask]) if index >= 0):
            if (mask & ~masks[other]).any() or (mask == masks[other]).all():
                raise InputError(
                    f"energy: both {other} and {names[at]} apply at {first_time(mask & masks[other])}. "
                    "Two periods may overlap only if one lies within the other"
                )
        owner[mask] = at
    if (owner < 0).any():
        raise InputError(f"energy: no period applies at {first_time(owner < 0)}. One without `when` covers the rest")
    for at in sorted(set(range(len(names))) - set(np.unique(owner))):
        raise InputError(f"energy.{names[at]} never applies, since other periods take all of its times")
    return owner


def _divides(part: float, whole: float) -> bool:
    return abs(whole / part - round(whole / part)) < 1e-3
