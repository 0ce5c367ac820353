import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from tests.sites import site


def measured(tmp_path, series, test, **changes):
    series.rename("load kW").rename_axis("time").to_csv(tmp_path / "load.csv")
    splits = {name: {"periods": list(test)} for name in ("train", "validation", "test")} | {"in_sample": True}
    load = {"file": str(tmp_path / "load.csv"), "column": "load kW"}
    return site({"series.load": load, "series.pv.values": [0], "episode": 24, "splits": splits} | changes)


def hours(start, days, **options):
    index = pd.date_range(start, periods=24 * days, freq="h", **options)
    return pd.Series(1.0 + np.arange(len(index)) % 7, index)


def test_days_with_long_gaps_are_left_out_and_listed(tmp_path, caplog):
    load = hours("2024-01-01", 6)
    load["2024-01-03 04:00":"2024-01-03 20:00"] = np.nan
    scenario = measured(tmp_path, load, ("2024-01-01", "2024-01-06"), episode="2d")
    episodes = mg.evaluate(scenario, "idle").episodes()
    assert [str(start.date()) for start in episodes.start] == ["2024-01-01", "2024-01-04", "2024-01-06"]
    assert episodes.import_kwh.sum() == load.sum() - load["2024-01-03"].sum()
    assert "left out: 2024-01-03" in caplog.text
    assert "column 'load kW': 17 steps have no value" in caplog.text
    drawn = scenario.timeline("train").draw(np.arange(200))
    assert set(scenario.timeline("train").stamps[drawn.start].day) == {1, 4, 5}


def test_a_clock_change_keeps_every_kwh_and_the_local_tariff(tmp_path):
    load = hours("2024-10-25", 6, tz="Europe/Zurich")
    tariff = {"series.price": {"daily": {"07:00": 0.3, "21:00": 0.2}}, "components.grid.buy_price": "price"}
    result = mg.evaluate(measured(tmp_path, load, ("2024-10-26", "2024-10-28"), **tariff), "idle")
    days = load["2024-10-26":"2024-10-28"]
    assert list(result.trace("idle").groupby("episode").size()) == [24, 25, 24]
    prices = np.where((days.index.hour >= 7) & (days.index.hour < 21), 0.3, 0.2)
    assert result.episodes().cost.sum() == pytest.approx((days * prices).sum())


def test_without_periods_the_data_split_by_time(tmp_path):
    scenario = measured(tmp_path, hours("2024-01-01", 10), ("2024-01-01", "2024-01-01"), splits={})
    days = {
        split: list(mg.evaluate(scenario, "idle", split=split).episodes().start.dt.day)
        for split in ("train", "validation", "test")
    }
    assert days == {"train": [1, 2, 3, 4, 5, 6], "validation": [7, 8], "test": [9, 10]}


def test_a_series_can_repeat_in_other_years(tmp_path):
    load = hours("2023-02-27", 3)
    scenario = measured(tmp_path, load, ("2024-02-28", "2024-03-01"), **{"series.load.repeat": True})
    expected = [load[day].sum() for day in ("2023-02-28", "2023-02-28", "2023-03-01")]
    assert list(mg.evaluate(scenario, "idle").episodes().import_kwh) == expected


def test_evaluation_goes_through_each_of_one_of():
    load = {"dataset": "bundled", "one_of": ["household-1", "household-2"]}
    both = mg.evaluate(
        site({"series.load": load, "episode": None, "splits": {}, "step_minutes": 720}), "idle"
    ).episodes()
    second = site(
        {"series.load": {"dataset": "bundled", "column": "household-2"}, "episode": None, "step_minutes": 720}
    )
    assert len(both) == 2
    assert both.cost[0] != both.cost[1] == pytest.approx(mg.evaluate(second, "idle").records()[0]["cost"])


def test_synthetic_days_are_new_in_each_episode_and_mixed_by_share():
    sim = mg.load("factory", {"splits.train.synthetic": 0.5}).simulator("train", 400)
    episodes = sim.timeline.draw(np.arange(400))
    sim.reset(episodes)
    days = sim.outlook(96, stressed=False).series["pv"][..., 0].T
    assert 160 < episodes.synthetic.sum() < 240
    assert len(np.unique(days[episodes.synthetic], axis=0)) == episodes.synthetic.sum()
    assert len(np.unique(days[~episodes.synthetic], axis=0)) <= 92
