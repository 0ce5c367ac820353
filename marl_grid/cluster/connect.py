"""Connect to a Ray cluster: check it first, and send it the user's own modules. Nothing here imports torch."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from marl_grid.cluster.address import checked_address
from marl_grid.cluster.capacity import require_cpus
from marl_grid.cluster.compat import is_client, is_driver, set_in_supervisor
from marl_grid.cluster.errors import NO_CLIENT, last_line
from marl_grid.cluster.local import NICENESS, is_private, local_ray, usual_priority
from marl_grid.cluster.own_modules import own_files
from marl_grid.core.base import InputError
from marl_grid.core.notes import warn_once
from marl_grid.rl import compat

JOB = "RAY_JOB_CONFIG_JSON_ENV_VAR"
"""Set in a command that `ray job submit` started."""
_SUPERVISOR_SECONDS = 15
_STOP_WAIT, _STOP_SECONDS = "RAY_JOB_STOP_WAIT_TIME_S", 120
_log = logging.getLogger("marl_grid")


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
        raise InputError(NO_CLIENT)
    if address is not None and ray.is_initialized():
        raise InputError("this program is already connected to a Ray: leave out the address to use that one")
    if address is None and (ray.is_initialized() or JOB not in os.environ):
        if ray.is_initialized() and is_driver() and not is_private():
            _warn_if_workers_are_niced()
            _extend_stop()
        with local_ray(cpus):
            yield
        return
    address = checked_address("auto" if address is None else address)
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


def starts_private_ray(address: str | None) -> bool:
    """Whether `cluster` would start a Ray on this machine. Finding out does not import Ray."""
    connected = "ray" in sys.modules and import_module("ray").is_initialized()
    return address is None and JOB not in os.environ and not connected


def within_own_cpus(workers: int | None) -> int | None:
    """The workers that a private Ray gets: those that were asked for, but no more than this machine has CPUs."""
    if workers and workers > (cores := os.cpu_count() or 1):
        _log.warning("This machine has %d CPUs, so it gets that many workers and not %d.", cores, workers)
        return cores
    return workers


def allow_time_to_stop() -> None:
    """In a submitted job, have `ray job stop` wait for a last save. It would kill 3 s after its SIGTERM."""
    if JOB in os.environ and _STOP_WAIT not in os.environ:
        try:
            with cluster(None):  # Connecting extends the wait.
                pass
        except InputError as error:
            _warn_of_short_stop(error)


def _extend_stop() -> None:
    """Lengthen the wait of `ray job stop`, unless the user has set it. Setting it here too prevents a second call."""
    import ray

    if JOB not in os.environ or _STOP_WAIT in os.environ:
        return
    os.environ[_STOP_WAIT] = str(_STOP_SECONDS)
    try:
        job = json.loads(os.environ[JOB])["metadata"]["job_submission_id"]
        ray.get(set_in_supervisor(job, _STOP_WAIT, str(_STOP_SECONDS)), timeout=_SUPERVISOR_SECONDS)
    except (LookupError, ValueError, AttributeError, ray.exceptions.RayError) as error:
        _warn_of_short_stop(error)


def _warn_of_short_stop(cause: Exception) -> None:
    warn_once(
        f"`ray job stop` may kill this job before its last save ({last_line(cause)}). "
        f"Start Ray with {_STOP_WAIT}={_STOP_SECONDS}."
    )


def _warn_if_workers_are_niced() -> None:
    """It is too late to set the workers' priority once the program has connected. This asks one, and does not wait."""
    import ray

    def note(answer: Future[int]) -> None:
        if not (answer.cancelled() or answer.exception()) and answer.result() > os.nice(0):
            warn_once(
                f"Ray's workers run at nice {answer.result()}, so any other busy program starves them. "
                f"Start Ray with {NICENESS}=0 on each node."
            )

    if os.name == "posix" and NICENESS not in ray.get_runtime_context().runtime_env.get("env_vars", {}):
        ray.remote(num_cpus=0, max_retries=0)(lambda: os.nice(0)).remote().future().add_done_callback(note)
