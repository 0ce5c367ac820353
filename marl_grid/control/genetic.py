"""A genetic algorithm that searches an episode's actions for the highest reward."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.infill import InfillCriterion
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from marl_grid.components.base import total
from marl_grid.control.base import Controller
from marl_grid.core import draws
from marl_grid.core.base import Array, InputError
from marl_grid.core.progress import Count, counting
from marl_grid.profiles.splits import SPLITS
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.adequacy import warn_if_loss_is_free
from marl_grid.sim.command import Command
from marl_grid.sim.simulator import Simulator
from marl_grid.task.agent import AgentSpec, decode
from marl_grid.task.filters import FilterChain
from marl_grid.task.rewards import RewardFunction

MAX_GENES = 500


class Genetic(Controller):
    """Plans each episode in the agents' own actions, for the sum of their rewards, and then replays the plan.

    An individual is one world of the simulator, with a gene for each action part in each step. A plan that meets an
    ending ranks below all that last longer. The search depends on the episode's seed alone.

    Args:
        population: The number of plans in each generation.
        generations: The number of generations that the search runs for each episode.
    """

    foresight = "full"
    _warned = False

    def __init__(self, population: int = 96, generations: int = 550) -> None:
        if min(population, generations) < 1:
            raise InputError(f"population and generations must be at least 1, not {population} and {generations}")
        self._population, self._generations = population, generations

    def check(self, scenario: Scenario) -> None:
        if not scenario.agents:
            raise InputError("it searches the agents' actions for their reward, but the scenario has no agents")
        lengths = [getattr(scenario.splits, split).episode or scenario.episode for split in SPLITS]
        _refuse_long(scenario, round(min(hours or 0 for hours in lengths) / scenario.hours))

    def start(self, scenario: Scenario, sim: Simulator) -> None:
        _refuse_long(scenario, int(sim.length.max()))
        self._warned = self._warned or warn_if_loss_is_free(sim, "genetic", "Its plan may do so to save money.")
        self._agents = scenario.resolved_agents()
        self._plans, self._rewards = np.zeros((sim.n, sim.length.max() + 1, _width(scenario))), np.zeros(sim.n)
        with counting("Generations", sim.n * self._generations) as count:
            for world in range(sim.n):
                problem = _Episode(scenario, sim.replicas(world, self._population))
                best = self._search(problem, int(draws.derive(sim.seeds[world, 0], "genetic")), count)
                self._plans[world, : problem.steps] = best.X.reshape(problem.steps, -1)
                self._rewards[world] = -best.F[0]

    def _search(self, problem: _Episode, seed: int, count: Count) -> Any:
        spread = np.linspace(0, 1, self._population)[:, None]  # from the neutral plan to wholly random ones
        first = spread * np.random.default_rng(seed).uniform(-1, 1, (self._population, problem.n_var))
        algorithm = GA(self._population, first, mating=_Breeding(), eliminate_duplicates=False)
        algorithm.setup(problem, termination=("n_gen", self._generations), seed=seed)
        while algorithm.has_next():
            algorithm.next()
            count()
        return algorithm.opt[0]

    def command(self, sim: Simulator) -> Command:
        return _command(self._agents, self._plans[np.arange(sim.n), sim.t[:, 0]], sim)

    def results(self) -> dict[str, Array]:
        return {"planned_reward": self._rewards}


class _Episode(Problem):
    """A generation is one run of the worlds. The constraint is the number of steps lost to an ending."""

    def __init__(self, scenario: Scenario, sim: Simulator) -> None:
        self.steps = int(sim.length[0, 0])
        super().__init__(n_var=self.steps * _width(scenario), n_ieq_constr=1, xl=-1.0, xu=1.0)
        self._sim, self._start, self._agents = sim, sim.get_state(), scenario.resolved_agents()
        self._rewards = RewardFunction(scenario.agents, scenario.endings, sim)
        self._filters = FilterChain(scenario.make_filters(), sim)

    def _evaluate(self, x: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        sim = self._sim
        sim.set_state(self._start)
        self._filters.reset()
        reward, lost, alive = np.zeros((sim.n, 1)), np.zeros((sim.n, 1)), np.ones((sim.n, 1), dtype=bool)
        for genes in x.reshape(sim.n, self.steps, -1).swapaxes(0, 1):
            verdict = self._rewards.step(self._filters(_command(self._agents, genes, sim)))
            self._filters.sense()
            reward += alive * sum(total(part) for parts in verdict.parts.values() for part in parts.values())
            alive &= ~verdict.failed
            lost += ~alive
        out["F"], out["G"] = -reward, lost


class _Breeding(InfillCriterion):
    """Selection, crossover and mutation, on whole arrays and with moves that suit a schedule."""

    def _do(self, problem: _Episode, pop: Population, n: int, random_state: Any = None, **kwargs: Any) -> Population:
        rng, ranked = random_state, pop.get("X").reshape(len(pop), problem.steps, -1)
        _, steps, width = ranked.shape
        # Survival sorts the population, so the lower of two indices wins a tournament.
        mother, father = ranked[rng.integers(len(pop), size=(2, 2, n)).min(axis=0)]
        blend = mother + rng.uniform(-0.3, 1.3, (n, 1, 1)) * (father - mother)
        children = np.where(rng.random((n, steps, 1)) < 0.5, blend, father)

        # The gap between two individuals is a mutation that shrinks as the population settles.
        one, other = ranked[rng.integers(len(pop), size=(2, n))]
        children += rng.uniform(0, 1.5, (n, 1, 1)) * (one - other)

        # Half of the children shift one part over a few steps. Half of those take it from other steps, which moves
        # energy in time and keeps its total.
        raised, lowered = (np.arange(steps) - rng.integers(steps, size=(2, n, 1))) % steps < rng.geometric(0.4, (n, 1))
        shifts, moves = rng.random((2, n, 1)) < 0.5
        size = shifts * rng.choice([-2, 2], (n, 1)) * 10 ** rng.uniform(-2.3, 0, (n, 1))
        children[np.arange(n), :, rng.integers(width, size=n)] += size * raised - size * lowered * moves
        return Population.new("X", children.clip(-1, 1).reshape(n, -1))


def _command(agents: Mapping[str, AgentSpec], genes: Array, sim: Simulator) -> Command:
    """The command for one step's genes (worlds, width) in [-1, 1]. Choices take equal parts of that range."""
    actions, at = {}, 0
    for name, agent in agents.items():
        levels, count = np.array(agent.levels), agent.count(sim.plant)
        own = genes[:, at : at + count * len(levels)].reshape(sim.n, count, -1)
        at += count * len(levels)
        actions[name] = np.where(levels, np.minimum((own + 1) * levels // 2, levels - 1), own) if levels.any() else own
    return decode(agents, actions, sim.signals)


def _width(scenario: Scenario) -> int:
    return sum(agent.count(scenario) * len(agent.act) for agent in scenario.agents.values())


def _refuse_long(scenario: Scenario, steps: int) -> None:
    if (genes := steps * _width(scenario)) > MAX_GENES:
        raise InputError(
            f"an episode of {steps:,} steps holds {genes:,} actions, and a genetic search suits at most {MAX_GENES}. "
            "Shorten the episode, or use optimum"
        )
