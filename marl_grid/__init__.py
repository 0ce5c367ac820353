"""Train and stress-test reinforcement-learning controllers of microgrids.

The names in `__all__` are the public API, and they keep working in later versions. Every module and package below
this one is private. Names are imported on first use, so that importing the package costs nothing.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from marl_grid._version import __version__ as __version__

_HOMES = {
    "Command": "sim.command",
    "Component": "sim.components.base",
    "Controller": "control.base",
    "InputError": "_errors",
    "Policy": "control.policy",
    "Result": "report.result",
    "Scenario": "scenario.schema",
    "evaluate": "_api",
    "gym_env": "envs.single",
    "load": "scenario.loader",
    "load_policy": "_api",
    "local_ray": "training.quiet",
    "parallel_env": "envs.parallel",
    "rllib_config": "training.search.scripts",
    "stress": "_api",
    "train": "training.train",
    "tune": "training.search.search",
    "vector_env": "envs.single",
    "FileError": "_errors",
    "SolverError": "_errors",
    "SolverTimeoutError": "_errors",
    "WriteError": "_errors",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from marl_grid._api import evaluate as evaluate
    from marl_grid._api import load_policy as load_policy
    from marl_grid._api import stress as stress
    from marl_grid._errors import FileError as FileError
    from marl_grid._errors import InputError as InputError
    from marl_grid._errors import SolverError as SolverError
    from marl_grid._errors import SolverTimeoutError as SolverTimeoutError
    from marl_grid._errors import WriteError as WriteError
    from marl_grid.control.base import Controller as Controller
    from marl_grid.control.policy import Policy as Policy
    from marl_grid.envs.parallel import parallel_env as parallel_env
    from marl_grid.envs.single import gym_env as gym_env
    from marl_grid.envs.single import vector_env as vector_env
    from marl_grid.report.result import Result as Result
    from marl_grid.scenario.loader import load as load
    from marl_grid.scenario.schema import Scenario as Scenario
    from marl_grid.sim.command import Command as Command
    from marl_grid.sim.components.base import Component as Component
    from marl_grid.training.quiet import local_ray as local_ray
    from marl_grid.training.search.scripts import rllib_config as rllib_config
    from marl_grid.training.search.search import tune as tune
    from marl_grid.training.train import train as train


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
