"""Connect to a Ray cluster: check it first, and send it the user's own modules. Nothing here imports torch."""

from __future__ import annotations

import json
import logging
import os
import site
import socket
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from marl_grid.cluster.autoscaler import wait_for_room
from marl_grid.cluster.compat import is_client, is_driver, set_in_supervisor
from marl_grid.cluster.local import NICENESS, is_private, local_ray, usual_priority
from marl_grid.core.base import InputError
from marl_grid.core.notes import warn_once
from marl_grid.rl import compat

JOB = "RAY_JOB_CONFIG_JSON_ENV_VAR"
"""Set in a command that `ray job submit` started."""
_CONNECT_SECONDS, _PROBE_SECONDS, _BUSY_SECONDS = 5, 15, 8
_STOP_WAIT, _STOP_SECONDS = "RAY_JOB_STOP_WAIT_TIME_S", 120
_NO_CLIENT = (
    "Ray Client (ray://) cannot be used, because the main process must run on one of the cluster's nodes. Run it "
    "there with the address auto, or send it there with `ray job submit --address http://HEAD:8265`."
)


@contextmanager
def cluster(address: str | None, modules: Iterable[str] = (), cpus: int | None = None) -> Iterator[None]:
    """Be connected to a Ray for the length of the block. A cluster that cannot be used raises `InputError`.

    Args:
        address: `HOST:PORT` of the head, or `auto` for the cluster that this machine belongs to. With None, it is the
            Ray that this process is connected to, or the one whose job it is, or else a private one.
        modules: Names of the user's own modules, as from `Scenario.modules`. The workers get them.
        cpus: The CPUs that must be free, and those that a private Ray gets.
    """
    import ray

    if is_client():
        raise InputError(_NO_CLIENT)
    if address is not None and ray.is_initialized():
        raise InputError("this program is already connected to a Ray: leave out the address to use that one")
    if address is None and (ray.is_initialized() or JOB not in os.environ):
        if ray.is_initialized() and is_driver() and not is_private():
            _warn_if_workers_are_niced()
            _extend_stop()
        with local_ray(cpus):
            yield
        return
    address = _checked("auto" if address is None else address)
    job = json.loads(os.environ.get(JOB, "{}")).get("runtime_env", {})
    shipped: dict[str, Any] = {}
    if "py_modules" not in job and (files := own_files(modules)):  # Ray refuses to merge two lists.
        shipped["py_modules"] = files
    if NICENESS not in job.get("env_vars", {}):
        shipped["env_vars"] = usual_priority()
    try:
        # The node tells this process its address. Left to itself, Ray would look for a route to a public name server.
        with compat.without_outside_address():
            try:
                ray.init(address, runtime_env=shipped, logging_level=logging.ERROR, log_to_driver=False)
            except (ConnectionError, ray.exceptions.RayError) as error:
                raise InputError(f"cannot use the Ray cluster at {address}: {last_line(error)}") from None
        _extend_stop()
        require_cpus(cpus or 0)
        yield
    finally:
        ray.shutdown()


def allow_time_to_stop() -> None:
    """In a submitted job, have `ray job stop` wait for a last save. It would kill 3 s after its SIGTERM."""
    if JOB in os.environ and _STOP_WAIT not in os.environ:
        try:
            with cluster(None):  # Connecting sees to it.
                pass
        except InputError as error:
            _warn_of_short_stop(error)


def _extend_stop() -> None:
    """A wait that the user has set is kept. The variable is set here too, so this is done once."""
    import ray

    if JOB not in os.environ or _STOP_WAIT in os.environ:
        return
    os.environ[_STOP_WAIT] = str(_STOP_SECONDS)
    try:
        job = json.loads(os.environ[JOB])["metadata"]["job_submission_id"]
        ray.get(set_in_supervisor(job, _STOP_WAIT, str(_STOP_SECONDS)), timeout=_PROBE_SECONDS)
    except (LookupError, ValueError, AttributeError, ray.exceptions.RayError) as error:
        _warn_of_short_stop(error)


def _warn_of_short_stop(cause: Exception) -> None:
    warn_once(
        f"`ray job stop` may kill this job before its last save ({last_line(cause)}). "
        f"Start Ray with {_STOP_WAIT}={_STOP_SECONDS}."
    )


def _warn_if_workers_are_niced() -> None:
    """A program that has connected by itself has settled its workers' priority. The answer is not waited for."""
    import ray

    def note(answer: Future[int]) -> None:
        if not (answer.cancelled() or answer.exception()) and answer.result() > os.nice(0):
            warn_once(
                f"Ray's workers run at nice {answer.result()}, so any other busy program starves them. "
                f"Start Ray with {NICENESS}=0 on each node."
            )

    if os.name == "posix" and NICENESS not in ray.get_runtime_context().runtime_env.get("env_vars", {}):
        ray.remote(num_cpus=0, max_retries=0)(lambda: os.nice(0)).remote().future().add_done_callback(note)


def _checked(address: str) -> str:
    """The head's `HOST:PORT`, once it has answered and will take this process."""
    if address == "auto":
        try:
            address = compat.own_cluster_address()
        except ConnectionError:
            raise InputError("--address auto: no Ray runs on this machine. Start one, or give HOST:PORT.") from None
    if address.startswith("ray://"):
        raise InputError(_NO_CLIENT)
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port or "/" in address:
        raise InputError(
            f"--address must be auto or the head's HOST:PORT (Ray's port is usually 6379), not {address!r}. "
            "From outside the cluster, use `ray job submit`."
        )
    try:
        socket.create_connection((host, port), _CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot reach a Ray cluster at {address}: {getattr(error, 'strerror', 0) or error}") from None
    command = [sys.executable, "-P", "-m", "marl_grid.cluster.probe", address, str(_PROBE_SECONDS)]
    found_here = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    probe = subprocess.run(command, env=found_here, capture_output=True, text=True, errors="replace")
    _, answered, objection = probe.stdout.partition("\nobjection:")
    objection = objection.partition("\n")[0]
    if not answered:
        cause = f"in {_PROBE_SECONDS} s" if "Timeout (" in probe.stderr else f"({last_line(probe.stderr)})"
        objection = f"the port is open, but no Ray head answered {cause}. Ray's port is usually 6379"
    if objection:
        raise InputError(f"cannot use the Ray cluster at {address}: {objection}.")
    return address


def require_cpus(cpus: int, together: Iterable[int] = ()) -> None:
    """Refuse work that Ray would queue for ever, once an autoscaler has had its chance to make room.

    `together` are equal shares of `cpus` that each need one node.
    """
    import ray

    if is_client():
        raise InputError(_NO_CLIENT)
    shares = list(together)

    def fit(free: list[int]) -> bool:
        return sum(free) >= cpus and (not shares or sum(count // shares[0] for count in free) >= len(shares))

    if not fit(compat.free_cpus_by_node()):
        wait_for_room([{"CPU": count} for count in shares + [1] * (cpus - sum(shares))])
    if cpus > (total := ray.cluster_resources().get("CPU", 0)):
        raise InputError(
            f"this needs {cpus} CPUs, and the cluster has {total:g}. Use fewer workers, runners or learners."
        )
    deadline = time.monotonic() + _BUSY_SECONDS  # A job that has just ended takes a moment to give its CPUs back.
    while True:
        if fit(free := compat.free_cpus_by_node()):
            return
        if time.monotonic() > deadline:
            break
        time.sleep(0.25)
    if sum(free) < cpus:
        raise InputError(f"this needs {cpus} CPUs, and other work leaves {sum(free)} of the cluster's {total:g} free")
    raise InputError(f"training.threads: too few nodes have {shares[0]} CPUs free for {len(shares)} learners")


def own_files(modules: Iterable[str]) -> list[str]:
    """The files and packages of those modules that are not installed, and of the neighbours that they imported."""
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]

    def places(name: str) -> list[Path]:
        spec = getattr(sys.modules.get(name), "__spec__", None)
        if spec is None or name in ("marl_grid", "__main__") or "." in name:
            return []
        found = spec.submodule_search_locations or ([spec.origin] if str(spec.origin).endswith(".py") else [])
        return [Path(place) for place in found if not any(map(Path(place).is_relative_to, installed))]

    tops = {import_module(name).__name__.partition(".")[0] for name in modules}
    folders = {place.parent for name in tops for place in places(name)}
    return sorted({str(place) for name in list(sys.modules) for place in places(name) if place.parent in folders})


def last_line(error: object) -> str:
    """The end of one of Ray's long messages, where the cause stands."""
    return str(error).strip().rpartition("\n")[2].strip()[:300]
