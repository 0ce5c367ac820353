"""Seeds that train side by side on Ray, and the trackers."""

import json
import signal

import pytest
from ray import tune

import marl_grid as mg
from tests.training.toys import small_factory


@pytest.fixture(scope="module", autouse=True)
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


def test_workers_stop_in_good_order_and_their_seeds_end_as_in_one_process(tmp_path):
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
