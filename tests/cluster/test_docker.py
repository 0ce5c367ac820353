"""What can be checked of docker/ without a container engine."""

import json
import os
import re
import shlex
import shutil
import subprocess
from importlib.metadata import version

import pytest
import typer
import yaml
from ray.scripts.scripts import start

from marl_grid.cli import app
from tests.cluster.hosts import REPO

DOCKER = REPO / "docker"
JOB = yaml.safe_load((DOCKER / "rayjob.yaml").read_text())["spec"]


def test_compose_needs_a_token_and_publishes_on_loopback_only():
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not on the PATH")

    def config(**environment):
        command = ["docker-compose", "-f", DOCKER / "compose.yaml", "config", "--format", "json"]
        return subprocess.run(command, env={"PATH": os.environ["PATH"], **environment}, capture_output=True, text=True)

    refused = config()
    assert refused.returncode and "RAY_AUTH_TOKEN" in refused.stderr
    services = json.loads(config(RAY_AUTH_TOKEN="secret").stdout)["services"]
    assert [port["host_ip"] for service in services.values() for port in service.get("ports", [])] == ["127.0.0.1"]
    for service in services.values():
        assert service["environment"] == {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "secret"}
        assert start.make_context("start", service["command"][2:]).params["block"]  # Parsed, not run.


def test_the_image_copies_files_that_exist_and_ends_as_a_user():
    text, allowed = (DOCKER / "Dockerfile").read_text(), (DOCKER / "Dockerfile.dockerignore").read_text().split()
    sources = [name for line in re.findall(r"^COPY (?!--from)(.*) \S+$", text, re.M) for name in line.split()]
    assert "marl_grid" in sources and all((REPO / name).exists() and f"!{name}" in allowed for name in sources)
    assert re.findall(r"^(?:USER|FROM) (\S+)", text, re.M)[-1] == "1000"
    assert re.search(r"^ENV RAY_worker_niceness=0 ", text, re.M)


def test_the_job_fits_its_cluster_and_this_version():
    cluster, train = JOB["rayClusterSpec"], typer.main.get_command(app).commands["train"]
    asked = train.make_context("train", shlex.split(JOB["entrypoint"])[2:]).params
    (workers,) = cluster["workerGroupSpecs"]
    cpus = workers["minReplicas"] * int(workers["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"])
    assert 1 < asked["workers"] <= cpus and asked["resume"]
    assert cluster["rayVersion"].split(".")[:2] == version("ray").split(".")[:2]
    assert cluster["authOptions"] == {"mode": "token"}
