"""A fitted rule of version 2, and its scenario with a tariff. The folder never changes."""

from pathlib import Path

import pytest

import marl_grid as mg

FOLDER = Path(__file__).with_name("rule-2")


def test_a_rule_gives_the_cost_it_gave():
    result = mg.evaluate(FOLDER / "workshop.yaml", FOLDER / "workshop.json")
    assert result.records()[0]["cost"] == pytest.approx(133.600000, abs=1e-4)
