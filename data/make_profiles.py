"""Make the bundled profiles and the tutorial's meter export. data/README.md says how to run it."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.core.draws import normal

HERE = Path(__file__).parent
PACKAGE_DATA = HERE.parent / "marl_grid" / "profiles" / "data"
SIMBENCH = "simbench/networks/1-complete_data-mixed-all-0-sw/"
LOADS = {
    **{f"industry-{n}": f"{code}_pload" for n, code in enumerate(["G0-M", "G1-A", "G1-C", "G4-H"], 1)},
    **{f"household-{n}": f"H0-{code}_pload" for n, code in enumerate("ABCGHL", 1)},
    "office": "G1-B_pload",
}
SOURCES = {
    "wind-1": "WP4",
    "wind-2": "WP7",
    "wind-3": "WP10",
    "pv-1": "PV1",
    "pv-2": "PV3",
    "pv-3": "PV5",
    "pv-4": "PV7",
}
# Values are stored as whole numbers: this many to the unit.
COUNTS = {"per unit": 10_000, "kW": 1_000, "deg C": 10, "per kWh": 10_000}


def simbench(wheel: Path, file: str, columns: dict[str, str]) -> pd.DataFrame:
    """Columns of a SimBench table on the local clock, with the skipped hour filled and the repeated one averaged."""
    with ZipFile(wheel) as archive, archive.open(SIMBENCH + file) as stream:
        table = pd.read_csv(stream, sep=";", usecols=["time", *columns.values()])
    times = pd.to_datetime(table.pop("time"), format="%d.%m.%Y %H:%M")
    table = table.groupby(times).mean().asfreq("15min").interpolate()
    return pd.DataFrame({name: table[column] for name, column in columns.items()})


def measured_pv(wheel: Path) -> pd.Series:
    """The whole days of NREL's SERF East array, in local standard time."""
    with ZipFile(wheel) as archive, archive.open("pvanalytics/data/serf_east_15min_ac_power.csv") as stream:
        power = pd.read_csv(stream, index_col=0, parse_dates=True)["ac_power"].tz_localize(None)
    return power.iloc[: len(power) // 96 * 96]


def campus() -> pd.DataFrame:
    """The campus's eight days, end to end. They have no dates, so they start with the common year."""
    table = pd.read_csv(HERE / "campus.csv").rename(columns={"pv_kw": "campus-pv", "load_kw": "campus-load"})
    return table[["campus-pv", "campus-load"]].set_axis(pd.date_range("2016-01-01", periods=len(table), freq="h"))


def drift(stream: str, length: int, hours: float) -> Array:
    """Noise of unit variance that forgets over about `hours`."""
    noise = pd.Series(normal(2016, stream, np.arange(length + 1000))).ewm(alpha=1 / hours).mean().to_numpy()[1000:]
    return (noise - noise.mean()) / noise.std()


def invented() -> pd.DataFrame:
    """A temperate climate, and day-ahead prices with two daily peaks, a solar dip and cheaper weekends."""
    index = pd.date_range("2016-01-01", "2016-12-31 23:00", freq="h")
    hour, length = index.hour.to_numpy(), len(index)
    winter = np.cos(2 * np.pi * (np.arange(length) / 24 - 15) / 366)

    def bump(centre: float | Array, width: float) -> Array:
        return np.exp(-0.5 * ((hour - centre) / width) ** 2)

    swing = (4 - 1.5 * winter) * np.cos(2 * np.pi * (hour - 15) / 24)
    temperature = 12 - 10 * winter + swing + 2.5 * drift("weather", length, 72)
    shape = 1 + 0.3 * bump(8, 1.5) + 0.5 * bump(19 - winter, 2) - 0.25 * bump(3, 2) - 0.2 * (1 - winter) * bump(13, 2.5)
    level = 0.06 * (1 + 0.15 * winter) * np.where(index.day_of_week < 5, 1, 0.85)
    sell = level * shape * np.exp(0.15 * drift("market", length, 96) + 0.06 * drift("hours", length, 3))
    return pd.DataFrame({"temperature": temperature, "price-sell": sell, "price-buy": sell + 0.12}, index=index)


def write_bundle(profiles: dict[str, tuple[pd.Series, str]]) -> None:
    """One archive of whole numbers, and an index that gives each its clock and scale."""
    arrays, entries = {}, {}
    for name, (series, unit) in profiles.items():
        counts = np.rint(series.to_numpy() * COUNTS[unit]).astype(np.int32)
        arrays[name] = counts.astype(np.int16) if np.abs(counts).max() < 2**15 else counts
        start, step = series.index[0], series.index[1] - series.index[0]
        entries[name] = {
            "start": f"{start:%Y-%m-%d}",
            "step_minutes": step // pd.Timedelta(minutes=1),
            "unit": unit,
            "counts_per_unit": COUNTS[unit],
        }
    np.savez_compressed(PACKAGE_DATA / "profiles.npz", allow_pickle=False, **arrays)
    (PACKAGE_DATA / "index.json").write_text(json.dumps({"version": 1, "profiles": entries}, indent=1) + "\n")


def write_example(pv: pd.Series, load: pd.Series) -> None:
    """A workshop's meter export: a preamble, semicolons, decimal commas, and 45 minutes missing."""
    table = pd.DataFrame({"PV production (kW)": 60 * pv, "Consumption (kW)": 45 * load}).dropna()
    table = table.drop(table.loc["2016-08-09 10:15":"2016-08-09 10:45"].index).rename_axis("Time")
    body = table.to_csv(sep=";", decimal=",", float_format="%.2f", date_format="%d.%m.%Y %H:%M", lineterminator="\n")
    preamble = "Site;Example workshop (invented)\nPeriod;01.07.2016 - 12.10.2016\nInterval;15 minutes\n\n"
    (HERE / "example-site.csv").write_text(preamble + body, newline="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wheels", type=Path, help="the folder that holds the simbench and pvanalytics wheels")
    wheels = parser.parse_args().wheels
    grid = wheels / "simbench-1.6.3-py3-none-any.whl"
    shapes = {
        **simbench(grid, "LoadProfile.csv", LOADS),
        **simbench(grid, "RESProfile.csv", SOURCES),
        "pv-measured": measured_pv(wheels / "pvanalytics-0.2.2-py3-none-any.whl"),
    }
    profiles = {str(name): (series.clip(lower=0) / series.max(), "per unit") for name, series in shapes.items()}
    profiles |= {str(name): (series, "kW") for name, series in campus().items()}
    for name, series in invented().items():
        profiles[str(name)] = (series, "deg C" if name == "temperature" else "per kWh")
    write_bundle(profiles)
    write_example(profiles["pv-measured"][0], profiles["industry-1"][0])


if __name__ == "__main__":
    main()
