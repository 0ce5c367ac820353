"""`rule-tuned`: what fitting finds on sites whose best control is known, and its file."""

import json

import pytest

import marl_grid as mg
from marl_grid.control import TunedRule
from marl_grid.control.tuned.numbers import PLAIN
from marl_grid.control.tuned.words import sentences
from tests.random_sites import site_for
from tests.sites import battery, day, figures, grid, load

TARIFF = {"07:00": 0.4, "21:00": 0.1}


def time_of_use(**fields):
    series = {"load": {"00:00": 2}, "price": TARIFF}
    return day(series=series, fields=fields, load=load("load"), battery=battery(10, 5), grid=grid("price"))


def cost(scenario, controller, stressor=None):
    return figures(scenario, controller, "cost", stressor)[0]


def test_it_fills_the_battery_by_night_and_says_so():
    rule = TunedRule.fit(site := time_of_use())
    assert cost(site, "rule") - cost(site, "optimum") == pytest.approx(10 * 0.3)
    assert cost(site, rule) == pytest.approx(cost(site, "optimum") + 10 * 0.1)  # It also fills up for a next day.
    assert "Time of use" in str(rule) and "Peak shaving" not in str(rule)


def test_it_shaves_a_peak():
    series = {"load": {"00:00": 2, "17:00": 10, "19:00": 2}}
    site = day(series=series, load=load("load"), battery=battery(20, 10), grid=grid(peak_price=10))
    assert figures(site, "rule", "peak_import_kw") == [10]
    assert figures(site, "rule-tuned", "peak_import_kw")[0] < 4  # The optimum's is 2.8.


def test_it_keeps_a_reserve_only_if_training_has_outages():
    outage = "outage grid at 18:00 for 3h"
    parts = {"load": load("load"), "battery": battery(10, 5, 10, charge_efficiency=0.9), "grid": grid()}
    calm = day(series={"load": {"00:00": 2}}, **parts)
    warned = calm.override({"splits.train.stressors": [outage], "splits.train.stressed": 0.5})
    assert figures(calm, "rule-tuned", "unserved_kwh", outage) == [pytest.approx(6)]
    assert figures(warned, "rule-tuned", "unserved_kwh", outage)[0] < 0.5


def test_off_grid_it_runs_the_generator_less_often_and_harder():
    diesel = {"type": "generator", "max_kw": 8, "linear_cost": 0.2, "no_load_cost": 1}
    site = day(["diesel"], {"load": {"00:00": 1}}, load=load("load"), battery=battery(12, 8), diesel=diesel)
    assert cost(site, "rule-tuned") < 0.5 * cost(site, "rule")


def test_it_calls_on_the_cheaper_generator_first_whatever_the_scenarios_order():
    dear, cheap = ({"type": "generator", "max_kw": 4, "linear_cost": price} for price in (0.5, 0.1))
    site = day(
        ["dear", "cheap"], {"load": {"00:00": 1}}, load=load("load"), battery=battery(1, 1), dear=dear, cheap=cheap
    )
    assert (cost(site, "rule"), cost(site, "rule-tuned")) == pytest.approx((24 * 0.5, 24 * 0.1))
    assert "from cheap to dear: cheap, dear." in str(TunedRule.fit(site))


def test_a_lossy_store_is_a_backup():
    tank = battery(200, 3, 200, charge_efficiency=0.6, discharge_efficiency=0.5)
    site = day(series={"load": {"00:00": 6}}, load=load("load"), battery=battery(60, 8, 60), tank=tank, grid=grid())
    rule = TunedRule.fit(site)
    assert "A backup with greater losses (tank)" in str(rule)
    assert cost(site, rule) < 0.5 * cost(site, "rule")  # The slow tank has to start before the battery is empty.


def test_load_following_covers_the_moves_of_its_own_followers():
    few = {"splits.train.max_episodes": 2, "splits.test.max_episodes": 2}
    tuned, plain = (figures(mg.load("factory", few), c, "balance_mae_kw")[0] for c in ("rule-tuned", "rule-continuous"))
    assert tuned < 0.2 * plain


@pytest.mark.parametrize("seed", [0, 4, 13, 19, 22, 24])
def test_on_odd_sites_it_does_no_worse_than_rule_on_the_train_split(seed):
    site = mg.Scenario.build(site_for(seed, floating=True)[0], {})
    tuned, plain = mg.evaluate(site, ["rule-tuned", "rule"], split="train").records()
    key = "objective" if site.objective else "cost"
    assert tuned[key] <= plain[key] + 1e-6


def test_it_warns_of_a_short_train_split(caplog):
    TunedRule.fit(mg.load("factory", {"splits.train.periods": ["2016-04-04", "2016-04-05"]}))
    assert "has only 2 days" in caplog.text


def test_the_test_split_changes_no_number():
    other = time_of_use(**{"splits.test.set": {"series.price": {"daily": {"07:00": 0.1, "21:00": 0.4}}}})
    assert TunedRule.fit(other).numbers == TunedRule.fit(time_of_use()).numbers != {}


def test_an_aid_to_learners_is_not_taken_for_the_site():
    peak = {"components.grid.peak_price": 10}
    aided = time_of_use(**peak, **{"splits.train.set": {"components.grid.peak_price": 0}})
    assert cost(aided, "rule-tuned") == cost(time_of_use(**peak), "rule-tuned")


def test_a_spread_of_the_training_days_is_an_aid_too():
    aided = time_of_use(**{"splits.train.set": {"series.load.spread": {"size": 0.5}}})
    assert TunedRule.fit(aided).numbers == TunedRule.fit(time_of_use()).numbers != {}


def test_every_number_shows_in_the_words():
    fitted = TunedRule.fit(time_of_use(**{"components.grid.tariff": {"demand": {"all": {"price": 10}}}}))._fitted
    numbers = dict.fromkeys(PLAIN, 0.5) | {"last_hours": 2.0}
    words = sentences(fitted.model_copy(update={"numbers": numbers}))
    for name in PLAIN:
        assert sentences(fitted.model_copy(update={"numbers": numbers | {name: 3.0}})) != words, name


def test_fit_stores_a_rule_that_scores_the_same(cli, tmp_path):
    (scenario := tmp_path / "site.yaml").write_text(time_of_use().to_yaml())
    status, printed, _ = cli("fit", scenario, "--out", file := tmp_path / "rule.json", "--json")
    assert status == 0 and json.loads(printed)["numbers"] == TunedRule.load(file).numbers
    status, printed, notes = cli("evaluate", scenario, "-c", file, "-c", "rule-tuned", "--json")
    stored, fresh = json.loads(printed)
    assert stored["cost"] == fresh["cost"] and "Time of use" in notes
    assert "--overwrite" in cli("fit", scenario, "--out", file)[2]
    assert cli("fit", scenario, "--out", file, "--overwrite")[0] == 0
    assert "not a stored rule" in cli("fit", scenario, "--out", scenario, "--overwrite")[2]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data.update(version=3), "needs a newer marl-grid"),
        (lambda data: data.pop("format"), "is not a stored rule"),
        (lambda data: data["numbers"].update(resrve=1), "resrve is no number of the rule"),
        (lambda data: data["numbers"].update(reserve="high"), "numbers.reserve"),
        (lambda data: data["site"].update(stores=[]), "site.stores"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, cause):
    TunedRule.fit(site := time_of_use()).save(file := tmp_path / "rule.json")
    change(data := json.loads(file.read_text()))
    file.write_text(json.dumps(data))
    with pytest.raises(mg.FileError, match=cause):
        mg.evaluate(site, file)


def test_it_refuses_by_name():
    with pytest.raises(mg.InputError, match="rule-tuned: it needs storage"):
        mg.evaluate("tracker", "rule-tuned")
    with pytest.raises(mg.InputError, match="the period of the peak charge was none, and here is month"):
        mg.evaluate(time_of_use(**{"components.grid.peak_price": 10}), TunedRule.fit(time_of_use()))
