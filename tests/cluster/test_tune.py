"""A search on three hosts that share no disk, as a submitted job, through the loss of a host."""

import json
import shutil
import subprocess
import sys
import time

import pytest

from tests.cluster.hosts import ADDRESS, IPS, JOB_SERVER, JOBS, LIMIT, RAY, WARM

pytestmark = pytest.mark.slow

# In a worker, each trial stands still after its first validation until the test lets it go on.
GATED = """
import pathlib, time, ray
from marl_grid.rl import Ppo


class Gated(Ppo):
    def training_step(self):
        if ray.is_initialized() and self.steps:
            (pathlib.Path.home() / "tune-waits").touch()
            while not (pathlib.Path.home() / "tune-goes-on").exists():
                time.sleep(0.05)
        super().training_step()
"""
SEARCH = ["--algo", "gated:Gated", "--trials", 3, "--set", "search={steps: 3072, validations: 8}"]
WITHOUT_RAY = """
from marl_grid.cli import main
from marl_grid.studies.search import tuner
from tests.search.small import run_here
tuner.run_trials = run_here
main()
"""


def test_a_submitted_search_outlives_a_host_and_equals_one_in_a_single_process(cluster):
    head, a, b = cluster
    shutil.copytree(head.disk / "site", head.disk / "tune-site")
    (head.disk / "tune-site/gated.py").write_text(GATED)
    command = ["marl-grid", "tune", "--out", head.root / "tuned", "--workers", 3, *SEARCH]
    if JOBS:
        submit = [sys.executable, "-c", RAY, IPS["head"], "job", "submit", f"--address={JOB_SERVER}"]
        command = [*submit, "--working-dir=tune-site", "--", *command, "site.yaml"]
    else:
        command += ["tune-site/site.yaml", "--address", ADDRESS]
    with (head.disk / "tune.log").open("w") as log:
        process = head.start("timeout", LIMIT, *command, env=JOBS, stdout=log, stderr=subprocess.STDOUT)
    while not (b.disk / "tune-waits").exists() and process.poll() is None:  # Two CPUs are not b's, so it has a trial.
        time.sleep(0.1)
    b.kill()
    for host in head, a:
        (host.disk / "tune-goes-on").touch()
    status, said = process.wait(), (head.disk / "tune.log").read_text()
    assert status == 0 and "Another continues it" in said and "Traceback" not in said, said

    head.run(*WARM, "-c", WITHOUT_RAY, "tune", "tune-site/site.yaml", "--out", "tuned-here", *SEARCH)
    spread, here = head.disk / "tuned", head.disk / "tuned-here"
    assert (spread / "trials.csv").read_text() == (here / "trials.csv").read_text()
    for trial in "000", "001", "002":
        records = [json.loads((search / "trials" / trial / "trial.json").read_text()) for search in (spread, here)]
        assert records[0]["curve"] == records[1]["curve"]
        run = spread / "trials" / trial
        assert (run / "policy.safetensors").exists()
        assert (run / f"checkpoints/{records[0]['curve'][-1][0]:012}/algorithm_state.pkl").exists()
