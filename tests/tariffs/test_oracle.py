"""Bills against NREL's System Advisor Model, and against the values that REopt's tests state."""

import copy
import os

import numpy as np
import pytest

from tests.tariffs.rates import METERING, bills, random_net_kw, random_rate, saved, site


def sam(rate, net_kw, **settings):
    model = pytest.importorskip("PySAM.Utilityrate5").new()
    from PySAM.UtilityRateTools import URDBv8_to_ElectricityRates

    model.ElectricityRates.assign(URDBv8_to_ElectricityRates(copy.deepcopy(rate)) | {"rate_escalation": [0]} | settings)
    model.Lifetime.assign({"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0})
    model.SystemOutput.assign({"gen": (-net_kw).clip(0).tolist(), "degradation": [0]})
    model.Load.load = net_kw.clip(0).tolist()
    model.execute()
    return model.Outputs.export()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("MARL_GRID_RANDOM_TARIFFS", "4"))))
def test_each_month_agrees_with_sam_on_a_random_tariff_and_load(seed, tmp_path):
    rng = np.random.default_rng(seed)
    option, day = seed % 4, 48 if seed % 11 == 10 else 24
    rate, net_kw = random_rate(rng), random_net_kw(rng, 365 * day, day)
    ours = {"file": "", "metering": METERING[option]}
    settings = {"ur_metering_option": option, "ur_nm_credit_month": 11}
    if option == 0:
        settings["ur_nm_yearend_sell_rate"] = ours["surplus_price"] = rng.uniform(0, 0.05)
    if seed % 3 == 1:  # SAM would apply a ratchet to the timed charges as well.
        rate = {key: value for key, value in rate.items() if not key.startswith("demand")}
        rate |= {"lookbackpercent": rng.uniform(0.7, 1), "lookbackrange": int(rng.integers(1, 12))}
        settings["ur_billing_demand_lookback_percentages"] = [[100 * rate["lookbackpercent"], 1]] * 12
        settings["ur_yearzero_usage_peaks"] = [0] * 12
    table = bills(site(ours | {"file": saved(tmp_path, rate)}, net_kw, step_minutes=1440 // day))
    theirs = sam(rate, net_kw, **settings)
    demand = np.add(theirs["year1_monthly_dc_fixed_with_system"], theirs["year1_monthly_dc_tou_with_system"])
    assert table.filter(like="demand").sum(axis=1).tolist() == pytest.approx(demand, rel=1e-6)
    assert table.minimum.tolist() == pytest.approx(theirs["year1_monthly_minimum_with_system"], abs=1e-3)
    assert table.total.tolist() == pytest.approx(theirs["year1_monthly_utility_bill_w_sys"], rel=1e-6)
    assert table.total.sum() == pytest.approx(theirs["utility_bill_w_sys_year1"], rel=1e-6)


def test_reopts_tiered_rate(public_data):
    year = bills(site(str(public_data / "reopt/tiered_tou_demand.json"), 1e6 / 8760, days=365, step_minutes=1440))
    assert [year.demand.sum(), year.energy.sum()] == pytest.approx([9238.356, 110_400], abs=1e-3)


def test_reopts_timed_rate(public_data):
    rate = str(public_data / "reopt/leap_year.json")
    assert bills(site(rate, 100, days=365)).total.sum() == pytest.approx(315_164.47, abs=0.005)
    for first, expected in {"2023-03-05": [2.80, 180.50], "2024-03-04": [3.60, 280.50]}.items():  # the hour 1,528
        month = bills(site(rate, 10.0 * (np.arange(24) == 15), first))
        assert [month.energy.sum(), month.filter(like="demand").sum().sum()] == pytest.approx(expected)
