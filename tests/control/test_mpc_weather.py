"""MPC in a cold spell that it did not foresee."""

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.optimise.forecast import Forecaster

HOUSE = {"type": "heat-pump", "max_kw": 4, "outside_c": "outside", "loss_kw_per_k": 0.3, "capacity_kwh_per_k": 8}
HOUSE |= {"discomfort_price": 1, "reheat_price": 0.15}
COLD = "add outside -20 for 6h"


@pytest.fixture
def home():
    return mg.Scenario.build(
        {
            "step_minutes": 60,
            "episode": 6,
            "series": {"outside": {"daily": {"00:00": 0, "12:00": 1}, "unit": "degC"}},
            "components": {"grid": {"type": "grid", "buy_price": 0.3}, "house": HOUSE},
            "splits": {"test": {"max_episodes": 1}},
        }
    )


def test_a_cold_spell_is_expected_to_last_even_where_it_was_zero_degrees(home):
    sim = home.simulator("test", 1, [home.stressor(COLD)])
    sim.reset(sim.timeline.draw(np.arange(1)))
    forecaster = Forecaster(sim, ["outside"])
    sim.step(mg.Command())
    forecaster.observe()
    assert forecaster.outlook(6).series["outside"].max() < -15


def test_it_plans_again_as_soon_as_it_has_measured_the_cold(home):
    power_kw = mg.stress(home, "mpc", COLD).trace("mpc", COLD)["house.power_kw"]
    assert power_kw[0] > -4 and power_kw[1:].tolist() == pytest.approx([-4] * 5)
