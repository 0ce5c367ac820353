"""Private names of Ray and torch stand in one module, and each fast path has a plain one."""

import ast
from pathlib import Path

import numpy as np
import pytest
import torch
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.core.learner.torch.torch_learner import TorchLearner

import marl_grid as mg
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.envs.unroll import Unrolled
from marl_grid.rl.compat import local_learner
from tests.sites import site
from tests.training.toys import CONTINUOUS, finish, toy, weights

SOURCES = {
    path: ast.parse(path.read_text()) for path in Path(mg.__file__).parent.rglob("*.py") if path.stem != "compat"
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_other_module_uses_a_private_name_of_ray_or_torch():
    ours, theirs = {"_replace", "_fields", "_asdict"}, set(dir(Algorithm)) | set(dir(TorchLearner))
    for node in (node for tree in SOURCES.values() for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            ours.add(node.name)
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            ours.add(getattr(node, "attr", None) or node.id)
    found = []
    for path, tree in SOURCES.items():
        if path.relative_to(Path(mg.__file__).parent).parts[0] not in ("rl", "runs", "cluster", "studies", "bench"):
            continue
        for node in ast.walk(tree):
            name = (
                node.attr if isinstance(node, ast.Attribute) else node.name if isinstance(node, ast.FunctionDef) else ""
            )
            if is_private(name) and (name not in ours or name in theirs):
                found.append((path.name, name))
            text = ast.unparse(node) if isinstance(node, ast.ImportFrom | ast.Import | ast.Constant) else ""
            if text.lstrip("'").removeprefix("from ").removeprefix("import ").startswith(("ray.", "torch.")):
                found += [(path.name, text)] * ("._" in text or " _" in text)
    assert not found


def td3(**training):
    replay = {"hidden": (8,), "worlds": 8, "rollout_steps": 8, "warmup_steps": 64, "batch_size": 16}
    return finish(toy(CONTINUOUS, algo="td3", steps=192, td3=replay, **training))


@pytest.mark.parametrize("how", ["adam", "tape", "_fused_adam_", "_foreach_lerp_", "TorchDispatchMode"])
def test_a_plain_path_learns_the_same_by_a_setting_or_when_a_name_is_gone(how, monkeypatch, tapes_played):
    fast = td3()
    assert tapes_played
    tapes_played.clear()
    if how not in ("adam", "tape"):
        monkeypatch.delattr(torch.utils._python_dispatch if how[0] == "T" else torch, how)
    plain = td3(plain_paths=[how] if how in ("adam", "tape") else [])
    assert bool(tapes_played) == (how == "_foreach_lerp_")
    assert (local_learner(plain.learner_group).adams[0].kernels is None) == ("adam" in how)
    for name, array in weights(fast).items():
        np.testing.assert_allclose(weights(plain)[name], array, atol=1e-5)


@pytest.mark.parametrize("path", ["adam", "tanh"])
def test_ppo_learns_the_same_to_rounding_on_a_plain_path(path, monkeypatch):
    monkeypatch.setattr("marl_grid.rl.algorithms.ppo.module.EXPONENTIAL_IS_QUICK", True)
    fast, plain = (weights(finish(toy(CONTINUOUS, steps=512, plain_paths=paths))) for paths in ([], [path]))
    assert path == "adam" or any((plain[name] != array).any() for name, array in fast.items())
    for name, array in fast.items():
        np.testing.assert_allclose(plain[name], array, atol=1e-4)


def test_a_setting_switches_the_tracer_off():
    assert isinstance(ScenarioVectorEnv(site(), 1)._outcome, Unrolled)
    assert not isinstance(ScenarioVectorEnv(site({"training.plain_paths": ["tracer"]}), 1)._outcome, Unrolled)
