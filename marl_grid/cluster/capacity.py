"""Checking that a cluster has room for some work, and waiting for its autoscaler to make room."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from marl_grid.cluster import compat
from marl_grid.cluster.errors import NO_CLIENT
from marl_grid.core.base import InputError
from marl_grid.rl.compat import free_cpus_by_node

_WAIT_SECONDS = 600
_BUSY_SECONDS = 8
"""A job that has just ended takes a moment to give its resources back."""


def require_cpus(cpus: int, together: Iterable[int] = ()) -> None:
    """Refuse work that Ray would queue for ever, once an autoscaler has had its chance to make room.

    `together` are equal shares of `cpus` that each need one node.
    """
    import ray

    if compat.is_client():
        raise InputError(NO_CLIENT)
    shares = list(together)

    def fit(free: list[int]) -> bool:
        return sum(free) >= cpus and (not shares or sum(count // shares[0] for count in free) >= len(shares))

    if not fit(free_cpus_by_node()):
        wait_for_room([{"CPU": count} for count in shares + [1] * (cpus - sum(shares))])
    if cpus > (total := ray.cluster_resources().get("CPU", 0)):
        raise InputError(
            f"this needs {cpus} CPUs, and the cluster has {total:g}. Use fewer workers, runners or learners."
        )
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        if fit(free := free_cpus_by_node()):
            return
        if time.monotonic() > deadline:
            break
        time.sleep(0.25)
    if sum(free) < cpus:
        raise InputError(f"this needs {cpus} CPUs, and other work leaves {sum(free)} of the cluster's {total:g} free")
    raise InputError(f"training.threads: too few nodes have {shares[0]} CPUs free for {len(shares)} learners")


def wait_for_room(bundles: Sequence[Mapping[str, float]]) -> None:
    """Ask the autoscaler for the resources of some processes, and wait until they fit.

    Returns at once if there is no autoscaler, and soon if it says that they will never fit. The request is a
    placement group, which Ray drops if this process dies, and which leaves other programs' requests alone.
    """
    if not bundles or not compat.may_grow():
        return
    from ray.util import placement_group, remove_placement_group

    total: Counter[str] = Counter()
    for bundle in bundles:
        total.update(bundle)
    wanted = " and ".join(f"{count:g} {name}{'s' * (count != 1)}" for name, count in total.items() if count)
    group, started = placement_group([dict(bundle) for bundle in bundles]), time.monotonic()
    try:
        if group.wait(1):
            return
        minutes = f"{_WAIT_SECONDS / 60:g} minutes"
        logging.getLogger("marl_grid").warning("Waiting up to %s for the autoscaler to provide %s.", minutes, wanted)
        while not group.wait(1):
            if (waited := time.monotonic() - started) > _WAIT_SECONDS:
                raise InputError(f"the autoscaler has not provided {wanted} in {minutes}. `ray status` shows why.")
            if waited > _BUSY_SECONDS and compat.cannot_place(group.id.hex()):
                return
    finally:
        remove_placement_group(group)
