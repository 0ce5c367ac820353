"""A long file is read in blocks. Where the blocks end must not matter, and each must be read as Python's `csv` does."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from marl_grid.core import progress
from marl_grid.meters import blocks, delimited, read_table, resample

INDEX = pd.date_range("2023-03-20", "2023-11-05", freq="h", tz="Europe/Vienna", inclusive="left")
KW = np.random.default_rng(0).integers(1000, 9000, len(INDEX)) / 1000
LOCAL = INDEX.tz_localize(None)


@pytest.fixture(autouse=True)
def _short_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 500)
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 9000)


@pytest.mark.parametrize(
    ("stamps", "style"),
    [
        (LOCAL, {}),
        (INDEX, {"quoting": csv.QUOTE_ALL}),
        (LOCAL.strftime("%d.%m.%Y %H:%M"), {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}),
        (LOCAL.strftime("%m/%d/%Y %I:%M %p"), {"sep": "\t"}),
        (LOCAL.strftime("%H:%M %d %b %Y"), {"sep": "|"}),
    ],
    ids=["plain", "quoted with offsets", "European", "American", "clock first"],
)
def test_every_row_keeps_its_time_and_value(read, stamps, style):
    text = pd.Series(KW, pd.Index(stamps, name="Time"), name="Load (kW)").to_csv(**style)
    table = read(f"Site 7\n\n{text}End of the report\n")
    assert table.frame.index.tz_convert("UTC").equals(INDEX.tz_convert("UTC"))
    np.testing.assert_array_equal(table.column("Load (kW)"), KW)


def test_one_cell_in_the_last_block_settles_the_decimal_mark(read):
    lines = ["Time;Load (W)", *(f"{t};{kw:.3f}" for t, kw in zip(LOCAL, KW, strict=True))]
    lines[-1] += ",5"
    np.testing.assert_allclose(read(lines).column("Load (W)")[:-1], KW[:-1])


def test_series_one_below_another_keep_their_gaps(read):
    frame = pd.DataFrame({"Load": KW, "PV": KW[::-1]}, LOCAL).rename_axis("Time")
    frame.iloc[480:520, 0] = np.nan
    table = read(frame.melt(var_name="Meter", value_name="kW", ignore_index=False).dropna().to_csv())
    np.testing.assert_array_equal(table.frame[["Load", "PV"]], frame)


@pytest.mark.parametrize("minutes", [25, 180, 1440 * 23])
def test_resampling_gives_the_means_of_its_minutes(minutes):
    by_minute = np.repeat(KW[:5520], 60)
    series = pd.Series(KW[:5520], pd.date_range("2023-01-01", periods=5520, freq="h"))
    np.testing.assert_allclose(resample(series, minutes), by_minute.reshape(-1, minutes).mean(axis=1))


CELLS = ["", "1", " 2 ", "é", "NA", '"a;b"', ' "c;d"', '"e""f"', '5" pipe', '="7"', '"two\nlines"', '""']


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), min_size=1, max_size=8), st.integers(1, 40))
def test_cells_are_those_of_the_csv_module(rows, size):
    text = "a;b\n" + "".join(";".join(row) + "\n" for row in rows)
    expected = [
        [cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), delimiter=";", skipinitialspace=True)
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_BLOCK_CHARACTERS", size)
        columns = delimited.read_cells(io.StringIO(text), ";")
    assert [list(row) for row in zip(*columns, strict=True)] == [
        row + [""] * (len(columns) - len(row)) for row in expected
    ]


def test_a_command_shows_slow_reading_and_a_call_does_not(cli, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUICK_SECONDS", 0)
    pd.Series(KW, LOCAL, name="Load (kW)")[:48].to_csv(tmp_path / "meter.csv")
    read_table(tmp_path / "meter.csv")
    assert not capsys.readouterr().err
    assert "Reading meter.csv" in cli("data", "inspect", tmp_path / "meter.csv", "--json")[2]
