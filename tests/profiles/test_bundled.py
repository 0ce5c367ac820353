from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from marl_grid.core.base import InputError
from marl_grid.profiles.bundled import bundled, names


@pytest.mark.parametrize("name", names())
def test_a_profile_is_whole_days_without_gaps(name):
    series = bundled(name)
    (step,) = series.index.to_series().diff().dropna().unique()
    assert series.index.tz is None
    assert series.index[0] == series.index[0].normalize()
    assert (len(series) * step) % pd.Timedelta(days=1) == pd.Timedelta(0)
    assert np.isfinite(series).all()
    if name.startswith(("industry", "household", "office", "wind", "pv")):
        assert series.min() >= 0
        assert series.max() == 1
    if not name.startswith(("campus", "pv-measured")):
        assert (series.index[0], series.index[-1] + step) == (pd.Timestamp("2016"), pd.Timestamp("2017"))


def test_the_campus_days_give_the_reference_bills_without_a_battery():
    bought = (bundled("campus-load") - bundled("campus-pv")).clip(lower=0)
    price = np.where((bought.index.hour >= 22) | (bought.index.hour <= 6), 0.062, 0.124)
    bills = [74.432, 72.236, 135.376, 178.324, 97.733, 75.424, 103.242, 164.873]
    assert (bought * price).resample("D").sum().tolist() == pytest.approx(bills, abs=1e-3)


def test_buying_costs_more_than_selling_earns():
    assert (bundled("price-buy") > bundled("price-sell")).all()


def test_an_edit_does_not_reach_the_next_caller():
    series = bundled("office")
    series.iloc[0] = -5
    assert bundled("office").iloc[0] >= 0


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'pv-measured'"):
        bundled("pv-mesured")


def test_the_example_site_is_the_bundled_profiles_less_a_short_gap():
    path = Path(__file__).parents[2] / "data" / "example-site.csv"
    table = pd.read_csv(path, sep=";", decimal=",", skiprows=4, index_col=0, parse_dates=True, dayfirst=True)
    assert len(table) == len(bundled("pv-measured")) - 3
    for column, name, size_kw in zip(table, ["pv-measured", "industry-1"], [60, 45], strict=True):
        np.testing.assert_allclose(table[column], size_kw * bundled(name)[table.index], atol=0.01)
