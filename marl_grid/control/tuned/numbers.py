"""The rule's numbers: the values at which it is the plain rule, and the ranges that are searched."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from marl_grid.components.base import UNLIMITED_KW
from marl_grid.control.tuned.logic import KNOTS
from marl_grid.control.tuned.site import Site
from marl_grid.core.base import Array

SEASONS = 0.5
"""The range of `logic.darkness`, of 2 in a whole year, that the training days must cover for seasonal numbers."""
CEILINGS = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.65, 0.8)


class Number(NamedTuple):
    """Levels are shares of the usable energy. A name that ends in `_kw` is searched in units of the usual deficit."""

    plain: float
    low: float
    high: float
    guess: float


NUMBERS = {
    "reserve": Number(0, 0, 1, 0),
    "keep_december": Number(0, 0, 1.2, 0.3),
    "keep_june": Number(0, 0, 1.2, 0.2),
    "keep_room": Number(0, 0, 0.6, 0.05),
    "keep_weekend": Number(0, -0.5, 0.5, 0),
    **{f"keep_at_{hour}": Number(0, -0.7, 0.7, 0) for hour in KNOTS},
    "refill": Number(0, 0, 1, 0.2),
    "fill_december": Number(0, 0, 1.5, 1),
    "fill_june": Number(0, 0, 1.5, 0.6),
    "fill_room": Number(0, 0, 1, 0.2),
    "fill_weekend": Number(0, -1, 0.5, 0),
    "spread": Number(0, 0, 1, 0.6),
    "ready_december": Number(0, 0, 1, 0.6),
    "ready_june": Number(0, 0, 1, 0.1),
    "cheap_share": Number(0, 0, 0.8, 0.2),
    "margin": Number(0, 0, 1, 0.2),
    "save": Number(0, 0, 1, 0.2),
    "dear_share": Number(0.5, 0, 1, 0.5),
    "cap_december_kw": Number(0, 0, 2.5, 1),
    "cap_june_kw": Number(0, 0, 2.5, 0.4),
    "window_december": Number(0, 0, 1.5, 1),
    "window_june": Number(0, 0, 1.5, 0.8),
    "window_room": Number(0, 0, 1, 0.05),
    "window_weekend": Number(0, -1, 0.5, 0),
    "window_lead_hours": Number(0, 0, 20, 5),
    "window_keep": Number(0, 0, 1, 0.3),
    "window_cap_december_kw": Number(0, 0, 2.5, 0.5),
    "window_cap_june_kw": Number(0, 0, 2.5, 0.2),
    "ease": Number(0, 0, 1, 0.5),
    "ease_below": Number(0, 0, 1, 0.3),
    "last_hours": Number(0, 0, 8, 1),
    "export_until": Number(0, 0, 24, 0),
    "export_above": Number(0, 0, 1, 0.3),
    "sell_top": Number(0, 0, 0.6, 0.2),
    "sell_to": Number(0, 0, 1, 0.3),
    "sell_margin": Number(0, 0, 1, 0.3),
    "shave_below": Number(0, 0, 1, 0.1),
    "generate_above": Number(100, 0.5, 3, 1),
    "run_share": Number(0, 0, 1, 0.4),
    "run_per_lack": Number(0, 0, 2, 0.5),
    "run_per_load": Number(0, 0, 1, 0.2),
    "backup_keep": Number(0, 0, 1, 0.5),
    "backup_refill_to": Number(0, 0, 1, 0),
    "backup_fill": Number(0, 0, 1, 0),
    "absorb_above": Number(1, 0, 1, 0.8),
    "assist_below": Number(0, 0, 1, 0.2),
    "chase": Number(1, 0.2, 1.2, 1),
    "trend_producer": Number(0, -0.5, 1, 0),
    "trend_consumer": Number(0, -0.5, 1, 0),
    "trend_rest": Number(0, -0.5, 1, 0),
    "anticipate": Number(0, 0, 1, 1),
}
PLAIN = {name: float(number.plain) for name, number in NUMBERS.items()}
OF_WINDOWS = frozenset(name for name in NUMBERS if name.startswith("window_"))
"""The numbers that only a rule for a tariff with demand charges has."""


class Facts(NamedTuple):
    """What the training days show of a site."""

    deficit_kw: float
    """The mean deficit of one of the worse days."""
    prices: int
    """How many different import prices there are."""
    arbitrage: bool
    """Whether an export sometimes earns more than an import costs, after the losses of storing it."""
    outages: bool
    """Whether the train split has stressors that take a supply away."""
    weekends: bool
    """Whether there are enough weekends to fit numbers for them."""
    varying_rest: bool
    """Whether some of the net load follows no set-point."""
    other_goal: bool
    """Whether the score is something else than the cost."""
    windows: bool = False
    """Whether the demand charges differ between the times of a day."""


class Space:
    """The numbers that can matter on a site, as a unit cube."""

    def __init__(self, site: Site, facts: Facts) -> None:
        self._seasonal = site.darkness[1] - site.darkness[0] >= SEASONS
        left_out = ("_weekend",) * (not facts.weekends) + ("_june", "_june_kw") * (not self._seasonal)
        self.names = [name for name in _offered(site, facts) if not name.endswith(left_out)]
        scale = np.array([facts.deficit_kw if name.endswith("_kw") else 1.0 for name in self.names])
        self.plain, self._low, self._high, guess = np.reshape([NUMBERS[n] for n in self.names], (-1, 4)).T * scale
        self.guess = (guess - self._low) / (self._high - self._low)

    def ceilings(self) -> Array:
        """The plain rule, but storing a surplus only up to a level. This spares a battery that ages while it is full.

        These lie far from the guess, where a search does not come by itself.
        """
        if "export_until" not in self.names:
            return np.empty((0, len(self.names)))
        changes = [{"export_until": 24.0, "export_above": level} for level in CEILINGS]
        return np.array([list((dict(zip(self.names, self.plain, strict=True)) | each).values()) for each in changes])

    def values(self, points: Array) -> Array:
        """The numbers at points of the cube, (points, names). Outside it, they are those of its surface."""
        return self._low + np.clip(points, 0, 1) * (self._high - self._low)

    def numbers(self, values: Array) -> Mapping[str, Array | float]:
        """All the rule's numbers, from the values of those that are searched, (names, ...)."""
        found = dict(zip(self.names, values, strict=True))
        if not self._seasonal:
            found |= {name.replace("december", "june"): value for name, value in found.items()}
        return PLAIN | found


def _offered(site: Site, facts: Facts) -> list[str]:
    def starting(prefix: str) -> list[str]:
        return [name for name in NUMBERS if name.startswith(prefix)]

    grid, backup = site.grid, any(store.group == "backup" for store in site.stores)
    if site.kind == "floating":
        trends = sorted({f"trend_{part.role}" for part in site.followers})
        following = ["chase", "anticipate", *trends] * bool(site.followers)
        return following + ["trend_rest"] * facts.varying_rest + ["last_hours"] * bool(site.units)
    filling = starting("fill_") * (facts.prices > 1) + ["cheap_share", "margin", "save", "dear_share"] * (
        facts.prices > 2
    )
    if site.kind == "modes":
        return starting("keep_") + filling
    names = ["absorb_above", "assist_below"] * backup
    if grid is None:
        return names + (starting("keep_") + starting("run_")) * bool(site.units)
    limited = grid.has_peaks or isinstance(grid.import_kw, str) or grid.import_kw < UNLIMITED_KW
    if limited or facts.outages or facts.other_goal:
        names += [*starting("keep_"), "refill", *["backup_refill_to"] * backup]
    names += starting("window_") * facts.windows
    if facts.windows or (facts.prices > 1 and str(grid.buy).startswith("now.")):
        names += ["spread"] * bool(limited or facts.other_goal) + starting("ready_") * grid.has_peaks
    names += filling + ["reserve"] * facts.outages + ["backup_keep", *["backup_fill"] * (facts.prices > 1)] * backup
    names += [*starting("cap_"), *starting("ease"), "last_hours"] * grid.has_peaks
    names += starting("export_") * grid.exports + starting("sell_") * (grid.sells and facts.arbitrage)
    return names + ["generate_above", *["shave_below"] * bool(limited)] * bool(site.units)
