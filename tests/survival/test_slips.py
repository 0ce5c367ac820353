"""Slips of a unit are refused before anything runs."""

import pytest

import marl_grid as mg


def test_a_percentage_is_not_taken_for_a_probability():
    with pytest.raises(mg.InputError, match=r"Write 0\.9 or 90%"):
        mg.stress("site", "rule", survival="72h", require="survival_probability>=90")


def test_grams_are_not_taken_for_litres():
    diesel = {"type": "generator", "max_kw": 5, "tank": {"capacity_litres": 100, "litres_per_kwh": 330}}
    with pytest.raises(mg.InputError, match="looks like grams"):
        mg.load("site", {"components.diesel": diesel})
