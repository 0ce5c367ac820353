"""`data inspect` and its page."""

import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from marl_grid.meters import read_table

HOSTILE = ["</script><script>window.hacked=1</script>", "=cmd()", "[/bold]<img src=x onerror=hacked=1>\x1b[2J"]
INDEX = pd.date_range("2023-10-27", "2023-11-03", freq="15min", tz="Europe/Berlin", inclusive="left")
HOUR = (INDEX.hour + INDEX.minute / 60).to_numpy()
PV = np.maximum(0, 8 * np.sin((HOUR - 6) / 12 * np.pi)).round(2)
LOAD = 1.0 + 9 * ((INDEX.day_of_week < 5) & (HOUR >= 7) & (HOUR < 19))


@pytest.fixture
def export(tmp_path):
    frame = pd.DataFrame({"pv_kw": PV, "load_kw": LOAD, **dict.fromkeys(HOSTILE, 2.5)}, INDEX.tz_localize(None))
    frame.iloc[-40:-20, 1] = np.nan
    frame.to_csv(tmp_path / "site.csv", index_label="time")
    return tmp_path / "site.csv"


def test_json(cli, export, tmp_path):
    status, out, _ = cli("data", "inspect", export, "--json", "--unit", "=cmd()=Wh", "--out", tmp_path / "page")
    found = json.loads(out)
    assert (status, found["step_minutes"], found["left_out_days"]) == (0, 15, ["2023-11-02"])
    assert [(s["name"], s["energy_kwh"], s["missing_steps"]) for s in found["series"]] == [
        ("pv_kw", pytest.approx(PV.sum() / 4), 0),
        ("load_kw", (LOAD.sum() - LOAD[-40:-20].sum()) / 4, 20),
        (HOSTILE[0], None, 0),
        (HOSTILE[1], pytest.approx(len(INDEX) * 0.0025), 0),
        (HOSTILE[2], None, 0),
    ]
    assert "PV is 'pv_kw'." in found["assumptions"]
    assert (tmp_path / "page/index.html").is_file()


def test_text_is_printed_as_it_is(cli, export):
    status, out, _ = cli("data", "inspect", export)
    assert status == 0
    assert "[/bold]" in out and "\x1b" not in out and "2023-11-02" in out


@pytest.mark.parametrize("flags", [("--stamps", "middle"), ("--step-minutes", "0"), ("--unit", "pv=kW")])
def test_bad_flags(cli, export, flags):
    status, out, err = cli("data", "inspect", export, "--json", *flags)
    assert (status, out) == (2, "")
    assert flags[0].removeprefix("--") in err


@pytest.mark.slow
def test_page(cli, export, tmp_path, browser_page):
    page = browser_page
    assert cli("data", "inspect", export, "--out", tmp_path / "days.html")[0] == 0
    page.goto((tmp_path / "days.html").as_uri())
    days = page.locator("#list tbody tr")
    assert days.count() == 7 and "left out" in days.last.inner_text()
    page.select_option("#class-1", "closed")
    assert [text.split()[:2] for text in days.all_inner_texts()] == [["2023-10-28", "Sat"], ["2023-10-29", "Sun"]]
    days.last.click()
    assert page.inner_html("#day .gtitle") == "2023-10-29 · PV: clear · Load: closed"
    page.click("#all")

    files = {}
    for kind in ("csv", "xlsx"):
        with page.expect_download() as download:
            page.click(f"#{kind}")
        files[kind] = tmp_path / download.value.suggested_filename
        download.value.save_as(files[kind])
        table = read_table(files[kind])
        assert list(table.frame.index) == list(INDEX[96:292])
        np.testing.assert_array_equal(table.column("PV [kW]"), PV[96:292])
    assert "'=cmd()" in next(csv.reader(files["csv"].read_text("utf-8-sig").splitlines()))
    names = {cell.value: cell.data_type for cell in openpyxl.load_workbook(files["xlsx"]).active[1]}
    assert names[HOSTILE[0]] == names[HOSTILE[1]] == "s"
    assert HOSTILE[0] in page.inner_text("main") and page.evaluate("window.hacked") is None
