"""Series side by side, each with a time column of its own."""

import numpy as np
import pandas as pd
import pytest

from marl_grid.core.base import InputError

INDEX = pd.date_range("2024-01-13", periods=72, freq="h")
HOUR, SECOND = pd.Timedelta(hours=1), pd.Timedelta(seconds=1)
PV, LOAD = np.random.default_rng(0).uniform(1, 9, (2, 72)).round(2)


def lines(header, *columns):
    return [header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]


@pytest.mark.parametrize(
    "other",
    [
        INDEX + HOUR,
        INDEX + 240 * HOUR,
        pd.date_range(INDEX[0], periods=72, freq="15min"),
        [*INDEX.delete(69), ""],
        pd.date_range(INDEX[0], periods=72).date,
    ],
    ids=["an hour later", "other days", "another step", "a missing row", "days"],
)
@pytest.mark.parametrize("stamps_first", [True, False])
def test_stamps_that_differ_are_refused(read, other, stamps_first):
    if stamps_first:
        content = lines("time,pv_kw,time,load_kw", INDEX, PV, other, LOAD)
    else:
        content = lines("pv_kw,time,load_kw,time", PV, INDEX, LOAD, other)
    with pytest.raises(InputError, match=r"side by side .* a file of its own"):
        read(content)


def test_dates_and_clocks_in_columns_of_their_own(read):
    dates, clocks, later = INDEX.date, INDEX.time, INDEX + 24 * HOUR
    assert len(read(lines("date,time,pv_kw,date,time,load_kw", dates, clocks, PV, dates, clocks, LOAD)).frame) == 72
    assert len(read(lines("date,time,pv_kw,time,load_kw", dates, clocks, PV, clocks, LOAD)).frame) == 72
    with pytest.raises(InputError, match="in columns 1 and 4, and 'date' and 'time' differs in 72 rows"):
        read(lines("date,time,pv_kw,date,time,load_kw", dates, clocks, PV, later.date, clocks, LOAD))
    with pytest.raises(InputError, match="side by side"):
        read(lines("date,time,pv_kw,time,load_kw", dates, clocks, PV, (INDEX + HOUR).time, LOAD))


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("time", INDEX),
        ("time", INDEX + 3 * SECOND),
        ("end", INDEX + HOUR),
        ("time (UTC)", INDEX - 9 * HOUR),
        ("timestamp", (INDEX - HOUR - pd.Timestamp(0)) // SECOND),
        ("exported", ["2024-02-01 09:30"] * 72),
        ("date", INDEX.date),
    ],
)
def test_a_second_column_on_the_same_clock_is_no_obstacle(read, name, other):
    table = read(lines(f"time,pv_kw,{name},load_kw", INDEX, PV, other, LOAD))
    assert list(table.frame.index) == list(INDEX)
    np.testing.assert_array_equal(table.column("load_kw"), LOAD)


def test_a_time_column_without_a_series_of_its_own_and_a_chosen_one(read):
    later = INDEX + 240 * HOUR
    assert read(lines("time,pv_kw,load_kw,checked", INDEX, PV, LOAD, later)).frame.index[0] == INDEX[0]
    assert read(lines("a,pv_kw,b,load_kw", INDEX, PV, later, LOAD), time_column="b").frame.index[0] == later[0]


def test_elapsed_times(read):
    seconds = np.arange(72) * 3600
    assert len(read(lines("time 1,pv_kw,time 2,load_kw", seconds, PV, seconds, LOAD)).frame) == 72
    with pytest.raises(InputError, match="'time 2' differs in 71 rows"):
        read(lines("time 1,pv_kw,time 2,load_kw", seconds, PV, seconds // 4, LOAD))
