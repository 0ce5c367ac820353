"""The examples of a model and of a loss, on small budgets. The methods experiment runs that of an environment."""

import sys

import pytest

from examples import changed_loss, recurrent_model


@pytest.fixture(autouse=True)
def own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_a_recurrent_model_beats_what_any_mlp_can_reach():
    costs = recurrent_model.main(15_000)
    assert costs["optimum"] == pytest.approx(0.4) and costs["elman"] < 0.6 and costs["mlp"] > 0.8 - 1e-6


def test_a_changed_loss_changes_the_policy():
    free, gentle = changed_loss.main(30_000)["mean_battery_kw"]
    assert gentle < free / 2
