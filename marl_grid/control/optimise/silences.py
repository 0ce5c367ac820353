"""Planning around components that get no command for a while.

What a silent component does depends on its own limits and on the bus, which no linear programme states exactly. So
several plans are tried in the simulator, and the best is kept. The optimum without the silence still bounds them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from marl_grid.control.base import Controller
from marl_grid.control.optimise.methods import needs_dynamic
from marl_grid.control.optimise.plan import Plan
from marl_grid.control.optimise.prices import step_score
from marl_grid.control.optimise.replay import Replay
from marl_grid.control.optimise.site import SiteProgramme
from marl_grid.control.optimise.window import Window
from marl_grid.control.rules import rule_for
from marl_grid.core.base import Array
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import component_of
from marl_grid.sim.simulator import Simulator

Silence = tuple[str, Array, bool]
"""A component, the (steps, 1) in which it gets no command, and whether it then holds its power."""
_CLOSE = 1e-6


def around_silences(
    sim: Simulator, windows: Sequence[Window], free: Sequence[Plan], seconds: float, relative_gap: float
) -> list[Plan]:
    """The best plan found for each world, given the optimal `free` ones in which every command arrives."""
    scenario, silences = windows[0].scenario, [_silences(sim, window, world) for world, window in enumerate(windows)]
    if not any(silences):
        return list(free)

    def solved(world: int, like: Plan | None) -> Plan:
        """The best plan in which the silent components do as in another plan, or else hold or rest exactly."""
        model = SiteProgramme(windows[world], exact=True)
        if like is None:
            steer_silent(model, sim, world)
        else:
            for name, steps, holds in silences[world]:  # a held power comes from the step before
                model.steer(name, steps | (np.roll(steps, -1, axis=0) & holds), like.power_kw[name])
        return model.plan(model.solve(seconds, relative_gap).x)

    def offer(plans: Sequence[Plan]) -> None:
        for world, (plan, run) in enumerate(zip(plans, _run(scenario, sim, Replay(plans)), strict=True)):
            if silences[world] and run.score < best[world].score - _CLOSE:
                best[world] = replace(plan, score=run.score)

    replayed = _run(scenario, sim, Replay(free))
    best = [replace(plan, score=run.score) for plan, run in zip(free, replayed, strict=True)]
    short = [
        bool(own) and found.score > plan.score + _CLOSE for own, found, plan in zip(silences, best, free, strict=True)
    ]
    if any(short):
        offer(ruled := _run(scenario, sim, rule_for(scenario)))
        for like in () if needs_dynamic(scenario, scenario.components) else ([None] * sim.n, replayed, ruled):
            offer([solved(world, like[world]) if short[world] else plan for world, plan in enumerate(free)])
    return [
        replace(found, gap=max(found.score - plan.score + plan.gap, 0.0)) if own else plan
        for own, found, plan in zip(silences, best, free, strict=True)
    ]


def steer_silent(model: SiteProgramme, sim: Simulator, world: int) -> None:
    """Steer the components that get no command, and that the bus's own order does not reach, to hold or rest."""
    ordered = set(map(component_of, model.window.scenario.bus.order))
    for name, steps, holds in _silences(sim, model.window, world):
        if name not in ordered:
            model.silence(name, steps, holds)


def _silences(sim: Simulator, window: Window, world: int) -> list[Silence]:
    t = sim.t + np.arange(window.steps)[:, None, None]
    found = ((name, *silence) for name in window.components for silence in sim.stress.silences(name, t))
    return [(name, steps[:, world], holds) for name, steps, holds in found if steps[:, world].any()]


def _run(scenario: Scenario, sim: Simulator, controller: Controller) -> list[Plan]:
    """What a controller does in each world, as a plan with its score. The simulator is left as it was."""
    start, lengths, steps = sim.get_state(), sim.length[:, 0], []
    controller.start(scenario, sim)
    for _ in range(lengths.max()):
        sim.step(controller.command(sim))
        steps.append(sim.signals)
    sim.set_state(start)
    power = {name: np.stack([step[name]["setpoint_kw"] for step in steps], axis=1) for name in scenario.components}
    imbalance = np.stack([step["bus"]["imbalance_kw"] for step in steps], axis=1)
    scores = np.stack([step_score(scenario, step) for step in steps], axis=1)
    return [
        Plan({name: kw[world, :n] for name, kw in power.items()}, imbalance[world, :n], float(scores[world, :n].sum()))
        for world, n in enumerate(lengths)
    ]
