"""Survival agrees with the figures of NREL's REopt."""

import json

import numpy as np
import pytest

import marl_grid as mg
from tests.sites import battery, grid, load, source

YEAR = {"periods": ["2018-01-01", "2018-12-31"]}
SPLITS = {"train": YEAR, "validation": YEAR, "test": YEAR, "in_sample": True}


def site(series=None, splits=None, **components):
    series = {name: {"values": values} for name, values in (series or {}).items()}
    fields = {"components": components | {"grid": grid()}, "bus": {"order": ["battery", "grid", "diesel"]}}
    return mg.Scenario.build({"step_minutes": 60, "series": series, "splits": splits or {}} | fields)


def test_one_generator_and_a_full_battery():
    diesel = {"type": "generator", "max_kw": 100, "availability": 0.98, "start_failure": 0.1}
    diesel["mean_hours_to_failure"] = 100
    scenario = site(load=load(100), diesel=diesel, battery=battery(400, 100, 400, reserve_kwh=400))
    (found,) = mg.stress(scenario, "rule", survival="24h", samples=40_000).records()
    low, high = found["intervals"]["survival_probability"]
    assert low < 0.72139 < high < low + 0.01
    assert [point["survival_probability"] for point in found["curve"][:4]] == [1] * 4
    chances = {cause["cause"]: cause["probability"] for cause in found["causes"]}
    expected = {"was unavailable": 0.02, "failed to start": 0.98 * 0.99 * 0.1}
    expected["failed"] = 1 - 0.72139 - sum(expected.values())
    assert chances == pytest.approx({f"diesel {k}; battery was empty": p for k, p in expected.items()}, abs=0.005)


def test_two_generators_whose_spare_power_charges_the_battery():
    diesel = {"type": "generator", "count": 2, "max_kw": 1, "mean_hours_to_failure": 5}
    scenario = site({"load": [1, 2, 2]}, load=load("load"), diesel=diesel, battery=battery(2, 1, 1, reserve_kwh=1))
    outages = mg.stress(scenario, "rule", survival=3, samples=120_000).survival.outages
    assert outages[outages.start.dt.hour % 3 == 0].survived.mean() == pytest.approx(0.557056, abs=0.005)


def unrounded(net_kw, draws):
    """REopt's model of the hospital, without its rounding of the charge to 20 levels."""
    rng, start = np.random.default_rng(0), np.arange(8760).repeat(draws)
    life = rng.geometric(1 / 200, (len(start), 2)) * (rng.random((len(start), 2)) < 0.9 * 0.98)
    stored, survived = 2306.0, True
    for hour in range(96):
        spare = 200 * (life > hour + 1).sum(axis=1) - net_kw[(start + hour) % 8760]
        survived &= spare + np.minimum(506, stored * 0.948) >= 0
        stored = np.clip(stored + np.where(spare > 0, np.minimum(spare, 506) * 0.948, spare / 0.948), 0, 2306)
    return survived.mean()


@pytest.mark.slow
def test_a_hospital_through_a_year(public_data):
    given = json.loads((public_data / "reopt" / "backup_reliability_inputs.json").read_text())
    diesel = {"type": "generator", "count": 2, "max_kw": 200, "availability": 0.9, "start_failure": 0.02}
    diesel["mean_hours_to_failure"] = 200
    series = {"load": given["critical_loads_kw"]}
    series |= {name: [1276 * share for share in given[f"{name}_production_factor_series"]] for name in ("pv", "wind")}
    store = battery(2306, 506, reserve_kwh=2306, charge_efficiency=0.948, discharge_efficiency=0.948)
    parts = {"load": load("load"), "pv": source("pv"), "wind": source("wind"), "diesel": diesel, "battery": store}
    scenario = site(series, SPLITS, **parts).override({"episode": "7d"})

    (found,) = mg.stress(scenario, "rule", survival="96h").records()
    low, high = found["intervals"]["survival_probability"]
    assert (found["starts"], len(found["map"])) == (8760, 12 * 24)
    assert low < unrounded(np.subtract(series["load"], series["pv"]) - series["wind"], 10) < high < low + 0.01
    assert found["survival_probability"] == pytest.approx(0.904242, abs=0.012)

    first_hour = scenario.override({"episode": "1h", "splits.test.max_episodes": 1})
    (found,) = mg.stress(first_hour, "rule", survival="96h").records()
    low, high = found["intervals"]["survival_probability"]
    assert low < 0.858756 < high < low + 0.015
