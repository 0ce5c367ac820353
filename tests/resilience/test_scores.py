import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from marl_grid.evaluation.resilience.tally import tail_mean
from tests.resilience.hand import MODES, run, site
from tests.sites import Script

UNBALANCED = {"components.grid": None, "bus": {"tolerance_kw": 1}, "series.load.values": [1, 1, 3, 1, 1, 1]}


def picked(row, expected):
    return {name: row[name] for name in expected}


def test_an_outage_that_outlasts_the_battery():
    # The battery has 5 kWh at 01:00, so 0, 0, 1 and 2 kW go unserved. Of the last, 0.5 kW is critical.
    _, row = run("outage grid at 1 for 4h", Script(battery=[-1] * 6))
    expected = {
        **{"unserved_kwh": 3, "loss_of_load_hours": 2, "loss_of_load_probability": 2 / 6, "longest_loss_hours": 2},
        **{"blackout_probability": 1, "critical_served": 1 - 0.5 / 9, "islanded_hours": 4, "survival_hours": 3},
        **{"dip_depth_kw": 2, "dip_area_kwh": 3, "recovery_hours": 2, "recovered": 1, "broken": 1, "affected": 1},
        **{"cost_rise": (3 * 10 + 6 * 0.5) - 16 * 0.5, "inverse_resilience": None, "balance_rise_kw": 0.5},
        **{"beyond_tolerance_kwh": 3, "critical_survived": 0},
    }
    assert picked(row, expected) == pytest.approx(expected)


def test_half_hour_steps_and_two_separate_losses():
    _, row = run("outage grid at 1 for 30min + outage grid at 5", overrides={"step_minutes": 30})
    expected = {"loss_of_load_hours": 1.5, "longest_loss_hours": 1, "loss_of_load_probability": 0.25}
    expected |= {"dip_area_kwh": 3, "recovery_hours": 1, "recovered": 0, "islanded_hours": 1.5, "survival_hours": 0}
    assert picked(row, expected) == pytest.approx(expected)


def test_a_stressor_that_only_costs_money():
    _, row = run("scale price 2")
    expected = {"cost_rise": 6, "broken": 0, "dip_area_kwh": 0, "critical_served": 1, "survival_hours": None}
    assert picked(row, expected) == expected


def test_the_dip_is_measured_beyond_the_tolerance_and_the_twin():
    # The imbalance is 0, 0, -2, 0, 0, 0 unstressed, and 0, -3, -5, 0, 0.5, 3 stressed.
    line = "add load 3 at 1 for 2h + add pv 0.5 at 4 for 1h + add pv 3 at 5"
    _, row = run(line, overrides=UNBALANCED)
    expected = {"dip_depth_kw": 3, "dip_area_kwh": 2 + 3 + 2, "recovery_hours": 2, "recovered": 0, "broken": 1}
    expected |= {"inverse_reliability_kw": 2 / 6, "inverse_resilience": (11.5 - 2) / 2, "balance_rise_kw": 9.5 / 6}
    expected |= {"beyond_tolerance_kwh": 2 + 4 + 2}
    assert picked(row, expected) == pytest.approx(expected)
    assert run("add load 3 at 1 for 1h", overrides=UNBALANCED)[1]["broken"] == 0


def test_shedding_only_what_is_sheddable_is_survived():
    _, row = run("outage grid at 1 for 2h", overrides={"components.load.critical_share": 0.25})
    assert (row["beyond_tolerance_kwh"], row["critical_survived"]) == (4, 1)


def test_the_rule_on_a_measured_june_goes_beyond_the_tolerance(public_data):
    rows = mg.stress(Path(__file__).parents[2] / "experiments/factory/scenario.yaml", "rule", "pv-high").records()
    assert [row["beyond_tolerance_kwh"] for row in rows] == pytest.approx([56, 96], abs=0.5)


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_the_absolute_scores_are_in_every_output(mode, tmp_path):
    # 2 kW are missing in each of six hours, whatever power costs.
    result = mg.stress(site({"components.grid.max_import_kw": 0}), "idle", "scale price 2 at 1 for 2h", **mode)
    page, table = result.save(tmp_path).read_text(), pd.read_csv(tmp_path / "episodes.csv")
    for name, value in {"beyond_tolerance_kwh": 12, "critical_survived": 0}.items():
        assert {row[name] for row in result.records()} == set(table[name]) == {value}
        assert name in str(result) and name in page
    assert result.records()[1]["broken"] == 0
    assert "idle fails in" in str(result) and "holds" not in str(result)
    assert not table.columns.str.startswith("_").any()


def test_a_ratio_is_undefined_if_any_baseline_is_zero(cli, tmp_path):
    days = UNBALANCED | {"series.load.values": [1] * 6 + [2] * 6, "splits.test.max_episodes": 2}
    (tmp_path / "s.yaml").write_text(site(days).to_yaml())
    arguments = ("stress", tmp_path / "s.yaml", "-c", "idle", "--stressor", "add load 3 at 1 for 2h")
    row = json.loads(cli(*arguments, "--json")[1])[1]
    assert (row["inverse_reliability_kw"], row["inverse_resilience"], row["balance_rise_kw"]) == (0.5, None, 1)
    assert "undefined            1.000" in cli(*arguments, "--verbose")[1]


def test_the_mean_of_the_worst_twentieth():
    assert tail_mean(np.arange(1.0, 101)) == pytest.approx(98)
    assert tail_mean(np.arange(1.0, 31)) == pytest.approx((30 + 29 / 2) / 1.5)
    assert tail_mean(np.array([2.0, 7, 3])) == 7


@pytest.mark.parametrize(
    ("episodes", "differs", "words"),
    [
        (1, None, "rule beats idle on cost: 4.000 against 6.000 (-33.3%). With one episode, no interval exists."),
        (
            3,
            None,
            "rule leads idle on cost: 4.000 against 6.000 (-33.3%), but 3 episodes are too few to rule out chance.",
        ),
        (8, True, "The difference is real (the episodes are too much alike for an interval)."),
    ],
)
def test_the_verdict_says_how_sure_it_is(episodes, differs, words):
    result = mg.evaluate(site({"splits.test.max_episodes": episodes}), ["rule", "idle"])
    assert words in str(result)
    assert result.compare("rule", "idle").differs[0] == differs
    gap = result.records()[0]["versus"]["idle"]["cost"]
    assert gap == {"difference": -2, "interval": None, "differs": differs}


def test_a_lead_that_may_be_chance_is_not_called_a_win():
    prices = {"series.price.values": np.repeat([0.5, -0.4] * 4, 6).tolist(), "splits.test.max_episodes": None}
    result = mg.evaluate(site(prices), ["rule", "idle"])
    assert "rule leads idle on cost" in str(result)
    assert "may be chance" in str(result)
