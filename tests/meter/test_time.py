"""Clock changes, zones, ambiguous dates, uneven steps and resampling."""

import numpy as np
import pandas as pd
import pytest

from marl_grid.core.base import InputError
from marl_grid.meters import resample


def around(day, zone, freq="15min"):
    first = pd.Timestamp(day) - pd.Timedelta(days=1)
    index = pd.date_range(first, first + pd.Timedelta(days=3), freq=freq, tz=zone, inclusive="left")
    return index, np.random.default_rng(1).integers(1, 99, len(index)) / 4


def rows(stamps, values, header="time,load_kw"):
    return [header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values, strict=True))]


CHANGES = [
    ("2023-03-26", "Europe/Berlin"),
    ("2023-10-29", "Europe/Berlin"),
    ("2023-10-29", "Europe/London"),
    ("2023-03-26", "Europe/Helsinki"),
    ("2023-03-12", "America/New_York"),
    ("2023-11-05", "America/New_York"),
    ("2023-04-02", "Australia/Sydney"),
]


@pytest.mark.parametrize(("day", "zone"), CHANGES)
@pytest.mark.parametrize("style", ["starts", "newest first", "ends", "ends on the old clock", "offsets"])
def test_every_hour_counts_once(read, day, zone, style):
    index, kw = around(day, zone)
    step = index[1] - index[0]
    stamps = {
        "ends": (index + step).tz_localize(None),
        "ends on the old clock": index.tz_localize(None) + step,
        "offsets": index,
    }.get(style, index.tz_localize(None))
    lines = rows(stamps, kw)
    table = read(lines[:1] + lines[:0:-1] if style == "newest first" else lines)
    assert list(table.frame.index) == list(index)
    assert list(table.frame.index.tz_localize(None)) == list(index.tz_localize(None))
    np.testing.assert_array_equal(table.column("load_kw"), kw)


@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
@pytest.mark.parametrize("wide", [False, True])
def test_days_of_23_and_25_numbered_hours(read, day, wide):
    index, kwh = around(day, "Europe/Madrid", "h")
    days = pd.Series(kwh).groupby(index.strftime("%d/%m/%Y"))
    if wide:
        lines = ["Fecha;" + ";".join(f"H{h + 1}" for h in range(25))]
        lines += [f"{date};" + ";".join(map(str, values)) for date, values in days]
    else:
        lines = ["Fecha;Hora;Consumo"] + [f"{d};{h + 1};{v}" for d, values in days for h, v in enumerate(values)]
    table = read(lines, units="kWh")
    assert list(table.frame.index) == list(index)
    np.testing.assert_array_equal(table.frame.iloc[:, 0], kwh)


def test_timezone_converts_utc_and_notices_a_clock_that_never_changes(read):
    index, kw = around("2023-03-26", "Europe/Vienna")
    for stamps in (index.tz_convert("UTC"), index.tz_convert("+01:00").tz_localize(None)):
        table = read(rows(stamps, kw), timezone="Europe/Vienna")
        assert list(table.frame.index.tz_localize(None)) == list(index.tz_localize(None))
    assert read(rows(stamps, kw)).frame.index.tz is None
    with pytest.raises(InputError, match="Did you mean 'Europe/Vienna'"):
        read(rows(stamps, kw), timezone="Europe/Viena")


def test_ambiguous_dates_name_the_choice_and_its_option(read):
    lines = rows([f"01/02/2024 {h}:00" for h in range(24)], [1] * 24)
    table = read(lines)
    assert table.frame.index[0] == pd.Timestamp("2024-02-01")
    assert any("ambiguous" in text and "--month-first" in text for text in table.assumptions)
    settled = read(lines, day_first=False)
    assert settled.frame.index[0] == pd.Timestamp("2024-01-02")
    assert not any("--month-first" in text for text in settled.assumptions)


def test_consecutive_days_decide_the_order_and_say_so(read):
    table = read(rows([f"03/{d:02}/2024 {h}:00" for d in (1, 2, 3) for h in range(24)], [1] * 72))
    assert (len(table.frame), table.frame.index[0]) == (72, pd.Timestamp("2024-03-01"))
    assert any("--day-first" in text for text in table.assumptions)


def test_dates_that_contradict_are_refused(read):
    with pytest.raises(InputError, match="13/01/2024"):
        read(rows(["13/01/2024", "14/01/2024"], [1, 2]), day_first=False)
    with pytest.raises(InputError, match="mix day first and month first"):
        read(rows(["13/01/2024", "01/14/2024"], [1, 2]))


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("hours", [12, 240])
def test_a_step_that_changes_keeps_the_energy(read, stamps, hours):
    edges = pd.date_range("2024-01-01", periods=hours, freq="h")
    edges = edges.append(pd.date_range(edges[-1], periods=97, freq="15min")[1:])
    kwh = np.diff(edges) / np.timedelta64(1, "h") * 2
    table = read(rows(edges[:-1] if stamps == "start" else edges[1:], kwh, "time,kWh"), stamps=stamps)
    np.testing.assert_allclose(table.column("kWh"), 2)
    assert table.series[0].energy_kwh == pytest.approx(kwh.sum())


def test_a_log_of_events(read):
    rng = np.random.default_rng(2)
    lines, expected = ["entity_id,state,last_changed"], {}
    for name in ("sensor.house_power", "sensor.grid_energy"):
        seconds = np.r_[0, np.sort(rng.uniform(1, 86400, 400)), 86400].round()
        watts = rng.integers(100, 900, len(seconds))
        kwh = np.r_[0, np.cumsum(watts[:-1] * np.diff(seconds))] / 3.6e6
        expected[name], states = kwh[-1], watts if "power" in name else 1200 + kwh
        stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
        lines += [f"{name},{state},{t.isoformat()}Z" for state, t in zip(states, stamps, strict=True)]
    lines.insert(9, "sensor.house_power,unavailable,2024-01-01T00:20:00Z")
    table = read(lines, units={"sensor.house_power": "W", "sensor.grid_energy": "kWh"})
    assert {info.name: info.energy_kwh for info in table.series} == pytest.approx(expected, rel=0.005)
    assert not table.left_out_days


@pytest.mark.parametrize("days", [1, 16])
def test_elapsed_seconds_that_pass_through_the_range_of_day_numbers(read, days):
    seconds = np.arange(96 * days) * 900
    table = read(rows(seconds, seconds % 7 + 0.5), start="2024-01-13")
    assert list(table.frame.index) == list(pd.date_range("2024-01-13", periods=96 * days, freq="15min"))


def test_days_and_months(read):
    days = read(rows(pd.date_range("2023-03-20", periods=20, tz="Europe/Paris"), [24] * 20, "date,kWh"))
    assert (days.step_minutes, len(days.frame), set(days.frame["kWh"])) == (1440, 20, {1})
    months = read(rows(pd.date_range("2023-01-01", periods=12, freq="MS").date, [90, 70, 80] * 4, "date,kWh"))
    assert months.series[0].energy_kwh == pytest.approx(960)


@pytest.mark.parametrize("minutes", [1, 10, 15, 40, 60, 1440])
def test_resampling_conserves_energy(minutes):
    series = pd.Series(np.random.default_rng(3).random(192), pd.date_range("2024-01-01", periods=192, freq="15min"))
    result = resample(series, minutes)
    assert result.sum() * minutes == pytest.approx(series.sum() * 15)
    assert list(result.index) == list(pd.date_range("2024-01-01", periods=2880 // minutes, freq=f"{minutes}min"))


def test_resampling_keeps_gaps_and_the_zone():
    series = pd.Series([1, 3, np.nan, 5], pd.date_range("2024-01-01", periods=4, freq="15min", tz="Asia/Kolkata"))
    result = resample(series, 20)
    np.testing.assert_allclose(result, [1.5, np.nan, np.nan])
    assert result.index[0] == series.index[0]
    with pytest.raises(InputError, match="evenly spaced"):
        resample(series.drop(series.index[2]), 20)
