"""Ray's private names for its own processes, its jobs and its autoscaler. The others are in `rl.compat`."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any
from unittest.mock import patch


@contextmanager
def only_needed_processes(forward_logs: bool) -> Iterator[None]:
    """A Ray that starts in this block has no autoscaler, usage reporter or metrics, and forwards logs only if asked.

    Each of those is a Python process that takes most of a CPU second to start.
    """
    with ExitStack() as patches:
        patches.enter_context(without_metrics_agent())
        for name in "monitor", "api_server", *["log_monitor"] * (not forward_logs):
            patches.enter_context(patch(f"ray._private.node.Node.start_{name}", lambda *_, **__: None))
        yield


def without_metrics_agent() -> AbstractContextManager[Any]:
    """In this block, a new node's dashboard agent is a process that only waits for the raylet, which needs one, to end.

    The real agent of a plain install does no more than that and say that it has no ports, but it first imports Ray.
    """
    raylet, start = import_module("ray._raylet"), import_module("ray._private.services").start_ray_process

    def start_without(command: list[str], kind: str, **options: Any) -> Any:
        if kind == "raylet":
            flags = dict(word.split("=", 1) for word in command if "=" in word)
            for port in "METRICS_AGENT", "METRICS_EXPORT", "DASHBOARD_AGENT_LISTEN":
                raylet.persist_port(
                    flags["--session_dir"], flags["--node_id"], getattr(raylet, f"{port}_PORT_NAME"), -1
                )
            idle = subprocess.list2cmdline([sys.executable, "-IS", "-c", "import sys; sys.stdin.read()"])
            agent = "--dashboard_agent_command="
            command = [agent + idle if word.startswith(agent) else word for word in command]
        return start(command, kind, **options)

    return patch("ray._private.services.start_ray_process", start_without)


def stop_abruptly() -> None:
    """Have `ray.shutdown` kill the processes of this process's own Ray, and not wait a second for each to end."""
    if node := import_module("ray._private.worker")._global_node:
        kill = partial(node.kill_all_processes, check_alive=False, allow_graceful=False)
        node.kill_all_processes = lambda **_: kill()


def is_client() -> bool:
    """Whether this process is connected through `ray://`."""
    return bool(import_module("ray._private.client_mode_hook").client_mode_should_convert())


def is_driver() -> bool:
    """Whether this process has connected to Ray itself, and is not one of its workers."""
    import ray

    return bool(import_module("ray._private.worker").global_worker.mode == ray.SCRIPT_MODE)


def set_in_supervisor(job: str, variable: str, value: str) -> Any:
    """Set a variable in the process that runs and stops a submitted job. Gives a reference to wait for."""
    import ray

    name = f"_ray_internal_job_actor_{job}"
    supervisor = ray.get_actor(name, namespace="SUPERVISOR_ACTOR_RAY_NAMESPACE")
    return supervisor.__ray_call__.remote(lambda _: os.environ.setdefault(variable, value))


def may_grow() -> bool:
    """Whether an autoscaler may add nodes. A cluster that was started by hand has one too, which only reports."""
    status = json.loads(_head().internal_kv_get(b"__autoscaling_status", None) or "{}")
    if report := status.get("autoscaler_report"):  # The first version of the autoscaler.
        return not all(re.fullmatch(r"node_[0-9a-f]+", kind) for kind in report["active_nodes"])
    return any(node.ray_node_type_name for node in _status().cluster_resource_state.node_states)


def cannot_place(group: str) -> bool:
    """Whether the autoscaler has found that a placement group would not fit the cluster at its largest."""
    return any(group in request.details for request in _status().autoscaling_state.infeasible_gang_resource_requests)


def _status() -> Any:
    reply = import_module("ray.core.generated.autoscaler_pb2").GetClusterStatusReply
    return reply.FromString(_head().get_cluster_status(timeout_s=30))


def _head() -> Any:
    return import_module("ray._private.worker").global_worker.gcs_client
