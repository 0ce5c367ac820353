"""Telling a lost Ray process from an error in the code that it ran, and how long a process is waited for."""

from __future__ import annotations

from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from marl_grid.cluster.errors import last_line
from marl_grid.core.base import InputError

START_SECONDS = 300
LATE_SECONDS = 10
"""How long after the first process of a group the others may always answer."""


def failed_to_start(error: RayError) -> bool:
    """Whether the cause is in the code or the host's packages, so that asking again would not help."""
    return isinstance(error, RayTaskError) or getattr(error, "actor_init_failed", False)


def could_not_start(role: str, error: RayError) -> InputError:
    return InputError(f"a {role} could not start: {last_line(error)}. Every host needs the same packages as this one.")


def result_or_none(answer: Any) -> Any:
    """None if the process was lost. An error in the scenario's code is raised, since a restart would not mend it."""
    try:
        return ray.get(answer)
    except RayTaskError as error:
        if isinstance(error.cause, RayError):
            return None
        raise (error.cause if isinstance(error.cause, InputError) else error) from None
    except RayError:
        return None
