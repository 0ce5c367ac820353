"""A scenario as a batch of worlds: the simulator with its agents' actions, observations and rewards."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from marl_grid.components.base import Signals
from marl_grid.core.base import Array
from marl_grid.envs.cases import Cases
from marl_grid.envs.unroll import Unrolled
from marl_grid.envs.vector import Group, Step
from marl_grid.profiles.splits import Episodes
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import Command
from marl_grid.task.agent import Parts, command_of, take_apart
from marl_grid.task.filters import FilterChain
from marl_grid.task.observations import Observer
from marl_grid.task.rewards import RewardFunction, blend


def groups_of(scenario: Scenario) -> tuple[Group, ...]:
    """The scenario's agents, as learners see them."""
    agents = scenario.resolved_agents()
    features: dict[str, Array | None] = {}
    return tuple(
        Group(
            name,
            agent.count(scenario),
            agent.obs_size,
            agent.levels,
            policy,
            features.setdefault(policy, agent.features()),
        )
        for name, agent in agents.items()
        for policy in [agent.policy or name]
    )


class ScenarioVectorEnv:
    """`n` worlds that draw random episodes from a split. It is a `VectorEnv`."""

    def __init__(self, scenario: Scenario, n: int, split: str = "train") -> None:
        self._arguments, own = (scenario, n, split), scenario.for_split(split)
        days = getattr(own.splits, split)
        self.n, self.groups = n, groups_of(scenario)
        self.sim = scenario.simulator(split, n, [own.stressor(text) for text in days.stressors], days.stressed)
        self._agents, self._sharing, self._finite = scenario.resolved_agents(), own.reward_sharing, own.finite
        self._rewards = RewardFunction(own.agents, own.endings, self.sim)
        self._filters = FilterChain(own.make_filters(), self.sim, self._agents) if own.filters else None
        self._seen = self._filters.seen if self._filters else self.sim
        self._observer = Observer(self._agents, self._seen)
        self._cases: Cases | None = None
        self._outcome: Callable[..., Any] = self._play
        # Stressors on components keep state of their own, and so may a user's code. A power flow is no scalar code.
        traced = n == 1 and "tracer" not in own.training.plain_paths and not own.network
        if traced and not self.sim.stress.hits_components and not own.import_paths() and not own.filters:
            self._outcome = Unrolled(self._play)

    @property
    def t(self) -> Array:
        return self.sim.t[:, 0].copy()

    def set_cases(self, cases: Cases | None) -> None:
        """Deal the next episodes from hardening's cases. The worlds must be made of the problem's `train_scenario`."""
        if cases is not None and cases.parts != len(self.sim.stress.stressors):
            raise ValueError("these worlds lack the stressors of the cases: make them of the problem's train_scenario")
        self._cases = cases

    def draw(self, seeds: Array) -> Episodes:
        """One episode for each seed."""
        return self._cases.deal(self.sim.timeline, seeds) if self._cases else self.sim.timeline.draw(seeds)

    def reset(self, seeds: Array, mask: Array | None = None) -> dict[str, Array]:
        seeds = np.asarray(seeds)
        return self.start(self.draw(seeds if mask is None else seeds[mask]), mask)

    def start(self, episodes: Episodes, mask: Array | None = None) -> dict[str, Array]:
        """Start given episodes, one in each masked world, and observe all worlds."""
        self.sim.reset(episodes, mask)
        if self._filters:
            self._filters.reset(mask)
        return self._observer.reset(mask)

    def step(self, actions: dict[str, Array]) -> Step:
        sim = self.sim
        t, upcoming = sim.following()
        signals, *results = self._outcome(take_apart(actions), sim.signals, upcoming, sim.seeds, sim.length - sim.t)
        sim.enter(t, signals)
        if self._filters:
            self._filters.sense()
        return Step(self._observer.step(), *results)

    def _play(
        self, actions: Parts, before: dict[str, Signals], upcoming: Signals, seeds: Array, steps: Array
    ) -> tuple[dict[str, Signals], dict[str, Array], Array, Array]:
        """What actions lead to: the signals, the rewards, and which worlds are terminated and truncated."""
        command, over = command_of(self._agents, actions, before), steps[:, 0] <= 1
        if self._filters:
            command = self._filtered(command)
        signals, rewards = self._rewards.outcome(command, before, upcoming, seeds, steps)
        terminated = rewards.failed[:, 0] | (over & self._finite)
        return signals, blend(rewards.parts, self._sharing), terminated, over & ~terminated

    def _filtered(self, command: Command) -> Command:
        assert self._filters is not None
        return self._filters(command)

    def get_state(self) -> dict[str, Any]:
        filters = {"filters": copy.deepcopy(self._filters.states)} if self._filters else {}
        return {"sim": self.sim.get_state(), "observer": self._observer.get_state()} | filters

    def set_state(self, state: dict[str, Any]) -> None:
        self.sim.set_state(state["sim"])
        self._observer.set_state(state["observer"])
        if self._filters:
            self._filters.restore(copy.deepcopy(state["filters"]))

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled expressions cannot be pickled, so a copy is built anew and then given this one's state."""
        return ScenarioVectorEnv, self._arguments, self.get_state()

    __setstate__ = set_state
