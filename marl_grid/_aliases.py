"""Where the modules and names of earlier releases are now.

Stored checkpoints pickle them, and earlier manuals told users to import some. So an old path still imports, as a module
that forwards to the new one. Paths are relative to `marl_grid`.
"""

from __future__ import annotations

import importlib
import importlib.machinery
import importlib.util
import sys
from types import ModuleType
from typing import Any

ALIASES = {
    # Modules. A package brings its modules with it.
    "_base": "core.base",
    "_expression": "core.expression",
    "control.actor": "control.actors",
    "control.optimise.linear": "components.linear",
    "control.optimise.model": "control.optimise.registration",
    "envs.batch": "envs.vector",
    "envs.worlds": "envs.scenario_env",
    "profiles.meter": "meters",
    "sim.components": "components",
    "sim.components.array": "components.pv_array",
    "task.agents": "task.agent",
    "training": "rl",
    "training.export": "deploy",
    "training.offpolicy": "rl.algorithms.offpolicy",
    "training.ppo": "rl.algorithms.ppo",
    # Names, as module:name.
    "control.actor:Actor": "control.actors:MlpActor",
    "envs.worlds:Worlds": "envs.scenario_env:ScenarioVectorEnv",
    "sim.components.dispatchable:FlexibleLoad": "components.flexible_load:FlexibleLoad",
    "sim.components.dispatchable:Generator": "components.generator:Generator",
    "sim.components.profiled:Follower": "components.follower:Follower",
    "sim.components.profiled:Load": "components.load:Load",
    "sim.components.profiled:Source": "components.source:Source",
    "task.agents:Agent": "task.agent:AgentSpec",
    "training.algorithm:ColumnConfig": "rl.config:BatchedConfig",
    "training.runner:ColumnRunner": "rl.runner:BatchedEnvRunner",
}
_ROOT = "marl_grid."


def _moved(module: str) -> str | None:
    """The present path of a module, if it or a package above it has moved."""
    old = module.removeprefix(_ROOT)
    found = [key for key in ALIASES if old == key or old.startswith(f"{key}.")] if old != module else []
    return _ROOT + ALIASES[key := max(found, key=len)] + old.removeprefix(key) if found else None


class _Finder:
    """Last in `sys.meta_path`, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        new = _moved(name)
        if new is None or importlib.util.find_spec(new) is None:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        """The default module will do."""

    def exec_module(self, module: ModuleType) -> None:
        def forward(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            renamed = ALIASES.get(f"{module.__name__.removeprefix(_ROOT)}:{name}")
            home, name = (_ROOT + renamed).split(":") if renamed else (_moved(module.__name__), name)
            return getattr(importlib.import_module(str(home)), name)

        vars(module)["__getattr__"] = forward


def install() -> None:
    """Let the old paths be imported."""
    sys.meta_path.append(_Finder())
