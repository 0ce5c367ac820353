"""A fitted rule of version 1. The folder never changes."""

from pathlib import Path

import pytest

import marl_grid as mg


def test_a_rule_gives_the_cost_it_gave():
    result = mg.evaluate("campus", Path(__file__).with_name("rule-1") / "campus.json")
    assert result.records()[0]["cost"] == pytest.approx(92.296924, abs=1e-4)
