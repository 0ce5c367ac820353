"""Seeds that train side by side on Ray, and the trackers."""

import json
import os
import signal
import sys
from unittest.mock import patch

import pytest
from ray import tune

import marl_grid as mg
from tests.training.toys import small_factory


@pytest.fixture(scope="module")
def private_ray():
    with mg.local_ray(2):
        yield


class CtrlC(tune.Callback):
    """Presses it when the first validation comes in."""

    pressed = False

    def on_trial_result(self, iteration, trials, trial, result):
        if not self.pressed:
            self.pressed = True
            signal.raise_signal(signal.SIGINT)


@pytest.mark.slow
def test_workers_stop_in_good_order_and_their_seeds_end_as_in_one_process(private_ray, tmp_path):
    site, out = small_factory(steps=64 * 24, validations=3), tmp_path / "runs"
    with pytest.raises(KeyboardInterrupt):
        mg.train_seeds(site, seeds=3, workers=2, out=out, track=CtrlC())
    records = [json.loads(path.read_text()) for path in out.glob("*/run.json")]
    assert 0 < len(records) < 3 and all(record["ended_by"] for record in records) and not (out / "seeds.json").exists()
    for record in (record for record in records if record["steps"]):
        assert (out / f"seed-{record['seed']}/checkpoints/{record['steps']:012}/checksums.json").exists()
    assert any(out.glob("*/tensorboard/events.*"))

    resumed, unbroken = (
        mg.train_seeds(site, seeds=3, out=out, resume=True),
        mg.train_seeds(site, seeds=2, out=tmp_path / "u"),
    )
    assert resumed.summary["metrics"]["score"]["values"][:2] == unbroken.summary["metrics"]["score"]["values"]
    for name in "seed-0/policy.safetensors", "seed-1/policy.safetensors":
        assert (out / name).read_bytes() == (tmp_path / "u" / name).read_bytes()


@pytest.mark.slow
@patch.dict(os.environ)
def test_mlflow_and_wandb_get_each_validation_on_this_machine(private_ray, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    policy = mg.train(small_factory(steps=128), out="run", track=["mlflow", "wandb"])
    from mlflow import MlflowClient
    from mlflow.telemetry.utils import is_telemetry_disabled

    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("marl-grid").experiment_id])
    curve = sorted((point.step, point.value) for point in client.get_metric_history(run.info.run_id, "score"))
    assert curve == [(row["steps"], row["score"]) for row in policy.progress]
    assert (run.info.run_name, run.info.status, run.data.params["algo"]) == ("run", "FINISHED", "mappo")
    (log,) = tmp_path.glob("wandb/offline-run-*/*.wandb")
    assert all(repr(row["score"]).encode() in log.read_bytes() for row in policy.progress)
    assert is_telemetry_disabled() and os.environ["WANDB_ERROR_REPORTING"] == "false"


def test_a_tracker_that_is_missing_or_unknown_is_refused(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    for command in ["train"], ["train", "--seeds", 2], ["tune"]:
        status, _, message = cli(*command, "factory", "--out", tmp_path / "run", "--track", "wandb")
        assert status == 2 and "pip install 'marl-grid[wandb]'" in message and not (tmp_path / "run").exists()
    with pytest.raises(mg.InputError, match="mlflow"):
        mg.train("factory", track="mlfow")
