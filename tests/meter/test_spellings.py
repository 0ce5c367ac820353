"""The same two days of load, as different programs write them, must read the same."""

import numpy as np
import pandas as pd
import pytest

INDEX = pd.date_range("2024-01-13", periods=192, freq="15min")
KW = np.random.default_rng(0).integers(100, 9000, len(INDEX)) * 0.004
STEP = pd.Timedelta("15min")


def lines(header, row, footer=()):
    return [*header.split("\n"), *(row(t, kw) for t, kw in zip(INDEX, KW, strict=True)), *footer]


def comma(number, digits=3):
    return f"{number:.{digits}f}".replace(".", ",")


def until_24(t):
    return f"{t + STEP:%H:%M}".replace("00:00", "24:00")


def check(table):
    assert table.step_minutes == 15
    assert list(table.frame.index.tz_localize(None)) == list(INDEX)
    (power,) = (info for info in table.series if info.kind == "power")
    np.testing.assert_allclose(table.column(power.name), KW)
    assert (power.energy_kwh, power.missing_steps) == (pytest.approx(KW.sum() / 4), 0)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%d %H:%M:%S+0530", "%Y-%m-%d %H:%M:%S-05:00"),
        *("%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d/%m/%y %H:%M", "%m/%d/%Y %I:%M %p", "%m/%d/%y %I:%M:%S%p"),
        *("%d %b %Y %H:%M", "%d-%b-%y %H:%M:%S", "%B %d, %Y %I:%M %p", "%a, %d %b %Y %H:%M:%S GMT"),
        *("%a %b %d %H:%M:%S %Y", "%d. Jänner %Y %H:%M Uhr", "%d janv. %Y %Hh%M", "%d de enero de %Y %H:%M"),
        *("%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%d:%H%M", "%d.%m.%Y %H.%M", "%H:%M %d/%m/%Y"),
        *("%Y-%m-%d %H:%M CET", "%Y-%m-%d_%H-%M-%S", "%Y年%m月%d日 %H:%M", "%Y-%m-%d %H:%M:%S +0100 CET"),
    ],
)
def test_stamps(read, spelling):
    check(read(lines("when,load (kW)", lambda t, kw: f'"{t.strftime(spelling)}",{kw}')))


LAYOUTS = {
    "unix seconds": lines("timestamp,load_kw", lambda t, kw: f"{t.timestamp():.0f},{kw}"),
    "unix milliseconds": lines("load_kw,ts", lambda t, kw: f"{kw},{t.timestamp() * 1000:.0f}"),
    "rounded serials": lines("Date,kW", lambda t, kw: f"{t.timestamp() / 86400 + 25569:.4f},{kw}"),
    "serials, decimal comma": lines("Zeit;kW", lambda t, kw: f"{comma(t.timestamp() / 86400 + 25569, 6)};{comma(kw)}"),
    "24:00": lines("Datum;Uhrzeit;kWh", lambda t, kw: f"{t:%d.%m.%Y};{until_24(t)};{comma(kw / 4)}"),
    "00:00 closes the day": lines("Data;Hora;kW", lambda t, kw: f"{t:%Y/%m/%d};{t + STEP:%H:%M};{kw}"),
    "end by name": lines("Interval End,kW", lambda t, kw: f"{t + STEP},{kw}"),
    "end by edges": lines("time,kW", lambda t, kw: f"{t + STEP},{kw}"),
    "end before start": lines("To,From,kW", lambda t, kw: f"{t + STEP},{t},{kw}"),
    "clock ranges": lines("Date,Time,kW", lambda t, kw: f"{t:%d/%m/%Y},{t:%H:%M}-{t + STEP:%H:%M},{kw}"),
    "date and range": lines("Period,kW", lambda t, kw: f"{t:%d/%m/%Y %H:%M}-{t + STEP:%H:%M},{kw}"),
    "date once a day": lines("Date,Time,kW", lambda t, kw: f"{t.date() if t == t.normalize() else ''},{t:%H:%M},{kw}"),
    "clock as number": lines("Date,Time,kW", lambda t, kw: f"{t:%Y%m%d},{t.hour * 100 + t.minute},{kw}"),
    "periods": lines("Date,Period,kW", lambda t, kw: f"{t.date()},{t.hour * 4 + t.minute // 15 + 1},{kw}"),
    "parts": lines("Year,Month,Day,Hour,Minute,kW", lambda t, kw: f"{t:%Y,%m,%d,%H,%M},{kw}", ["Total,,,,,12"]),
    "utility with account lines": lines(
        'Name,A. Person\nAddress,"1 Main St, Town"\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST',
        lambda t, kw: f"Electric usage,{t.date()},{t:%H:%M},{t + STEP * 14 / 15:%H:%M},{kw / 4},kWh,${kw / 20:.2f}",
    ),
    "unit in a label": lines(
        "MPRN,Read Value,Read Type,Read Date and End Time",
        lambda t, kw: f"10305914213,{kw},Active Import Interval (kW),{t + STEP:%d-%m-%Y %H:%M}",
    ),
    "unit in the preamble": lines("Unit:;kWh\nPeak;12;kW\n\nTime;Value", lambda t, kw: f"{t};{kw / 4}"),
    "facts on top of the header": lines("Customer,Smith\nDate,kW", lambda t, kw: f"{t},{kw}"),
    "dated preamble": lines("2024-02-01 10:00\n01.01.2024;31.01.2024\nTime;kW", lambda t, kw: f"{t};{kw}"),
    "row of units": lines("Time,Load\n[dd.MM.yyyy],[W]", lambda t, kw: f"{t},{kw * 1000:.0f}"),
    "totals above and below": lines("Time,Load kW\nTotal,77", lambda t, kw: f"{t},{kw}", ["", "Sum,77", "Page 1"]),
    "header with a line break": lines('Time,"Load\n(MW)"', lambda t, kw: f"{t},{kw / 1000:.6f}"),
    "stray quote": lines('"Export of site 1\ntime,kW', lambda t, kw: f"{t},{kw}"),
    "units in cells": lines("Time,Load", lambda t, kw: f"{t},{kw * 1000:.0f} W" if kw < 9 else f"{t},{kw:.4f} kW"),
    "thousands commas": lines("Time,W", lambda t, kw: f'{t},"{kw * 1000:,.0f}"'),
    "thousands points": lines("Time;W", lambda t, kw: f"{t};" + f"{kw * 1000:,.0f}".replace(",", ".")),
    "thousands spaces": lines("Time;W", lambda t, kw: f"{t};" + f"{kw * 1e3:_.1f}".translate({95: 0x202F, 46: 44})),
    "thousands apostrophes": lines("Time;W", lambda t, kw: f"{t};" + f"{kw * 1000:,.1f}".replace(",", "'")),
    "formula quotes": lines("Time;kW", lambda t, kw: f'="{t}";="{comma(kw)}"'),
    "tabs": lines("Time\tpowerKw", lambda t, kw: f"{t}\t{comma(kw)}"),
    "spaces": lines("date  time  load_kW", lambda t, kw: f" {t:%Y-%m-%d  %H:%M}   {kw:8.3f}"),
    "row numbers": lines(",time,load_kw", lambda t, kw: f"{INDEX.get_loc(t)},{t},{kw}"),
    "numbers that are no values": lines(
        "# Exported 2024-02-01\nUOM,kW\nMeter Number,Date,Duration,Use", lambda t, kw: f"555,{t} - {t + STEP},15,{kw}"
    ),
    "jitter": lines("time,kW", lambda t, kw: f"{t + pd.Timedelta(seconds=int(kw * 250) % 41 - 20)},{kw}"),
}
CLEAN = lines("time,load (kW)", lambda t, kw: f"{t},{kw}")
LAYOUTS["newest first"] = CLEAN[:1] + CLEAN[:0:-1]
LAYOUTS["overlapping exports"] = CLEAN[:120] + CLEAN[:1] + CLEAN[100:]
LAYOUTS["each line in one cell"] = [f'"{line}"' for line in CLEAN]
LAYOUTS["unset clock"] = [CLEAN[0], "1970-01-01 00:00:00,3", *CLEAN[1:]]


def by_day(names, unit=""):
    days = [f"{t:%d/%m/%Y};{';'.join(map(comma, kw))};99" for t, kw in zip(INDEX[::96], KW.reshape(2, 96), strict=True)]
    return [unit, f"Giorno;{';'.join(names)};Total", *days]


LAYOUTS["day per row, ranges"] = by_day((f"{t:%H:%M}-{t + STEP:%H:%M}" for t in INDEX[:96]), "Valori in kW")
LAYOUTS["day per row, ends"] = by_day(f"{t + STEP:%H:%M} (kW)" for t in INDEX[:96])
LAYOUTS["day per row, numbers"] = by_day((str(i + 1) for i in range(96)), "Unit;kW")
LAYOUTS["day per row, words"] = by_day(f"{t:%I:%M %p} kW Usage" for t in INDEX[:96])
LAYOUTS["day per row, no header"] = ["200,6102000000,E1,N1,KW,15"] + [
    f"300,{t:%Y%m%d},{','.join(map(str, kw))},A" for t, kw in zip(INDEX[::96], KW.reshape(2, 96), strict=True)
]
for label in ("", "Week 2"):
    *FIRST, LAST = LAYOUTS["day per row, ranges"]
    LAYOUTS[f"day per row, subtotal {label}"] = [*FIRST, label + ";500" * 97, LAST]
LAYOUTS["day per column"] = ["kW", "", "Time,2024-01-13,2024-01-14"] + [
    f"{t:%H:%M},{a},{b}" for t, a, b in zip(INDEX, KW[:96], KW[96:], strict=False)
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    check(read(LAYOUTS[layout]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(read, encoding, newline):
    table = read(newline.join(["Zeit,Zähler (kW)", *CLEAN[1:]]).encode(encoding))
    check(table)
    assert table.series[0].name == "Zähler (kW)"


def test_no_header(read):
    check(read(CLEAN[1:], units="kW"))


def test_bare_column(read):
    check(read([comma(kw) for kw in KW], step_minutes=15, start="2024-01-13", units="kW"))


@pytest.mark.parametrize("cell", ["-1.5", "\u22121.5", "1.5-", "(1.5)", "-15e-1", "-\uff11.\uff15", "-1.5 kW"])
def test_negative_numbers(read, cell):
    assert list(read(["time,kW", *(f"{t},{cell}" for t in INDEX[:4])]).column("kW")) == [-1.5] * 4


def test_names_over_several_rows(read):
    header = ",PV,,Load,\nTime,Power,Energy,Power,Power\n,kW,kWh,W,W"
    table = read(lines(header, lambda t, kw: f"{t},{kw},{kw / 4},{kw * 1000:.0f},{kw * 1000:.0f}"))
    assert list(table.frame) == ["PV Power", "Energy", "Load Power", "Load Power (2)"]
    np.testing.assert_allclose(table.frame, np.tile(KW, (4, 1)).T)


@pytest.mark.parametrize(
    ("name", "kind", "value"),
    [
        *[(name, "power", 2) for name in ("P [kW]", "pv_kw", "Leistung in KW", "kWh/h", "PV 10kWp (kW)")],
        *[(name, "power", 8) for name in ("AE_kWh", "Verbrauch [kWh/15min]", "energyKWh")],
        *[(name, "power", 0.008) for name in ("energyWh", "Energy Wh (A)")],
        ("Load MWh", "power", 8000),
        *[(name, "price", 0.002) for name in ("Preis (€/MWh)", "price_eur_per_mwh", "SpotPrice (MWh)")],
        *[(name, "price", 0.02) for name in ("Preis ct/kWh", "Unit rate (p/kWh)", "Pris (öre/kWh)")],
        ("Temp (K)", "temperature", -271.15),
        *[(name, "temperature", -50 / 3) for name in ("Outside °F", "Outside (ºF)")],
        *[(name, "other", 2) for name in ("GHI (W/m²)", "ghi_w_m2", "Q kvarh", "Phase (C)", "Cost (EUR)", "PV 3kW")],
    ],
)
def test_units_in_names(read, name, kind, value):
    table = read([f"time;{name}", *(f"{t};2" for t in INDEX[:4])])
    assert (table.series[0].kind, table.frame.iloc[0, 0]) == (kind, pytest.approx(value))
