"""Tests of `--out s3://`. `test_bucket.py` runs them on a host of their own, beside the server."""

import json
import os
import shutil
import socket
import time
from pathlib import Path

import boto3
import pytest
from botocore.exceptions import BotoCoreError, ClientError

import marl_grid as mg
from marl_grid.core import s3, storage
from marl_grid.core.s3 import Bucket
from marl_grid.rl.algorithms.ppo.algorithm import Ppo
from marl_grid.runs.bucket import opened
from tests.training.toys import small_factory


@pytest.fixture(scope="session", autouse=True)
def client():
    assert os.environ["AWS_EC2_METADATA_DISABLED"] == "true"
    client = boto3.client("s3", region_name="us-east-1")
    for _ in range(300):
        try:
            if not client.list_buckets()["Buckets"]:
                client.create_bucket(Bucket="runs")
            client.put_object(Bucket="runs", Key="notes/todo.txt", Body=b"read")
            return client
        except (BotoCoreError, ClientError):
            time.sleep(1)
    pytest.fail("the server did not start")


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(s3, "_BEAT_SECONDS", 0.5)
    (tmp_path / "site.yaml").write_text(small_factory(steps=256, checkpoint_seconds=0).to_yaml())
    return tmp_path / "site.yaml"


def test_a_killed_run_resumes_to_the_unbroken_one_and_can_be_fetched(site, tmp_path, cli, monkeypatch):
    write = Bucket.write

    def die_in_the_third_checkpoint(self, name, data):
        if name == "checkpoints/000000000192/checksums.json":
            raise KeyboardInterrupt
        write(self, name, data)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Bucket, "write", die_in_the_third_checkpoint)
        mg.train(site, out="s3://runs/one")
    stored = Bucket("s3://runs/one")
    stored.write(".lock", b"of a killed command")
    assert any(name.startswith("checkpoints/000000000192/") for name in stored.names(recursive=True))
    assert "s3://runs/one already holds a run" in cli("train", site, "--out", "s3://runs/one")[2]

    steps, step = [], Ppo.training_step
    monkeypatch.setattr(Ppo, "training_step", lambda algo: (steps.append(algo.steps), step(algo)))
    assert cli("train", site, "--out", "s3://runs/one/", "--resume")[0] == 0
    assert steps == [128, 192] and ".lock" not in stored.names()

    mg.train(site, out=tmp_path / "unbroken")
    fetched = tmp_path / "fetched"
    with storage.fetched("s3://runs/one") as copy:
        shutil.copytree(copy, fetched)
    assert (fetched / "policy.safetensors").read_bytes() == (tmp_path / "unbroken/policy.safetensors").read_bytes()
    assert sorted(int(path.name) for path in (fetched / "checkpoints").iterdir()) == [192, 256]
    assert cli("evaluate", site, "-c", fetched, "--split", "validation")[0] == 0

    stored.write("checkpoints/000000000256/algorithm_state.pkl", b"rot")
    status, _, message = cli("train", site, "--out", "s3://runs/one", "--resume")
    assert status == 2 and "checkpoint s3://runs/one/checkpoints/000000000256 is damaged" in message
    assert cli("train", site, "--out", "s3://runs/one", "--overwrite", "--steps", 64)[0] == 0
    assert {name.split("/")[1] for name in stored.names(recursive=True) if "checkpoints" in name} == {"000000000064"}


def test_two_commands_cannot_write_one_prefix(site, cli, monkeypatch):
    monkeypatch.setattr(s3, "_SILENT_BEATS", 120)
    with opened("s3://runs/busy", whole=False) as first:
        with pytest.raises(mg.InputError, match="being written by another command"):
            mg.train(site, out="s3://runs/busy")
        assert "by another command" in cli("train", site, "--out", "s3://runs/busy", "--seeds", 2)[2]
        first.publish(must=True)


def test_an_outage_does_not_stop_training_or_lose_the_run(site, cli, monkeypatch):
    write = Bucket.write

    def refuse(self, name, data):
        if name != ".lock":
            raise OSError("no answer")
        write(self, name, data)

    monkeypatch.setattr(Bucket, "write", refuse)
    monkeypatch.setattr(storage, "_PATIENCE_SECONDS", 0)
    status, _, message = cli("train", site, "--out", "s3://runs/away")
    kept = Path(message.rpartition("The work is kept in ")[2].rstrip(".\n"))
    assert status == 2 and message.count("The work goes on") == 1
    assert json.loads((kept / "run.json").read_text())["steps"] == 256 and mg.load_policy(kept)
    shutil.rmtree(kept.parent)


def test_seeds_are_stored(site, cli):
    assert cli("train", site, "--out", "s3://runs/seeds", "--seeds", 2, "--steps", 64)[0] == 0
    assert Bucket("s3://runs/seeds").names() == {"seed-0", "seed-1", "seeds.json"}


def test_bad_input_is_refused(site, cli, monkeypatch):
    def refusal(out):
        status, _, message = cli("train", site, "--out", out)
        assert status == 2
        return message

    assert "there is no bucket absent" in refusal("s3://absent/run")
    assert "not a run folder" in refusal("s3://runs/notes") and Bucket("s3://runs/notes").names() == {"todo.txt"}
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert "SignatureDoesNotMatch" in refusal("s3://runs/new")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert "Could not connect" in refusal("s3://runs/new")
