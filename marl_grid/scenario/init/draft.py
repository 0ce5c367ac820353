"""The text of a site's scenario: its own series, sizes and splits, on top of a built-in one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from logging import getLogger
from pathlib import Path
from typing import Any, SupportsFloat

import pandas as pd

from marl_grid.components.tariffs.tariff import Tariff
from marl_grid.components.tariffs.urdb import read_urdb
from marl_grid.core.base import InputError
from marl_grid.core.text import counted
from marl_grid.meters import Question, ReadOptions, Unanswered
from marl_grid.meters.notes import Notes, questions, sentences
from marl_grid.profiles.series import SeriesSpec
from marl_grid.profiles.splits import SPLITS
from marl_grid.scenario import editing
from marl_grid.scenario.builtins import builtins
from marl_grid.scenario.checks import at
from marl_grid.scenario.init import days, sources
from marl_grid.scenario.init.exports import Export, Series, read_exports
from marl_grid.scenario.init.plausibility import doubts
from marl_grid.scenario.init.text import comment, entry, flow, relative_path, series_fields
from marl_grid.scenario.init.wishes import TARIFF, Wishes, tariff_bands
from marl_grid.scenario.loader import load
from marl_grid.scenario.schema import FORMAT, Scenario
from marl_grid.scenario.yaml_file import parse_yaml

EXPORT_PRICE, FUEL_PRICE, EFFICIENCY = 0.06, 0.5, 0.95
_MONTHS_OF_A_YEAR = 11
_CURRENCY = re.compile(r"\b[A-Z]{3}(?=\s*/)")


class Draft:
    """A site, as far as its files and the wishes tell it. `found` and `notes` say what was assumed.

    Raises `Unanswered` if the files leave open something that the site depends on.
    """

    def __init__(self, files: Sequence[Path], options: ReadOptions, wishes: Wishes) -> None:
        wishes.check()
        self._wishes = wishes
        self._tariff = _read_tariff(wishes)
        self.notes: Notes = []
        self.guesses: dict[str, str] = {}
        """The series and parameters that are guesses, each with what was guessed."""
        self._exports = sources.choose(read_exports(files, wishes.prices, options, self.notes), wishes.roles)
        self.found = {str(e.path): [*e.table.assumptions, *e.roles.assumptions] for e in self._exports}
        self._reads_prices = not wishes.off_grid and bool(wishes.prices or not wishes.tariff)
        self._ask(sources.open_questions(self._exports, needs_prices=self._reads_prices))
        self._series = sources.find_powers(self._exports, self.notes)
        self._ask([])
        if not wishes.off_grid:
            self._series |= self._prices()
        self._step = sources.step_of(self._exports, self._series)
        with _quiet():
            specs = {name: SeriesSpec(**fields) for name, fields in self._series.items()}
            self._values = days.complete_days(specs, self._step)
        if "load" in self._values and self._values["load"].mean() <= 0:
            raise InputError("the load is zero or negative on the complete days. Name its column with --load")
        if not wishes.allow_implausible:
            self._ask(doubts(self._values, self._series.get("pv", {}).get("column", ())))
        self._days = days.dates_of(self._values)
        self.splits = days.split(self._days)
        if lost := (self._days[-1] - self._days[0]).days + 1 - len(self._days):
            self.notes.append(f"Days with long gaps are left out: {lost} of {lost + len(self._days)}.")
        if len(self._days) < 60:
            self.notes.append(f"{len(self._days)} days are few: expect a policy that suits only days like these.")
        self._fill_in()
        self._training = self._values[days.within(self._values, self.splits["train"])]
        self._parameters = self._sizes()

    @property
    def _has_peaks(self) -> bool:
        return bool(self._wishes.peak_price or (self._tariff and self._tariff.demand))

    def _ask(self, more: list[Question]) -> None:
        if asked := [*more, *questions(self.notes)]:
            raise Unanswered(asked)

    def _prices(self) -> dict[str, Series]:
        wishes = self._wishes
        if wishes.prices and not self._exports[-1].roles.price:
            column = self._exports[-1].table.series[0].name
            raise InputError(f"found no price in {wishes.prices}. Give its unit, as in --unit '{column}=EUR/MWh'")
        prices = sources.find_prices(self._exports, self._series, self.notes) if self._reads_prices else {}
        if "buy" not in prices and not self._tariff:
            prices["buy"] = {"daily": tariff_bands(wishes.tariff or TARIFF)}
            if not wishes.tariff:
                self.guesses["buy"] = "the import price per kWh, from each time of day on"
        if wishes.export_price is not None:
            prices["sell"] = {"daily": {"00:00": wishes.export_price}}
        return dict(sorted(prices.items()))

    def _fill_in(self) -> None:
        """Stand-ins for the series that no file has."""
        series, values = self._series, self._values
        if "load" not in series:
            values["load"] = level = _rounded(_generation(values).mean())
            series["load"] = {"values": [level]}
            self.guesses["load"] = "no file has a load, so this constant load in kW equals the mean generation"
        if tariff := self._tariff:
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
        wishes, values = self._wishes, self._values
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
            size("fuel_price", wishes.fuel_price, FUEL_PRICE, _NOTES["fuel_price"])
        if wishes.peak_price:
            sizes["peak_price"] = wishes.peak_price
        if self._has_peaks:
            net_kw = self._training["load"] - _generation(self._training)
            least_kw = lowest_import(net_kw, self._step / 60, sizes["battery_kwh"], sizes["battery_kw"])
            if self._tariff:
                sizes["demand_price"] = _rounded(self._tariff.rates.shown["demand"].max()) or 1.0
                if values["demand"].min() <= 0.1 * values["demand"].max():  # At such times it should charge freely.
                    least_kw = max(least_kw, (sizes["battery_kw"] + values["load"].mean()) / 1.92)
            what = "the import to stay under, 20% above the lowest peak that the battery can reach"
            size("target_kw", None, 1.2 * least_kw, what)
        sizes["step_minutes"] = self._step
        values = self._training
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
        sizes = [f"{name} {self._parameters[name]:g}" for name in self.guesses if name in self._parameters]
        means = [f"{name} {self._values[name].mean():.4g} kW" for name in sources.POWERS if name in self._values]
        return [
            *sentences(self.notes),
            f"Means: {', '.join(means)}.",
            f"Steps of {self._step} minutes. Days for training, validation and test: {', '.join(map(str, counts))}.",
            *(f"Guessed: {name} ({what})." for name, what in self.guesses.items() if name in self._series),
            f"Guessed: {', '.join(sizes)}.",
        ]

    def text(self, out: Path, absolute_paths: bool = False) -> str:
        """The scenario file for a place. It has been loaded, with the data of all its splits."""
        wishes, folder = self._wishes, None if absolute_paths else out.parent
        base = "site-off-grid" if wishes.off_grid else "site-peak-2" if wishes.peak_price else "site-2"
        if self._tariff:
            base = "site-tariff-peak" if self._has_peaks else "site-tariff"
        names = " and ".join(export.path.name for export in self._exports)
        lines = [
            *comment(f"Made by `marl-grid init` from {names}. Edit each GUESS."),
            f"format: {FORMAT}",
            f"extends: {base}  # supplies all other settings, which `marl-grid show {base}` prints",
            "description: A site made from its meter data",
            f"currency: {flow(self._currency())}",
            "",
            "parameters:",
        ]
        for name, value in self._parameters.items():
            lines += entry(name, value, self._note(name))
        lines += ["", "series:"]
        for name in (
            "pv",
            *["wind"] * ("wind" in self._series),
            "load",
            *(n for n in ("buy", "sell") if n in self._series),
        ):
            fields = series_fields(self._series.get(name, {"values": [0]}), folder)
            if name in ("pv", "load") and not self._can_fit(name):
                fields["synthetic"] = None
            lines += entry(name, fields, self._note(name))
        lines += ["", "splits:  # each period is a first and a last day. Training never sees the test days"]
        length = days.episode_days(days.dates_of(self._training), 28 if self._has_peaks else 14)
        for name, periods in self.splits.items():
            episode = {"episode": f"{length}d"} if name == "train" else {}
            lines += entry(name, {"periods": periods} | episode)
        components = [_WIND] * ("wind" in self._series)
        if file := wishes.tariff_file:
            tariff: Any = relative_path(file.resolve(), folder)
            if wishes.peak_price:
                tariff = {"file": tariff, "demand": {"peak": {"price": "${peak_price}"}}}
            components += entry("grid", {"tariff": tariff})
        if backup := bool(wishes.generator_kw and not wishes.off_grid):
            components.append(_BACKUP)
        if components:
            lines += ["", "components:", *components, *["bus: {order: [battery, grid, generator]}"] * backup]
        observe: dict[str, Any] = {"wind": "series.wind"} if "wind" in self._series else {}
        if self._tariff and "buy" in self._series:
            observe["added_buy"] = {
                "forecast": "buy",
                "method": "perfect",
                "window": 6,
                "block": "${120 / step_minutes}",
            }
        if observe:
            lines += ["", *entry("agents", {"ems": {"observe": observe}}, depth=0)]
        if "pv" not in self._series:
            lines += ["", "stressors: {dull-days: null}"]
        text = "\n".join(lines) + "\n"
        _try(text, out)
        return text

    def _can_fit(self, name: str) -> bool:
        """Whether training gets fitted days of a series. A grid meter's two sides cannot be drawn apart."""
        file = self._series.get(name, {}).get("file")
        whole = any(export.path.resolve() == file and not export.only_grid for export in self._exports)
        return whole and self._training[name].mean() > 0

    def _note(self, name: str) -> str:
        if name in self.guesses:
            return f"GUESS: {self.guesses[name]}"
        if name == "pv" and name not in self._series:
            return "no file has PV"
        if name == "buy" and "file" in self._series[name]:
            return "if these are market prices, add your fees per kWh as `offset`"
        return _NOTES.get(name, "")

    def _currency(self) -> str:
        buy = self._series.get("buy", {})
        units = [_unit(e, buy["column"]) for e in self._exports if e.path.resolve() == buy.get("file")]
        found = _CURRENCY.search(units[0].upper()) if units else None
        usual = "USD" if self._tariff else "EUR"
        return (self._wishes.currency or (found[0] if found and found[0] not in ("CTS", "ORE") else usual)).upper()


_NOTES = {
    "peak_price": "the charge per kW of each month's highest import",
    "demand_price": "the highest total demand charge per kW, which scales the agent's inputs",
    "fuel_price": "the generator's cost per kWh at full power",
    "step_minutes": "the simulation's time step: 15, 30 or 60",
    "load_kw": "the mean load, which scales the agent's actions and inputs",
    "pv_kw": "the mean PV output, which the agent assumes for the days before an episode",
    "price": "the mean import price, which scales the agent's inputs and reward. Change it with the tariff",
    "whole_year": "the data lack some seasons, so training varies the PV more",
    "selling": "with 1, the agent may export energy from the battery",
}
_WIND = "  wind: {type: source, profile: wind}"
_BACKUP = """\
  # The agent sets the import, and the generator runs when the battery and the grid fall short.
  generator: {type: generator, max_kw: "${generator_kw}", linear_cost: "${fuel_price}"}"""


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


def _unit(export: Export, weights: Mapping[str, float]) -> str:
    return export.table.info(next(iter(weights))).unit or ""


def _rounded(value: SupportsFloat) -> float:
    return float(f"{float(value):.4g}")


def _try(text: str, out: Path) -> None:
    """Load the text as the file `out`, so that no scenario is written that would not run."""
    source = parse_yaml(text)
    editing.anchor_files(source, out.parent)
    base = parse_yaml(load(builtins()[source.pop("extends")]).to_yaml())
    with _quiet():
        scenario = Scenario.build(editing.merge(base, source))
        for split in SPLITS:
            scenario.timeline(split)


@contextmanager
def _quiet() -> Iterator[None]:
    """Gaps are told once, among the notes, and not again for each split."""
    log = getLogger("marl_grid.profiles")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before
