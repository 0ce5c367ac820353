"""The time that TD3 and SAC take to reach a validation score, beside Stable-Baselines3 on our Gymnasium view.

The clock runs from building the worlds and networks, and stands while a policy is scored. `races.yaml` holds the scores
to reach, and the settings that `experiments/speed` found for each side.
"""

from __future__ import annotations

import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from marl_grid.bench.measure import Figure
from marl_grid.bench.sb3 import sb3_actor, sb3_model, stable_baselines3
from marl_grid.control.actors import Actor
from marl_grid.envs.single import gym_env
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import build
from marl_grid.scenario.loader import load
from marl_grid.scenario.yaml_file import parse_yaml, read_text

RACES: dict[str, Any] = parse_yaml(read_text(Path(__file__).with_name("races.yaml")))
_GROWTH = 1.05
"""A policy is scored whenever its steps have grown by this factor."""
_IN_A_ROW = 3
"""A score is reached when so many validations in a row meet it. A single one can be luck."""
_LAPS = 3


class Lap:
    """One training, until it reaches `target`, has used its steps, or has taken `limit` CPU seconds.

    `settings` are those of the algorithm, with the budget in `steps`. For Stable-Baselines3, `normalise` turns on its
    scaling of rewards.
    """

    def __init__(self, algo: str, settings: Mapping[str, Any], target: float, limit: float = math.inf) -> None:
        own = dict(settings)
        self._steps, self._normalise = own.pop("steps"), own.pop("normalise", False)
        changes = {"training.algo": algo, "training.steps": self._steps}
        self._site = load(RACES[algo]["scenario"], changes | {f"training.{algo}.{key}": x for key, x in own.items()})
        self._problem, self._target, self._limit = Problem.of(self._site), target, limit
        self.seconds, self.best = 0.0, math.inf
        """The CPU time so far, and the best score that it has reached."""
        self._scores = deque([math.inf], _IN_A_ROW)
        self._started, self._scored_at = 0.0, 0

    @property
    def reached(self) -> bool:
        return self.best <= self._target

    def _goes_on(self, steps: int, actor: Callable[[], Actor]) -> bool:
        self.seconds += time.process_time() - self._started
        over = self.seconds >= self._limit or steps >= self._steps
        if over or steps > _GROWTH * self._scored_at:
            self._scored_at, (group,) = steps, self._problem.groups
            self._scores.append(self._problem.validate({group.policy: actor()})["score"])
            self.best = min(self.best, max(self._scores))
        self._started = time.process_time()
        return not (self.reached or over)

    def ours(self, seed: int) -> None:
        self._started = time.process_time()
        algo = build(self._problem, seed)
        while self._goes_on(algo.steps, lambda: next(iter(algo.actors().values()))):
            algo.advance()
        algo.stop()

    def sb3(self, seed: int) -> None:
        views, spec = stable_baselines3().common.vec_env, self._site.training
        self._started = time.process_time()
        env = views.DummyVecEnv([partial(gym_env, self._site)] * spec.settings.worlds)
        if self._normalise:
            env = views.VecNormalize(env, norm_obs=False, gamma=spec.settings.gamma)
        model = sb3_model(spec, env, seed)

        def after_step(*_: Any) -> bool:
            """The first step of a rollout comes right after a round of updates."""
            steps = model.num_timesteps - env.num_envs
            new_round = steps % (env.num_envs * spec.settings.rollout_steps) == 0
            return not new_round or self._goes_on(steps, partial(sb3_actor, model))

        model.learn(self._steps, after_step)
        if model.num_timesteps >= self._steps and not self.reached:  # No step follows the last updates.
            self._goes_on(model.num_timesteps, partial(sb3_actor, model))


def race(algo: str, side: str, target: float, seed: int) -> Figure:
    """The time to the target. A lap that misses it is followed by one with twice the steps, and their times add up."""
    settings, seconds = RACES[algo][side], 0.0
    who = f"{'marl-grid' if side == 'ours' else 'Stable-Baselines3'} with seed {seed}"
    for number in range(_LAPS):
        lap = Lap(algo, settings | {"steps": settings["steps"] * 2**number}, target)
        getattr(lap, side)(seed)
        seconds += lap.seconds
        if lap.reached:
            goal = f"{RACES[algo]['scenario']} to a score of {target:g}"
            return Figure(seconds, f"{who} took {number + 1} laps" if number else goal)
    return Figure(seconds, f"{who} reached only {lap.best:.4g} in {_LAPS} laps, so it needs longer than this")


def _contender(algo: str, side: str, quick: bool) -> Iterator[Figure]:
    """Each round is the next of the race's seeds. A quick run has an easier target, and counts its seeds from 0."""
    target = RACES[algo]["quick_target" if quick else "target"]
    for _ in range(2):  # The first run pays for imports, and the second for the first use of each kernel.
        getattr(Lap(algo, RACES[algo][side], target, limit=0.5), side)(0)
    for seed in itertools.count() if quick else itertools.cycle(RACES[algo]["seeds"]):
        yield race(algo, side, target, seed)


td3, sac = (partial(_contender, algo, "ours") for algo in ("td3", "sac"))
sb3_td3, sb3_sac = (partial(_contender, algo, "sb3") for algo in ("td3", "sac"))
