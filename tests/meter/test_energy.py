"""Running totals, gaps, long layouts, units and roles."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from marl_grid.core.base import InputError
from marl_grid.meters import ReadOptions, find_roles, read_table

INDEX = pd.date_range("2024-05-01", periods=96 * 4, freq="15min")
HOUR = (INDEX.hour + INDEX.minute / 60).to_numpy()
PV = np.maximum(0, 8 * np.sin((HOUR - 6) / 12 * np.pi)).round(3)
LOAD = np.random.default_rng(0).uniform(1, 3, len(INDEX)).round(3)
BOUGHT, SOLD = np.maximum(LOAD - PV, 0), np.maximum(PV - LOAD, 0)
DAY = (HOUR >= 7) & (HOUR < 22)


def table_of(columns, **options):
    return read_table(pd.DataFrame(columns, INDEX), ReadOptions(**options))


def total(kw, first=5000.0):
    return first + np.r_[0, np.cumsum(kw[:-1])] / 4


def spoilt(values, where, value):
    values = values.copy()
    values[where] = value
    return values


@pytest.mark.parametrize(
    "readings",
    [
        total(LOAD),
        total(LOAD, 0),
        total(LOAD, 99950) % 100000,
        np.r_[total(LOAD)[:200], total(LOAD)[200:] - total(LOAD)[199]],
        np.r_[0, np.cumsum(LOAD.reshape(4, 96), axis=1).ravel()[:-1] / 4],
    ],
    ids=["plain", "from zero", "rolls over", "new meter", "daily reset"],
)
def test_running_totals(readings):
    table = table_of({"kWh": readings})
    np.testing.assert_allclose(table.column("kWh"), LOAD[:-1])
    assert table.series[0].running_total


@pytest.mark.parametrize("value", [0, 1e6, np.nan])
def test_a_false_reading_adds_no_energy(value):
    table = table_of({"kWh": spoilt(total(LOAD), 100, value)})
    assert table.frame["kWh"].sum() == pytest.approx(LOAD[:-1].sum())
    assert table.frame["kWh"].max() < 3
    assert table.series[0].missing_steps == 2


def test_totals_and_intervals_side_by_side():
    table = table_of(
        {"a kWh": total(PV), "b kWh": PV / 4, "still kWh": 812.5, "flat kWh": 0.25, "down kWh": -total(PV)}
    )
    energy = PV.sum() / 4
    assert [info.energy_kwh for info in table.series] == pytest.approx([energy, energy, 0, 96, -energy])
    rising = table_of({"a": np.arange(384.0)}, units={"a": "kWh interval"})
    assert rising.series[0].energy_kwh == np.arange(384).sum()


def test_short_gaps_are_filled_and_long_ones_leave_their_day_out():
    load = spoilt(spoilt(np.arange(384.0), slice(10, 18), np.nan), slice(200, 209), np.nan)
    for table in (table_of({"kW": load}), read_table(pd.DataFrame({"kW": load}, INDEX).dropna())):
        np.testing.assert_allclose(table.column("kW"), spoilt(np.arange(384.0), slice(200, 209), np.nan))
        assert (table.series[0].missing_steps, table.series[0].filled_steps) == (17, 8)
        assert table.left_out_days == (dt.date(2024, 5, 3),)
        assert any("2024-05-03" in text for text in table.assumptions)
    assert not table_of({"kW": load}, max_gap_minutes=135).left_out_days


def test_a_long_gap_in_a_total_keeps_its_energy_but_not_its_day():
    table = table_of({"kWh": spoilt(total(LOAD), slice(100, 150), np.nan)})
    assert table.series[0].energy_kwh == pytest.approx(LOAD[:-1].sum() / 4)
    assert table.left_out_days == (dt.date(2024, 5, 2),)


def test_an_inverter_that_sleeps_at_night():
    table = table_of({"pv_kw": np.where(PV > 0, PV, np.nan), "load_kw": spoilt(LOAD, slice(0, 20), np.nan)})
    np.testing.assert_array_equal(table.column("pv_kw"), PV)
    assert table.left_out_days == (dt.date(2024, 5, 1),)


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "#N/A", "about 3", "-9999"])
def test_a_bad_cell_is_a_gap(read, cell):
    table = read(["time,kW", *(f"{t},{cell if i in (0, 5) else 2}" for i, t in enumerate(INDEX[:20]))])
    assert (table.series[0].energy_kwh, table.series[0].missing_steps) == (10, 2)


@pytest.mark.parametrize("labels", [("pv", "load"), (11, 12)])
def test_long_layout(labels):
    parts = [
        pd.DataFrame(
            {"time": INDEX, "flag": np.where(DAY, "ok", "guess"), "meter": name, "value": values, "unit": unit}
        )
        for name, values, unit in zip(labels, (PV * 1000, LOAD / 4), ("W", "kWh"), strict=True)
    ]
    for frame in (pd.concat(parts), pd.concat(parts).sort_values("time")):
        table = read_table(frame)
        np.testing.assert_allclose(table.frame[list(map(str, labels))], np.column_stack([PV, LOAD]))


def test_a_missing_unit_names_its_option():
    table = table_of({"house": LOAD})
    assert table.series[0].energy_kwh is None
    assert any("'house'" in text and "--unit" in text for text in table.assumptions)
    with pytest.raises(InputError, match="--unit"):
        table.column("house")
    with pytest.raises(InputError, match="Did you mean 'house'"):
        table.column("hose")
    np.testing.assert_array_equal(table.column("house", need_unit=False), LOAD)
    np.testing.assert_allclose(table_of({"house": LOAD}, units={"house": "MW"}).column("house"), LOAD * 1000)
    for units, message in (({"hose": "W"}, "Did you mean 'house'"), ({"house": "horses"}, "unknown unit")):
        with pytest.raises(InputError, match=message):
            table_of({"house": LOAD}, units=units)


CHARGE = np.minimum(SOLD, 1)
SITES = {
    "German": {"Erzeugung": PV, "Eigenverbrauch": PV - SOLD, "Netzbezug": BOUGHT, "Netzeinspeisung": SOLD},
    "Dutch": {"Opwek": PV, "Levering dag": BOUGHT * DAY, "Levering nacht": BOUGHT * ~DAY, "Teruglevering": SOLD},
    "French": {"Production": PV, "Consommation": LOAD},
    "Italian": {"Consumo": LOAD, "Prelievo": BOUGHT, "Immissione": SOLD},
    "consumption is import": {"Solar": PV, "Consumption": BOUGHT, "Feed-in": SOLD},
    "codes": {"PV": PV, "1.8.0": BOUGHT, "1.8.1": BOUGHT * DAY, "1.8.2": BOUGHT * ~DAY, "2.8.0": SOLD},
    "roofs and phases": {"PV1": PV / 2, "PV2": PV / 2, "Load": LOAD, **{f"Load L{i}": LOAD / 3 for i in (1, 2, 3)}},
    "total and power": {"PV": PV, "PV energy (kWh)": total(PV), "Load": LOAD, "Load max": LOAD * 2},
    "signed grid": {"PV": PV, "Grid": LOAD - PV},
    "signs reversed": {"PV": -PV, "Grid": PV - LOAD},
    "battery": {"PV": PV, "Import": BOUGHT, "Export": SOLD - CHARGE, "Battery charge": CHARGE},
    "a rating is no code": {"PV 2 (7.5 kWp)": PV, "Load": LOAD},
    "an inverter's power": {"Power": PV, "DC power": 1.05 * PV, "Load": LOAD},
    "one power by night": {"PV": PV, "Workshop": LOAD},
    "wind and weather": {
        "PV": PV,
        "Wind": LOAD / 2,
        "Grid": LOAD / 2 - PV,
        "Solar radiation": 90 * PV,
        "Wind speed": 4,
    },
    "a phase beside the whole": {"PV": PV, "Load": LOAD, "Load L1": LOAD / 2},
}


@pytest.mark.parametrize("site", SITES)
def test_roles(site):
    table = table_of(SITES[site], units="kW")
    roles = find_roles(table)
    np.testing.assert_allclose(table.combine(roles.pv), PV, atol=1e-9)
    np.testing.assert_allclose(table.combine(roles.load), LOAD, atol=1e-9)
    assert not roles.questions
    assert any(text.startswith("Load is ") for text in roles.assumptions)


def test_an_import_that_stops_at_noon_in_utc_is_not_pv():
    frame = pd.DataFrame({"PV (kW)": PV, "Grid (kW)": BOUGHT}, INDEX.tz_localize("UTC"))
    assert find_roles(read_table(frame)).grid_import == {"Grid (kW)": 1}


def test_roles_of_a_utility_meter_with_prices():
    columns = {"A+ kW": BOUGHT, "A- kW": SOLD, "Export price (ct/kWh)": 6, "Price (EUR/kWh)": 0.3}
    roles = find_roles(table_of(columns))
    assert (roles.load, roles.pv) == (roles.grid_import, roles.grid_export) == ({"A+ kW": 1}, {"A- kW": 1})
    assert (roles.price, roles.export_price) == ({"Price (EUR/kWh)": 1}, {"Export price (ct/kWh)": 1})
