import numpy as np
import pandas as pd
import pytest

from marl_grid.core.base import InputError
from marl_grid.profiles.bundled import bundled
from marl_grid.profiles.fit import compare, draw, fit_load, fit_pv, whole_days
from marl_grid.profiles.synthetic import LoadModel, PvModel

YEAR = pd.date_range("2021-01-01", "2021-12-31")


def as_series(days):
    return pd.Series(days.ravel(), pd.date_range(YEAR[0], periods=days.size, freq="15min"))


@pytest.mark.parametrize(
    ("kind", "name", "size_kw", "step"),
    [
        ("pv", "pv-measured", 3, "15min"),
        ("pv", "pv-measured", 3000, "h"),
        ("load", "industry-3", 3000, "15min"),
        ("load", "household-1", 3, "15min"),
        ("load", "household-2", 3, "h"),
    ],
)
def test_fitted_days_have_the_figures_of_the_real_ones(kind, name, size_kw, step):
    series = size_kw * bundled(name).resample(step).mean()
    model, real = (fit_pv if kind == "pv" else fit_load)(series), whole_days(series)
    figures = compare(real, draw(model, real.index.append([real.index] * 3), real.shape[1], seed=7), kind)
    ratio = figures["synthetic"] / figures["real"]
    assert ratio["daily_energy_kwh"] == pytest.approx(1, abs=0.05)
    assert ratio[["daily_peak_kw", "ramp_mean_kw"]].tolist() == pytest.approx([1, 1], abs=0.12)
    shares = figures.filter(like="_share", axis=0)
    assert shares["synthetic"].tolist() == pytest.approx(shares["real"].tolist(), abs=0.15)
    assert type(model).model_validate_json(model.model_dump_json()) == model


def test_a_southern_site_logged_in_utc_is_recovered():
    north = PvModel()
    season, hours = north.season[6:] + north.season[:6], north.daylight_hours[6:] + north.daylight_hours[:6]
    truth = PvModel(peak_kw=50, season=season, daylight_hours=hours, noon_hour=2, variety=0.35, clear_share=0.4)
    model = fit_pv(as_series(draw(truth, YEAR, 96, seed=1)))
    assert model.peak_kw == pytest.approx(50, rel=0.1)
    assert model.season == pytest.approx(season, abs=0.12)
    assert model.daylight_hours == pytest.approx(hours, rel=0.12)
    assert model.noon_hour == pytest.approx([2] * 12, abs=0.3)
    assert np.mean(model.clear_share) == pytest.approx(0.4, abs=0.07)


def test_the_week_and_the_season_of_a_load_are_recovered():
    truth = LoadModel(season=[1.3] * 3 + [1] * 9)
    model = fit_load(as_series(draw(truth, YEAR, 96, seed=1)))
    assert model.full_share == pytest.approx(truth.full_share, abs=0.15)
    assert model.half_share == pytest.approx(truth.half_share, abs=0.15)
    assert np.mean(model.season[:3]) / np.mean(model.season[3:]) == pytest.approx(1.3, abs=0.12)


def test_missing_days_are_left_out_and_their_months_are_not_drawn():
    series = bundled("pv-measured").copy()
    series.loc["2016-08"] = np.nan
    series.loc["2016-07-04 12:00"] = np.nan
    assert len(whole_days(series)) == 104 - 31
    assert fit_pv(series).months == (7, 9, 10)


@pytest.mark.parametrize(("fit", "name"), [(fit_pv, "campus-pv"), (fit_load, "campus-load")])
def test_one_day_is_enough(fit, name):
    day = bundled(name).iloc[:24]
    assert fit(day).days(np.arange(200), 24).mean() == pytest.approx(day.mean(), rel=0.05)


def test_a_constant_load_stays_constant():
    np.testing.assert_allclose(fit_load(as_series(np.full((9, 96), 5.0))).days(np.arange(50), 96), 5, rtol=0.02)


@pytest.mark.parametrize("fit", [fit_pv, fit_load])
@pytest.mark.parametrize(
    ("series", "message"),
    [
        (pd.Series([1.0, 2.0]), "time index"),
        (as_series(np.ones(40)), "no whole day"),
        (as_series(np.full(192, np.nan)), "no whole day"),
        (as_series(-np.ones(192)), "zero or negative"),
        (pd.Series(1.0, YEAR), "1440 minutes"),
    ],
)
def test_a_series_that_cannot_be_fitted_is_refused(fit, series, message):
    with pytest.raises(InputError, match=message):
        fit(series)


def test_figures_of_known_days():
    steady, jumpy = np.outer([1, 3], np.ones(24)), np.array([[0, 2] * 12, [2, 0] * 12, [np.nan] * 24])
    figures = compare(steady, jumpy)
    assert figures["real"].tolist() == pytest.approx([48, 24, 2, 0, 0, 1])
    assert figures["synthetic"].tolist() == pytest.approx([24, 0, 2, 2, 2, -1])
    with pytest.raises(InputError, match="one step"):
        compare(steady, np.ones((2, 96)))
