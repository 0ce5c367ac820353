"""The battery twin beside the plain battery: whole steps of the household, with observations and rewards."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from marl_grid.envs.worlds import Worlds
from marl_grid.scenario.loader import load
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.components.twin import Twin
from marl_grid.training.bench.measure import rates

WORLDS = 1024


def twin(quick: bool) -> Iterator[tuple[float, str]]:
    """The household as it is."""
    for rate in _stepping(load("household"), quick):
        yield rate, f"{WORLDS:,} worlds under random actions; the baseline is the plain battery, which does less"


def plain(quick: bool) -> Iterator[float]:
    """The household with the twin's linear stand-in."""
    site = load("household")
    battery = site.components["battery"]
    assert isinstance(battery, Twin)
    changes = {
        "components.battery": battery.linearised().model_dump(),
        "agents.home.observe.temperature.signal": "series.temperature",
        "agents.home.reward.ageing.signal": "battery.wear_cost",
    }
    yield from _stepping(site.override(changes), quick)


def _stepping(site: Scenario, quick: bool) -> Iterator[float]:
    worlds, random = Worlds(site, WORLDS), np.random.default_rng(0)

    def episode() -> int:
        worlds.reset(random.integers(2**63, size=WORLDS))
        for _ in range(worlds.sim.timeline.steps):
            worlds.step({"home": random.uniform(-1, 1, (WORLDS, 1, 1))})
        return WORLDS * worlds.sim.timeline.steps

    return rates(episode, 0.1 if quick else 1.0)
