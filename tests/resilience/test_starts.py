import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.evaluation.resilience import sampling
from marl_grid.evaluation.resilience.plan import make_plan
from tests.resilience.hand import site


def days(count, episode=None, overrides=None):
    values = {"series.load.values": [3] * 24 * count, "series.sun.values": [1]}
    return site(values | {"episode": episode, "splits.test.max_episodes": None} | (overrides or {}))


def drawn(scenario, line, samples):
    """The row of the timeline at which each sample's stressor starts, its steps, and the steps before it."""
    plan = make_plan(scenario, "idle", [line], "test", 0, "samples", samples, [])
    episodes, _ = sampling.draw(plan)[line]
    _, start, steps = plan.stressors[line][0].place(episodes.knobs[:, 0], 1, episodes.length)
    return episodes.start + start, steps, start


def assert_even(rows, expected):
    """Each expected row is drawn about as often as any other, and no other row is."""
    found, counts = np.unique(rows, return_counts=True)
    assert found.tolist() == list(expected)
    assert np.abs(counts - counts.mean()).max() < 5 * np.sqrt(counts.mean())


@pytest.mark.parametrize("at", ["random", "18:00"])
@pytest.mark.parametrize("hours", [1, 5, 72])
def test_a_long_episode_is_reached_in_every_hour(at, hours):
    rows, steps, lead = drawn(days(31), f"outage grid at {at} for {hours}h", 300_000)
    assert_even(rows, range(31 * 24 - hours + 1))
    assert set(steps) == {hours}
    assert (lead[rows >= 24] >= 24).all()


@pytest.mark.parametrize("at", ["random", "18:00"])
def test_weeks_are_reached_on_their_first_day_and_in_the_remainder(at):
    rows, steps, _ = drawn(days(16, "7d"), f"outage grid at {at} for 3h", 200_000)
    assert_even(rows, [*range(166), *range(168, 334), *range(336, 382)])
    assert set(steps) == {3}


def test_each_duration_starts_wherever_it_fits():
    rows, steps, _ = drawn(days(21), "outage grid at random for 29h..31h", 400_000)
    for hours in (29, 30, 31):
        assert_even(rows[steps == hours], range(21 * 24 - hours + 1))


def test_separate_periods_and_a_clock_change_are_reached(tmp_path):
    stamps = pd.date_range("2023-10-01", "2023-12-01", freq="h", tz="Europe/Berlin")
    pd.DataFrame({"time": stamps, "load_kw": 3.0 + stamps.hour % 2}).to_csv(tmp_path / "load.csv", index=False)
    periods = [["2023-10-15", "2023-11-02"], ["2023-11-10", "2023-11-11"], ["2023-11-20", "2023-11-26"]]
    others = {f"splits.{name}.periods": ["2023-10-02", "2023-10-03"] for name in ("train", "validation")}
    load = {"series.load.values": None, "series.load.file": str(tmp_path / "load.csv"), "series.load.column": "load_kw"}
    scenario = days(1, None, others | load | {"splits.test.periods": periods})
    line = scenario.timeline("test")
    assert (line.run_end - line.run_start).tolist() == [19 * 24 + 1, 2 * 24, 7 * 24]
    rows, _, _ = drawn(scenario, "outage grid at random for 6h", 300_000)
    assert_even(rows, [row for a, b in zip(line.run_start, line.run_end, strict=True) for row in range(a, b - 5)])


def test_the_samples_that_run_reach_every_day():
    table = (
        mg.stress(days(31), "idle", "outage grid at random for 72h", samples=290).episodes().dropna(subset="stressor")
    )
    starts = table.start + pd.to_timedelta(table.stress_at_hours, unit="h")
    assert set(starts.dt.day) >= set(range(1, 29))
    assert set(table.unserved_kwh) == {2 * 72}


def test_a_daily_stressor_reaches_the_remainder():
    table = mg.stress(days(9, "7d"), "idle", "outage grid at 18:00 for 1h daily", samples=20).episodes()
    assert table.dropna(subset="stressor").unserved_kwh.value_counts().to_dict() == {14: 10, 4: 10}


def test_a_remainder_that_is_left_out_is_named(caplog):
    mg.stress(days(9, "7d"), "idle", "outage grid at 3d..4d for 1h", samples=4)
    assert "leave out 1 shorter episode" in caplog.text


def worst_case(scenario, peak_hours, line, folder):
    """A search on a load with one peak, and the replay of what it saves."""
    load = np.array(scenario.series["load"].values)
    load[peak_hours] = 9
    result = mg.stress(
        scenario.override({"series.load.values": load.tolist()}), "idle", line, search=True, samples=2000
    )
    result.save(folder)
    return result.records()[1], mg.stress(next(folder.glob("*.yaml")), "idle", "worst").records()[1]


def test_a_search_reaches_the_remainder(tmp_path):
    found, replay = worst_case(days(9, "7d"), slice(-3, None), "outage grid at 18:00 for 3h", tmp_path)
    assert found["unserved_kwh"] == replay["unserved_kwh"] == 3 * 8


@pytest.mark.parametrize("first", [0, 4 * 24 - 2, 12 * 24 - 1, 18 * 24 - 3])
def test_a_search_crosses_the_cuts_and_its_case_replays(tmp_path, first):
    found, replay = worst_case(days(18), slice(first, first + 3), "outage grid at random for 3h", tmp_path)
    assert (found["unserved_kwh"], found["episode_hours"]["mean"]) == (3 * 8, 96)
    assert all(replay[key] == value for key, value in found.items() if isinstance(value, float))


@pytest.mark.parametrize(("episode", "shift"), [("4d", -1), ("4d", 8), ("5h", 1)])
def test_a_shift_that_cannot_be_made_is_refused(episode, shift):
    with pytest.raises(mg.InputError, match="shift_days"):
        mg.evaluate(days(8, episode, {"splits.test.only": [0], "splits.test.shift_days": shift}), "idle")
