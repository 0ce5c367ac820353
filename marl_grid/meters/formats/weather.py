"""Weather files (EPW, TMY3 and PVGIS), read by pvlib, and the PV that an array would give in their weather."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import InputError
from marl_grid.meters.notes import Check, Notes
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import Column, Sheet, on_one_clock
from marl_grid.meters.units import stated

_YEAR = 2023
_LOSSES, _INVERTER_EFFICIENCY, _POWER_PER_KELVIN, _TILT = 0.14, 0.96, -0.0037, 30
"""The losses, the inverter and the module are PVWatts' defaults."""
_EPW_MISSING = {"ghi": 9999, "dni": 9999, "dhi": 9999, "temp_air": 99.9, "temp_dew": 99.9, "relative_humidity": 999}
_EPW_MISSING |= {"atmospheric_pressure": 999999, "wind_speed": 999, "wind_direction": 999}
_POA_PARTS = ["poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"]
_UNITS = dict.fromkeys(["ghi", "dni", "dhi", "poa_global", *_POA_PARTS], "W/m2")
_UNITS |= {"temp_air": "°C", "temp_dew": "°C", "relative_humidity": "%", "wind_speed": "m/s", "P": "W"}
_UNITS |= {"atmospheric_pressure": "Pa", "wind_direction": "degrees", "solar_elevation": "degrees"}


def weather_format(head: list[list[str]]) -> str | None:
    """The weather format that some first rows belong to, if any."""
    if head[0][0] == "LOCATION" and len(head[0]) >= 10:
        return "EPW"
    if len(head[0]) == 7 and head[1:] and head[1][:3] == ["Date (MM/DD/YYYY)", "Time (HH:MM)", "ETR (W/m^2)"]:
        return "TMY3"
    return "PVGIS" if head[0][0].startswith("Latitude (decimal degrees)") else None


def as_csv(rows: Iterable[list[str]]) -> str:
    """Rows as the comma-separated text that pvlib reads."""
    return "".join(",".join(cell.replace(",", " ") for cell in row).replace(":,", ": ") + "\n" for row in rows)


def read_weather(kind: str, text: str, options: ReadOptions, notes: Notes) -> Sheet:
    """The weather by the hour, and the PV of an array if the options give its size."""
    data, place, names, sun_after = {"EPW": _epw, "TMY3": _tmy3, "PVGIS": _pvgis}[kind](text)
    starts = pd.DatetimeIndex(data.index)
    if kind == "TMY3" or (np.abs(starts.to_series().diff().dt.days) > 300).any():
        data = data[(starts.month != 2) | (starts.day != 29)]
        data.index = pd.DatetimeIndex([start.replace(year=_YEAR) for start in data.index])
        notes.append(f"The months come from different years, as in a typical year: all are placed in {_YEAR}.")
    columns = []
    for name, cells in data.select_dtypes("number").astype(float).items():
        known = names.get(name, name)
        labels = ["PV"] if name == "P" and options.pv_kwp is None else []
        columns.append(Column(str(name), cells, labels, stated(_UNITS[known]) if known in _UNITS else None))
    notes.append(f"It is a weather file in the {kind} format.")
    if options.pv_kwp is not None:
        pv_kw = options.pv_kwp * _pv_per_kwp(data.rename(columns=names), place, sun_after, options, notes)
        columns.append(Column("PV (kW)", pv_kw))
    sheet = on_one_clock(columns)
    sheet.weather = True
    return sheet


_Read = tuple[pd.DataFrame, dict[str, Any], dict[Any, str], pd.Timedelta]
"""Values by the start of their hour, the place, pvlib's names of the columns, and when in the hour the sun is taken."""


def _epw(text: str) -> _Read:
    from pvlib.iotools import read_epw

    location, *lines = text.splitlines()  # the seven other lines of the header are not needed, and may be edited
    hours = [line for line in lines if line[:1].isdigit()]
    data, place = read_epw(io.StringIO("\n".join([location, *["unused"] * 7, *hours])))
    values = data[list(_EPW_MISSING)].astype(float)
    values = values.where(values < pd.Series(_EPW_MISSING))
    return values.groupby(level=0, sort=False).mean(), place, {}, pd.Timedelta(minutes=30)  # an hour may have parts


def _tmy3(text: str) -> _Read:
    from pvlib.iotools import read_tmy3, tmy

    data, place = read_tmy3(io.StringIO(text), coerce_year=_YEAR, map_variables=False)
    missing = {name: -9900 for name, known in tmy.VARIABLE_MAP.items() if known in _UNITS}
    data = data.select_dtypes("number").replace(missing, np.nan).shift(-1, freq="h")
    return data, place, tmy.VARIABLE_MAP, pd.Timedelta(minutes=30)


def _pvgis(text: str) -> _Read:
    from pvlib.iotools import pvgis

    form = "json" if text.lstrip().startswith("{") else "csv"
    if re.search(r"time\(UTC\)", text):
        data, meta = pvgis.read_pvgis_tmy(io.BytesIO(text.encode()), form, map_variables=False)
    else:
        data, meta = pvgis.read_pvgis_hourly(io.StringIO(text + "\n"), form, map_variables=False)
    place = meta["inputs"].get("location", meta["inputs"])
    hours = place.get("irradiance time offset", place.get("irradiance_time_offset", 0))
    sun_after = pd.Timedelta(hours=hours, minutes=data.index[0].minute)
    return data.set_axis(data.index.floor("h")), place, pvgis.VARIABLE_MAP, sun_after


def _pv_per_kwp(
    weather: pd.DataFrame, place: dict[str, Any], sun_after: pd.Timedelta, options: ReadOptions, notes: Notes
) -> pd.Series:
    """AC power in kW: Hay and Davies' sky, Faiman's cell temperature, and PVWatts' module."""
    from pvlib import irradiance, pvsystem, solarposition, temperature

    if "dni" in weather:
        tilt = _TILT if options.tilt is None else options.tilt
        azimuth = (180 if place["latitude"] >= 0 else 0) if options.azimuth is None else options.azimuth
        starts = pd.DatetimeIndex(weather.index)
        sun = solarposition.get_solarposition(starts + sun_after, place["latitude"], place["longitude"])
        sun, outside = sun.set_axis(weather.index), irradiance.get_extra_radiation(starts.day_of_year.to_numpy())
        light = weather["dni"], weather["ghi"], weather["dhi"], outside
        plane = irradiance.get_total_irradiance(
            tilt, azimuth, sun["apparent_zenith"], sun["azimuth"], *light, model="haydavies"
        )["poa_global"]
        facing = f"tilted by {tilt:g}° towards {azimuth:g}° from north (--tilt, --azimuth)"
    elif options.tilt is not None or options.azimuth is not None:
        raise InputError(
            f"its light is that on the plane chosen in PVGIS, so {option('tilt')} and --azimuth do not apply"
        )
    else:
        plane = weather["poa_global"] if "poa_global" in weather else weather[_POA_PARTS].sum(axis=1, skipna=False)
        facing = "on the plane that was chosen in PVGIS"
    cells = temperature.faiman(plane, weather["temp_air"], weather["wind_speed"])
    direct = pvsystem.pvwatts_dc(plane, cells, 1, _POWER_PER_KELVIN)
    notes.append(Check(f"The PV is modelled: {options.pv_kwp:g} kWp, {facing}, with {_LOSSES:.0%} of losses."))
    return (direct * (1 - _LOSSES) * _INVERTER_EFFICIENCY).clip(lower=0)
