"""A tariff's prices as series, so that whatever reads a published price ahead can read them too."""

from __future__ import annotations

from collections.abc import MutableMapping

import pandas as pd

from marl_grid.components.base import Component
from marl_grid.components.grid import Grid
from marl_grid.components.tariffs.tariff import Tariff
from marl_grid.core.base import Array, InputError
from marl_grid.core.notes import warn_once
from marl_grid.profiles.series import SeriesSpec


class TariffSeries(SeriesSpec):
    """A `daily` series whose day comes from a tariff's calendar."""

    tariff: Tariff
    shows: str

    def by_clock(self, local: pd.DatetimeIndex, step_minutes: float) -> Array:
        return self.tariff.rates.shown_at(self.shows, local)


def publish_tariffs(
    components: MutableMapping[str, Component], series: MutableMapping[str, SeriesSpec], step_minutes: float
) -> None:
    """Check each grid's tariff against the step, and add its series to a plant's."""
    for name, grid in components.items():
        if not (isinstance(grid, Grid) and grid.tariff):
            continue
        tariff, where = grid.tariff.of_grid(name), f"components.{name}.tariff"
        components[name] = grid.model_copy(update={"tariff": tariff})
        try:
            tariff.rates.check_step(step_minutes)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        for shows, key in tariff.series.items():
            if key in series and not isinstance(series[key], TariffSeries):
                raise InputError(f"series.{key}: that name is taken by a series of {where}. Choose another")
            series[key] = TariffSeries(daily={0: 0}, tariff=tariff, shows=shows)
        if (shortest := min(tariff.rates.intervals, default=step_minutes)) < step_minutes - 1e-6:
            warn_once(
                f"{where} measures demand over {shortest} minutes. Steps of {step_minutes:g} minutes hide shorter "
                "peaks, so the real demand charges may be higher."
            )
        if tariff.metering == "net_metering" and tariff.rates.not_carried and grid.max_export_kw != 0:
            warn_once(
                f"{where}: a month's surplus in {', '.join(tariff.rates.not_carried)} may lapse. As in SAM, only the "
                "periods that hold 00:00, 05:00, 11:00 or 17:00 on weekdays carry kWh to the next month."
            )
