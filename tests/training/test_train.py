"""Run folders, and what `train` refuses."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event

from marl_grid.control.policy import Policy
from marl_grid.core.base import InputError
from marl_grid.evaluation.validate import validate
from marl_grid.runs.folder import RunFolder
from marl_grid.runs.train import train
from marl_grid.scenario.loader import load
from tests.training.toys import small_factory


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    out = tmp_path_factory.mktemp("learned")
    scenario = small_factory(**{"ppo.worlds": 64, "ppo.horizon": 32, "ppo.hidden": [32], "ppo.minibatch": 256})
    return out, train(scenario, out=out, steps=40_960, seed=3)


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    train(small_factory(checkpoint_seconds=0), out=(out := tmp_path_factory.mktemp("run")), steps=192, seed=1)
    return out


@pytest.fixture
def run(short_run, tmp_path):
    return shutil.copytree(short_run, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def record(folder):
    return json.loads((folder / "run.json").read_text())


def test_a_short_training_improves_on_its_start_and_keeps_its_best(learned):
    out, policy = learned
    rows = list(csv.DictReader((out / "progress.csv").read_text().splitlines()))
    scores = [float(row["score"]) for row in rows]
    assert [int(row["steps"]) for row in rows] == [0, 20_480, 40_960] and "balance_mae_kw" in rows[0]
    assert min(scores) < 0.5 * scores[0]
    scenario, facts = load(out / "scenario.yaml"), record(out)
    assert validate(scenario, Policy.load(out))["score"] == validate(scenario, policy)["score"] == min(scores)
    assert (facts["seed"], facts["steps"], facts["ended_by"], facts["best"]["score"]) == (
        3,
        40_960,
        "steps",
        min(scores),
    )
    assert facts["cpu_seconds"] > 0 and facts["wall_seconds"] > 0 and facts["versions"]["ray"].startswith("2.")


def test_tensorboard_has_the_curves(learned):
    (file,) = (learned[0] / "tensorboard").iterdir()
    data, points = file.read_bytes(), []
    while data:  # Each record is a length and its checksum, then an event and its checksum.
        size = int.from_bytes(data[:8], "little")
        event, data = Event.FromString(data[12 : 12 + size]), data[16 + size :]
        points += [(value.tag, event.step) for value in event.summary.value]
    assert [step for tag, step in points if tag == "validation/score"] == [0, 20_480, 40_960]
    assert ("train/entropy", 2048) in points


def test_a_fresh_process_acts_and_refuses_bad_input_without_ray_or_torch(learned):
    out, policy = learned
    script = """
import json, sys
sys.modules["ray"] = sys.modules["torch"] = None
from marl_grid.core.base import InputError
from marl_grid.control.policy import Policy
from marl_grid.runs.train import train

for bad in {"out": sys.argv[1]}, {"algo": "td3"}, {"steps": 0}:
    try:
        train("factory", **bad)
    except InputError:
        continue
    sys.exit(f"accepted {bad}")
policy = Policy.load(sys.argv[1])
print(json.dumps([int(a) for x in (-1, 0, 1) for a in policy.act({name: [x] * 20 for name in policy.agents}).values()]))
"""
    printed = subprocess.run([sys.executable, "-c", script, out], stdout=subprocess.PIPE, check=True).stdout
    expected = [a for x in (-1, 0, 1) for a in policy.act({name: np.full(20, x) for name in policy.agents}).values()]
    assert json.loads(printed) == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algo": "mapo"}, "Did you mean 'mappo'"),
        ({"algo": "sac"}, "Use: mappo, ppo, dqn"),
        ({"steps": -5}, "training.steps"),
        ({"minutes": float("nan")}, "training.minutes"),
        ({"seed": -1}, "seed"),
        ({"resume": True, "overwrite": True}, "cannot go with overwrite=True"),
    ],
)
def test_bad_arguments_leave_no_folder(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        train("factory", out=tmp_path / "run", **arguments)
    assert not list(tmp_path.iterdir())


def test_a_run_is_replaced_only_when_asked_and_other_files_stay(run):
    theirs = [run / "notes.csv", run / "checkpoints" / "mine.txt", run / "tensorboard" / "plot.png"]
    for path in theirs:
        path.write_text("mine")
    before = contents(run)
    with pytest.raises(InputError, match="already holds a run"):
        train(small_factory(), out=run, steps=64)
    with pytest.raises(InputError, match="cannot take"):
        train(small_factory(), "td3", out=run, overwrite=True)
    assert contents(run) == before
    train(small_factory(), out=run, steps=64, overwrite=True)
    assert (record(run)["steps"], record(run)["seed"]) == (64, 0)
    assert [int(path.name) for path in RunFolder(run).checkpoints()] == [64]
    assert all(path.read_text() == "mine" for path in theirs)


@pytest.mark.parametrize("flag", [{}, {"overwrite": True}, {"resume": True}])
@pytest.mark.parametrize("name", ["scenario.yaml", "run.json"])
def test_a_folder_of_other_files_is_never_written(tmp_path, flag, name):
    (tmp_path / name).write_text("{}")
    for out in tmp_path, tmp_path / name:
        with pytest.raises(InputError, match="not a run folder"):
            train("factory", out=out, **flag)
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_two_commands_cannot_write_one_folder(run):
    with RunFolder(run).locked(), pytest.raises(InputError, match="being written by another command"):
        train(small_factory(), out=run, resume=True)


def test_resuming_takes_the_runs_own_seed_and_budget_or_a_larger_one(run):
    policy = (run / "policy.safetensors").read_bytes()
    train(small_factory(), out=run, resume=True)
    assert record(run)["steps"] == 192 and (run / "policy.safetensors").read_bytes() == policy
    train(run / "scenario.yaml", out=run, steps=320, resume=True)
    assert (record(run)["steps"], record(run)["seed"]) == (320, 1)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"ppo.worlds": 4}, {}, "training.ppo.worlds is 8, but here it is 4"),
        ({}, {"seed": 2}, "seed is 1"),
        ({}, {"algo": "dqn"}, "training.algo is 'mappo'"),
    ],
)
def test_resuming_as_another_run_is_refused_by_field(run, changes, arguments, message):
    with pytest.raises(InputError, match=message):
        train(small_factory(**changes), out=run, resume=True, **arguments)
