"""Ask a Ray cluster whether this machine can use it. Run as a script, it prints why not, or nothing.

It has a process of its own because Ray retries a silent address for minutes, and then ends the process.
"""

from __future__ import annotations

import faulthandler
import platform
import sys

from marl_grid.rl import compat


def objection(address: str, seconds: float) -> str:
    """Why `ray.init(address)` would fail, or else empty. After `seconds` of asking, the process ends."""
    import ray

    faulthandler.dump_traceback_later(seconds, exit=True)  # From here, so that a busy machine is not a silent head.
    try:
        with compat.without_outside_address():
            other_versions, is_node = compat.ask_head(address)
    except ray.exceptions.AuthenticationError:
        return "the token is missing or wrong. Set RAY_AUTH_TOKEN and RAY_AUTH_MODE as on the cluster"
    if other_versions:
        theirs = f"Ray {other_versions['ray_version']} on Python {other_versions['python_version']}"
        return f"it runs {theirs}, and this is Ray {ray.__version__} on Python {platform.python_version()}"
    if not is_node:
        return f"this machine is not one of its nodes. Join it with `ray start --address {address} --num-cpus 0`"
    return ""


if __name__ == "__main__":
    print(f"\nobjection:{objection(sys.argv[1], float(sys.argv[2]))}")
