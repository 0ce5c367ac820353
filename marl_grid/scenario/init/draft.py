"""A site as its files and the flags of `init` describe it: its series, its splits and its sizes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import SupportsFloat

import pandas as pd

from marl_grid.components.tariffs.tariff import Tariff
from marl_grid.components.tariffs.urdb import read_urdb
from marl_grid.core.base import InputError
from marl_grid.core.text import counted
from marl_grid.meters import Question, ReadOptions, Unanswered
from marl_grid.meters.notes import Notes, questions, sentences
from marl_grid.profiles.series import SeriesSpec
from marl_grid.profiles.splits import SPLITS
from marl_grid.scenario.checks import at
from marl_grid.scenario.init import days, site_file, sources
from marl_grid.scenario.init.exports import Series, read_exports
from marl_grid.scenario.init.plausibility import doubts
from marl_grid.scenario.init.wishes import TARIFF, Wishes, tariff_bands

EXPORT_PRICE, FUEL_PRICE, EFFICIENCY = 0.06, 0.5, 0.95
_MONTHS_OF_A_YEAR = 11


class Draft:
    """A site, with guesses for whatever its files and the user's wishes leave out.

    Raises `Unanswered` if the files leave open something that the site depends on.

    Attributes:
        found: By file, what the reader assumed.
        notes: What was assumed about the site as a whole.
        series: The fields of each of the scenario's series.
        training: The values of the series on the training days.
        parameters: The scenario's parameters.
    """

    def __init__(self, files: Sequence[Path], options: ReadOptions, wishes: Wishes) -> None:
        wishes.check()
        self.wishes = wishes
        self.tariff = _read_tariff(wishes)
        self.notes: Notes = []
        self.guesses: dict[str, str] = {}
        """The series and parameters that are guesses, each with what was guessed."""
        self.exports = sources.choose(read_exports(files, wishes.prices, options, self.notes), wishes.roles)
        self.found = {str(e.path): [*e.table.assumptions, *e.roles.assumptions] for e in self.exports}
        self._reads_prices = not wishes.off_grid and bool(wishes.prices or not wishes.tariff)
        self._ask(sources.open_questions(self.exports, needs_prices=self._reads_prices))
        self.series = sources.find_powers(self.exports, self.notes)
        self._ask([])
        if not wishes.off_grid:
            self.series |= self._prices()
        self._step = sources.step_of(self.exports, self.series)
        with days.quietly():
            specs = {name: SeriesSpec(**fields) for name, fields in self.series.items()}
            self._values = days.complete_days(specs, self._step)
        if "load" in self._values and self._values["load"].mean() <= 0:
            raise InputError("the load is zero or negative on the complete days. Name its column with --load")
        if not wishes.allow_implausible:
            self._ask(doubts(self._values, self.series.get("pv", {}).get("column", ())))
        self._days = days.dates_of(self._values)
        self.splits = days.split(self._days)
        if lost := (self._days[-1] - self._days[0]).days + 1 - len(self._days):
            self.notes.append(f"Days with long gaps are left out: {lost} of {lost + len(self._days)}.")
        if len(self._days) < 60:
            self.notes.append(f"{len(self._days)} days are few: expect a policy that suits only days like these.")
        self._fill_in()
        self.training = self._values[days.within(self._values, self.splits["train"])]
        self.parameters = self._sizes() | self._scales()

    @property
    def has_peaks(self) -> bool:
        """Whether the bill has a charge on the highest import."""
        return bool(self.wishes.peak_price or (self.tariff and self.tariff.demand))

    def _ask(self, more: list[Question]) -> None:
        if asked := [*more, *questions(self.notes)]:
            raise Unanswered(asked)

    def _prices(self) -> dict[str, Series]:
        wishes = self.wishes
        if wishes.prices and not self.exports[-1].roles.price:
            column = self.exports[-1].table.series[0].name
            raise InputError(f"found no price in {wishes.prices}. Give its unit, as in --unit '{column}=EUR/MWh'")
        prices = sources.find_prices(self.exports, self.series, self.notes) if self._reads_prices else {}
        if "buy" not in prices and not self.tariff:
            prices["buy"] = {"daily": tariff_bands(wishes.tariff or TARIFF)}
            if not wishes.tariff:
                self.guesses["buy"] = "the import price per kWh, from each time of day on"
        if wishes.export_price is not None:
            prices["sell"] = {"daily": {"00:00": wishes.export_price}}
        return dict(sorted(prices.items()))

    def _fill_in(self) -> None:
        """Add stand-ins for the series that no file has."""
        series, values = self.series, self._values
        if "load" not in series:
            values["load"] = level = _rounded(_generation(values).mean())
            series["load"] = {"values": [level]}
            self.guesses["load"] = "no file has a load, so this constant load in kW equals the mean generation"
        if tariff := self.tariff:
            for kind in tariff.rates.shown:
                values[kind] = values.get(kind, 0.0) + tariff.rates.shown_at(kind, pd.DatetimeIndex(values.index))
            self.notes += _tariff_notes(tariff, added=[name for name in ("buy", "sell") if name in series])
        elif "buy" in series and "sell" not in series:
            if values["buy"].min() >= EXPORT_PRICE:
                series["sell"], self.guesses["sell"] = {"daily": {"00:00": EXPORT_PRICE}}, "the export price per kWh"
            else:  # a fixed price would pay for buying and selling at once
                series["sell"], self.guesses["sell"] = dict(series["buy"]), "the export price equals the import price"
            values["sell"] = values["buy"] if series["sell"] == series["buy"] else EXPORT_PRICE

    def _sizes(self) -> dict[str, float]:
        """The parameters of the equipment and the bill, as given or else as guessed."""
        wishes, values = self.wishes, self._values
        sizes: dict[str, float] = {}

        def size(name: str, given: float | None, guess: SupportsFloat, what: str) -> None:
            sizes[name] = _rounded(guess) if given is None else given
            if given is None:
                self.guesses[name] = what

        size(
            "battery_kwh",
            wishes.battery_kwh,
            12 * values["load"].mean(),
            "the battery holds half of a mean day's consumption",
        )
        size("battery_kw", wishes.battery_kw, sizes["battery_kwh"] / 2, "the battery charges fully in two hours")
        size("efficiency", None, EFFICIENCY, "the battery's efficiency, both for charging and for discharging")
        if wishes.off_grid or wishes.generator_kw:
            size(
                "generator_kw",
                wishes.generator_kw,
                values["load"].quantile(0.99),
                "the generator covers the load in 99% of the steps",
            )
            size("fuel_price", wishes.fuel_price, FUEL_PRICE, "the generator's cost per kWh at full power")
        if wishes.peak_price:
            sizes["peak_price"] = wishes.peak_price
        if self.has_peaks:
            net_kw = self.training["load"] - _generation(self.training)
            least_kw = lowest_import(net_kw, self._step / 60, sizes["battery_kwh"], sizes["battery_kw"])
            if self.tariff:
                sizes["demand_price"] = _rounded(self.tariff.rates.shown["demand"].max()) or 1.0
                if values["demand"].min() <= 0.1 * values["demand"].max():  # At such times it should charge freely.
                    least_kw = max(least_kw, (sizes["battery_kw"] + values["load"].mean()) / 1.92)
            what = "the import to stay under, 20% above the lowest peak that the battery can reach"
            size("target_kw", None, 1.2 * least_kw, what)
        return sizes

    def _scales(self) -> dict[str, float]:
        """The parameters that adapt the agent's inputs and actions to the site. Only training days count."""
        wishes, values = self.wishes, self.training
        sizes: dict[str, float] = {"step_minutes": self._step}
        sizes |= {f"{name}_kw": _rounded(values[name].mean()) if name in values else 0 for name in ("load", "pv")}
        if len({day.month for day in self._days}) < _MONTHS_OF_A_YEAR:
            sizes["whole_year"] = 0
        if not wishes.off_grid:
            sizes["price"] = _rounded(values["buy"].abs().mean()) or 0.01
            by_day = values.groupby(pd.DatetimeIndex(values.index).normalize())
            pays = by_day["sell"].max() * EFFICIENCY**2 > by_day["buy"].min()
            if pays.mean() > 0.1:
                sizes["selling"] = 1
        return sizes

    def summary(self) -> list[str]:
        """Sentences on what was made of the files."""
        counts = [len(days.dates_of(self._values[days.within(self._values, self.splits[name])])) for name in SPLITS]
        sizes = [f"{name} {self.parameters[name]:g}" for name in self.guesses if name in self.parameters]
        means = [f"{name} {self._values[name].mean():.4g} kW" for name in sources.POWERS if name in self._values]
        return [
            *sentences(self.notes),
            f"Means over all days: {', '.join(means)}.",
            f"Steps of {self._step} minutes. Days for training, validation and test: {', '.join(map(str, counts))}.",
            *(f"Guessed: {name} ({what})." for name, what in self.guesses.items() if name in self.series),
            f"Guessed: {', '.join(sizes)}.",
        ]

    def text(self, out: Path, absolute_paths: bool = False) -> str:
        """The scenario file that is to be written at `out`. It has been loaded, with the data of all its splits."""
        return site_file.checked_text(self, out, absolute_paths)


def _read_tariff(wishes: Wishes) -> Tariff | None:
    """The rate in the file of `--tariff`, with the charge of `--peak-price`."""
    if not (file := wishes.tariff_file):
        return None
    with at("--tariff"):
        fields = read_urdb(file)
        if wishes.peak_price:
            fields["demand"] = fields.get("demand", {}) | {"peak": {"price": wishes.peak_price}}
        return Tariff.model_validate(fields)


def _tariff_notes(tariff: Tariff, added: list[str]) -> list[str]:
    parts = f"{counted(len(tariff.energy), 'energy period')} and {counted(len(tariff.demand), 'demand charge')}"
    notes = [f"The tariff has {parts}, and its metering is {tariff.metering}. A URDB file lists no holidays."]
    if tariff.metering == "net_metering":
        notes.append(
            "Under net_metering, a surplus that is left in December or at the end of an episode earns nothing."
        )
    return notes + [f"The series {name} comes on top of the tariff's own price." for name in added]


def _generation(values: pd.DataFrame) -> pd.Series:
    return values.filter(["pv", "wind"]).sum(axis=1)


def lowest_import(net_kw: pd.Series, hours: float, battery_kwh: float, battery_kw: float) -> float:
    """The lowest import at which a lossless battery could hold a site on 99% of its days. It is never zero."""
    dates, low, high = pd.DatetimeIndex(net_kw.index).normalize(), 0.0, max(float(net_kw.max()), 0.0)
    for _ in range(20):
        level = (low + high) / 2
        drawn = (net_kw - level).clip(lower=-battery_kw).cumsum() * hours
        short = (drawn - drawn.cummin().clip(upper=0) > battery_kwh) | (net_kw - level > battery_kw)
        low, high = (level, high) if short.groupby(dates).any().mean() > 0.01 else (low, level)
    return max(high, battery_kw / 10)


def _rounded(value: SupportsFloat) -> float:
    return float(f"{float(value):.4g}")
