"""The limits that an exported agent keeps a component's power within, on a real site."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ChargeLimits:
    """Keeps a store from being discharged when it is empty, or charged when it is full."""

    discharge_kwh: float
    """The energy that it delivers while `signal` falls by 1."""
    charge_kwh: float
    """The energy that it takes while `signal` rises by 1."""
    empty: float = 0.0
    """The value of `signal` at which it delivers nothing. It is full at 1."""
    signal: str = "soc"
    """The component's signal that measures its state of charge, from 0 to 1."""
    power_curve: tuple[tuple[float, float], ...] = ()
    """Points of `signal` and the share of its rating that is left there, either way. With none, all is left."""


@dataclass(frozen=True)
class LiveLimits:
    """Limits on one unit's power besides its `ranges()`, as plain numbers. Power into the bus is positive."""

    fallback_kw: float | Literal["hold"] = 0.0
    """What is commanded when the agent cannot decide. `hold` keeps the last power."""
    ramp_kw: float | None = None
    """The most that the power changes in a step. It is also the default `step` of an increment action."""
    start_kw: float = 0.0
    """The power that is assumed until one has been measured or commanded."""
    least_when_on_kw: float = 0.0
    """The least output of a unit that runs."""
    charge: ChargeLimits | None = None
    """The limits that follow from a store's charge."""
