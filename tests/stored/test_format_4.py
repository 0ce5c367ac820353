"""The export of a fitted rule. The folder never changes."""

from datetime import datetime
from pathlib import Path

import pytest

from marl_grid.deploy.runtime import Agent


def test_an_exported_rule_gives_the_set_points_it_gave():
    readings = {"battery.soc": 0.3, "bus.net_load_kw": 40, "present.net_load_kw": 50, "present.net_load_kvar": 20}
    readings |= {"now.price": 0.08, "forecast.price": [0.08] * 5 + [0.2] * 16 + [0.08] * 3}
    agent = Agent(Path(__file__).with_name("format-4") / "rule-export", "rule")
    setpoints = {"battery.power_kw": -45, "grid.power_kw": 95, "battery.reactive_kvar": 20}
    assert agent.step(readings, datetime(2024, 1, 3, 2)) == (pytest.approx(setpoints), "grid, battery", None)
