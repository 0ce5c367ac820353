"""How often a unit is out of service."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Reliability:
    """The chances by which each unit of a component fails and is repaired."""

    availability: float = 1.0
    """The chance that it is in service at the start."""
    failures_per_hour: float = 0.0
    repairs_per_hour: float = 0.0
    start_failure: float = 0.0
    """The chance that a start fails."""
