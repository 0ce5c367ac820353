"""A stress study on three hosts, of which one is killed and one falls silent."""

import json
import subprocess
import time

import pytest

import marl_grid as mg
from tests.cluster.hosts import ADDRESS, LIMIT, WARM

pytestmark = pytest.mark.slow

CONTROLLER = """
import os, pathlib, socket, threading
import marl_grid as mg


class Stalls(mg.Controller):
    def start(self, scenario, sim):
        if socket.gethostname() in ("a", "b"):
            pathlib.Path(os.environ["HOME"], "stalled").touch()
            threading.Event().wait()

    def command(self, sim):
        return mg.Command({"battery": 0.5 * sim.measured["series"]["load"]})
"""
STRESSORS = [f"scale load {factor} at random for 1h..4h" for factor in (2, 3, 4, 5, 6, 7, 8, 9)]


def test_the_work_of_a_killed_and_of_a_silent_host_is_done_again(cluster):
    head, a, b = cluster
    (head.disk / "site/own_stalling.py").write_text(CONTROLLER)
    command = ["stress", "site/site.yaml", "-c", "own_stalling:Stalls", "--samples", 400, "--json"]
    command += [word for line in STRESSORS for word in ("--stressor", line)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = head.start(*WARM, "-m", "marl_grid", *command, "--address", ADDRESS, **pipes)
    while not all((host.disk / "stalled").exists() for host in (a, b)):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    b.kill()
    cluster.cut(a)
    printed, notes = process.communicate(timeout=LIMIT)

    assert process.returncode == 0 and "A host was lost. Its work is done again." in notes, notes
    alone = mg.stress(head.disk / "site/site.yaml", "own_stalling:Stalls", STRESSORS, samples=400)
    assert json.loads(printed) == alone.records()
    assert not any(host.tries_to_get_out() for host in cluster)
