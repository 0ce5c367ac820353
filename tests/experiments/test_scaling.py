import sys

import pandas as pd
import pytest

import marl_grid as mg
from experiments.scaling import run, workers
from experiments.scaling.stress import project
from tests.training.mock_ray import mock_ray


@pytest.mark.skipif(sys.platform != "linux", reason="it reads its memory from /proc")
@pytest.mark.slow
def test_the_quick_run_makes_every_table(tmp_path):
    run.main(["--quick", "--out", str(tmp_path)])
    training, quality, stress, speed = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("training", "quality", "stress", "speed")
    )
    assert list(training.households) == [2, 4, 8] and (training.steps >= 800).all()

    share = quality.pivot(index="households", columns="controller", values="saving_share")
    assert (share.drop(columns="optimum").max(axis=1) < 1).all() and (share.rule > 0).all()
    community = mg.load("community", run.QUICK | {"parameters.households": 8})
    per_household = quality.set_index(["households", "controller"]).cost[8, "rule"]
    assert 8 * per_household == pytest.approx(mg.evaluate(community, "rule").trace("rule")["bus.cost"].sum(), rel=1e-4)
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


def test_the_projection_of_a_stress_test_follows_whatever_limits_it():
    study = {"controller": "c", "samples": 10, "samples_in_a_piece": 10, "piece_seconds": 2.0, "bytes_out": 0}
    study |= {"bytes_back": 0, "main_ms_per_piece": 0.1, "before_seconds": 1.0, "after_seconds": 2.0}
    pieces = pd.DataFrame([study, study | {"main_ms_per_piece": 10.0}, study | {"bytes_back": 25e6}])
    projected = project(pieces, start_seconds=1.0, samples=100_000)
    assert list(projected.seconds_on_1) == [20_004] * 3
    assert list(projected.seconds_on_1000) == pytest.approx([5 + 20, 5 + 100, 5 + 200])
