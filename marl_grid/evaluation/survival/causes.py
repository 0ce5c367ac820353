"""What kept each supplier from carrying the critical load, in the step in which that was first lost."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from marl_grid.components.base import TINY_KW, Component, Context, Signals, total
from marl_grid.core.base import Array
from marl_grid.sim.failures import FAILED, FAILED_TO_START, UNAVAILABLE
from marl_grid.sim.simulator import Simulator

_FAULTS = {FAILED: "failed", FAILED_TO_START: "failed to start", UNAVAILABLE: "was unavailable"}
_NEARLY_EMPTY = 0.005


def causes(sim: Simulator, before: Mapping[str, Signals], endings: Mapping[str, Array], worlds: Array) -> list[str]:
    """A phrase for each of some worlds, such as `diesel failed; battery was empty`, on the step from `before`."""
    context = Context(sim.plant.hours, before["now"], before["clock"], sim.seeds, sim.t < 0)
    parts = sorted(sim.plant.ranked().items(), key=lambda item: (item[1].storage, item[1].passive))
    found = [[(f"endings.{name} was met", met > 0)] for name, met in endings.items()]
    if sim.plant.network:
        own = sim.signals["network"]
        dark = total((own["energised"] == 0) * own["unserved_kw"]) > TINY_KW
        found.append([("the voltage collapsed", own["collapsed"] > 0), ("a bus with load was dark", dark)])
    found += [list(_states(name, part, before[name], sim.signals, context)) for name, part in parts]
    found = [states for states in found if states]
    codes = np.zeros((len(worlds), len(found) + 1), dtype=int)
    for at, states in enumerate(found):
        codes[:, at] = np.select([holds[worlds, 0] for _, holds in states], range(1, len(states) + 1))
    cases, case = np.unique(codes, axis=0, return_inverse=True)
    phrases = [
        "; ".join(states[code - 1][0] for states, code in zip(found, row, strict=False) if code) or "supply was short"
        for row in cases
    ]
    return [phrases[index] for index in case.ravel()]


def _states(
    name: str, part: Component, before: Signals, signals: Mapping[str, Signals], context: Context
) -> Iterator[tuple[str, Array]]:
    """A component's states, each with the worlds in which it holds. The first that holds counts."""
    own, rated_kw = signals[name], part.ranges().get("power_kw", (0.0, 0.0))[1]
    zeros = np.zeros(own["power_kw"].shape)

    def some(holds: Any) -> Array:
        return total(holds + zeros) > 0

    def faults() -> Iterator[tuple[str, Array]]:
        who = name if part.count == 1 else f"a unit of {name}"
        return ((f"{who} {words}", some(own["_fault"] == code)) for code, words in _FAULTS.items() if "_fault" in own)

    if part.passive and not part.peak_demand_kw(lambda _: 1.0):
        yield from faults()
    if part.passive or part.bus_role == "grid" or rated_kw <= 0:
        return
    released = {"_outage": own["_outage"]} if "_outage" in own else {}
    high_kw = part.limits(before | released, context)[1] * own.get("in_service", 1.0)
    if inverter := part.store_limits().shared_inverter:
        together_kw = own["power_kw"] + signals[inverter.source]["power_kw"]
        yield f"the inverter of {name} was at its full power", ~some(together_kw < inverter.max_kw - TINY_KW)
    yield f"the controller left {name} with power to spare", some(high_kw - own["power_kw"] > TINY_KW)
    yield from faults()
    if part.has_tank():
        yield f"{name} ran out of fuel", some(part.lasting_kw(before, context.hours) < rated_kw - TINY_KW)
    if charge := part.live_limits().charge:
        yield f"{name} was empty", ~some(own[charge.signal] > charge.empty + _NEARLY_EMPTY)
        if part.store_limits().reserve_kwh:
            yield f"{name} was down to its reserve", ~some((own["_outage"] > 0) | (high_kw >= rated_kw - TINY_KW))
    yield f"{name} was at its full power", ~some(high_kw < rated_kw - TINY_KW)
    yield f"{name} could give no more", some(True)
