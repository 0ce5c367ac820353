"""What the user says of a site, in the flags of `init`."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

from marl_grid.core.base import InputError
from marl_grid.core.files import checked_path
from marl_grid.core.times import clock_text, to_hours
from marl_grid.meters.roles import Chosen
from marl_grid.scenario.checks import at

TARIFF = "07:00=0.30 21:00=0.20"
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)"
_BAND = re.compile(rf"\s*(\d{{1,2}}(?::\d\d)?)\s*=\s*({_NUMBER})(?![\d:=])[,;\s]*")


@dataclass(frozen=True)
class Wishes:
    """What the user says of the site. Whatever is None is found or guessed."""

    roles: Chosen = field(default_factory=dict)
    """The values of the flags that name columns or files."""
    allow_implausible: bool = False
    battery_kwh: float | None = None
    battery_kw: float | None = None
    generator_kw: float | None = None
    fuel_price: float | None = None
    tariff: str | None = None
    prices: Path | None = None
    export_price: float | None = None
    peak_price: float | None = None
    currency: str | None = None
    off_grid: bool = False

    @property
    def tariff_file(self) -> Path | None:
        """The URDB file that `tariff` names, if it does not list prices."""
        return checked_path(self.tariff) if self.tariff and self.tariff.lower().endswith(".json") else None

    def check(self) -> None:
        """Refuse values that are out of range and flags that contradict each other, before any file is read."""
        flags = {f"--{name.replace('_', '-')}": value for name, value in vars(self).items() if value is not None}
        for flag, value in flags.items():
            least = {"--export-price": -1e9, "--peak-price": 0, "--fuel-price": 0}.get(flag, 1e-6)
            if isinstance(value, float) and not least <= value < 1e9:
                raise InputError(f"{flag} must be {'a' if least < 0 else 'a positive'} number below 1e9, not {value:g}")
        for flag in ("--tariff", "--prices", "--export-price", "--peak-price"):
            if self.off_grid and flag in flags:
                raise InputError(f"{flag} needs a grid, so it does not go with --off-grid")
        if self.tariff is not None and not self.tariff_file:
            if self.prices:
                raise InputError("give either --tariff or --prices")
            tariff_bands(self.tariff)
        for role, fixed in {"buy": self.tariff, "sell": self.export_price}.items():
            if self.tariff_file and self.prices:  # Those prices come on top of the rate.
                fixed = self.export_price if role == "sell" else None
            else:
                fixed = self.tariff if fixed is None else fixed
            if role in self.roles and (self.off_grid or fixed is not None):
                raise InputError(
                    f"--{role} names a column of prices, so it does not go with --off-grid or a fixed price"
                )
        if self.fuel_price is not None and not (self.generator_kw or self.off_grid):
            raise InputError("--fuel-price needs --generator-kw or --off-grid")
        if self.currency is not None and not re.fullmatch("[A-Za-z]{3}", self.currency):
            raise InputError(f"--currency takes a code of three letters, such as CHF, not {self.currency!r}")


def tariff_bands(text: str) -> dict[str, float]:
    """The prices by time of day in `0.25` or `07:00=0.30 21:00=0.20`."""
    bands = f"0={text}" if re.fullmatch(_NUMBER, text.strip()) else text
    pairs = _BAND.findall(bands)
    with at("--tariff"):
        prices = {to_hours(time): float(price.replace(",", ".")) for time, price in pairs}
        if not pairs or _BAND.sub("", bands) or len(prices) < len(pairs) or max(prices) >= 24:
            raise InputError(
                f"cannot read {text!r}. Write one price, or the time at which each starts: '{TARIFF}'. "
                "A URDB file's name must end in .json"
            )
    return {clock_text(hours): prices[hours] for hours in sorted(prices)}
