"""Sampling: an RLlib EnvRunner that steps a `VectorEnv` and returns columns."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ray
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils import force_list
from ray.rllib.utils.checkpoints import Checkpointable

from marl_grid.core.base import Array
from marl_grid.envs.cases import Cases


class Rollout(NamedTuple):
    """T steps of some worlds, time first. Dictionaries are by group, but for `extras`."""

    obs: dict[str, Array]
    """(T + 1, worlds, count, obs_size). After an episode's end comes the next episode's first observation."""
    actions: dict[str, Array]
    rewards: dict[str, Array]
    extras: dict[str, Array]
    """What the explorer added."""
    terminated: Array
    truncated: Array
    t: Array
    """The steps taken in the episode before this one."""
    final: dict[str, Array]
    """The last observation of each finished episode, (ends, count, obs_size), by world and then by time."""

    def next_obs(self) -> dict[str, Array]:
        """What each step led to, (T, worlds, count, obs_size), before any reset."""
        worlds, times = np.nonzero((self.terminated | self.truncated).T)
        following = {name: obs[1:].copy() for name, obs in self.obs.items()}
        for name, obs in following.items():
            obs[times, worlds] = self.final[name]
        return following

    @classmethod
    def join(cls, rollouts: Sequence[Rollout]) -> Rollout:
        """Several runners' worlds, side by side."""

        def join(parts: Sequence[Any], axis: int) -> Any:
            if isinstance(parts[0], dict):
                return {name: join([part[name] for part in parts], axis) for name in parts[0]}
            return np.concatenate(parts, axis)

        return cls(*(join([getattr(r, name) for r in rollouts], int(name != "final")) for name in cls._fields))


def _over_time(steps: Sequence[dict[str, Array]], dtype: Any = None) -> dict[str, Array]:
    return {name: np.array([step[name] for step in steps], dtype) for name in steps[0]}


class BatchedEnvRunner(EnvRunner, Checkpointable):
    """Steps its worlds with the module's explorer, and resets those that finish.

    Its random numbers depend on the seed, its index and the call's `turn` alone. So runners draw distinct and
    repeatable streams, and one that was restarted does not repeat itself.
    """

    def __init__(self, *, config: Any, module: Any = None, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.env = config.problem.batch(config.problem.spec.settings.worlds)
        self.module = config.rl_module_spec.build() if module is None else module
        self._obs: dict[str, Array] | None = None
        self._recurrent = {group.name: group.state_size for group in self.module.groups if group.state_size}
        callbacks = [callback() for callback in force_list(config.callbacks_class)]
        given = {"env_runner": self, "metrics_logger": self.metrics, "env": self.env, "env_context": {}}
        make_callback("on_environment_created", callbacks, config.callbacks_on_environment_created, kwargs=given)

    def sample(
        self, *, horizon: int, turn: int, weights: Any = None, context: Any = None, cases: Cases | None = None
    ) -> Rollout:
        """Take `horizon` steps in every world. Weights and cases come with the call, so they are never stale."""
        if cases is not None:
            self.env.set_cases(cases)
        if weights is not None:
            self.module.set_state(weights)
        rng = np.random.default_rng([self.config.run_seed, 1, self.worker_index or 0, turn])
        explore, env = self.module.explorer(**context or {}), self.env
        obs = self._obs or self._with_state(env.reset(rng.integers(2**62, size=env.n)))
        for name in self._recurrent:  # In a batch, the row before a rollout's first is not its previous step.
            obs = obs | {name: obs[name].copy()}
            obs[name][..., -1] = 0
        rows, ended = [], []
        finals = [{name: array[:0] for name, array in obs.items()}]
        for _ in range(horizon):
            t = env.t.copy()
            actions, extras = explore(obs, t, rng)
            step, states = env.step(actions), {name: extras.pop(f"state/{name}") for name in self._recurrent}
            rows.append((obs, actions, step.rewards, extras, step.terminated, step.truncated, t))
            obs, done = self._with_state(step.obs, states), step.terminated | step.truncated
            if done.any():
                ended += np.flatnonzero(done).tolist()
                finals.append({name: array[done] for name, array in obs.items()})
                obs = self._with_state(env.reset(rng.integers(2**62, size=env.n), done), states, done)
        self._obs = obs
        seen, acted, rewards, added, terminated, truncated, times = zip(*rows, strict=True)
        order = np.argsort(ended, kind="stable")
        return Rollout(
            obs=_over_time([*seen, obs]),
            actions=_over_time(acted),
            rewards=_over_time(rewards, np.float32),
            extras=_over_time(added),
            terminated=np.array(terminated),
            truncated=np.array(truncated),
            t=np.array(times),
            final={name: np.concatenate([final[name] for final in finals])[order] for name in obs},
        )

    def _with_state(self, obs: dict[str, Array], states: Any = None, fresh: Array | None = None) -> dict[str, Array]:
        """Append each recurrent group's state, and the flag that it is carried on. Both are 0 in a fresh episode."""
        for name, size in self._recurrent.items():
            tail = np.zeros((*obs[name].shape[:2], size + 1), np.float32)
            if states:
                tail[..., :-1], tail[..., -1] = states[name], 1
            if fresh is not None:
                tail[fresh] = 0
            obs = obs | {name: np.concatenate([obs[name], tail], axis=-1)}
        return obs

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Worlds that have no state to give start new episodes when it is restored."""
        worlds = self.env.get_state() if self._obs else None
        return {"obs": copy.deepcopy(self._obs) if worlds else None, "worlds": worlds}

    def set_state(self, state: dict[str, Any]) -> None:
        self._obs = copy.deepcopy(state["obs"])
        if self._obs:
            self.env.set_state(copy.deepcopy(state["worlds"]))

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}

    def get_spaces(self) -> dict[str, Any]:
        return {DEFAULT_MODULE_ID: (self.module.observation_space, self.module.action_space)}

    def host(self) -> str:
        """The address of the node that a remote runner is on."""
        return ray.util.get_node_ip_address()

    def assert_healthy(self) -> None:
        assert self.env is not None and self.module is not None
