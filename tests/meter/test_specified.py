"""NEM12, Green Button, weather files and archives."""

import io
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from marl_grid.core.base import InputError
from marl_grid.meters import find_roles


def nem12(channels, minutes=30):
    lines = ["100,NEM12,202401050900,A,B"]
    for channel, unit, value in channels:
        lines.append(f"200,6000000001,E1B1,1,{channel},N1,M1,{unit},{minutes},")
        lines += [f"300,2024010{day},{f'{value},' * (1440 // minutes)}A,,,20240105090000," for day in (1, 2)]
    return "\n".join([*lines, "900"])


def energies(table):
    return {info.name: info.energy_kwh and round(info.energy_kwh, 6) for info in table.series}


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name.replace("_", "."), content)
    return data.getvalue()


TWO_WAYS = nem12([("E1", "kWh", 0.5), ("E2", "Wh", 250), ("B1", "KWH", 0.125), ("Q1", "kvarh", 9)])


@pytest.mark.parametrize(
    "content",
    [
        TWO_WAYS,
        TWO_WAYS.partition("\n")[2],
        ("sep=;\n" + TWO_WAYS.replace(",", ";").replace(".", ",")).encode("utf-16"),
        zipped(a_csv=TWO_WAYS, readme_txt="Hello"),
    ],
    ids=["plain", "no header", "saved by a spreadsheet", "zipped"],
)
def test_nem12(read, content):
    table = read(content)
    assert energies(table) == {"E1": 48, "E2": 24, "B1": 12, "Q1": None}
    assert table.frame.index[0].isoformat() == "2024-01-01T00:00:00+10:00"
    assert find_roles(table).grid_export == {"B1": 1}
    assert find_roles(table).grid_import == {"E1": 1, "E2": 1}


def test_nem12_with_null_values_its_earlier_name_and_a_wrong_step(read):
    text = nem12([("E1", "kWh", 1)], 5)
    table = read(text.replace("\n900", "\n400,1,100,N,,\n900"), units={"value": "kWh"})
    assert (table.info("value").missing_steps, table.column("value").max()) == (100, 12)
    with pytest.raises(InputError, match="288 values, where its step needs 48"):
        read(text.replace("kWh,5", "kWh,30"))


def entry(content, **links):
    tags = "".join(f'<link rel="{rel.rstrip("_")}" href="{href}"/>' for rel, href in links.items())
    return f"<entry>{tags}<content>{content}</content></entry>"


def test_green_button(read):
    entries = [
        entry("<LocalTimeParameters><dstOffset>3600</dstOffset><tzOffset>-28800</tzOffset></LocalTimeParameters>")
    ]
    for n, flow, power in ((1, 19, 0), (2, 1, -3)):
        kind = f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>{power}</powerOfTenMultiplier><uom>72</uom>"
        entries.append(entry(f"<ReadingType>{kind}</ReadingType>", self=f"/Type/{n}"))
        entries.append(entry("<MeterReading/>", self=f"/Reading/{n}", related=f"/Type/{n}"))
    for n, value in ((2, 500_000), (1, 125)):
        period = "<timePeriod><duration>900</duration><start>{}</start></timePeriod>"
        reading = f"<IntervalReading>{period}<value>{value}</value></IntervalReading>"
        block = "".join(reading.format(1704096000 + 900 * i) for i in range(96))
        entries.append(entry(f"<IntervalBlock>{block}</IntervalBlock>", up=f"/Reading/{n}/IntervalBlock"))
    table = read(f'<feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>')
    assert energies(table) == {"Import": 48, "Export": 12}
    assert (table.zone, table.frame.index[0].hour) == ("America/Los_Angeles", 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<?xml version="1.0"?><!DOCTYPE feed [<!ENTITY a "aaa">]><feed>&a;</feed>', "entities"),
        (lambda: zipped(a_csv=b"0" * 60_000_000), "200 times its own size"),
        (zipped(a_zip=zipped(a_csv=TWO_WAYS)), "within an archive"),
        (zipped(a_csv=TWO_WAYS, b_csv=nem12([("E1", "kWh", 1)])), "'a.csv' and 'b.csv' with --sheet"),
    ],
    ids=["entities", "oversized", "nested", "two tables"],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content() if callable(content) else content)


def test_files_in_an_archive_are_joined_or_chosen(read):
    days = {f"d{d}_csv": "time,kW\n" + "".join(f"2024-01-0{d} {h}:00,{d}\n" for h in range(24)) for d in (1, 2)}
    assert energies(read(zipped(**days))) == {"kW": 72}
    assert energies(read(zipped(**days), sheet="d2.csv")) == {"kW": 48}


HOURS = pd.date_range("2019-03-20", periods=48, freq="h")
LIGHT = np.where((HOURS.hour >= 10) & (HOURS.hour < 14), 1000, 0)
# With diffuse light of 1,000 W/m² on the plane, air at 25 °C and wind of 5 m/s, the cells are at 41.89 °C.
KW_PER_KWP = (1 - 0.0037 * 1000 / (25 + 6.84 * 5)) * 0.86 * 0.96


def epw():
    head = ["LOCATION,Town,-,X,Invented,0,0.0,15.0,1.0,0.0", *(f"COMMENTS {i},none" for i in range(7))]
    row = "{0.year},{0.month},{0.day},{1},60,?,25,9,50,101300,0,0,0,{2},0,{2},0,0,0,0,90,5" + ",0" * 13
    return head + [row.format(t, t.hour + 1, light) for t, light in zip(HOURS, LIGHT, strict=True)]


def tmy3():
    names = "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),DNI (W/m^2),DHI (W/m^2),Dry-bulb (C),Wspd (m/s)"
    lines = [f"{t:%m/%d/%Y},{t.hour + 1:02}:00,0,{g},0,{g},25,5" for t, g in zip(HOURS, LIGHT, strict=True)]
    return ['1,"TOWN",XX,1.0,0.0,15.0,0', names, *lines]


def pvgis():
    head = ["Latitude (decimal degrees):\t0", "Longitude (decimal degrees):\t0", "Elevation (m):\t0", "Radiation:\tX"]
    lines = [f"{t:%Y%m%d:%H}10,{g},25,5,0" for t, g in zip(HOURS, LIGHT, strict=True)]
    return [*head, "", "time,G(i),T2m,WS10m,Int", *lines]


def pvgis_json():
    hourly = pd.read_csv(io.StringIO("\n".join(pvgis()[5:]))).to_dict("records")
    return json.dumps({"inputs": {"location": {}}, "outputs": {"hourly": hourly}, "meta": {"inputs": {}}})


@pytest.mark.parametrize(("make", "offset"), [(epw, 1), (tmy3, 1), (pvgis, 0), (pvgis_json, 0)])
def test_weather_gives_pv(read, make, offset):
    table = read(make(), pv_kwp=8, **({"tilt": 0} if offset else {}))
    assert table.frame.index[0].strftime("%m-%d %H:%M%z") == f"03-20 00:00+0{offset}00"
    np.testing.assert_allclose(table.combine(find_roles(table).pv), 8 * KW_PER_KWP * LIGHT / 1000)


def test_an_array_needs_weather_and_weather_alone_is_no_power(read):
    assert set(energies(read(epw())).values()) == {None}
    with pytest.raises(InputError, match="needs a weather file"):
        read(TWO_WAYS, pv_kwp=3)
    with pytest.raises(InputError, match="do not apply"):
        read(pvgis(), pv_kwp=3, tilt=10)


def test_green_button_gas_is_told_by_its_usage_point(read):
    entries = [entry("<ReadingType><flowDirection>1</flowDirection><uom>72</uom></ReadingType>")]
    for kind in (0, 1):
        point = f"<UsagePoint><ServiceCategory><kind>{kind}</kind></ServiceCategory></UsagePoint>"
        period = "<timePeriod><duration>3600</duration><start>{}</start></timePeriod>"
        reading = f"<IntervalReading>{period}<value>{1000 + 4000 * kind}</value></IntervalReading>"
        block = "".join(reading.format(1704067200 + 3600 * i) for i in range(24))
        entries += [entry(point, self=f"/Point/{kind}"), entry("<MeterReading/>", self=f"/Point/{kind}/Reading")]
        entries.append(entry(f"<IntervalBlock>{block}</IntervalBlock>", up=f"/Point/{kind}/Reading/Block"))
    table = read(f"<feed>{''.join(entries)}</feed>")
    assert (energies(table), find_roles(table).load) == ({"Import": 24, "Gas": 120}, {"Import": 1})


def test_nem12_names_a_day_that_is_sent_again(read):
    table = read(nem12([("E1", "kWh", 1), ("E1", "kWh", 2)]))
    assert energies(table) == {"E1": 192}
    assert any("days twice, such as 2024-01-01" in text for text in table.assumptions)
