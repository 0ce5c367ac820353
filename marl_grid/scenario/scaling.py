"""Filling in the scales of observations, so that a site of any size looks alike to a network."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from marl_grid.core import draws
from marl_grid.sim.plant import Plant
from marl_grid.sim.simulator import Simulator
from marl_grid.task.agent import AgentSpec, decode
from marl_grid.task.terms import Observation

_WORLDS, _STEPS = 48, 192


def resolve_agents(
    plant: Plant, agents: Mapping[str, AgentSpec], simulator: Callable[[int], Simulator]
) -> dict[str, AgentSpec]:
    """Agents whose actions have their ranges, and whose observations have their offsets and scales."""
    agents = {
        name: agent.model_copy(update={"act": [a.resolved(plant) for a in agent.act]}) for name, agent in agents.items()
    }
    unscaled = {term.source: term for agent in agents.values() for term in agent.observe.values() if term.scale is None}
    moments = _probe(agents, unscaled, simulator(_WORLDS)) if unscaled else {}

    def scaled(term: Observation) -> Observation:
        offset, scale = moments[term.source] if term.scale is None else (0.0, term.scale)
        return term.model_copy(update={"offset": offset if term.offset is None else term.offset, "scale": scale})

    return {
        name: agent.model_copy(update={"observe": {key: scaled(term) for key, term in agent.observe.items()}})
        for name, agent in agents.items()
    }


def _probe(
    agents: Mapping[str, AgentSpec], terms: Mapping[str, Observation], sim: Simulator
) -> dict[str, tuple[float, float]]:
    """The mean and spread of each term over short stretches from all through the split, under random actions."""
    episodes = sim.timeline.draw(np.arange(sim.n))
    steps = min(_STEPS, sim.timeline.steps)
    skipped = (draws.uniform(episodes.seed, "probe") * (episodes.length - steps + 1)).astype(int)
    sim.reset(dataclasses.replace(episodes, start=episodes.start + skipped, length=np.full(sim.n, steps)))
    random = np.random.default_rng(0)
    functions = {source: term.compile() for source, term in terms.items()}
    sums = {source: np.zeros(2) for source in terms}
    for _ in range(steps):
        actions = {}
        for name, agent in agents.items():
            levels = np.array(agent.levels)
            draw = random.random((sim.n, agent.count(sim.plant), len(levels)))
            actions[name] = np.where(levels, np.floor(draw * levels), 2 * draw - 1)
        sim.step(decode(agents, actions, sim.signals))
        for source, function in functions.items():
            value = function(sim.signals)
            sums[source] += np.mean(value) / steps, np.mean(np.square(value)) / steps
    moments = {}
    for source, (mean, square) in sums.items():
        spread = max(np.sqrt(max(square - mean**2, 0.0)), 0.01 * abs(mean)) or 1.0
        moments[source] = float(f"{mean:.5g}"), float(f"{spread:.3g}")
    return moments
