"""Addresses that lead to no usable cluster or bucket, and the modules that a cluster gets."""

import socket
import sys

import pytest

from marl_grid.cluster.own_modules import own_files
from tests.cluster.tiny import write_site


@pytest.fixture
def refusal(cli, tmp_path):
    def run(*arguments, out=tmp_path / "run"):
        status, _, message = cli("train", "factory", "--out", out, "--steps", 1, *arguments)
        assert status == 2 and not (tmp_path / "run/run.json").exists()
        return message

    return run


@pytest.fixture
def port():
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        yield own


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:ray", "127.0.0.1:70000", "http://127.0.0.1:8265"])
def test_a_malformed_address(refusal, address):
    assert "HOST:PORT" in refusal("--address", address)


def test_a_client_address_is_refused_with_the_way_that_works(refusal, monkeypatch):
    assert "(ray://) cannot be used" in (message := refusal("--address", "ray://127.0.0.1:10001"))
    assert "ray job submit" in message
    monkeypatch.setenv("RAY_ADDRESS", "ray://127.0.0.1:10001")
    assert "(ray://) cannot be used" in refusal("--address", "auto")


def test_a_closed_port(refusal, port):
    address = f"127.0.0.1:{port.getsockname()[1]}"
    assert f"cannot reach a Ray cluster at {address}: Connection refused" in refusal("--address", address)


def test_a_port_that_never_answers(refusal, port, monkeypatch):
    monkeypatch.setattr("marl_grid.cluster.address._PROBE_SECONDS", 3)
    monkeypatch.setenv("RAY_AUTH_TOKEN", "0" * 64)
    port.listen()
    assert "no Ray head answered in 3 s" in refusal("--address", f"127.0.0.1:{port.getsockname()[1]}")


def test_a_negative_number_of_runners(refusal):
    assert "training.runners" in refusal("--runners", -1)


@pytest.mark.parametrize("out", ["gs://runs/one", "s3://runs", "s3://", "s3://runs/../one"])
def test_a_malformed_bucket(refusal, out):
    assert "s3://BUCKET/PREFIX" in refusal(out=out)


def test_own_modules_are_sent_with_those_they_import_and_no_others(tmp_path, monkeypatch):
    folder = write_site(tmp_path / "site").parent
    (folder / "unrelated.py").touch()
    monkeypatch.syspath_prepend(folder)
    try:
        files = own_files(["own_terms", "numpy.linalg", "json", "marl_grid.sim"])
    finally:
        del sys.modules["own_terms"], sys.modules["own_helpers"]
    assert files == [str(folder / "own_helpers.py"), str(folder / "own_terms.py")]
