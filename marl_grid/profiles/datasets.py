"""The public data sets: where their files are, how they get there, and their series in the product's units.

`data/datasets.json` pins each to a commit and lists its files' hashes. Only `fetch` uses the network.
"""

from __future__ import annotations

import json
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import InputError, unknown
from marl_grid.core.errors import FileError, WriteError
from marl_grid.core.files import checked_path

DATASETS: dict[str, dict[str, Any]] = json.loads(
    (Path(__file__).with_name("data") / "datasets.json").read_text(encoding="utf-8")
)["datasets"]

_DEER = {"pv": "BelgiumPV_prod_{}.npy", "load": "example_nondeterminist_cons_{}.npy"}
# The file name, its column, and the scale and offset that give kW, EUR per kWh and degrees Celsius.
_GYM4REAL = {
    "pv": ("pv_ninja_{}_3kW_{}.csv", "PV", 1e-3, 0.0),
    "buy": ("gme_{}_{}.csv", "ask", 1e3, 0.0),
    "sell": ("gme_{}_{}.csv", "bid", 1e3, 0.0),
    "temperature": ("temp_amb_{}_{}.csv", "temp_amb", 1.0, -273.15),
}
_CITYLEARN = {
    "price": ("pricing.csv", "Electricity Pricing [$]"),
    "carbon": ("carbon_intensity.csv", "kg_CO2/kWh"),
    "temperature": ("weather.csv", "Outdoor Drybulb Temperature [C]"),
    "humidity": ("weather.csv", "Relative Humidity [%]"),
    "diffuse": ("weather.csv", "Diffuse Solar Radiation [W/m2]"),
    "direct": ("weather.csv", "Direct Solar Radiation [W/m2]"),
}
_UNITS = {"temperature": "degC", "humidity": "%", "carbon": "kg/kWh", "diffuse": "W/m2", "direct": "W/m2"}
_UNITS |= dict.fromkeys(("buy", "sell", "price"), "per kWh")
_SERIES = {
    "deer": list(_DEER),
    "gym4real": [*_GYM4REAL, *(f"household-{n}" for n in range(370, 398))],
    "citylearn2022": [*_CITYLEARN, *(f"{kind}-{n}" for kind in ("load", "pv") for n in range(1, 18))],
}


def dataset_file(name: str, file: str) -> Path:
    """The path of a data set's file: under `MARL_GRID_DATA` if that is set, else in the cache that `fetch` fills."""
    if file not in _files(name):
        raise unknown(f"file of data set {name}", file, _files(name))
    path = _folder(name) / file
    if not path.is_file():
        first = "Put it there, or unset MARL_GRID_DATA and run" if _own_root() else "Run"
        raise FileError(f"data set {name}: {path} is missing. {first} `marl-grid data fetch {name}`.")
    return path


def unit(name: str, column: str) -> str | None:
    """The unit of a data set's series, or None for one that is a share of its peak."""
    return None if name == "deer" else _UNITS.get(column, "kW")


def fetch(name: str) -> Path:
    """Download whatever is missing or damaged of a data set into the user's cache, and return its folder.

    With `MARL_GRID_DATA` set, this only checks the hashes of the files there: it downloads and writes nothing.
    """
    import pooch
    import requests

    files, folder = _files(name), _folder(name)
    pooch.get_logger().setLevel("WARNING")
    for file, entry in files.items():
        if _own_root():
            if pooch.file_hash(str(dataset_file(name, file))) != entry["sha256"]:
                raise FileError(f"data set {name}: {folder / file} differs from the published file (wrong SHA-256).")
            continue
        url = f"{DATASETS[name]['url']}/{entry['folder']}/{file}"
        try:
            pooch.retrieve(url, f"sha256:{entry['sha256']}", fname=Path(file).name, path=(folder / file).parent)
        except OSError as error:  # The errors of requests are among these.
            kind = InputError if isinstance(error, requests.RequestException) else WriteError
            raise kind(f"could not fetch {url} into {folder}: {_reason(error)}.") from error
        except ValueError as error:
            raise FileError(f"{url} arrived damaged (wrong SHA-256) and was discarded. Try again.") from error
    return folder


def dataset_series(name: str, series: str) -> pd.Series:
    """An hourly series with no gaps, on a naive index of interval starts.

    `deer` has `pv` and `load`, per unit, for 2013 to 2015. `gym4real` has `pv` and `household-370` to `household-397`
    in kW, `buy` and `sell` in EUR per kWh, and `temperature` in degrees Celsius, for 2015 to 2019. `citylearn2022` has
    `load-1` to `load-17` and `pv-1` to `pv-17` in kW, `price` in USD and `carbon` in kg per kWh, and the weather, for
    a year from August 2016.
    """
    files = _files(name)
    if name not in _SERIES:
        raise InputError(f"data set {name} has no named series. Read it as a meter file: {', '.join(files)}.")
    if series not in _SERIES[name]:
        raise unknown(f"series of data set {name}", series, _SERIES[name])
    try:
        values = {"deer": _deer, "gym4real": _gym4real, "citylearn2022": _citylearn}[name](series)
        if not np.isfinite(values).all():
            raise ValueError("it has gaps")
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, TypeError, EOFError, OSError) as error:
        raise FileError(
            f"data set {name}: the file for {series} in {_folder(name)} is damaged. Run `marl-grid data fetch {name}`."
        ) from error
    return values.rename(series)


def _files(name: str) -> dict[str, dict[str, str]]:
    if name not in DATASETS:
        raise unknown("data set", name, DATASETS)
    return DATASETS[name]["files"]


def _own_root() -> str:
    return os.environ.get("MARL_GRID_DATA", "")


def _folder(name: str) -> Path:
    if _own_root():
        return checked_path(Path(_own_root(), name))
    import pooch

    return checked_path(Path(pooch.os_cache("marl-grid"), name))


def _reason(error: OSError) -> str:
    import requests

    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code}"
    if isinstance(error, requests.RequestException):
        return "the connection failed"
    return error.strerror or str(error)


def _deer(series: str) -> pd.Series:
    parts = [np.load(dataset_file("deer", _DEER[series].format(part))) for part in ("train", "test")]
    return pd.Series(np.concatenate(parts), pd.date_range("2013-01-01", "2015-12-31 23:00", freq="h"))


def _gym4real(series: str) -> pd.Series:
    hours = pd.date_range("2015-01-01", "2019-12-31 23:00", freq="h")
    if series not in _GYM4REAL:
        year = _table(dataset_file("gym4real", "profiles_test.csv"))[series.removeprefix("household-")].to_numpy()
        day = hours.day_of_year.to_numpy() - 1
        day -= hours.is_leap_year & (day > 58)  # 29 February repeats the 28th.
        return pd.Series(year[day * 24 + hours.hour.to_numpy()] * 1e-3, hours)
    file, column, scale, offset = _GYM4REAL[series]
    parts = (("2015-2019", "train"), ("2019-2020", "test"))
    table = pd.concat(_table(dataset_file("gym4real", file.format(*part))) for part in parts)
    values = pd.Series(table[column].to_numpy(float) * scale + offset, pd.to_datetime(table["timestamp"]))
    stamps = hours.normalize() if series == "temperature" else hours  # One temperature a day.
    return values.reindex(stamps).set_axis(hours)


def _citylearn(series: str) -> pd.Series:
    """The files' `Hour` counts from 1 to 24. It is taken as the hour that starts then, which makes 365 whole days."""
    kind, _, home = series.partition("-")
    phase = f"citylearn_challenge_2022_phase_{min((int(home or 1) + 4) // 5, 3)}"
    file, column = _CITYLEARN.get(series) or (f"Building_{home}.csv", "Equipment Electric Power [kWh]")
    scale = 1.0
    if kind == "pv":
        schema = json.loads(dataset_file("citylearn2022", f"{phase}/schema.json").read_bytes())
        column = "Solar Generation [W/kW]"
        scale = schema["buildings"][f"Building_{home}"]["pv"]["attributes"]["nominal_power"] * 1e-3
    values = _table(dataset_file("citylearn2022", f"{phase}/{file}"))[column].to_numpy(float) * scale
    return pd.Series(values, pd.date_range("2016-08-01", "2017-07-31 23:00", freq="h"))


def _table(path: Path) -> pd.DataFrame:
    return _read_csv(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=16)
def _read_csv(path: Path, modified: int) -> pd.DataFrame:
    """`modified` is part of the cache's key, so that a file fetched anew is read anew."""
    return pd.read_csv(path)
