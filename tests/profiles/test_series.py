"""Series in any unit, and series that span several files."""

import numpy as np
import pandas as pd
import pytest
import yaml

import marl_grid as mg
from tests.resilience import hand

TIMES = pd.date_range("2024-03-01", periods=6 * 96, freq="15min", name="time")
TANK = {"type": "water-heater", "max_kw": 1, "litres": 200, "outside_c": 5, "discomfort_price": 1, "reheat_price": 1}


def timeline(folder, series, **components):
    days = {"periods": ["2024-03-01", "2024-03-06"]}
    source = {
        "step_minutes": 60,
        "series": {"x": series},
        "components": components or {"load": {"type": "load", "profile": 1}},
        "splits": {"in_sample": True, "train": days, "validation": dict(days), "test": dict(days)},
    }
    (folder / "site.yaml").write_text(yaml.safe_dump(source))
    return mg.load(folder / "site.yaml").timeline("test")


def write(path, header, pattern, rows=slice(None)):
    pd.DataFrame({header: np.resize(pattern, len(TIMES))}, TIMES)[rows].to_csv(path)


@pytest.mark.parametrize(
    ("header", "unit", "pattern", "hourly"),
    [
        ("Wind (m/s)", None, [2, 4, 6, 8], 5),
        ("Wind (km/h)", "m/s", [36], 10),
        ("Hot water (l/h)", None, [0, 0, 0, 400], 100),
        ("draw_l_per_min", "l/h", [2], 120),
        ("Hot water (l)", "l/h", [0, 10, 0, 30], 40),
        ("Rain (mm)", None, [1, 0, 2, 0], 3),
        ("Wind direction (°)", None, [350, 20, 350, 20], 5),
        ("Outside (°F)", "°C", [14], -10),
        ("visitors", "people", [3, 5], 4),
    ],
)
def test_each_unit_is_resampled_in_its_own_way(tmp_path, header, unit, pattern, hourly):
    write(tmp_path / "x.csv", header, pattern)
    found = timeline(tmp_path, {"file": "x.csv", "column": header, "unit": unit})
    np.testing.assert_allclose(found.tables["x"], hourly)


@pytest.mark.parametrize(
    ("series", "part", "message"),
    [
        (
            {"file": "x.csv", "column": "Wind (m/s)"},
            {"type": "source", "profile": "x"},
            "in kW, but series.x is in m/s",
        ),
        ({"values": [1], "unit": "l/min"}, TANK | {"draw_l_per_h": "x"}, "in l/h, but series.x is in l/min"),
        ({"values": [40], "unit": "degF"}, TANK | {"draw_l_per_h": 1, "outside_c": "x"}, "outside_c must be in degC"),
        ({"file": "x.csv", "column": "Wind (m/s)", "unit": "l/h"}, TANK | {"draw_l_per_h": "x"}, "cannot be converted"),
        ({"file": "y*.csv", "column": "a"}, {"type": "load", "profile": "x"}, r"no file fits .*y\*\.csv"),
    ],
)
def test_a_wrong_unit_or_pattern_is_named(tmp_path, series, part, message):
    write(tmp_path / "x.csv", "Wind (m/s)", [3, 4])
    with pytest.raises(mg.InputError, match=message):
        timeline(tmp_path, series, part=part)


@pytest.mark.parametrize("files", ["part-*.csv", ["part-a.csv", "part-c.csv", "part-b.csv"], ["part-a.csv", "p*.csv"]])
def test_files_are_joined_as_if_they_were_one(tmp_path, files):
    (folder := tmp_path / "site [1]").mkdir()
    values = np.arange(len(TIMES)) % 50 + 0.5
    # Not in the order of time, with an overlap, a short gap and a day that is missing.
    for name, rows in {"c": slice(0, 120), "a": slice(100, 201), "b": np.r_[203:384, 480:576]}.items():
        pd.DataFrame({"Load (kW)": values}, TIMES).iloc[rows].to_csv(folder / f"part-{name}.csv")
    found = timeline(folder, {"file": files, "column": "Load (kW)"})
    assert [str(day) for day in found.left_out] == ["2024-03-05"]
    np.testing.assert_allclose(found.tables["x"][0, :96], values.reshape(-1, 4).mean(axis=1)[:96])


def test_joined_files_may_order_their_columns_differently_but_need_one_unit(tmp_path):
    frame = pd.DataFrame({"PV (kW)": 1.0, "Load (kW)": 2.0}, TIMES)
    frame[:200].to_csv(tmp_path / "1.csv")
    frame[200:][["Load (kW)", "PV (kW)"]].to_csv(tmp_path / "2.csv")
    assert (timeline(tmp_path, {"file": "?.csv", "column": "PV (kW)"}).tables["x"] == 1).all()
    for name, unit, rows in (("3", "kW", slice(200)), ("4", "W", slice(200, None))):
        (tmp_path / f"{name}.csv").write_text(f"time,PV,Load\n,{unit},{unit}\n" + frame[rows].to_csv(header=False))
    with pytest.raises(mg.InputError, match="another unit"):
        timeline(tmp_path, {"file": ["3.csv", "4.csv"], "column": "PV"})


def test_a_column_without_a_unit_names_the_setting_of_the_series(tmp_path):
    (file := tmp_path / "pv.csv").write_text("time,pv\n" + "".join(f"2024-01-01 {h:02}:00,{h}\n" for h in range(24)))
    with pytest.raises(mg.InputError, match=r"has no unit.*`unit: degC` for a temperature.*`unit: kW`") as error:
        mg.evaluate(hand.site({"series.price": {"file": str(file), "column": "pv"}}), "idle")
    assert "--unit" not in str(error.value)
