"""Seeds on three hosts that share no disk, one of which is killed."""

import json
import subprocess
import time

import pytest

from tests.cluster.hosts import ADDRESS, LIMIT, WARM

pytestmark = pytest.mark.slow

# Each seed stands still after its first checkpoint until the test lets it go on.
GATED = """
import pathlib, time
from marl_grid.rl import Ppo


class Gated(Ppo):
    def training_step(self):
        while self.steps > 4 * 384 and not (pathlib.Path.home() / "seeds-go-on").exists():
            time.sleep(0.05)
        super().training_step()
"""


def test_a_seed_that_is_lost_with_its_host_goes_on_from_its_checkpoint(cluster):
    head, a, b = cluster
    (head.disk / "gated_seed.py").write_text(GATED)
    train = [*WARM, "-m", "marl_grid", "train", "site/site.yaml", "--algo", "gated_seed:Gated", "--steps", 16 * 384]
    process = head.start(*train, "--seeds", 2, "--address", ADDRESS, "--out", "seeds", stderr=subprocess.PIPE)

    def seed_away():
        """A seed that has sent a checkpoint from another host than the head, with that host."""
        for host in a, b:
            for record in host.disk.glob("marl-grid-seed-*/run.json"):
                seed = json.loads(record.read_text())["seed"]
                if any((head.disk / f"seeds/seed-{seed}").glob("checkpoints/0*")):
                    return seed, host

    while not (found := seed_away()):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    seed, host = found
    host.kill()
    for each in cluster:
        (each.disk / "seeds-go-on").touch()
    notes = process.communicate(timeout=LIMIT)[1]
    assert process.returncode == 0 and f"Seed {seed} has lost its worker. It goes on from step" in notes, notes
    assert "from step 0." not in notes

    head.run(*train, "--seed", seed, "--out", "one-seed")
    policies = (head.disk / name / "policy.safetensors" for name in (f"seeds/seed-{seed}", "one-seed"))
    assert len({policy.read_bytes() for policy in policies}) == 1
    assert json.loads((head.disk / "seeds/seeds.json").read_text())["seeds"] == [0, 1]
