"""Ask a Ray cluster whether this machine can use it. Run as a script, it prints why not, or nothing.

It has a process of its own because Ray retries a silent address for minutes, and then ends the process.
"""

from __future__ import annotations

import faulthandler
import sys


def objection(address: str, seconds: float) -> str:
    """Why `ray.init(address)` would fail, or else empty. After `seconds` of asking, the process ends."""
    import ray
    from ray._common.usage.usage_lib import get_cluster_metadata
    from ray._private import ray_constants, services, utils
    from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled

    ray_constants.ENABLE_RAY_CLUSTER = False  # Or Ray looks for this machine's outside address.
    faulthandler.dump_traceback_later(seconds, exit=True)  # From here, so that a busy machine is not a silent head.
    try:
        ensure_token_if_auth_enabled(create_token_if_missing=False)
        client = ray._raylet.GcsClient(address=address)
        versions, nodes = get_cluster_metadata(client), client.get_all_node_info()
    except ray.exceptions.AuthenticationError:
        return "the token is missing or wrong. Set RAY_AUTH_TOKEN and RAY_AUTH_MODE as on the cluster"
    if versions:
        try:
            utils.check_version_info(versions, "")
        except RuntimeError:
            theirs = f"Ray {versions['ray_version']} on Python {versions['python_version']}"
            return "it runs {}, and this is Ray {} on Python {}".format(theirs, *utils.compute_version_info())
    if not {name.hex() for name, node in nodes.items() if node.state == node.ALIVE} & set(services.find_node_ids()):
        return f"this machine is not one of its nodes. Join it with `ray start --address {address} --num-cpus 0`"
    return ""


if __name__ == "__main__":
    print(f"\nobjection:{objection(sys.argv[1], float(sys.argv[2]))}")
