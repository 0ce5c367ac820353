import sys

import pandas as pd
import pytest

from experiments.scaling import run, workers
from tests.training.mock_ray import mock_ray


@pytest.mark.skipif(sys.platform != "linux", reason="it reads its memory from /proc")
def test_the_quick_run_makes_every_table(tmp_path):
    run.main(["--quick", "--out", str(tmp_path)])
    training, quality, stress, speed = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("training", "quality", "stress", "speed")
    )
    assert list(training.households) == [2, 4, 8] and (training.steps >= 800).all()

    share = quality.pivot(index="households", columns="controller", values="saving_share")
    assert list(share.idle) == [0] * 3 and list(share.optimum) == [1] * 3
    assert share.max(axis=None) == 1 and (share.rule > 0).all()
    assert share["trained on 4"].notna().all() and list(share["trained on 8"].dropna().index) == [8]

    other = pd.read_csv(tmp_path / "algorithms.csv").iloc[0]
    assert other.algo == "ppo" and other.cost > quality.query("households == 4").cost.min()

    assert len(stress) == 3 * 6 and set(stress.stressor[stress.unserved_kwh > 1e-6]) == {"blackout"}
    assert (speed.step_ms > 0).all() and (speed.peak_mb > speed.training_mb).all()


def test_the_quick_run_of_workers_compares_equal_steps_and_equal_rounds(tmp_path, monkeypatch):
    mock_ray(monkeypatch)
    workers.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "workers.csv")
    assert list(zip(table.workers, table.steps, strict=True)) == [(1, 64), (2, 64), (1, 32)] and (table.score > 0).all()
