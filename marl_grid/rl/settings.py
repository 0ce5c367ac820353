"""What each of RLlib's settings means here. One that is not in these tables is refused by name."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from marl_grid.core.base import InputError
from marl_grid.scenario.training import TrainingSpec

Changes = dict[str, tuple[str, Any]]
"""By field of `training`: the RLlib setting that changes it, and the value."""

_EVERY = {"num_env_runners": "runners", "num_learners": "learners", "num_cpus_per_learner": "threads"}
_EVERY_BLOCK = {"lr": "lr", "gamma": "gamma", "num_envs_per_env_runner": "worlds"}
_PPO = {
    "rollout_fragment_length": "horizon",
    "num_epochs": "epochs",
    "grad_clip": "max_grad_norm",
    "lambda_": "gae_lambda",
    "clip_param": "clip",
    "entropy_coeff": "entropy",
}
_OFF_POLICY = {"rollout_fragment_length": "rollout_steps", "tau": "tau", "n_step": "n_step"}
_OWN = {"ppo": _PPO, "gradient": {"rollout_fragment_length": "horizon"}}
OWN_TO_ALGORITHMS = ("lambda_", "clip_param", "entropy_coeff", "tau", "n_step")
"""Arguments of `training()` that RLlib's base config lacks, and its PPO and SAC have."""

OF_RUNNERS = ("on_environment_created", "on_sample_end")
CALLBACKS = (
    *("on_algorithm_init", "on_train_result", "on_evaluate_start", "on_evaluate_end"),
    *("on_checkpoint_loaded", *OF_RUNNERS),
)
FOR_PROCESSES = {
    "runners": (
        *("num_cpus_per_env_runner", "num_gpus_per_env_runner", "custom_resources_per_env_runner"),
        *("restart_failed_env_runners", "max_num_env_runner_restarts"),
    ),
    "learners": ("custom_resources_per_learner",),
}
"""Settings that RLlib applies to Ray's processes, and so take effect only where there are some."""
READ_ELSEWHERE = {
    *(name for names in FOR_PROCESSES.values() for name in names),
    *("local_gpu_idx", "custom_stats_cls_lookup"),
    *("problem", "changes", "run_seed", "seed", "log_level", "log_sys_usage", "num_gpus_per_learner"),
    *("learner_class", "learner_config_dict", "rl_module_spec", "model_config", "env_runner_cls", "callbacks_class"),
    *(f"callbacks_{name}" for name in CALLBACKS),
}
"""Settings that take effect without changing the scenario."""
_ADVICE = {
    "env": "The environment is the scenario",
    "evaluation": "Each iteration ends with a validation: set training.validations",
    "callbacks": "Worlds are sampled as arrays, with no episode objects: use on_sample_end",
    "model": "Use rl_module(model_config=...)",
    "num_gpus": "Use learners(num_gpus_per_learner=...)",
    "polic": "Agents that name the same `policy` in the scenario share a network",
}


def refusal(name: str, algo: str) -> InputError:
    """The error for a setting that would have no effect."""
    advice = next((f" {text}." for start, text in _ADVICE.items() if name.startswith(start)), "")
    return InputError(
        f"marl-grid's {algo} does not support the RLlib setting {name.removeprefix('callbacks_')}.{advice}"
    )


def _fields(spec: TrainingSpec) -> dict[str, str]:
    """The settings that are a field of `training` under another name."""
    own = _EVERY_BLOCK | _OWN.get(spec.block, _OFF_POLICY)
    return _EVERY | {name: f"{spec.block}.{field}" for name, field in own.items()}


def value_at(spec: TrainingSpec, path: str) -> Any:
    """The field of `training` at a dotted path."""
    value: Any = spec
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else getattr(value, key)
    return value


def in_rllib_terms(spec: TrainingSpec) -> dict[str, Any]:
    """The values of RLlib's settings that describe a training truly."""
    values, s = {name: value_at(spec, path) for name, path in _fields(spec).items()}, spec.settings
    values["num_cpus_per_learner"] = spec.threads or "auto"
    if spec.block == "gradient":
        return values | {"train_batch_size": s.worlds * s.horizon * max(spec.learners, 1)}
    if spec.block != "ppo":
        return values | {"train_batch_size": s.batch_size}
    sizes = {"train_batch_size": s.worlds * s.horizon * max(spec.runners, 1)}
    return values | sizes | {"minibatch_size": s.minibatch // max(spec.learners, 1), "shuffle_batch_per_epoch": True}


def in_our_terms(spec: TrainingSpec, given: Mapping[str, Any]) -> Changes:
    """The changes to `training` for RLlib's settings that differ from `in_rllib_terms`."""
    fields, block, rest = _fields(spec), spec.block, dict(given)
    if rest.get("rollout_fragment_length") == "auto":
        del rest["rollout_fragment_length"]
    special = {("grad_clip", None): 1e30, ("num_cpus_per_learner", "auto"): None}
    changes: Changes = {}
    for name in [name for name in rest if name in fields]:
        value = rest.pop(name)
        changes[fields[name]] = name, special.get((name, value), value) if isinstance(value, str | None) else value

    def now(path: str) -> Any:
        return changes[path][1] if path in changes else value_at(spec, path)

    learners = _count("num_learners", now("learners") or 1)
    name = next((name for name in ("train_batch_size_per_learner", "train_batch_size") if name in rest), "")
    size = _count(name, rest.pop(name)) * (learners if name.endswith("learner") else 1) if name else 0
    if size and rest.get("train_batch_size", size) != size:
        raise InputError("train_batch_size is not train_batch_size_per_learner times the learners. Set only one")
    rest.pop("train_batch_size", None)
    if size and block == "gradient":
        changes |= _rollout_of(block, name, size, learners, now("gradient.worlds"), changes)
    elif size and block != "ppo":
        changes[f"{block}.batch_size"] = name, size
    elif size:
        runners = _count("num_env_runners", now("runners") or 1)
        changes |= _rollout_of(block, name, size, runners, now("ppo.worlds"), changes)
    if block == "ppo" and "minibatch_size" in rest:
        each = rest.pop("minibatch_size")  # With None, the whole batch is one minibatch.
        changes["ppo.minibatch"] = (
            "minibatch_size",
            2**40 if each is None else _count("minibatch_size", each) * learners,
        )
    for name in rest:
        raise refusal(name, spec.algo)
    return changes


def _count(name: str, value: Any) -> int:
    if type(value) is not int or not 1 <= value <= 2**40:
        raise InputError(f"{name} must be a whole number above 0, not {value!r}")
    return value


def _rollout_of(block: str, name: str, size: int, runners: int, worlds: Any, changes: Changes) -> Changes:
    """Worlds and a horizon whose product over the runners is exactly `size`. Those that were set are kept."""
    worlds, each = _count("num_envs_per_env_runner", worlds), size // runners
    horizon = _count(*changes[f"{block}.horizon"]) if f"{block}.horizon" in changes else None
    if f"{block}.worlds" not in changes:
        worlds = each // horizon if horizon else next(n for n in range(min(worlds, 65_536), 0, -1) if each % n == 0)
    horizon = horizon or each // worlds
    if worlds * horizon * runners != size:
        raise InputError(
            f"{name} gives {size:,} steps, which must be num_envs_per_env_runner x rollout_fragment_length x "
            f"{'num_env_runners' if block == 'ppo' else 'num_learners'}, each a whole number"
        )
    return {f"{block}.worlds": (name, worlds), f"{block}.horizon": (name, horizon)}


def as_dictionary(model_config: Any) -> dict[str, Any]:
    """A `model_config`. Of RLlib's dataclass, only what differs from its defaults."""
    if not dataclasses.is_dataclass(model_config):
        return dict(model_config or {})
    defaults = vars(type(model_config)())  # type: ignore[misc]
    return {key: value for key, value in vars(model_config).items() if value != defaults[key]}


def model_changes(spec: TrainingSpec, model_config: Mapping[str, Any], others_allowed: bool) -> Changes:
    """The changes for a `model_config`. A user's own module may read the keys that mean nothing here."""
    paths = {
        "fcnet_hiddens": f"{spec.block}.hidden",
        "lstm_cell_size": "model_options.memory",
        "max_seq_len": "sequence",
    }
    paths |= {"fcnet_activation": "ppo.activation"} if spec.block == "ppo" else {}
    true_already = {"vf_share_layers": False, "use_lstm": False, "fcnet_activation": "relu"}
    changes: Changes = {}
    for key, value in model_config.items():
        if key in paths:
            changes[paths[key]] = f"model_config's {key}", value
        elif key == "use_lstm" and (value or spec.model == "lstm"):
            changes["model"] = "model_config's use_lstm", "lstm" if value else "mlp"
        elif not others_allowed and (key not in true_already or true_already[key] != value):
            raise InputError(f"marl-grid's {spec.algo} does not support {key} in model_config")
    return changes
