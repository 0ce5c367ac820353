"""Daily stressors, cars and tariffs keep to the local clock when it changes."""

import pandas as pd
import pytest
from pytest import approx

import marl_grid as mg
from tests.sites import car, figures, grid, load

AUTUMN, SPRING, WINTER = ("2024-10-26", "2024-10-28"), ("2024-03-30", "2024-04-01"), ("2024-11-04", "2024-11-06")


def write(path, zone="Europe/Berlin", first="2024-03-01"):
    """The load in kW is the local hour."""
    stamps = pd.date_range(first, "2024-11-30", freq="h", tz=zone, inclusive="left")
    pd.DataFrame({"time": stamps.map(pd.Timestamp.isoformat), "load (kW)": stamps.hour}).to_csv(path, index=False)
    return {"file": str(path), "column": "load (kW)"} | ({"read": {"timezone": zone}} if zone else {})


@pytest.fixture(scope="module")
def meter(tmp_path_factory):
    return write(tmp_path_factory.mktemp("clocks") / "meter.csv")


def site(meter, period, fields=None, **components):
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "series": {"kw": meter, "buy": {"daily": {"18:00": 1, "19:00": 0}}},
            "splits": {"in_sample": True} | {name: {"periods": [period]} for name in ("train", "validation", "test")},
            "components": {"load": load("kw"), "grid": grid("buy")} | components,
            "bus": {"order": ["grid"], "unserved_price": 5},
        },
        fields or {},
    )


@pytest.mark.parametrize("period", [AUTUMN, SPRING])
@pytest.mark.parametrize("controller", ["rule", "optimum"])
def test_a_daily_stressor_and_a_tariff_stay_at_six_in_the_evening(meter, period, controller):
    assert figures(site(meter, period), controller, "cost") == approx([3 * 18])
    found = figures(
        site(meter, period),
        controller,
        "unserved_kwh islanded_hours survival_hours",
        "outage grid at 18:00 for 1h daily",
    )
    assert found == approx([3 * 18, 3, 0])


def test_a_daily_outage_includes_the_hour_that_is_repeated(meter):
    night = site(meter, AUTUMN, {"series.kw.at_least": 1})
    assert figures(night, "idle", "islanded_hours", "outage grid at 01:00 for 3h daily") == [10]


@pytest.mark.parametrize(("period", "hour"), [(AUTUMN, 17), (SPRING, 19)])
def test_any_other_start_counts_the_hours_that_pass(meter, period, hour):
    assert figures(site(meter, period), "idle", "unserved_kwh", "outage grid at 1d 18:00 for 1h") == approx([hour])


@pytest.mark.parametrize("controller", ["idle", "rule", "optimum"])
@pytest.mark.parametrize(
    ("period", "arrival", "hours"),
    [(AUTUMN, 22, 6 + 9 + 8 + 2), (SPRING, 22, 6 + 7 + 8 + 2), (AUTUMN, 4, 6), (SPRING, 4, 6), (SPRING, 1, 14)],
)
def test_a_car_leaves_at_six_by_the_clock(meter, controller, period, arrival, hours):
    scenario = site(meter, period, car=car(arrival, 6, 50, max_kw=1))
    frame = mg.evaluate(scenario, controller).trace(controller)
    assert -frame["car.power_kw"].sum() == approx(hours)
    assert set(frame["clock.hour"][frame["car.power_kw"] < 0]) == {
        hour % 24 for hour in range(arrival - 24 * (arrival > 6), 6)
    }


@pytest.mark.parametrize("minutes", [120, 360, 1440])
@pytest.mark.parametrize("period", [AUTUMN, SPRING, ("2024-03-30", "2024-03-31")])
def test_a_step_that_cannot_follow_a_clock_change_is_refused(meter, period, minutes):
    with pytest.raises(mg.InputError, match="step_minutes: the clock changes"):
        mg.evaluate(site(meter, period, {"step_minutes": minutes}), "idle")


def test_long_steps_start_at_midnight_after_a_change_that_precedes_the_split(tmp_path):
    scenario = site(write(tmp_path / "summer.csv", first="2024-10-01"), WINTER, {"step_minutes": 120})
    assert mg.evaluate(scenario, "idle").trace("idle")["series.kw"][:3].tolist() == [0.5, 2.5, 4.5]


@pytest.mark.parametrize(
    ("zone", "words"),
    [(None, "series.other has no time zone"), ("UTC", "follow series.kw"), ("Europe/Paris", None)],
)
def test_files_on_different_clocks_give_a_note(meter, tmp_path, caplog, zone, words):
    mg.evaluate(site(meter, WINTER, {"series.other": write(tmp_path / "other.csv", zone, "2024-11-01")}), "idle")
    assert words in caplog.text if words else not caplog.text
