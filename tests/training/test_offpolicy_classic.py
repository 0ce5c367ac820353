"""The comparisons with Stable-Baselines3."""

import sys

import pandas as pd
import pytest

from marl_grid.bench import Absent, offpolicy


@pytest.mark.slow
def test_the_quick_experiment_scores_both_libraries(tmp_path):
    pytest.importorskip("stable_baselines3")
    from experiments.classic import run

    run.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "returns.csv")
    assert table.groupby("algo").library.nunique().to_dict() == {"dqn": 2, "sac": 2, "td3": 2}
    assert table[table.task == "Pendulum-v1"]["return"].between(-3300, 0).all()
    assert table[table.task == "CartPole-v1"]["return"].between(8, 500).all()


def test_the_benchmark_says_when_stable_baselines3_is_absent(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(Absent, match="stable-baselines3"):
        next(offpolicy.sb3_td3(quick=True))
