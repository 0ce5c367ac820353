import json

import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.evaluation.fitting import fit
from marl_grid.studies.sizing import stages
from tests.resilience.hand import proportional
from tests.sizing.hand import CAPACITY, NIGHT_RATE, YEARLY, site, size


@pytest.fixture
def command(cli, tmp_path):
    (path := tmp_path / "site.yaml").write_text(site().to_yaml())
    return lambda *flags: cli("size", path, "--vary", f"{CAPACITY}=8,16,24", *flags)


def test_bills_values_and_paybacks():
    result = size("0,8,16,24")
    table, record = result.designs(), result.record()
    assert list(table["yearly_bill"]) == pytest.approx([7300, 5840, 4380, 4380])
    assert list(table["npv"]) == pytest.approx([0, 1460 * YEARLY - 4000, 2920 * YEARLY - 8000, 2920 * YEARLY - 12000])
    assert list(table["payback_years"]) == pytest.approx([0, 4000 / 1460, 8000 / 2920, 12000 / 2920])
    assert table["yearly_total_cost"][2] == pytest.approx(4380 + 8000 / YEARLY)
    assert (record["cheapest"], record["worth_buying"], record["baseline"]["yearly_bill"]) == (3, True, 7300)
    assert result.cheapest.components["battery"].capacity_kwh == 16
    assert "Choose design 3 (battery capacity 16 kWh)" in str(result) and "saves about 2,920 EUR a year" in str(result)
    assert f"up to {int(100 - 8000 / 29.2 / YEARLY)}% lower" in str(result)


def test_savings_from_a_battery_that_is_already_there():
    row = size("16", {"economics.baseline": {CAPACITY: 8}}).record()["designs"][0]
    assert [row["investment"], row["yearly_saving"], row["npv"]] == pytest.approx([4000, 1460, 1460 * YEARLY - 4000])


def test_without_prices_there_is_no_advice_to_buy():
    result = size(overrides={"economics": None})
    assert result.designs()["npv"].isna().all() and result.record()["worth_buying"] is None
    assert "no advice to buy" in str(result) and "larger designs look free" in str(result)


def test_a_demand_charge_counts_twelve_times_a_year_however_the_days_are_cut():
    for cut in {}, {"episode": "1d"}, {"splits.test.periods": ["2023-01-31", "2023-02-01"]}:
        result = size("8", {"components.grid.peak_price": 10} | cut)
        assert result.record()["designs"][0]["yearly_bill"] == pytest.approx(5840 + 12 * 2 * 10)
        assert {bill["demand"] for bill in result.record()["designs"][0]["bills"]} == {20}
        assert "so it is too low" in str(result)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({}, "scaled up from 2 days in January"),
        ({"components.battery.start_kwh": None}, "stored energy that it does not put back"),
        ({"economics.capital.battery.per": {"max_kw": 1}}, f"No price under economics.capital depends on {CAPACITY}"),
        ({"series.sun.scale": 2}, "24 kWh, is the largest that was tried"),
    ],
)
def test_warnings(change, warning):
    assert warning in " ".join(size(overrides=change).record()["warnings"])
    assert not change or warning not in " ".join(size().record()["warnings"])


def test_survival_is_that_of_stress_and_decides_among_the_designs():
    reserve = {"parameters": {"kwh": 8}, CAPACITY: "${kwh}", "components.battery.reserve_kwh": "${kwh / 4}"}
    own = site(reserve | {"components.battery.availability": 0.9})
    options = {"survival": "4h", "samples": 960, "progress": False, "optimum": False}
    result = mg.size(own, "parameters.kwh=8,20,32,40", "rule", require="survival_probability>=85%", **options)
    record, table = result.record(), result.designs()
    alone = mg.stress(own.override({"parameters.kwh": 20}), "rule", survival="4h", samples=960).records()[0]
    assert table["survival_probability"][1] == alone["survival_probability"] < 0.85
    assert list(table["survival_probability"][2:]) == pytest.approx([0.9, 0.9], abs=0.03)  # The reserve lasts 4 hours.
    assert (table["npv"].idxmax() + 1, record["cheapest"], record["front"]) == (2, 3, [2, 3])
    assert list(table["meets_requirements"]) == [False, False, True, True]


def test_perfect_foresight_would_buy_what_the_rule_cannot_use():
    result = size("4,20,40", NIGHT_RATE, optimum=None)
    record = result.record()
    assert [row["optimum"]["yearly_saving"] for row in record["designs"]] == pytest.approx([584, 2920, 4088])
    assert (record["cheapest"], record["worth_buying"], record["optimum_choice"]) == (1, False, 2)
    assert record["optimum_regret"] == pytest.approx(8000 / YEARLY)
    assert "Keep the site as it is" in str(result) and "It would pick design 2" in str(result)


def test_of_many_designs_optimum_climbs_to_its_best(monkeypatch):
    monkeypatch.setattr(stages, "OPTIMUM_ON_ALL", 2)
    monkeypatch.setattr(stages, "NEIGHBOURS", 2)
    record = size("20..40:4", NIGHT_RATE, optimum=None).record()
    assert record["optimum_choice"] == 3  # The dear hours take 28 kWh.
    assert [row["optimum"] is not None for row in record["designs"]] == [True] * 4 + [False] * 2


def test_the_rule_is_fitted_for_a_few_designs_and_refined_for_the_others(monkeypatch, tmp_path):
    for name, value in {"POPULATION": (24, 24), "GENERATIONS": (3, 3), "_fits": {}}.items():
        monkeypatch.setattr(fit, name, value)
    monkeypatch.setattr(stages, "FULL_FITS", 1)
    result = size("0,8,12,16", NIGHT_RATE, "rule-tuned+guard")
    table = result.designs()
    assert list(table["fitted"].fillna("")) == ["", "refined", "own", "refined"]
    assert list(table["controller"]) == ["rule", *["rule-tuned+guard"] * 3]
    assert list(table["yearly_saving"]) == pytest.approx([0, 8 * 146, 12 * 146, 16 * 146], rel=0.02)
    result.save(tmp_path)
    again = mg.evaluate(tmp_path / "chosen.yaml", f"{tmp_path / 'chosen-rule.json'}+guard").records()[0]
    assert again["cost"] == result.record()["designs"][3]["metrics"]["cost"]
    assert list(size("8,12,16", NIGHT_RATE, "rule-tuned", fit="once").designs()["fitted"]) == [
        "shared",
        "own",
        "shared",
    ]


def test_agents_are_trained_for_each_design_or_once(tmp_path):
    small = {"training": {"algo": "ppo", "validations": 1, "ppo": {"worlds": 4, "horizon": 8, "minibatch": 32}}}
    each, once = (size("8,16", small, "train", steps=32, fit=how) for how in ("each", "once"))
    assert [list(result.designs()["fitted"]) for result in (each, once)] == [["own", "own"], ["own", "shared"]]
    each.save(tmp_path)
    chosen = each.record()["designs"][each.record()["cheapest"] - 1]
    assert mg.evaluate(tmp_path / "chosen.yaml", tmp_path).records()[0]["cost"] == chosen["metrics"]["cost"]
    with pytest.raises(mg.InputError, match=r"`fit` once cannot serve design 2 .*max_kw was 5.0 there"):
        mg.size(site(small), "components.battery.max_kw=5,10", "train", fit="once")


def test_a_stored_policy_runs_every_design_that_it_suits(tmp_path):
    proportional(site()).save(tmp_path)
    assert list(size("0,8", controller=tmp_path).designs()["controller"]) == ["rule", str(tmp_path)]
    with pytest.raises(mg.InputError, match=r"design 2 \(components.battery.max_kw=5\).*max_kw was 10"):
        mg.size(site(), "components.battery.max_kw=10,5", tmp_path)


def test_the_command_writes_its_files_and_only_json(command, tmp_path):
    status, printed, errors = command("-c", "rule", "--json", "--out", tmp_path / "out")
    record = json.loads(printed, parse_constant=pytest.fail)
    assert status == 0 and record == json.loads((tmp_path / "out/summary.json").read_text())
    assert record["outage_hours"] == 72 and "Designs: 4 of 4" in errors
    assert list(pd.read_csv(tmp_path / "out/designs.csv")[CAPACITY]) == [8, 16, 24]
    assert mg.load(tmp_path / "out/chosen.yaml").components["battery"].capacity_kwh == 16

    status, _, errors = command("-c", "rule", "--require", "import_kwh<=1", "--no-optimum", "--out", tmp_path / "out")
    assert status == 1 and "The nearest is design 2 (battery capacity 16 kWh), with energy imported 48" in errors
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"report.html", "summary.json", "designs.csv"}


def test_a_file_that_size_did_not_write_is_not_replaced(command, tmp_path):
    (tmp_path / "chosen.yaml").write_text("mine")
    status, _, errors = command("-c", "rule", "--out", tmp_path)
    assert status == 2 and "would be replaced" in errors and (tmp_path / "chosen.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--vary", "components.battery.capacty=1,2"], "Did you mean 'capacity_kwh'"),
        (["--vary", "components.batery.max_kw=0"], "batery"),
        (["--vary", "components.battery.start_kwh=0,10"], "design 2 (components.battery.capacity_kwh=8, comp"),
        (["--vary", "currency=EUR,USD"], "Use --set"),
        (["--set", f"splits.test.set={{{CAPACITY}: 3}}"], "a value of its own"),
        (["--require", "survival_probability>=99"], "Write 0.99 or 99%"),
        (["--require", "survival_probability>=0.9", "--survival", "none"], "it needs outages"),
        (["--require", "npv>=0", "--set", "economics=null"], "it needs the prices"),
        (["--require", "worst:npv>=0"], "Leave out worst:"),
        (["--survival", "none", "--samples", "5"], "--samples counts outages"),
        (["--survival", "90min"], "no whole number of steps"),
        (["--fit", "once"], "rule runs on every design as it is"),
        (["--steps", "5"], "needs -c train"),
        (["--workers", "0"], "--workers"),
        (["--address", "127.0.0.1"], "HOST:PORT"),
        (["-c", "mpc"], "give one controller"),
    ],
)
def test_bad_input_is_refused_before_any_work(command, flags, cause):
    status, printed, errors = command("-c", "rule", *flags)
    assert (status, printed) == (2, "") and cause in errors and "Designs" not in errors
