"""`evaluate` and `stress` on Ray's workers give the results of one process, and need none of its files."""

import os
import shutil
import threading
from pathlib import Path

import pandas as pd
import pytest

import marl_grid as mg
from experiments.scaling import stress
from marl_grid.cluster import dispatch, tasks
from marl_grid.control import Mpc, Optimum
from marl_grid.control.learned import mpc
from marl_grid.evaluation.fitting import fit
from marl_grid.evaluation.resilience import trial
from tests.network.feeders import street
from tests.resilience.hand import Reader, proportional, site
from tests.resilience.test_pieces import DAYS, OUTAGE, STUDIES

STORED = Path(__file__).parents[1] / "stored" / "format-1"


@pytest.fixture(scope="module", autouse=True)
def ray():
    with mg.local_ray(2):
        yield


@pytest.mark.parametrize("mode", STUDIES)
def test_two_workers_give_the_scores_of_one_process(mode, monkeypatch):
    monkeypatch.setattr(trial, "_STEPS_KEPT", 12 if mode == "sweep" else 1000)
    scenario = site(DAYS | {"components.load.count": 2, "splits.test.max_episodes": 2})
    controllers = {"agent": proportional(scenario)} | ({"mpc": "mpc"} if mode in ("plain", "survival") else {})
    study = STUDIES[mode] | ({"samples": 4} if mode == "survival" else {})
    one, two = (mg.stress(scenario, controllers, **study, workers=workers) for workers in (1, 2))
    if mode != "survival":
        monkeypatch.setattr(type(two._study), "replay", None)  # The workers have run the episodes to be explained.
        records = two.records()
        monkeypatch.undo()
        assert records == one.records() and two.episodes().equals(one.episodes())
    assert two.records() == one.records()


def test_two_workers_give_the_scores_of_samples_that_repeat():
    scenario = site({"splits.test.max_episodes": 3})
    study = {"controllers": proportional(scenario), "stressors": OUTAGE, "samples": 20_000}
    one, two = (mg.stress(scenario, **study, workers=workers) for workers in (1, 2))
    assert two.records() == one.records() and two.episodes().equals(one.episodes())


def test_every_kind_of_controller_reaches_workers_that_have_no_files(tmp_path, monkeypatch):
    for name in "POPULATION", "GENERATIONS":
        monkeypatch.setattr(fit, name, (4, 4))
    (folder := tmp_path / "files").mkdir()
    stamps = pd.date_range("2023-01-01", periods=10 * 24, freq="h", name="time")
    pd.DataFrame({"kw": 0.5 * stamps.day * stamps.hour.isin(range(9, 15))}, stamps).to_csv(folder / "sun.csv")
    changes = {"series.sun": {"file": str(folder / "sun.csv"), "column": "kw"}, "episode": 24}
    changes |= {"splits.test.set": {"components.battery.start_kwh": 2}}
    proportional(site(changes)).save(folder)
    used, gain = {"used mpc": Mpc(), "used optimum": Optimum(), "instance": Reader("battery.soc")}, 0.5
    named = ["rule-tuned", "mpc-learned", "rule+guard", f"battery={folder}+rule", f"{folder}+guard"]
    controllers = {name: name for name in named} | used | {"function": lambda obs: gain * obs}
    expected, stream = mg.evaluate(site(changes), controllers).records(), tasks.Workers.stream

    def without_the_files(pool, function, items, done):
        shutil.rmtree(folder, ignore_errors=True)

        def without_fitting(job, piece):
            fit._fit = mpc.Forecasts = None
            return function(job, piece)

        return stream(pool, without_fitting, items, done)

    monkeypatch.setattr(tasks.Workers, "stream", without_the_files)
    assert mg.evaluate(site(changes), controllers, workers=2).records() == expected


def test_onnx_files_reach_the_workers():
    controller = mg.control.from_onnx({path.stem: path for path in (STORED / "export").glob("*.onnx")})
    one, two = (mg.evaluate(STORED / "run/scenario.yaml", controller, workers=n).records() for n in (1, 2))
    assert one == two


def test_what_cannot_reach_a_worker_is_refused(tmp_path):
    (locked := Reader("battery.soc")).lock = threading.Lock()
    with pytest.raises(mg.InputError, match=r"cannot be sent to other processes.*lock"):
        mg.evaluate(site(), locked, workers=2)
    with pytest.raises(mg.InputError, match=r"a worker on .* failed: .*absent\.txt.* the files that your code opens"):
        mg.evaluate(site(), lambda obs: (tmp_path / "absent.txt").read_text(), workers=2)
    with pytest.raises(mg.InputError, match="workers: give a whole number from 1 up, not 0"):
        mg.stress(site(), "rule", OUTAGE, workers=0)


def test_a_mistake_in_a_controller_comes_back_as_it_is():
    with pytest.raises(ZeroDivisionError):
        mg.evaluate(site(), lambda obs: 1 / 0, workers=2)


def test_the_experiment_measures_real_pieces(tmp_path):
    """It stands here to share this Ray."""
    stress.main(["--quick", "--out", str(tmp_path)])
    row = pd.read_csv(tmp_path / "stress-pieces.csv").iloc[0]
    assert (row.pieces, row.samples_in_a_piece) == (1, 60) and row.bytes_back > row.bytes_out > 60 * 8
    assert len(pd.read_csv(tmp_path / "stress-projection.csv")) == 1


def test_an_overdue_call_goes_to_a_second_worker(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(dispatch, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(dispatch, "_CHECK_SECONDS", 0.05)

    def hang_at_first(shared, item):
        if item == 1 and not (tmp_path / "hung").exists():
            (tmp_path / "hung").touch()
            threading.Event().wait()
        return item

    with tasks.workers(None, 2, pure=True) as pool:
        assert pool.map(hang_at_first, [0, 1, 2]) == [0, 1, 2]
    assert "Some work is overdue" in caplog.text


def test_a_dead_workers_call_is_made_again_but_not_for_ever(tmp_path, monkeypatch, caplog):
    def die_at_first(shared, name):
        if not (tmp_path / name).exists():
            (tmp_path / name).touch()
            os._exit(1)
        return name

    with tasks.workers(None, 2) as pool:
        assert pool.map(die_at_first, ["a"]) == ["a"] and "A worker died" in caplog.text
        monkeypatch.setattr(dispatch, "MOST_CRASHES", 1)
        with pytest.raises(mg.InputError, match="a worker keeps dying"):
            pool.map(die_at_first, ["b"])


def test_two_workers_give_a_networks_figures_by_bus():
    study = {"scenario": street(), "controllers": "rule-restore", "contingencies": True}
    one, two = (mg.stress(**study, workers=workers).records() for workers in (1, 2))
    assert one == two and one[1]["by_bus"]["c"]["unserved_kwh"] == pytest.approx(120)
