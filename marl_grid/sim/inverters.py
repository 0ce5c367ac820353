"""Inverters that follow curves of their own voltage, and the point at which they and the network settle in a step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from marl_grid.components.base import Component, Signals, total
from marl_grid.core.base import Array
from marl_grid.core.notes import warn_once

TOLERANCE = 1e-5
"""An inverter has settled when it is this close to its curves, as a share of its rating."""
_ROUNDS, _BOLD_ROUNDS, _LEAST_DAMPING = 200, 12, 0.005


class Response(NamedTuple):
    """What an inverter's curves ask for at some voltage. Each is (worlds, units)."""

    kvar: Array
    low_kw: Array
    high_kw: Array


@dataclass(frozen=True)
class Curves:
    """Each is (2, points): rising voltages in pu, and shares of a rating. A curve is flat beyond its ends."""

    volt_var: Array
    """The reactive power, as a share of the inverter's kVA."""
    volt_watt: Array
    """The most active power, as a share of the rated one."""

    def shares(self, voltage_pu: Array) -> Array:
        """The values of both curves, (2, worlds, units)."""
        return np.array([np.interp(voltage_pu, *curve) for curve in (self.volt_var, self.volt_watt)])

    def within(self, voltage_pu: Array) -> Array:
        """The nearest voltage between the curves' first and last point. It gives the same `shares`."""
        points = np.append(self.volt_var[0], self.volt_watt[0])
        return np.clip(voltage_pu, points.min(), points.max())

    def response(self, part: Component, voltage_pu: Array) -> Response:
        """Reactive power comes first, so that |P| <= sqrt(S^2 - Q^2)."""
        (reactive, active), rated = self.shares(voltage_pu), part.ranges()
        kva = rated["reactive_kvar"][1]
        room_kw = kva * np.sqrt(1 - reactive**2)
        return Response(kva * reactive, -room_kw, np.minimum(rated["power_kw"][1] * active, room_kw))


def settled(
    curves: Mapping[str, Curves],
    start_pu: Mapping[str, Array],
    outcome: Callable[[Mapping[str, Array]], dict[str, Signals]],
    read: Callable[[str, Array], Array],
) -> dict[str, Signals]:
    """The signals of a step in which each inverter responds to the voltage that all of their responses lead to.

    That voltage solves x = V(x). Repeating this equation oscillates on a weak network, so each round takes a part of
    the residual r = V(x) - x. That part is the secant's estimate of the best one, as in Barzilai and Borwein's method:

        x <- x + a r,  a = -(dx . dr) / (dr . dr)

    A secant can jump to and fro across the bend of a curve, so in later rounds `a` has a falling ceiling.

    Args:
        curves: By component.
        start_pu: The first guess of each component's voltages.
        outcome: Gives the step's signals, if the inverters respond to some voltages.
        read: Gives what a component's sensors make of its true voltages.
    """
    guess = {name: own.within(start_pu[name]) for name, own in curves.items()}
    ends = np.cumsum([each.shape[1] for each in guess.values()])[:-1]
    last: tuple[Array, Array] | None = None
    for count in range(1, _ROUNDS + 1):
        signals = outcome(guess)
        found = {name: own.within(read(name, signals[name]["voltage_pu"])) for name, own in curves.items()}
        gaps = [np.abs(own.shares(found[name]) - own.shares(guess[name])).max(axis=0) for name, own in curves.items()]
        if not (moving := np.hstack(gaps).max(axis=1, keepdims=True) > TOLERANCE).any():
            return signals
        x = np.hstack(list(guess.values()))
        residual, damping = np.hstack(list(found.values())) - x, np.array(0.7)
        if last is not None:
            dx, dr = x - last[0], residual - last[1]
            secant = -total(dx * dr) / np.maximum(total(dr * dr), 1e-30)
            damping = np.clip(np.abs(secant), _LEAST_DAMPING, min(_BOLD_ROUNDS / count, 1.0))
        last = x, residual
        guess = dict(zip(curves, np.hsplit(x + damping * residual * moving, ends), strict=True))
    warn_once(
        "In some steps the inverters found no steady point on their curves, and the last try counts. "
        "The curves may be too steep for the network, or the network close to collapse."
    )
    return signals
