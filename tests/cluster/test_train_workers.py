"""`train --workers` on three hosts, one of which is killed and returns."""

import json
import signal
import subprocess
import time
from contextlib import suppress

import pytest

from tests.cluster.hosts import ADDRESS, IPS, LIMIT, WARM

pytestmark = pytest.mark.slow

_, A, B = IPS.values()
# It takes the head's CPU and one of b's, so that a and b get one worker each and a lost one has nowhere else to go.
OTHER_JOB = f"""
import sys, ray
from marl_grid.cluster.connect import cluster
with cluster({ADDRESS!r}):
    print(ray.util.placement_group([{{"CPU": 1, "learner": 1}}] * 2).wait({LIMIT}), flush=True)
    sys.stdin.read()
"""
# A user's own algorithm, which only the head has. It idles, so that waiting for hosts costs little CPU time.
PACED = """
import time
from marl_grid.rl import Ppo

class Paced(Ppo):
    def training_step(self):
        time.sleep(0.1)
        super().training_step()
"""


def test_training_survives_a_host_and_takes_it_back(cluster):
    head, a, _ = cluster
    (head.disk / "paced.py").write_text(PACED)
    before = [host.tries_to_get_out() for host in cluster]
    other = head.start(*WARM, "-c", OTHER_JOB, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert other.stdout.readline() == "True\n"
    command = ["train", "site/site.yaml", "--algo", "paced:Paced", "--out", "workers", "--workers", 2]
    budget = ["--steps", 3072 * 10**5, "--minutes", LIMIT / 60, "--set", f"training.validations={10**5}"]
    training = head.start(*WARM, "-m", "marl_grid", *command, *budget, "--address", ADDRESS, stderr=subprocess.PIPE)
    said = []

    def read_until(words):
        for line in training.stderr:
            said.append(line)
            if words in line:
                return
        raise AssertionError("".join(said))

    def record():
        """The run's record, once two more validations have been saved."""
        seen, deadline = set(), time.monotonic() + LIMIT
        while len(seen) < 3:
            assert training.poll() is None and time.monotonic() < deadline, "".join(said)
            time.sleep(0.1)
            with suppress(FileNotFoundError):
                found = json.loads((head.disk / "workers/run.json").read_text())
                seen.add(found["steps"])
        return found

    with other, training:
        try:
            whole = record()["steps_by_host"]
            a.kill()
            read_until(f"on {A} does not answer")
            lost, still_lost = record()["steps_by_host"], record()["steps_by_host"]
            cluster.revive(a)
            read_until(f"is back, on {A}")
            back = record()["steps_by_host"]
        finally:
            head.signal(training, signal.SIGTERM)
            said.append(training.stderr.read())
    assert training.returncode == 143 and "Traceback" not in "".join(said), "".join(said)
    assert whole.keys() == {A, B} and whole[A] == whole[B]
    assert still_lost[A] == lost[A] < back[A] and still_lost[B] > lost[B]

    run = json.loads((head.disk / "workers/run.json").read_text())
    untrained = float((head.disk / "workers/progress.csv").read_text().splitlines()[1].split(",")[2])
    assert run["steps"] == sum(run["steps_by_host"].values()) and run["best"]["score"] < 0.2 * untrained
    assert [host.tries_to_get_out() for host in cluster] == before
