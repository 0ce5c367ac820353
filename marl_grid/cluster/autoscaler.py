"""Waiting for a cluster to grow."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence

from marl_grid.cluster import compat
from marl_grid.core.base import InputError

_WAIT_SECONDS = 600
_BUSY_SECONDS = 8
"""A job that has just ended takes a moment to give its resources back."""


def wait_for_room(bundles: Sequence[Mapping[str, float]]) -> None:
    """Ask the autoscaler for the resources of some processes, and wait until they fit.

    Returns at once if there is no autoscaler, and soon if it says that they never will. The request is a placement
    group, which Ray drops if this process dies, and which leaves other programs' requests alone.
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
