"""Runs that could reach the network. Those that are traced run in a namespace that has loopback alone."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import ray

from marl_grid.bench.measure import stock_algorithm
from marl_grid.bench.stock_ppo import stock_config
from marl_grid.cluster.local import local_ray
from tests.training.toys import small_factory

pytestmark = pytest.mark.slow


def traced(tmp_path, *arguments):
    """Run Python under strace, which waits for every process that it starts. Gives its output and network calls."""
    isolated = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    strace = [
        "strace",
        "-fqq",
        "--seccomp-bpf",
        "-e",
        "trace=connect,bind,sendto,sendmsg,execve",
        "-o",
        tmp_path / "calls",
    ]
    if not shutil.which("unshare") or subprocess.run([*isolated, *strace, "true"], capture_output=True).returncode:
        pytest.skip("needs strace, ip and network namespaces")
    (home := tmp_path / "home").mkdir()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")} | {
        "HOME": str(home)
    }
    command = [*isolated, *strace, sys.executable, *arguments]
    done = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    assert not [path.name for path in home.iterdir() if "ray" in path.name]
    calls = (tmp_path / "calls").read_text()
    addresses = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', calls)
    assert set(addresses) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    return done.stdout, calls


def test_the_command_trains_without_ray_processes_or_the_network(tmp_path):
    (tmp_path / "site.yaml").write_text(small_factory().to_yaml())
    arguments = ["train", tmp_path / "site.yaml", "--out", tmp_path / "run", "--steps", "128", "--algo", "ppo"]
    output, calls = traced(tmp_path, "-c", "from marl_grid.cli import main; main()", *arguments)
    assert "Trained with the algorithm ppo for 128 steps" in output
    assert "raylet" not in calls and not re.search(r"connect\(.*AF_INET", calls)


def test_remote_runners_and_learners_work_and_stay_on_loopback(tmp_path):
    output, calls = traced(tmp_path, "-m", "tests.training.remote_run")
    facts = json.loads(output.splitlines()[-1])
    assert len(facts) == 6 and all(facts.values()), facts
    assert "raylet" in calls and re.search(r"bind\(.*127\.0\.0\.1", calls)


def test_stock_rllib_trains_on_the_pettingzoo_view():
    before = dict(os.environ)
    scenario = small_factory(**{"ppo.worlds": 4, "ppo.horizon": 96, "ppo.minibatch": 192})
    with local_ray(1):  # One private Ray must leave nothing that stops the next.
        assert ray.get(ray.put(7)) == 7
    with local_ray(1), stock_algorithm(stock_config(scenario, environments=4)) as algo:
        start = {name: state["pi.net.mlp.0.weight"].copy() for name, state in algo.learner_group.get_weights().items()}
        result = algo.train()["env_runners"]
        trained = algo.learner_group.get_weights()
    assert (result["num_episodes"], result["episode_len_mean"]) == (4, 96) and result["episode_return_mean"] < 0
    assert len(start) == 5 and all((trained[name]["pi.net.mlp.0.weight"] != w).any() for name, w in start.items())
    assert not ray.is_initialized() and dict(os.environ) == before
