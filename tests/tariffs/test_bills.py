"""What SAM cannot check: tariffs that are written out, holidays, intervals, part months and clock changes."""

import json

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from tests.sites import day, grid, load
from tests.tariffs.rates import bills, site

PEAK = {"months": "jun-sep", "days": "weekdays", "hours": "12:00-18:00"}
FLAT = {"all": {"price": 0.1}}


def test_the_narrowest_period_applies_and_holidays_are_weekend_days():
    energy = {"peak": {"price": 3, "when": PEAK}, "summer": {"price": 2, "when": {"months": "6-9"}}}
    energy |= {"rest": {"price": 1}, "night": {"price": 0.5, "when": {"months": "oct-may", "hours": "22:00-06:00"}}}
    tariff = {"energy": energy, "holidays": ["06-01", "2018-06-05"]}
    table = bills(site(tariff, 1, "2018-05-31", days=6))  # From a Thursday. Only Monday has a peak in June.
    assert table.energy.tolist() == pytest.approx([16 + 8 * 0.5, 5 * 24 * 2 + 6])
    assert table.month.tolist() == ["2018-05", "2018-06"]


def test_demand_is_the_highest_mean_of_an_interval_within_its_window():
    kw = np.zeros(96)
    kw[[8, 49, 50, 51]] = 100, 40, 20, 10  # at 02:00, and from 12:15
    demand = {"any": {"price": 1}, "half": {"price": 1, "when": PEAK, "interval": "30min"}}
    demand |= {"hour": {"price": 1, "when": PEAK, "interval": "1h"}, "winter": {"price": 1, "when": {"months": 1}}}
    demand["least"] = {"price": 1, "when": {"days": "sun"}, "min_kw": 7}
    table = bills(site({"demand": demand}, kw, "2018-06-04", step_minutes=15))
    assert table.filter(like="demand_").iloc[0].tolist() == pytest.approx([100, 20, 17.5, 0, 7])


def test_a_ratchet_looks_back_on_its_own_months_and_on_the_time_before_the_episode():
    peaks = np.repeat([10, 100, 200, 10, 10], [31, 28, 31, 30, 31])
    ratchet = {"share": 0.5, "months": 2, "when": {"months": "jan-feb"}, "earlier_peak_kw": 60}
    table = bills(site({"demand": {"all": {"price": 1, "ratchet": ratchet}}}, peaks, step_minutes=1440))
    assert table.demand.tolist() == [30, 100, 200, 50, 10]


@pytest.mark.parametrize(("per", "months"), [("day", 31), ("month", 1), ("year", 1 / 12)])
def test_a_part_month_pays_its_share_of_fixed_and_minimum_charges_and_its_whole_demand(per, months):
    tiers = [{"up_to_kwh": 200, "price": 0.1}, {"price": 0.2}]
    tariff = {"energy": {"all": {"tiers": tiers}}, "demand": {"all": {"price": 5}}, "fixed": 31 / months}
    tariff |= {"fixed_per": per, "minimum": 310 / months, "minimum_per": per}
    row = bills(site(tariff, 1, "2018-03-10", days=10, step_minutes=1440)).iloc[0]
    assert row[["days", "energy", "demand", "fixed", "minimum", "total"]].tolist() == pytest.approx(
        [10, 28, 5, 10, 57, 100]
    )


@pytest.mark.parametrize(
    ("settings", "totals"),
    [
        ({"metering": "net_billing"}, [-12, 2.4, -2.4]),
        ({"metering": "net_billing_carryover"}, [0, 0, -12]),
        ({"metering": "net_metering_credits"}, [0, 0, -12]),
        ({"metering": "net_metering_credits", "true_up_month": 1}, [-12, 2.4, -2.4]),
        ({"metering": "net_metering", "surplus_price": 0.01}, [0, 0, -2.64]),
        ({"metering": "net_metering", "surplus_price": 0.01, "true_up_month": 1}, [-2.4, 2.4, -0.48]),
    ],
)
def test_credits_are_settled_at_the_true_up_and_at_the_end_of_the_episode(settings, totals):
    energy = {"all": {"price": 0.1, "sell_price": 0.05 * (settings["metering"] != "net_metering")}}
    net_kw = [-10, 1, *[0] * 27, -2]
    table = bills(site({"energy": energy} | settings, net_kw, "2018-01-31", step_minutes=1440))
    assert table.total.tolist() == pytest.approx(totals)


@pytest.mark.parametrize("first", ["2018-03-25", "2018-10-28"])
def test_a_day_with_a_clock_change_pays_one_days_fixed_charge(first, tmp_path):
    index = pd.date_range(first, periods=100, freq="15min", tz="Europe/Berlin", name="time")
    pd.DataFrame({"load_kw": 1.0}, index).to_csv(tmp_path / "load.csv")
    series = {"file": str(tmp_path / "load.csv"), "column": "load_kw", "read": {"timezone": "Europe/Berlin"}}
    tariff = {"energy": FLAT, "fixed": 2, "fixed_per": "day"}
    row = bills(site(tariff, 1, first, 1, 15, fields={"series.load": series})).iloc[0]
    assert [row.energy, row.fixed] == pytest.approx([2.3 if "-03-" in first else 2.5, 2])


def test_the_grids_own_prices_and_stressors_come_on_top():
    fields = {"series.spot": {"daily": {0: 0.2, 12: 0.4}}, "components.grid.buy_price": "spot"}
    scenario = site({"energy": FLAT}, 1, days=1, fields=fields | {"components.grid.peak_price": 3})
    assert bills(scenario)[["energy", "demand"]].iloc[0].tolist() == pytest.approx([24 * 0.4, 3])
    stressed = mg.stress(scenario, ["idle", "optimum"], "scale grid_buy 3").records()
    assert [row["cost"] for row in stressed] == pytest.approx([12.6, 17.4] * 2)
    assert stressed[-1]["planned_cost"] == pytest.approx(17.4)


def test_a_grid_without_a_tariff_has_monthly_bills_too():
    scenario = day(series={"load": {0: 2}}, load=load("load"), grid=grid(0.3, peak_price=5))
    assert bills(scenario).drop(columns="month").iloc[0].to_dict() == pytest.approx(
        {"controller": "c", "episode": 0, "days": 1, "import_kwh": 48, "export_kwh": 0, "peak_kw": 2}
        | {"energy": 14.4, "exports": 0, "demand": 10, "total": 24.4}
    )


def test_the_command_prints_and_saves_the_bills(cli, tmp_path):
    (tmp_path / "site.yaml").write_text(site({"energy": FLAT}, 1, "2018-01-31", days=2).to_yaml())
    status, printed, _ = cli("evaluate", tmp_path / "site.yaml", "-c", "idle", "--json", "--out", tmp_path / "out")
    shown, saved = json.loads(printed)[0]["bills"], pd.read_csv(tmp_path / "out" / "bills.csv")
    assert status == 0 and [row["month"] for row in shown] == saved.month.tolist() == ["2018-01", "2018-02"]
    assert [row["total"] for row in shown] == pytest.approx([2.4, 2.4]) == saved.total.tolist()


def period(**when):
    return {"price": 1, "when": when}


@pytest.mark.parametrize(
    ("tariff", "message"),
    [
        ({"energy": {"a": period(days="weekdays")}}, "no period applies at 00:00 on Saturdays in January"),
        ({"energy": FLAT | {"a": period(months=6), "b": period(days="sun")}}, "both b and a apply at 00:00 on Sun"),
        ({"energy": FLAT | {"a": period(hours="16:30-18:00")}}, "energy.a starts or ends at 16:30, within a step"),
        ({"energy": FLAT | {"a": period(hours="16:00")}}, "two different times of day"),
        ({"energy": FLAT | {"a": period(months=13)}}, "cannot read '13'"),
        ({"energy": {"a": {"tiers": [{"up_to_kwh": 5, "price": 1}]}}}, "the last tier has none"),
        ({"energy": {"a": {"price": 25}}}, "in cents"),
        ({"energy": {"a": {"price": 1, "sell_price": 1}}, "metering": "net_metering"}, "sell_price has no effect"),
        ({"energy": FLAT, "surplus_price": 0.1}, "surplus_price needs"),
        ({"demand": {"a": {"price": 1, "interval": 15}}}, "900 minutes"),
        ({"holidays": ["25.12."]}, "12-25 for that day"),
        ("absent.json", "components.grid.tariff: there is no file"),
    ],
)
def test_a_wrong_tariff_is_refused_by_name(tariff, message):
    with pytest.raises(mg.InputError, match=message):
        site(tariff, 1, days=1).timeline("test")


def test_a_market_refuses_a_tariff():
    with pytest.raises(mg.InputError, match="a market cannot share a tariff"):
        day(grid={"type": "market", "households": 2, "transformer_kw": 5, "tariff": {"fixed": 1}})
