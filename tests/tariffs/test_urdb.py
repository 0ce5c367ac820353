"""Reading URDB files as people save them."""

import json
from pathlib import Path

import pytest

import marl_grid as mg
from tests.tariffs.rates import bills, saved, site

DAY = [0] * 12 + [1] * 6 + [0] * 6
RATE = {
    "label": "5b3cfd795457a39c7d69e9d5",
    "name": "General ${service}",
    "eiaid": 14328,
    "peakkwcapacitymin": 20,
    "energyratestructure": [[{"rate": 0.1, "unit": "kWh"}], [{"rate": 0.25, "adj": 0.05, "unit": "kWh"}]],
    "energyweekdayschedule": [DAY] * 12,
    "energyweekendschedule": [[0] * 24] * 12,
    "flatdemandstructure": [[{"rate": 4}]],
    "flatdemandmonths": [0] * 12,
    "fixedchargefirstmeter": 31,
    "fixedchargeunits": "$/month",
    "demandreactivepowercharge": 0,
}
MONDAY = 18 * 0.1 + 6 * 0.3 + 4 + 1
BULK = {
    "_id": {"$oid": "539f6a0aec4f024411ec8ad3"},
    "effectiveDate": {"$date": 1396310400000},
    "energyRateStrux": [{"energyRateTiers": tiers} for tiers in RATE["energyratestructure"]],
    "energyWeekdaySched": RATE["energyweekdayschedule"],
    "energyWeekendSched": RATE["energyweekendschedule"],
    "flatDemandStrux": [{"flatDemandTiers": [{"rate": 4}]}],
    "flatDemandUnits": "kW",
    "fixedChargeFirstMeter": 1,
    "fixedChargeUnits": "$/day",
}


def monday(tariff):
    return bills(site(tariff, 1, days=1)).total.sum()


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RATE).encode(),
        json.dumps({"items": [RATE]}, indent=2).encode("utf-8-sig"),
        json.dumps([RATE]).encode("utf-16"),
        json.dumps(json.loads(json.dumps(RATE), parse_int=str, parse_float=str)).encode(),
        json.dumps(BULK).encode(),
        json.dumps(RATE | {"fixedchargefirstmeter": None, "fixedmonthlycharge": 31}).encode(),
    ],
    ids=["alone", "wrapped", "listed", "numbers as text", "bulk download", "version 3"],
)
def test_every_form_gives_the_same_bill(text, tmp_path):
    (tmp_path / "rate.json").write_bytes(text)
    assert monday(str(tmp_path / "rate.json")) == pytest.approx(MONDAY)


def test_fuel_adjustments_windows_and_lookback_months(tmp_path):
    more = {"fueladjustmentsmonthly": [0.01] + [0.02] * 11, "demandwindow": 30, "lookbackpercent": 0.8}
    file = saved(tmp_path, RATE | more | {"lookbackmonths": [False] * 6 + [True] * 2 + [False] * 4})
    charge = site(file, 1, days=1).components["grid"].tariff.demand["flat"]
    assert (charge.interval, charge.ratchet.months, charge.ratchet.when[0].months) == (0.5, 11, [7, 8])
    assert monday(file) == pytest.approx(MONDAY + 24 * 0.01)


def tiers(unit):
    return [[{"rate": 0.1, "max": 200, "unit": unit}, {"rate": 0.2}]] * 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coincidentratestructure": [[{"rate": 3}]]}, "coincidentratestructure is a charge"),
        ({"demandreactivepowercharge": 0.4}, "demandreactivepowercharge is a charge"),
        ({"demandRatchetPercentage": [0.8] * 12}, "demandRatchetPercentage is a ratchet"),
        ({"newrider": {"rate": "0.02"}}, "newrider may change the bill"),
        ({"dgrules": "Buy All Sell All"}, "dgrules is 'Buy All Sell All'"),
        ({"flatdemandunit": "kVA"}, "flatdemandunit is 'kVA'"),
        ({"flatdemandstructure": [[{"rate": 4, "unit": "kW daily"}]]}, "'kW daily'"),
        ({"energyratestructure": tiers("kWh/kW")}, r"energyratestructure\[0\] has the unit 'kWh/kW'"),
        ({"energyratestructure": [[{"rate": "n/a"}]] * 2}, r"energyratestructure\[0\].rate holds 'n/a'"),
        ({"energyratestructure": [[{"rate": 1, "min": 5}]] * 2}, "has 'min'"),
        ({"energyweekendschedule": [[2] * 24] * 12}, "energyweekendschedule names the period 2"),
        ({"energyweekdayschedule": [DAY] * 11}, "energyweekdayschedule must have 12 rows"),
        ({"lookbackpercent": 80, "lookbackrange": 11}, "lookbackpercent is 80"),
        ({"lookbackpercent": 0.8}, "needs lookbackrange"),
        ({"mincharge": 5, "minchargeunits": "$/kW"}, "minchargeunits is"),
        ({"items": [RATE, RATE]}, "holds 2 rates"),
        ({"error": {"code": "API_KEY_MISSING"}}, "an error of the API"),
    ],
)
def test_what_is_not_modelled_or_is_wrong_is_refused_by_name(change, message, tmp_path):
    with pytest.raises(mg.FileError, match=message):
        site(saved(tmp_path, RATE | change), 1, days=1)


def test_a_scenario_holds_its_rate_and_can_change_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sub").mkdir()
    Path("base.yaml").write_text(site({"energy": {"other": {"price": 1}}, "minimum": 900}, 1, days=1).to_yaml())
    Path("sub/site.yaml").write_text("extends: ../base.yaml\ncomponents: {grid: {tariff: rate.json}}")
    saved(Path("sub"), RATE)
    saved(Path(), {"fixedchargefirstmeter": 62}, "cheap.json")
    scenario = mg.load("sub/site.yaml")
    Path("sub/rate.json").unlink()
    Path("stored.yaml").write_text(scenario.to_yaml())
    changes = {"": MONDAY, ".fixed=null": MONDAY - 1, ".holidays=[01-01]": 2.4 + 5, ".file=cheap.json": 2}
    for change, cost in changes.items():
        changed = mg.load("stored.yaml", [f"components.grid.tariff{change}"] * bool(change))
        assert bills(changed).total.sum() == pytest.approx(cost)
    holiday = scenario.override({"components.grid.tariff.holidays": ["01-01"]})
    assert [each.timeline("test").tables["grid_buy"].max() for each in (scenario, holiday)] == [0.3, 0.1]
