"""Runs that are stopped, killed, out of disk or damaged."""

import json
import multiprocessing
import os
import random
import shutil
import signal
import time

import numpy as np
import pytest

from marl_grid.control.policy import Policy
from marl_grid.core.base import InputError
from marl_grid.rl.algorithms.ppo.algorithm import Ppo
from marl_grid.runs.folder import RunFolder
from marl_grid.runs.train import train
from tests.training.toys import small_factory

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
STEPS = 64 * 100


def outcome(folder):
    """The last weights and optimiser state, the best policy, and the validations without their times."""
    algo = Ppo.from_checkpoint(str(RunFolder(folder).last_checkpoint()))
    learner = algo.get_state()["learner_group"]["learner"]
    arrays = [*learner["rl_module"]["default_policy"].values()]
    arrays += [array for adam in learner["optimizer"].values() for array in adam["state"]["state"]]
    rows = [line.split(",") for line in (folder / "progress.csv").read_text().splitlines()]
    return (
        [np.asarray(a).tobytes() for a in arrays],
        (folder / "policy.safetensors").read_bytes(),
        [r[:1] + r[2:] for r in rows],
    )


def newest(folder):
    return max((int(path.name) for path in RunFolder(folder).checkpoints()), default=0)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    train(small_factory(validations=5), out=out, steps=STEPS)
    return outcome(out)


def signal_at(monkeypatch, steps, number):
    original = Ppo.training_step

    def training_step(self):
        if self.steps == steps:
            os.kill(os.getpid(), number)
        original(self)

    monkeypatch.setattr(Ppo, "training_step", training_step)


def test_ctrl_c_and_sigterm_save_and_the_resumed_run_equals_the_unbroken_one(tmp_path, monkeypatch, unbroken):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    for steps, number, raised in (640, signal.SIGINT, KeyboardInterrupt), (2496, signal.SIGTERM, SystemExit):
        signal_at(monkeypatch, steps, number)
        with pytest.raises(raised):
            train(small_factory(validations=5), out=tmp_path, steps=STEPS, resume=True)
        assert newest(tmp_path) == steps + 64
        assert json.loads((tmp_path / "run.json").read_text())["ended_by"] == "interrupted"
    train(small_factory(validations=5), out=tmp_path, resume=True)
    assert outcome(tmp_path) == unbroken
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers


@pytest.mark.slow
def test_twenty_kills_lose_nothing(tmp_path, unbroken):
    context = multiprocessing.get_context("forkserver")  # Imports are paid for once.
    context.set_forkserver_preload(["marl_grid.runs.train", "marl_grid.rl.algorithms.ppo.algorithm", "tensorboardX"])
    scenario, rng = small_factory(validations=5, checkpoint_seconds=0), random.Random(0)
    arguments = {"out": tmp_path, "steps": STEPS, "resume": True, "progress": False}
    partial, during_saves = tmp_path / "checkpoints" / ".partial", 0
    for kill in range(20):
        before = newest(tmp_path)
        process = context.Process(target=train, args=(scenario,), kwargs=arguments)
        process.start()
        # Some kills come as it starts. The others wait for a new checkpoint, and half of those for the next save.
        while kill % 5 and process.is_alive() and newest(tmp_path) <= before:
            time.sleep(0.001)
        if kill % 5 in (1, 2):
            while process.is_alive() and not (partial / "rllib_checkpoint.json").exists():
                time.sleep(0.0002)
        else:
            time.sleep(rng.uniform(0, 0.04))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL or newest(tmp_path) == STEPS
        assert newest(tmp_path) >= before
        during_saves += partial.exists()
        if RunFolder(tmp_path).last_checkpoint():
            assert Policy.load(tmp_path).actors
    assert during_saves >= 3
    train(small_factory(validations=5), **arguments)
    assert outcome(tmp_path) == unbroken


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    train(small_factory(checkpoint_seconds=0), out=(out := tmp_path_factory.mktemp("run")), steps=192)
    return out


@pytest.fixture
def run(short_run, tmp_path):
    return shutil.copytree(short_run, tmp_path / "run")


def test_a_checkpoint_that_does_not_fit_keeps_the_last_one(run, monkeypatch):
    import resource

    monkeypatch.setattr("sys.dont_write_bytecode", True)  # The limit would cut those files too.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(
        resource.RLIMIT_FSIZE,
        ((RunFolder(run).last_checkpoint() / "algorithm_state.pkl").stat().st_size // 2, limits[1]),
    )
    try:
        with pytest.raises(InputError, match=r"cannot write to .*: File too large. The last checkpoint is kept"):
            train(small_factory(), out=run, steps=256, resume=True, progress=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(int(path.name) for path in (run / "checkpoints").iterdir()) == [128, 192]
    train(small_factory(), out=run, steps=256, resume=True)
    assert newest(run) == 256


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")  # noqa: PTH110
def test_a_full_disk_keeps_the_policy(run):
    before = (run / "policy.safetensors").read_bytes()
    (run / ".policy.safetensors.partial").symlink_to("/dev/full")
    with pytest.raises(InputError, match=r"No space left on device\. The last checkpoint is kept"):
        train(small_factory(), out=run, steps=256, resume=True)
    assert (run / "policy.safetensors").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("algorithm_state.pkl", lambda path: path.write_bytes(path.read_bytes().replace(b"\0\0\0\0", b"\0\0\0\1", 1))),
        ("algorithm_state.pkl", lambda path: path.unlink()),
        ("checksums.json", lambda path: path.write_text("")),
    ],
)
def test_a_damaged_checkpoint_is_named_and_the_one_before_still_works(run, name, damage):
    last = RunFolder(run).last_checkpoint()
    damage(last / name)
    with pytest.raises(InputError, match=f"damaged: {name} .* Delete it to continue from step 128"):
        train(small_factory(), out=run, resume=True)
    shutil.rmtree(last)
    train(small_factory(), out=run, resume=True)
    assert RunFolder(run).last_checkpoint() == last
