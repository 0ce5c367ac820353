"""What `init` asks, and sites with wind, weather, or files in several parts and zones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from marl_grid.cli import questions
from tests.init.test_init import assert_reads, assert_runs, series
from tests.meter.test_specified import KW_PER_KWP


@pytest.fixture
def refused(cli):
    def run(*arguments):
        status, _, errors = cli("init", *arguments, "--out", "site.yaml")
        assert status == 2 and not Path("site.yaml").exists()
        return errors

    return run


def test_a_terminal_is_asked_and_a_script_is_told_the_flags(init, refused, days, monkeypatch):
    true = days(3)
    true.set_axis(["a", "b"], axis=1).to_csv("meter.csv")
    assert "--unit kW" in refused("meter.csv")
    assert "Candidates: 'a', 'b'. Settle it with --load COLUMN" in refused("meter.csv", "--unit", "kW")
    answers = iter(["kW", "2", "a", "", "", ""])
    monkeypatch.setattr(questions, "at_terminal", lambda: True)
    monkeypatch.setattr("builtins.input", lambda prompt: next(answers))
    site, printed = init("meter.csv")
    assert "--load b" in printed
    assert_reads(site, "pv", true.pv_kw)
    assert_reads(site, "load", true.load_kw)


def test_an_implausible_site(init, refused, days):
    (days(3) * [1000, 1]).to_csv("meter.csv")
    assert "Is a unit wrong" in refused("meter.csv")
    assert series(init("meter.csv", "--allow-implausible")[0], "pv").max() == pytest.approx(2000)


def test_wind(init, days):
    true = days(3).assign(wind_kw=0.5, wind_speed=7.0)
    true.assign(grid_kw=true.load_kw - true.pv_kw - 0.5).drop(columns="load_kw").to_csv("meter.csv")
    site, _ = init("meter.csv", "--generator-kw", 1)
    assert_reads(site, "load", true.load_kw)
    assert (set(series(site, "wind")), site.components["wind"].profile) == ({0.5}, "wind")
    assert_runs(site)


def test_parts_of_one_meter(init, days):
    true = days(6)
    counter = (500 + true.load_kw.cumsum().shift(fill_value=0)).rename("Import (kWh)")
    Path("later").mkdir()
    counter[:60].to_csv("a.csv")
    counter[60:110].to_csv("later/b.csv", sep=";", decimal=",")
    counter[100:].to_csv("c.csv")
    site, _ = init("c.csv", "a.csv", "later/b.csv", out="sites/site.yaml")
    found = pd.concat([series(site, "load", split) for split in ("train", "validation", "test")])
    np.testing.assert_allclose(found, true.load_kw[:120])


def test_an_import_is_not_the_load_beside_pv(refused, days):
    true = days(3)
    true.pv_kw.to_csv("pv.csv")
    (true.load_kw - true.pv_kw).clip(lower=0).rename("Import (kW)").to_csv("grid.csv")
    assert "lacks the PV of pv.csv" in refused("grid.csv", "pv.csv")


@pytest.mark.parametrize(
    ("zone", "start", "market", "title", "flags"),
    [
        ("Europe/Helsinki", "2023-03-24", "Europe/Berlin", "time", []),
        ("Europe/Helsinki", "2023-03-24", "Europe/Berlin", "time", ["--timezone", "Europe/Helsinki"]),
        ("Europe/Helsinki", "2023-06-01", "Europe/Berlin", "MTU (CET/CEST)", ["--timezone", "Europe/Helsinki"]),
        ("America/Denver", "2023-11-03", "UTC", "time (UTC)", ["--timezone", "America/Denver"]),
    ],
)
def test_each_file_keeps_its_zone(init, refused, days, zone, start, market, title, flags):
    true = days(5, start=start, zone=zone)
    true.load_kw.tz_localize(None).to_csv("meter.csv")
    prices = pd.Series(0.1 + true.index.hour / 100, true.index, name="Price (EUR/kWh)")
    prices.tz_convert(market).tz_localize(None).to_csv("prices.csv", index_label=title)
    if title != "time":
        assert "--timezone ZONE" in refused("meter.csv", "--prices", "prices.csv")
    buy = series(init("meter.csv", "--prices", "prices.csv", *flags)[0], "buy")
    np.testing.assert_allclose(buy, 0.1 + buy.index.hour / 100)


def test_pv_from_the_weather_of_another_year(init, refused, days):
    days(3, start="2024-03-20").load_kw.to_csv("load.csv")
    hours = pd.date_range("2005-03-20", periods=72, freq="h")
    row = "2005,3,{0},{1},60,?,25,9,50,101300,0,0,0,{2},0,{2},0,0,0,0,90,5" + ",0" * 13
    lines = [row.format(t.day, t.hour + 1, 1000 * (t.hour == 12)) for t in hours]
    Path("a.epw").write_text("\n".join(["LOCATION,Town,-,X,-,0,0,15,1,0", *["COMMENTS,none"] * 7, *lines]))
    assert "--pv-kwp" in refused("load.csv", "a.epw")
    pv = series(init("load.csv", "a.epw", "--pv-kwp", 5, "--tilt", 0)[0], "pv")
    assert (pv.sum(), pv.idxmax().hour) == (pytest.approx(5 * KW_PER_KWP), 12)


def test_an_answer_that_does_not_work_is_asked_again(init, days, monkeypatch):
    true = days(3)
    true.set_axis(["a", "b"], axis=1).to_csv("meter.csv")
    answers = iter(["horses", "kW", "c", "", "", "", "", "b", "a"])
    monkeypatch.setattr(questions, "at_terminal", lambda: True)
    monkeypatch.setattr("builtins.input", lambda prompt: next(answers))
    site, printed = init("meter.csv")
    assert printed.count("That did not work") == 2
    assert_reads(site, "load", true.load_kw)


def test_a_later_export_corrects_an_earlier_one(init, refused, days):
    true = days(6)
    true[:84].assign(load_kw=true.load_kw.mask(np.arange(144) >= 64, 9)).to_csv("a.csv")
    true[64:].to_csv("b.csv")
    assert "--repeats" in refused("a.csv", "b.csv")
    assert_reads(init("a.csv", "b.csv", "--repeats", "last")[0], "load", true.load_kw)


def test_files_with_one_column_name_are_asked_for_by_file(init, refused, days):
    true = days(3)
    true.load_kw.rename("kW").to_csv("a.csv")
    true.pv_kw.rename("kW").to_csv("b.csv")
    assert "Candidates: 'b.csv'. Settle it with --pv FILE" in refused("a.csv", "b.csv")
    assert_reads(init("a.csv", "b.csv", "--pv", "b.csv")[0], "pv", true.pv_kw)
