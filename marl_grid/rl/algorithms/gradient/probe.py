"""A few trial steps before training, which find the worlds' state and refuse what has no gradient."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from marl_grid.components.base import Component
from marl_grid.core.base import InputError
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.rl.algorithms.gradient.tensor_array import NoGradient, TensorArray
from marl_grid.rl.algorithms.gradient.worlds import Key, TensorVectorEnv
from marl_grid.scenario.schema import Scenario

_WORLDS, _STEPS = 8, 4


@contextmanager
def naming_the_cause(scenario: Scenario) -> Iterator[None]:
    """Turn a failure on tensors into an error that names the component or the function."""
    try:
        yield
    except (TypeError, ValueError, RuntimeError) as error:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        users = [f for f in frames if f.f_globals.get("__name__") in scenario.modules()]
        if isinstance(error, InputError) or not (users or isinstance(error, NoGradient)):
            raise
        part = next((own for f in frames if isinstance(own := f.f_locals.get("self"), Component)), None)
        names = [name for name, each in scenario.for_split("train").components.items() if each is part]
        frame = (users or frames)[0]
        function = f"{frame.f_globals['__name__']}:{frame.f_code.co_name}"
        where = f"components.{names[0]} ({part.type})" if part and names else function
        raise InputError(f"gradient cannot differentiate {where}: {error}. Use ppo, mappo, td3 or sac") from None


def state_signals(scenario: Scenario) -> list[Key]:
    """The signals that depend on actions, and that the next step of the simulator depends on.

    The steps are also taken on plain arrays, and must give the same rewards there.
    """
    worlds, plain = TensorVectorEnv(scenario, _WORLDS, torch.device("cpu")), ScenarioVectorEnv(scenario, _WORLDS)
    rng, seeds = np.random.default_rng(0), np.arange(_WORLDS)
    worlds.reset(seeds)
    plain.reset(seeds)
    found: dict[Key, None] = {}
    moved = False
    for _ in range(_STEPS):
        actions = {g.name: rng.uniform(-1, 1, (_WORLDS, g.count, len(g.levels))) for g in worlds.groups}
        expected = np.concatenate(list(plain.step(actions).rewards.values()), axis=1).mean(axis=1)
        keys = [key for key, value in _tensors(worlds).items() if value.requires_grad and value.ndim == 2]
        worlds.detach()
        leaves = worlds.watch(keys)
        with naming_the_cause(scenario):
            step = worlds.advance({name: torch.tensor(value, requires_grad=True) for name, value in actions.items()})
        if not np.allclose(step.reward.numpy(force=True), expected, rtol=1e-6, atol=1e-9, equal_nan=True):
            raise InputError(
                f"gradient cannot differentiate {', '.join(sorted(scenario.import_paths()))}: the rewards differ on "
                "tensors. Code must not write into an array that it was given, or keep values between steps"
            )
        moved |= step.reward.requires_grad
        after = [value.sum() for value in (step.reward, *_tensors(worlds).values()) if value.requires_grad]
        grads = torch.autograd.grad(after, leaves, allow_unused=True) if leaves else ()
        found |= {key: None for key, grad in zip(keys, grads, strict=True) if grad is not None}
    if not moved:
        raise InputError("gradient needs rewards that change smoothly with the actions, and none here does. Use ppo")
    return sorted(found)


def _tensors(worlds: TensorVectorEnv) -> dict[Key, torch.Tensor]:
    signals = worlds.sim.signals.items()
    return {(owner, name): x.tensor for owner, own in signals for name, x in own.items() if type(x) is TensorArray}
