"""Joining a cluster: the workers' priority, Ray Client, `ray job stop` and an autoscaler."""

import json
import sys
import time

import pytest

from tests.cluster.hosts import ADDRESS, JOB_SERVER, JOBS, LIMIT, RAY_SETTINGS, WARM, hosts, unavailable

pytestmark = pytest.mark.slow

needs_extras = pytest.mark.skipif(not JOBS, reason="needs ray[default], installed or in RAY_DEFAULT_PACKAGES")

PRIORITY = """
import logging, os, queue, sys, ray
from marl_grid.cluster.connect import cluster
niceness = ray.remote(lambda: os.nice(0))
with cluster(sys.argv[1]):
    print(ray.get(niceness.remote()) - os.nice(0))
notes = queue.Queue()
logging.getLogger("marl_grid").addFilter(lambda record: notes.put(record.getMessage()))
ray.init(sys.argv[1])
with cluster(None):
    print(notes.get(timeout=300))
"""
CLIENT = """
import ray, marl_grid as mg
ray.init("ray://10.77.0.1:10001")
try:
    mg.size("site/site.yaml", ["components.battery.max_kw=1,2"], "rule", survival=None, workers=2)
except mg.InputError as error:
    print(error)
"""
SLOW_SAVE = """
import pathlib, time
from marl_grid.runs.interrupts import caught_by
signals = []
with caught_by(signals.append):
    pathlib.Path.home().joinpath("slow-save.started").touch()
    while not signals:
        time.sleep(0.05)
    time.sleep(4.5)
    pathlib.Path.home().joinpath("slow-save.saved").touch()
"""
GROWING = """
import time, ray
from marl_grid import InputError
from marl_grid.cluster import capacity, compat, connect
with connect.cluster("auto"):
    while not compat.may_grow():
        time.sleep(0.1)
    capacity.require_cpus(2, [2])
    print(ray.cluster_resources()["CPU"])
    capacity._WAIT_SECONDS, capacity._BUSY_SECONDS = {wait}, 0
    try:
        capacity.require_cpus(3)
    except InputError as error:
        print(error)
    print(*{{group["state"] for group in ray.util.placement_group_table().values()}})
"""


def test_workers_keep_their_priority_or_else_there_is_a_warning(cluster):
    niceness, note = cluster.head.run(*WARM, "-c", PRIORITY, ADDRESS).stdout.splitlines()[:2]
    assert niceness == "0"
    assert "run at nice" in note and "RAY_worker_niceness=0" in note


@needs_extras
def test_a_program_that_is_a_ray_client_is_refused(cluster):
    for _ in range(4):  # Ray's server for a client sometimes fails to start, before any of our code has run.
        done = cluster.head.run(sys.executable, "-c", CLIENT, env=JOBS, check=False)
        if "ConnectionAbortedError" not in done.stderr:
            break
    assert "(ray://) cannot be used" in done.stdout, done.stderr


@needs_extras
def test_a_stopped_job_has_time_for_its_last_save(cluster):
    head, server = cluster.head, f"--address={JOB_SERVER}"
    (head.disk / "slow_save.py").write_text(SLOW_SAVE)
    command = ["python", head.root / "slow_save.py"]
    head.ray("job", "submit", server, "--submission-id=slow-save", "--no-wait", "--", *command, env=JOBS)
    deadline = time.monotonic() + LIMIT / 3
    while not (head.disk / "slow-save.started").exists():
        assert time.monotonic() < deadline, head.ray("job", "logs", server, "slow-save", env=JOBS).stdout
        time.sleep(0.1)
    head.ray("job", "stop", server, "slow-save", env=JOBS)
    assert (head.disk / "slow-save.saved").exists()


@pytest.mark.parametrize(
    ("version", "wait", "refusal"),
    [(1, 0, "the autoscaler has not provided 3 CPUs"), (2, 300, "this needs 3 CPUs, and the cluster has 2")],
)
def test_an_autoscaler_is_asked_and_waited_for(version, wait, refusal):
    """Ray's own autoscaler, whose nodes are processes on one host. Only its second version says what cannot fit."""
    if reason := unavailable():
        pytest.skip(reason)
    head_id = "f" * 51 + "00000"
    settings = RAY_SETTINGS | {"RAY_AUTH_TOKEN": "0" * 64, "RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
    settings |= {"RAY_enable_autoscaler_v2": str(version - 1), "RAY_health_check_failure_threshold": "30"}
    kinds = {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "two": {"resources": {"CPU": 2, "object_store_memory": 10**8}, "node_config": {}, "max_workers": 1},
    }
    module = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
    provider = {"type": "external", "module": module, "use_node_id_as_ip": True, "head_node_id": head_id}
    provider |= {"disable_node_updaters": True, "disable_launch_config_check": True, "launch_multiple": True}
    config = {"cluster_name": "test", "max_workers": 1, "provider": provider, "available_node_types": kinds}
    config |= {"head_node_type": "ray.head.default", "upscaling_speed": 1, "idle_timeout_minutes": 60}
    config |= {name: {} for name in ("auth", "docker", "file_mounts")} | {"file_mounts_sync_continuously": False}
    lists = "initialization setup head_setup worker_setup head_start_ray worker_start_ray"
    config |= {f"{name}_commands": [] for name in lists.split()} | {"cluster_synced_files": []}
    with hosts("growing", **settings) as (host,):
        (host.disk / "nodes.yaml").write_text(json.dumps(config))
        start = [
            "ray",
            "start",
            "--head",
            "--num-cpus=0",
            "--object-store-memory=100000000",
            "--include-dashboard=false",
        ]
        named = {"RAY_CLOUD_INSTANCE_ID": head_id, "RAY_NODE_TYPE_NAME": "ray.head.default"} if version == 2 else {}
        host.run(*start, "--include-log-monitor=false", "--autoscaling-config=nodes.yaml", env=named)
        done = host.run("timeout", 300, sys.executable, "-c", GROWING.format(wait=wait), check=False)
        assert not done.returncode, [done.stderr, *(log.read_text()[-3000:] for log in host.disk.rglob("monitor.*"))]
        cpus, message, groups = done.stdout.splitlines()
        assert cpus == "2.0" and "Waiting up to 10 minutes for the autoscaler to provide 2 CPUs" in done.stderr
        assert message.startswith(refusal) and groups == "REMOVED"
        assert host.tries_to_get_out() == 0
