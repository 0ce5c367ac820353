"""`mpc-learned`: its forecasts, its hedging and its care for a peak charge."""

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.control.learned import margin, mpc
from marl_grid.control.learned.peaks import USABLE, Store, lowest_caps
from tests.random_sites import site_for
from tests.sites import battery, grid, load

HOURS = pd.date_range("2021-01-04", periods=49 * 24, freq="h")
TEST = HOURS >= "2021-02-15"


def metered(path, load_kw, buy=None, **parts):
    """Five weeks of training, and then a Monday to Wednesday to test on."""
    pd.DataFrame({"load_kw": load_kw}, HOURS).to_csv(path, index_label="time")
    splits = {"train": ["2021-01-04", "2021-02-07"], "validation": ["2021-02-08", "2021-02-14"]}
    splits |= {"test": ["2021-02-15", "2021-02-17"]}
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "series": {"load": {"file": str(path), "column": "load_kw"}, "buy": {"daily": buy or {"00:00": 0.3}}},
            "splits": {name: {"periods": days} for name, days in splits.items()},
            "components": {"load": load("load"), "battery": battery(60, 30), "grid": grid("buy")} | parts,
            "bus": {"order": ["grid"], "unserved_price": 5},
        },
        {},
    )


def workdays(kw=10.0):
    return 2 + kw * ((HOURS.day_of_week < 5) & (HOURS.hour >= 8) & (HOURS.hour < 14))


def scores(site, *controllers):
    return mg.evaluate(site, controllers).records()


def test_it_knows_mondays_and_reports_its_error_beside_persistence(tmp_path):
    site = metered(tmp_path / "a.csv", workdays(), {"07:00": 0.4, "21:00": 0.1})
    learned, plain, best = scores(site, "mpc-learned", "mpc", "optimum")
    assert learned["cost"] < best["cost"] + 0.1 * (plain["cost"] - best["cost"])
    assert learned["load_forecast_mae"] < 0.1 * learned["load_persistence_mae"]
    assert learned["foresight"] == "none" and "buy_forecast_mae" not in learned


def test_later_data_change_no_earlier_decision(tmp_path):
    changed = workdays() * np.where(HOURS >= "2021-02-16", 3, 1)
    sites = [
        metered(tmp_path / f"{at}.csv", kw, grid=grid("buy", peak_price=5))
        for at, kw in enumerate((workdays(), changed))
    ]
    first, second = (mg.evaluate(site, "mpc-learned").trace("mpc-learned")["battery.power_kw"] for site in sites)
    assert first[:24].tolist() == second[:24].tolist() and first[24:].tolist() != second[24:].tolist()


def test_it_follows_a_level_that_training_never_had(tmp_path):
    (learned,) = scores(metered(tmp_path / "a.csv", workdays() * np.where(TEST, 2, 1)), "mpc-learned")
    assert learned["load_forecast_mae"] < 0.6 * workdays()[TEST].mean()  # which is the error of the training days' mean


def test_hedging_stores_more_than_the_mean_when_running_short_is_dear(tmp_path, monkeypatch):
    kw = np.random.default_rng(0).uniform(0, 10, 49).repeat(24)
    kw[TEST] = 8
    site = metered(tmp_path / "a.csv", workdays(kw) - 1.9, {"08:00": 2, "14:00": 0.1})

    def morning_kwh():
        return mg.evaluate(site, "mpc-learned").trace("mpc-learned")["battery.stored_kwh"][7]

    hedged = morning_kwh()
    monkeypatch.setattr(mpc, "STRATA", np.ones(1))
    assert hedged > morning_kwh() + 10


def test_it_fills_the_battery_slowly_for_a_peak_that_yesterday_did_not_have(tmp_path):
    site = metered(tmp_path / "a.csv", workdays(), grid=grid("buy", peak_price=10))
    learned, plain, best = (each["peak_import_kw"] for each in scores(site, "mpc-learned", "mpc", "optimum"))
    assert learned < 1.1 * best < 0.7 * plain


def test_the_lowest_cap_spreads_a_peak_over_the_hours_before_it():
    net_kw = np.array([[0.0] * 6 + [10.0] * 2])
    caps = lowest_caps(net_kw, [Store(100 / USABLE, 1.0, 50, 50)], 1.0, 1)[0, 0]
    assert caps[:2] == pytest.approx([20 / 8, 14 / 8], abs=0.25)  # from 0 and 6 kWh, on a grid of caps


def test_the_margin_covers_the_worse_stretch():
    high_kw = np.array([[0.0], [9], [9], [4], [4], [4], [4]])
    means = margin.stretches(high_kw, 1.0)[:, :1]
    assert margin.margin_kwh(means, np.array([[5.0]])) == pytest.approx(margin.COVER * 2 * 4)
    assert margin.margin_kwh(means, np.array([[1.0]])) == pytest.approx(margin.COVER * (2 * 8 + 4 * 3))


@pytest.mark.parametrize("seed", [0, 4, 5, 11, 19, 25, 30, 39])
def test_on_odd_sites_that_repeat_themselves_it_does_better_than_mpc(seed):
    source, stressor = site_for(seed, floating=True, one_battery=seed % 4 == 0)
    learned, _, plain, _ = mg.stress(mg.Scenario.build(source, {}), ["mpc-learned", "mpc"], stressor).records()
    key = "objective" if "objective" in source else "cost"
    assert learned[key] < plain[key]


@pytest.mark.parametrize(("scenario", "cause"), [("tracker", "it needs storage"), ("village", "a balancing mode")])
def test_it_refuses_by_name(scenario, cause):
    with pytest.raises(mg.InputError, match=f"mpc-learned: .*{cause}"):
        mg.evaluate(scenario, "mpc-learned")
