"""The one place that starts a local Ray, and keeps it on this machine.

Left to itself, Ray asks the cloud providers' metadata addresses who hosts it, even with usage statistics off, and
listens on the machine's outside address.
"""

from __future__ import annotations

import logging
import os
import secrets
import site
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

from marl_grid.cluster.compat import only_needed_processes, stop_abruptly
from marl_grid.core.progress import waiting
from marl_grid.rl import compat

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    # Otherwise the learners listen on the address that this machine's name resolves to.
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}
_FOLDER = "MARL_GRID_RAY_FOLDER"
"""Set in every process of a private Ray."""
NICENESS = "RAY_worker_niceness"


def usual_priority() -> dict[str, str]:
    """A variable for workers. Without it Ray lowers their priority by 15, and any other busy program starves them."""
    return {NICENESS: os.environ.get(NICENESS, "0")}


def is_private() -> bool:
    """Whether this process is part of a private Ray."""
    return _FOLDER in os.environ


@contextmanager
def loopback() -> Iterator[None]:
    """Make Ray take 127.0.0.1 for this machine's address, whether or not it was imported before."""
    with patch.dict(os.environ, _QUIET), compat.without_outside_address():
        yield


@contextmanager
def learners_on_loopback() -> Iterator[None]:
    """On a private Ray, have the learners that start in this block find each other through a file.

    Torch's usual meeting point listens on every interface, and asks a name server who has connected.
    """
    if not is_private():
        yield
        return
    url = Path(os.environ[_FOLDER], f"learners-{uuid.uuid4().hex}").as_uri()

    def meet(backend: Any, workers: Any, config: Any) -> None:
        import ray
        from torch.distributed import init_process_group

        name, size = "nccl" if workers.get_resources_per_worker().get("GPU") else "gloo", len(workers)
        options = {"init_method": url, "world_size": size, "timeout": timedelta(seconds=config.timeout_s)}
        ray.get([workers.execute_single_async(i, init_process_group, name, rank=i, **options) for i in range(size)])

    with compat.starting_learners_with(meet):
        yield


@contextmanager
def local_ray(cpus: int | None = None, **options: Any) -> Iterator[None]:
    """Run a private Ray for the length of the block. If this process is already connected to a Ray, use that.

    It listens on loopback only, contacts nothing, and writes nothing in the home folder.

    Args:
        cpus: The CPUs that it may use. By default all of this machine's.
        **options: Further arguments of `ray.init`.
    """
    import ray

    if ray.is_initialized():
        yield
        return
    # Ray puts sockets in its folder, and the path of a socket must be short.
    parent = None if len(tempfile.gettempdir()) < 20 or os.name == "nt" else "/tmp"
    with loopback(), tempfile.TemporaryDirectory(prefix="ray-", dir=parent, ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # With this file, Ray asks no one where it runs.
        os.environ[_FOLDER] = home  # `loopback` puts the environment back.
        # Workers find the modules that this process finds, a scenario's own among them.
        imports = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONUSERBASE": site.getuserbase()}
        (token := Path(home, ".ray", "auth_token")).parent.mkdir(0o700)
        token.touch(0o600)
        token.write_text(secrets.token_hex(32))  # Ray would announce one of its own.
        # Ray caches the token. The cache must not carry over to or from another Ray.
        compat.forget_token()
        try:
            options = {"logging_level": logging.ERROR, "log_to_driver": False} | options
            with (
                waiting("Starting Ray"),
                patch.dict(os.environ, HOME=home, USERPROFILE=home, **imports, **usual_priority()),
                only_needed_processes(forward_logs=options["log_to_driver"]),
            ):
                ray.init("local", num_cpus=cpus, include_dashboard=False, _temp_dir=home, **options)
            yield
        finally:
            _shut_down()
            compat.forget_token()


def _shut_down() -> None:
    """Stop this process's own Ray, and its workers too, which would otherwise outlive it by some seconds."""
    import ray

    psutil, workers = import_module("psutil"), []  # Ray ships psutil.
    for pid in compat.own_process_ids():
        with suppress(psutil.Error):
            workers += psutil.Process(pid).children(recursive=True)
    stop_abruptly()
    ray.shutdown()
    for worker in workers:
        with suppress(psutil.Error):
            worker.kill()
    deadline = time.monotonic() + 3
    for worker in workers:  # They are orphans now, and some systems are slow to reap those.
        with suppress(psutil.Error):
            while worker.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.01)
