"""Real exports, against figures worked out without the reader."""

import pandas as pd
import pytest

from marl_grid.meters import ReadOptions, find_roles, read_table


@pytest.mark.parametrize(
    ("file", "minutes", "steps", "kwh"),
    [
        ("data/aew/B.csv", 15, 35040, {"pv": 201704.1, "load": 132396.375}),
        ("meters/enphase.csv", 60, 16296, {"pv": 10254.891, "load": 10014.152}),
        ("meters/homewizard.csv", 15, 2879, {"grid_import": 855.816 + 500.611, "grid_export": 284.979 + 576.139}),
        ("meters/sma_5min.csv", 5, 4032, {"pv": 600.502, "load": 0}),
        ("meters/fluvius.csv", 15, 20 * 96 + 4, {"grid_import": 18.142 + 0.05}),
        ("meters/enedis_linky.csv", 30, 17520, {"load": 7302.599}),
        ("meters/typical_year.csv", 60, 48, {"pv": 36}),
        ("meters/prices_spring.csv", 60, 23, {"load": 0}),
    ],
)
def test_energy_by_role(shared, file, minutes, steps, kwh):
    table = read_table(shared / file)
    roles = find_roles(table)
    assert not table.questions and not roles.questions
    assert (table.step_minutes, len(table.frame), table.left_out_days) == (minutes, steps, ())
    found = {role: table.combine(getattr(roles, role)).sum() * minutes / 60 for role in kwh}
    assert found == pytest.approx(kwh, abs=0.002)


def test_stamps_that_end_their_interval(shared):
    index = read_table(shared / "data/aew/B.csv").frame.index
    assert index[0] == pd.Timestamp("2018-12-31 23:45", tz="Europe/Zurich")


def test_power_agrees_with_the_total(shared):
    table = read_table(shared / "meters/sma_5min.csv")
    assert table.info("GridMs.TotW (Avg)").energy_kwh == pytest.approx(600.5, abs=0.01)


def test_prices(shared):
    table = read_table(shared / "meters/prices_autumn.csv")
    price = table.combine(find_roles(table).price)
    assert (len(price), price.mean(), price.iloc[0]) == (25, pytest.approx(0.05), -0.01)


def test_weather_has_no_power(shared):
    table = read_table(shared / "meters/pvgis_hourly.csv")
    assert [info.energy_kwh for info in table.series] == [None] * 7
    assert any("no power" in text for text in table.assumptions)


def test_series_without_units_or_dates(shared):
    folder = shared / "data/gym4real"
    homes = read_table(folder / "profiles_test.csv", ReadOptions(units={"*": "W"}, start="2019-01-01"))
    assert (homes.frame.shape, homes.step_minutes, homes.column("370").iloc[0]) == ((8760, 28), 60, 0.635)
    prices = read_table(folder / "gme_2019-2020_test.csv", ReadOptions(units={"*": "EUR/Wh"}))
    assert (list(prices.frame), prices.column("ask").iloc[0]) == (["bid", "ask"], pytest.approx(0.138))
    air = read_table(folder / "temp_amb_2019-2020_test.csv", ReadOptions(units={"temp_amb": "K"}))
    assert air.column("temp_amb").iloc[0] == pytest.approx(5.241)
