"""The factory against the values of an independent implementation, and its metrics against a case on paper."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import marl_grid as mg
from marl_grid.evaluation.metrics import compare_curves
from tests.sites import Script, trace

MEASURED = Path(__file__).parents[2] / "experiments" / "factory" / "scenario.yaml"


def test_the_rule_on_the_measured_june(public_data, cli):
    status, out, _ = cli("stress", MEASURED, "-c", "rule", "--json")
    rows = {row["stressor"]: row for row in json.loads(out)}
    assert status == 0
    assert list(rows) == [None, "pv-low", "pv-moderate", "pv-high", "load-low", "load-moderate", "load-high"]
    calm = rows[None]
    names = ["episodes", "balance_mae_kw", "objective", "pv_tracking_mae_kw", "consumer_tracking_mae_kw", "completed"]
    assert [calm[name] for name in names] == approx([30, 10.26, 14.23, 10.67, 6.37, 1], abs=0.005)
    assert [rows[f"pv-{level}"]["balance_mae_kw"] for level in ("low", "moderate", "high")] == approx(
        [10.05, 10.77, 11.46], abs=0.005
    )


def test_june_is_the_test_split_alone(public_data):
    scenario = mg.load(MEASURED)
    june = scenario.timeline("test")
    assert (june.tables["pv"].max(), june.tables["load"].max()) == approx((280, 180))
    for split, months in {"train": {4, 7, 8}, "validation": {5}}.items():
        line = scenario.timeline(split)
        assert set(np.delete(line.stamps.month, line.run_end)) == months


def test_a_stressor_scales_delivered_power_in_steps_40_to_59():
    result = mg.stress(mg.load("factory", {"splits.test.max_episodes": 1}), "rule", ["pv-high"])
    calm, stressed = result.trace("rule"), result.trace("rule", "pv-high")
    factor = np.where((calm.step >= 40) & (calm.step <= 59), 0.23, 1)
    np.testing.assert_allclose(stressed["pv.power_kw"], calm["pv.power_kw"] * factor)
    for column in ("pv.output_kw", "pv.profile_kw", "pv.deviation_kw"):
        np.testing.assert_array_equal(stressed[column], calm[column])


def test_the_papers_metrics_on_four_steps():
    profiles = {"series.pv": {"values": [100, 100, 20, 20]}, "series.load": {"values": [40, 40, 80, 80]}}
    free = {f"components.{name}.ramp_kw": 500 for name in ("pv", "consumer", "fcp", "fac")}
    scenario = mg.load("factory", profiles | free | {"episode": 1, "splits.test.max_episodes": 1})
    plan = Script(
        pv=[100, 100, 20, 24],
        consumer=[-40, -40, -80, -80],
        bess=[-60, 0, -30, 56],
        fcp=[10, 0, 70, 0],
        fac=[0, -40, 0, -8],
    )
    _, found = trace(scenario, plan)  # the excess is 0, 60, -90, 0 and the imbalance 10, 20, -20, -8
    expected = {
        "balance_mae_kw": 58 / 4,
        "balance_rmse_kw": np.sqrt(964 / 4),
        "in_tolerance": 0.5,
        "objective": (0.5 * 4 + 0.25 * 58 + 0.25 * 128) / 100,
        "pv_tracking_mae_kw": 1,
        "pv_tracking_spikiness": 2,
        "consumer_tracking_spikiness": None,
        "excess_kwh": 60 / 4,
        "ee_fcp_kwh": 10 / 4,
        "aee_fcp_kwh": 90 / 4,
        "diff_aee_fcp_kwh": 20 / 4,
        "ee_fac_kwh": 8 / 4,
        "diff_aee_fac_kwh": 20 / 4,
        "storage_illegal_actions": 1,
        "storage_illegal_kwh": 90 / 4,
    }
    assert {name: found[name] for name in expected} == approx(expected)


@pytest.mark.parametrize(("wiggle", "shift"), [(0, 3), (5, 0)])
def test_moving_average_and_noise_tell_a_shift_from_a_wiggle(wiggle, shift):
    reference = np.zeros((1000, 1))
    actual = reference + shift + wiggle * np.resize([1, -1], (1000, 1))
    found = compare_curves(actual, reference, np.ones((1000, 1), bool))
    assert found["sma_mae_kw"] == approx(shift + wiggle / 5, abs=0.01)
    assert found["noise_kw"] == approx(wiggle * 4 / 5, abs=0.01)
