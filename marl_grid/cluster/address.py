"""Checking a cluster's address before Ray connects to it, since Ray would retry a wrong one for minutes."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
from urllib.parse import urlsplit

from marl_grid.cluster.errors import NO_CLIENT, last_line
from marl_grid.core.base import InputError
from marl_grid.rl import compat

_CONNECT_SECONDS, _PROBE_SECONDS = 5, 15


def checked_address(address: str) -> str:
    """The head's `HOST:PORT`, once the head has answered and is known to accept this process."""
    if address == "auto":
        try:
            address = compat.own_cluster_address()
        except ConnectionError:
            raise InputError("--address auto: no Ray runs on this machine. Start one, or give HOST:PORT.") from None
    if address.startswith("ray://"):
        raise InputError(NO_CLIENT)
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
