"""The optimisers under a tariff."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.optimise import programme
from tests.tariffs.rates import METERING, random_net_kw, random_rate, saved, site

PRICES = ("rate", "adj", "sell")
BATTERY = {"capacity_kwh": 40, "max_kw": 20, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}


def scores(scenario, *controllers):
    return {row["controller"]: row for row in mg.evaluate(scenario, list(controllers)).records()}


@pytest.mark.parametrize("seed", [5, 6, 8, 19])
def test_the_optimums_plan_costs_what_the_simulator_bills(seed, tmp_path, monkeypatch):
    """Two days on either side of the end of a month, with credits, ratchets, tiers and a minimum."""
    rng = np.random.default_rng(seed)
    tiered = seed // 4 % 2
    rate, minutes = random_rate(rng, 1 + 2 * tiered, kwh=300), 30 if seed % 3 == 0 else 60
    rate |= {"lookbackpercent": 0.9, "lookbackrange": 3, "demandwindow": 60, "mincharge": 2 * rate["mincharge"]}
    for period in rate["energyratestructure"] if seed % 2 else ():
        for tier, alike in zip(period[1:], rate["energyratestructure"][0][1:], strict=True):
            tier |= {key: period[0][key] + alike[key] - rate["energyratestructure"][0][0][key] for key in PRICES}
    net_kw = random_net_kw(rng, 5760 // minutes, 1440 // minutes) - np.repeat([15, 0], 2880 // minutes)
    tariff = {"file": saved(tmp_path, rate), "metering": METERING[seed % 4], "surplus_price": 0.03 * (seed % 4 == 0)}
    scenario = site(tariff, net_kw, "2018-05-30", None, minutes, BATTERY)
    found = scores(scenario, "optimum", "rule", "mpc-perfect")
    best = found["optimum"]
    if not tiered or seed % 2:
        assert best["planned_cost"] == pytest.approx(best["cost"], rel=1e-6)
        assert best["optimality_gap"] < 2e-3 * best["cost"]
    else:
        assert best["optimality_gap"] is None
    assert best["planned_cost"] == pytest.approx(best["cost"], rel=0.05)
    assert best["cost"] <= min(found["rule"]["cost"], found["mpc-perfect"]["cost"]) + 1e-3 * best["cost"]

    monkeypatch.setattr(programme, "LONG_STEPS", 0)  # as a long episode is planned, without binary variables
    quick = scores(scenario, "optimum")["optimum"]
    assert quick["cost"] == pytest.approx(best["cost"], rel=0.02)
    if quick["optimality_gap"] is not None:
        assert quick["planned_cost"] == pytest.approx(quick["cost"], rel=1e-6)
        assert quick["cost"] - quick["optimality_gap"] <= best["cost"] + 1e-6
