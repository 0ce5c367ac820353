"""What the reader asks rather than guesses, and the rows and headers that once misled it."""

import json

import numpy as np
import pandas as pd
import pytest

from marl_grid.core.base import InputError
from marl_grid.meters import Check, ReadOptions, find_roles, read_table
from marl_grid.report.days import days_page

INDEX = pd.date_range("2024-05-01", periods=96, freq="h")
SUN = np.maximum(0, 4 * np.sin((INDEX.hour.to_numpy() - 6) / 12 * np.pi)).round(2)
LOAD = np.random.default_rng(0).uniform(1, 3, 96).round(2)
BOUGHT, SOLD = np.maximum(LOAD - SUN, 0).round(2), np.maximum(SUN - LOAD, 0).round(2)


def table_of(columns, index=INDEX, **options):
    return read_table(pd.DataFrame(columns, index), ReadOptions(**options))


def kwh(table, weights):
    return pytest.approx(table.combine(weights).sum() * table.step_minutes / 60)


def rows(*columns):
    return [",".join(map(str, row)) for row in zip(*columns, strict=True)]


@pytest.mark.parametrize(
    ("columns", "about", "candidates"),
    [
        ({"Pool (kW)": SUN}, "pv", ["Pool (kW)"]),
        ({"Pool (kW)": SUN, "Load (kW)": LOAD}, "pv", ["Pool (kW)"]),
        ({"a (kW)": SUN, "b (kW)": LOAD}, "load", ["a (kW)", "b (kW)"]),
        ({"r1 (kW)": LOAD, "r2 (kW)": LOAD / 3}, "load", ["r1 (kW)", "r2 (kW)"]),
        ({"Load barn (kW)": LOAD, "Load shop (kW)": LOAD / 2}, "load", ["Load barn (kW)", "Load shop (kW)"]),
        ({"PV (kW)": SUN, "PV garage (kW)": SUN / 2}, "pv", ["PV (kW)", "PV garage (kW)"]),
        ({"Delivered (kW)": SOLD, "Received (kW)": BOUGHT}, "import", ["Delivered (kW)", "Received (kW)"]),
        ({"solar": SUN, "demand": LOAD, "sky_rad (W)": SUN, "wind_speed": 3}, "unit", ["solar", "demand"]),
        ({"North (EUR/MWh)": LOAD, "South (EUR/MWh)": SUN}, "buy", ["North (EUR/MWh)", "South (EUR/MWh)"]),
    ],
)
def test_weak_evidence_is_a_question(columns, about, candidates):
    roles = find_roles(table_of(columns))
    assert [(each.about, list(each.candidates)) for each in roles.questions] == [(about, candidates)]
    assert f"--{about}" in str(roles.questions[0]) and "Pool (kW)" not in roles.pv


def test_flags_answer_for_numbered_registers(cli, tmp_path):
    counters = {f"r{i}": 900 * i + np.arange(11) * rise for i, rise in enumerate((3, 7, 2, 4), 1)}
    pd.DataFrame(counters, pd.date_range("2024-01-13", periods=11)).to_csv(file := tmp_path / "a.csv")
    arguments = "data", "inspect", file, "--unit", "kWh"
    assert cli(*arguments)[1].startswith("Questions:")
    found = json.loads(cli(*arguments, "--json", "--import", "r1", "--import", "r2", "--export", "r3,r4")[1])
    assert found["questions"] == []
    assert (found["roles"]["grid_import"], found["roles"]["grid_export"]) == ({"r1": 1, "r2": 1}, {"r3": 1, "r4": 1})
    status, _, errors = cli(*arguments, "--import", "r1", "--export", "r1")
    assert status == 2 and "both name 'r1'" in errors
    assert "Time is read" in cli(*arguments, "--verbose")[1] and "Time is read" not in cli(*arguments)[1]


def test_a_chosen_signed_import_keeps_its_sign_at_a_site_that_mostly_exports():
    table = table_of({"x (kW)": LOAD - 5 * SUN})
    assert find_roles(table, {"import": ["x (kW)"]}).grid_import == {"x (kW)": 1}


@pytest.mark.parametrize(("rule", "value"), [(None, 2), ("first", 2), ("last", 6), ("mean", 4), ("sum", 8)])
def test_a_stamp_with_two_values(rule, value):
    table = table_of({"kW": [2.0] * 96 + [6.0]}, INDEX.append(INDEX[[12]]), repeats=rule)
    assert table.column("kW").iloc[12] == value
    assert [each.about for each in table.questions] == ["repeats"] * (rule is None)


@pytest.mark.parametrize("interleaved", [False, True])
def test_unlabelled_series_with_the_same_stamps_stay_apart(interleaved):
    frame = pd.DataFrame({"Usage (kWh)": np.r_[-SOLD, BOUGHT]}, INDEX.append(INDEX))
    table = read_table(frame.sort_index(kind="stable") if interleaved else frame)
    np.testing.assert_allclose(table.frame, np.column_stack([-SOLD, BOUGHT]))
    assert find_roles(table).questions and not find_roles(table).load
    assert kwh(table, find_roles(table, {"export": ["Usage (kWh) #1"]}).grid_export) == SOLD.sum()


def test_many_rows_for_each_date_are_refused():
    with pytest.raises(InputError, match="several values for one stamp"):
        table_of({"kW": LOAD}, INDEX.normalize())


def test_blocks_whose_headers_give_their_direction(read):
    lines = []
    for day in np.split(np.arange(96), 4):
        for title, values in {"Delivered": BOUGHT, "Received": SOLD}.items():
            lines += ["", f"Period,Usage {title} (kWh)", *rows(INDEX[day], values[day])]
    roles = find_roles(table := read(lines))
    assert (kwh(table, roles.grid_import), kwh(table, roles.grid_export)) == (BOUGHT.sum(), SOLD.sum())


def test_a_short_second_register_and_gas_stay_apart(read):
    first, second = rows(INDEX, ["main"] * 96, LOAD), rows(INDEX[9:13], ["spare"] * 4, [7] * 4)
    table = read(["time,code,kWh", *first, *second])
    assert [info.energy_kwh for info in table.series] == pytest.approx([LOAD.sum(), 28])
    np.testing.assert_allclose(table.column("kWh"), LOAD)
    gas = rows(INDEX, ["Gas"] * 96, [41] * 96, LOAD * 3)
    table = read(["time,kind,meter id,Usage (kWh)", *rows(INDEX, ["Electric"] * 96, [40] * 96, LOAD), *gas])
    assert kwh(table, find_roles(table).load) == LOAD.sum() and not find_roles(table).questions


@pytest.mark.parametrize("days", [6, 365])
@pytest.mark.parametrize("form", ["two columns", "a range", "on top"])
def test_a_row_of_totals_with_a_stamp(read, days, form):
    edges = pd.date_range("2015-01-01", periods=days + 1).date
    between = " 00:00 - " if form == "a range" else ","
    spans = [*zip(edges, edges[1:], [5] * days, strict=False), (edges[0], edges[-1], 5 * days)]
    lines = [f"{a}{between}{b} 00:00,{value}" for a, b, value in np.roll(spans, form == "on top", axis=0)]
    table = read(["Period,kWh" if form == "a range" else "From,To,kWh", *lines])
    assert (table.series[0].energy_kwh, table.frame.index[0].year) == (pytest.approx(5 * days), 2015)


def test_subtotals_are_left_out_but_a_register_with_a_longer_step_is_not(read):
    hour, day = pd.Timedelta(hours=1), pd.Timedelta(days=1)
    hourly, days = rows(INDEX, INDEX + hour, ["Import"] * 96, [2] * 96), INDEX[::24]
    table = read(["From,To,Register,kWh", *hourly, *rows(days, days + day, ["Import"] * 4, [48] * 4)])
    assert [info.energy_kwh for info in table.series] == [192]
    table = read(["From,To,Register,kWh", *hourly, *rows(INDEX[::2], INDEX[::2] + 2 * hour, ["Export"] * 48, [1] * 48)])
    assert [info.energy_kwh for info in table.series] == [192, 48]


def test_a_unit_and_a_direction_over_several_columns(read):
    header = [",Bought [kWh],,Sold [Wh],", "Time,High,Low,Peak,Offpeak"]
    roles = find_roles(table := read([*header, *rows(INDEX, BOUGHT, BOUGHT, SOLD * 1000, SOLD * 1000)]))
    assert (kwh(table, roles.grid_import), kwh(table, roles.grid_export)) == (2 * BOUGHT.sum(), 2 * SOLD.sum())


def test_flows_from_source_to_sink():
    stored = SOLD / 2
    flows = {"Grid to home": BOUGHT / 2, "Battery to home": BOUGHT / 2, "Solar to home": SUN - SOLD}
    flows |= {"Solar to grid": SOLD - stored, "Solar to battery": stored}
    table = read_table(pd.DataFrame(flows, INDEX).replace(0, np.nan), ReadOptions(units="kWh"))
    roles = find_roles(table)
    assert (kwh(table, roles.load), kwh(table, roles.pv), table.left_out_days) == (LOAD.sum(), SUN.sum(), ())


def test_a_counter_that_is_logged_only_when_it_changes():
    by_day = INDEX[INDEX.hour > 6]
    stamps = by_day.append(pd.date_range(by_day[-1], periods=200, freq="11s")[1:])
    rises = np.r_[np.full(len(by_day), 0.4), np.full(199, 0.001)]
    table = table_of({"kWh": 700 + np.cumsum(rises)}, stamps)
    assert (table.series[0].energy_kwh, table.left_out_days) == (pytest.approx(rises[1:].sum()), ())


def test_a_typical_year_whose_days_run_to_24_00(read):
    hours = pd.date_range("2023-01-01", periods=8760, freq="h")
    lines = [f"{t:%m/%d}/{1996 - t.month % 3 * 4},{t.hour + 1:02}:00,{t.month}" for t in hours]
    table = read(["Date,Time,kW", *lines])
    assert table.frame.index.equals(hours) and (table.column("kW") == hours.month).all()


@pytest.mark.parametrize("spelling", ["%Y-%m-%d Kl. {}-{}", "%d.%m.%Y klo {} - {}", "%Y-%m-%d {}-{}"])
def test_hours_as_ranges(read, spelling):
    stamps = [t.strftime(spelling).format(f"{t.hour:02}", f"{(t.hour + 1) % 24:02}") for t in INDEX]
    assert read(["time,kW", *rows(stamps, LOAD)]).frame.index.equals(INDEX)


@pytest.mark.parametrize(
    ("header", "first"),
    [
        (["MTU (CET/CEST),kW"], "01:00"),
        (["Time (Europe/London),kW"], "02:00"),
        (["time,load", "Asia/Tokyo (+09:00),kW"], "18:00"),
        (["Time zone,America/Chicago", "", "time,kW"], "08:00"),
    ],
)
def test_the_zone_in_a_header_is_converted_to_the_sites(read, header, first):
    table = read([*header, *rows(INDEX, LOAD)], timezone="Europe/Helsinki")
    assert (f"{table.frame.index[0]:%H:%M}", table.zone) == (first, "Europe/Helsinki")


def test_spikes():
    wind, load = LOAD.copy(), LOAD.copy()
    wind[30], load[40] = -400, 65535
    columns = {"wind_kw": wind, "load_kw": load}
    table = table_of(columns)
    assert table.series[0].energy_kwh == pytest.approx(LOAD.sum() - LOAD[30])
    assert any(isinstance(text, Check) and "-400 kW at 2024-05-02 06:00" in text for text in table.assumptions)
    assert [(each.about, each.candidates) for each in table.questions] == [("spikes", ("load_kw",))]
    assert table_of(columns, spikes="drop").column("load_kw").iloc[40] == pytest.approx((LOAD[39] + LOAD[41]) / 2)
    np.testing.assert_array_equal(table_of(columns, spikes="keep").frame, np.column_stack([wind, load]))


def test_a_unit_for_all_leaves_prices_and_weather_plain():
    table = table_of({"load": LOAD, "price": 0.2, "wind_speed": 5.0}, units="W")
    assert [info.kind for info in table.series] == ["power", "other", "other"]
    assert set(table.column("wind_speed")) == {5}


def test_watts_that_may_have_thousands_marks(read):
    lines = ["time;W", *(f"{t};1,{200 + t.hour}" for t in INDEX)]
    assert [each.about for each in read(lines).questions] == ["decimal"]
    settled = read(lines, decimal=".")
    assert (settled.questions, settled.column("W").iloc[0]) == ((), 1.2)


def test_another_encoding(read):
    content = "\n".join(["czas,zużycie (kW)", *rows(INDEX, LOAD)]).encode("cp1250")
    assert read(content, encoding="cp1250").series[0].name == "zużycie (kW)"
    with pytest.raises(InputError, match="unknown encoding"):
        read(content, encoding="polish")


def roles_of(table, **flags):
    return find_roles(table, {role.rstrip("_"): names for role, names in flags.items()})


@pytest.mark.parametrize("name", ["Battery (kW)", "Powerwall (kW)"])
@pytest.mark.parametrize(("flag", "sign"), [("discharge", 1), ("charge", -1)])
def test_the_direction_of_a_battery(name, flag, sign):
    given = np.select([INDEX.hour == 12, INDEX.hour == 20], [-1, 0.8])  # with its losses, it takes more than it gives
    table = table_of({"PV (kW)": SUN, "Grid (kW)": LOAD - SUN - given, name: sign * given})
    assert [(each.about, each.candidates) for each in find_roles(table).questions] == [("discharge", (name,))]
    roles = roles_of(table, **{flag: [name]})
    np.testing.assert_allclose(table.combine(roles.load), LOAD)
    assert not roles.questions and not roles_of(table, discharge=[]).questions


@pytest.mark.parametrize(("flag", "sign"), [("import_", 1), ("export", -1)])
def test_a_windy_site_exports_by_night(flag, sign):
    wind = np.random.default_rng(1).uniform(0, 7, 96)
    table = table_of({"Wind (kW)": wind, "Grid (kW)": sign * (LOAD - wind)})
    assert [each.about for each in find_roles(table).questions] == ["import"]
    roles = roles_of(table, **{flag: ["Grid (kW)"]})
    np.testing.assert_allclose(table.combine(roles.load), LOAD)
    assert not roles.questions


@pytest.mark.parametrize(("name", "sign"), [("Import (kW)", 1), ("Feed-in (kW)", -1)])
@pytest.mark.parametrize("size", [1, 3])
def test_a_signed_grid_power_that_is_named_for_one_direction(name, sign, size):
    table = table_of({"PV (kW)": size * SUN, name: sign * (LOAD - size * SUN)})
    roles = find_roles(table)
    np.testing.assert_allclose(table.combine(roles.load), LOAD)
    assert not roles.questions


def test_a_run_of_fill_values():
    columns = {"Load (kW)": np.where((np.arange(96) < 40) | (np.arange(96) > 44), LOAD, 65535)}
    assert [each.about for each in table_of(columns).questions] == ["spikes"]
    assert table_of(columns, spikes="drop").column("Load (kW)").max() <= 3


def test_a_column_names_the_zone(read):
    table = read(["time,Time zone,kW", *rows(INDEX, ["UTC"] * 96, LOAD)], timezone="Europe/Vienna")
    assert table.frame.index[0].isoformat() == "2024-05-01T02:00:00+02:00"


def test_direct_use_is_no_rival_of_the_load():
    roles = find_roles(table_of({"Direkt verbraucht (kW)": LOAD - BOUGHT, "Verbrauch (kW)": LOAD}))
    assert (roles.load, roles.questions) == ({"Verbrauch (kW)": 1}, ())


def test_the_page_asks_before_it_assumes():
    table = table_of({"<b>a (kW)": SUN, "b (kW)": np.where(np.arange(96) == 9, 9999, LOAD)})
    page = days_page(table, find_roles(table), "a.csv")
    places = [page.index(text) for text in ("--spikes drop", "&lt;b&gt;a (kW)&#39;, ", "Found and assumed")]
    assert places == sorted(places)


@pytest.mark.parametrize("meters", [(1, 2), (4711, 4712)])
def test_meters_that_only_a_number_tells_apart_are_not_added(meters, tmp_path, cli):
    hours = pd.date_range("2024-01-01", periods=24 * 20, freq="h")
    rows = [
        {"time": hours, "meter": meter, "Consumption kWh": at + 0.1 * (hours.hour % 5)}
        for at, meter in enumerate(meters, 1)
    ]
    pd.concat(map(pd.DataFrame, rows)).to_csv(tmp_path / "two.csv", index=False)
    status, _, errors = cli("init", tmp_path / "two.csv", "--out", tmp_path / "site.yaml")
    assert status == 2 and "--load" in errors and str(meters[1]) in errors
