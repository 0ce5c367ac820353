"""RLlib's `AlgorithmConfig`, in which every setting either takes effect or is refused by name."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from ray.rllib.utils import force_list

from marl_grid.core.base import InputError, unknown
from marl_grid.rl import settings
from marl_grid.rl.compat import settings_of
from marl_grid.rl.learner import BatchedLearner
from marl_grid.rl.module import BatchedModule, spaces_of
from marl_grid.rl.problem import Problem
from marl_grid.rl.registry import algorithm_class, check_fit
from marl_grid.rl.runner import BatchedEnvRunner

_STORED = "marl-grid config"


class BatchedConfig(AlgorithmConfig):
    """It starts with the scenario's values. Whatever is then set differently changes the scenario."""

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class=algo_class)
        self.problem: Any = None
        self.changes: dict[str, Any] = {}
        """Fields of the scenario to override, by dotted path. They may be Tune's search spaces."""
        self.run_seed = 0
        """The seed of all that is random. RLlib's `seed` replaces it."""
        self.env_runner_cls = BatchedEnvRunner
        self.num_gpus_per_learner: Any = None
        """By default a learner takes a GPU if there is one."""
        self.__dict__.update(dict.fromkeys(settings.OWN_TO_ALGORITHMS))

    def describing(self, problem: Problem) -> BatchedConfig:
        """This config, set to a problem and its values."""
        self.training(train_batch_size_per_learner=None)
        return self.update_from_dict({"problem": problem, **settings.in_rllib_terms(problem.spec)})

    def training(self, **given: Any) -> BatchedConfig:
        """RLlib's arguments, with `lambda_`, `clip_param` and `entropy_coeff` for PPO, and `tau` and `n_step`."""
        for name in settings.OWN_TO_ALGORITHMS:
            setattr(self, name, given.pop(name, getattr(self, name)))
        for name in given.keys() - inspect.signature(super().training).parameters.keys():
            raise settings.refusal(name, self.algo_class.__name__)
        return super().training(**given)

    def get_default_learner_class(self) -> type[BatchedLearner]:
        return self.algo_class.learner_class

    @property
    def options(self) -> dict[str, Any]:
        """The options of a user's own algorithm or learner."""
        return self.algo_class.options | self.problem.spec.algo_options | self.learner_config_dict

    @property
    def rl_module_spec(self) -> RLModuleSpec:
        own, plain, model_config = self._module()
        inputs = {
            "groups": self.problem.groups,
            "spec": self.problem.spec,
            "seed": self.run_seed,
            "actor_module": plain,
        }
        return RLModuleSpec(own, *spaces_of(self.problem.groups), model_config=model_config | inputs)

    def _module(self) -> tuple[type[BatchedModule], RLModuleSpec | None, dict[str, Any]]:
        """The module's class, the spec of an ordinary RLModule if that is the actor, and the `model_config`."""
        given, own = settings_of(self), self.algo_class.module_class
        spec = given["rl_module_spec"] or RLModuleSpec()
        if type(spec) is not RLModuleSpec:
            raise InputError("rl_module_spec must be one RLModuleSpec, which then holds the networks of all agents")
        config = settings.as_dictionary(given["model_config"]) | settings.as_dictionary(spec.model_config)
        kind = spec.module_class or own
        plain = isinstance(kind, type) and issubclass(kind, TorchRLModule) and not issubclass(kind, BatchedModule)
        if not plain and not (isinstance(kind, type) and issubclass(kind, own)):
            raise InputError(f"rl_module_spec: module_class must be a TorchRLModule, or a subclass of {own.__name__}")
        for field, default in vars(RLModuleSpec()).items():
            used = field in ("module_class", "model_config") or (plain and field == "catalog_class")
            if not used and getattr(spec, field) != default:
                raise settings.refusal(f"rl_module_spec.{field}", self.problem.spec.algo)
        if plain:
            whole = spec.model_config or given["model_config"]
            return own, replace(spec, model_config=config if isinstance(whole, dict) else whole), config
        return kind, None, config

    def validate(self) -> None:
        """RLlib's own checks are about settings that are refused here, so `resolved` has them all."""
        if self.problem is None:
            raise InputError("the config has no scenario to learn on. Get one from marl_grid.rllib_config")

    def resolved(self) -> BatchedConfig:
        """A copy whose problem has `changes` and RLlib's settings applied, and whose settings describe that problem."""
        self.validate()
        config, problem = self.copy(copy_frozen=False), self.problem
        before = settings_of(type(self)(self.algo_class).update_from_dict(self._blank()).describing(problem))
        ours = settings.READ_ELSEWHERE | (vars(type(self)()).keys() - vars(BatchedConfig()).keys())
        given = {
            name: _plain(value)
            for name, value in settings_of(self).items()
            if name not in ours and (name not in before or value != before[name])
        }
        problem = problem.override(self.changes) if self.changes else problem
        if not issubclass(self.algo_class, algorithm_class(problem.spec.algo)):
            raise InputError(f"changes: training.algo cannot become {problem.spec.algo}. Make a config for each")
        own, plain, model_config = self._module()
        changes = settings.in_our_terms(problem.spec, given)
        if plain:
            if problem.spec.model != "mlp":
                raise InputError("rl_module_spec and training.model both name a model. Set only one")
            model_config = {key: value for key, value in model_config.items() if key == "max_seq_len"}
        changes |= settings.model_changes(problem.spec, model_config, not _is_built_in(own))
        for path, (name, value) in changes.items():
            if f"training.{path}" in self.changes and _plain(settings.value_at(problem.spec, path)) != _plain(value):
                raise InputError(f"{name} and changes['training.{path}'] differ. Set only one")
            try:
                problem = problem.override({f"training.{path}": value})
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        config.describing(problem)
        if (seed := _plain(self.seed)) is not None:
            if type(seed) is not int or not 0 <= seed < 2**63:
                raise InputError(f"seed must be from 0 to 2^63 - 1, not {seed!r}")
            config.run_seed = seed
        check_fit(problem)
        config._check_classes()
        config._check_resources()
        return config

    def _blank(self) -> dict[str, Any]:
        """What a fresh config is once Tune has turned it into a dictionary and back."""
        return type(self)(self.algo_class).to_dict()

    def _check_classes(self) -> None:
        algo, spec = self.algo_class, self.problem.spec
        bases = {"learner_class": BatchedLearner, "env_runner_cls": BatchedEnvRunner}
        for name, base in bases.items():
            if not (isinstance(kind := getattr(self, name), type) and issubclass(kind, base)):
                wanted = algo.learner_class if base is BatchedLearner else base
                raise InputError(f"{name} must be a subclass of {wanted.__name__}, since batches here are arrays")
        stock = algorithm_class(spec.block).learner_class
        if not issubclass(self.learner_class, stock):
            raise InputError(f"learner_class must be a subclass of {stock.__name__} for {spec.algo}")
        for unused in "compute_loss_for_module", "compute_losses", "compute_gradients", "postprocess_gradients":
            if getattr(self.learner_class, unused) is not getattr(BatchedLearner, unused):
                raise InputError(
                    f"learner_class: RLlib's {unused} is never called here. "
                    "Override policy_loss, value_loss or update_once"
                )
        if not issubclass(algo.module_class, networks := algorithm_class(spec.block).module_class):
            raise InputError(f"module_class must be a subclass of {networks.__name__} for {spec.algo}")
        if self.learner_config_dict and _is_built_in(self.learner_class):
            raise InputError("learner_config_dict is for a learner_class of your own")
        for name in (name for name in spec.algo_options if name not in algo.options):
            raise InputError(f"training.algo_options: {unknown(f'option of {spec.algo}', name, algo.options)}")
        unused_callbacks = settings.OF_RUNNERS if spec.block == "gradient" else ()
        for name in (name for name in unused_callbacks if getattr(self, f"callbacks_{name}")):
            raise settings.refusal(f"callbacks_{name}", spec.algo)
        if unused_callbacks and self.env_runner_cls is not BatchedEnvRunner:
            raise settings.refusal("env_runner_cls", spec.algo)
        for callback in force_list(self.callbacks_class):
            kind = callback if isinstance(callback, type) else type(callback())
            for name, default in vars(RLlibCallback).items():
                called = name in settings.CALLBACKS and name not in unused_callbacks
                if name[:3] == "on_" and not called and getattr(kind, name, default) is not default:
                    raise settings.refusal(f"callbacks_{name}", spec.algo)

    def _check_resources(self) -> None:
        spec, defaults = self.problem.spec, AlgorithmConfig()
        for role, names in settings.FOR_PROCESSES.items():
            for name in (name for name in names if getattr(self, name) != getattr(defaults, name)):
                if not getattr(spec, role):
                    raise InputError(f"{name} is for remote {role}, and there are none")
        if self.num_gpus_per_learner and not spec.learners and not torch.cuda.is_available():
            raise InputError("num_gpus_per_learner asks for a GPU, and torch finds none")
        if self.local_gpu_idx and (spec.learners or self.local_gpu_idx >= torch.cuda.device_count()):
            raise InputError("local_gpu_idx must be the number of a GPU that the main process learns on")

    def bundles(self, gpus: float) -> tuple[dict[str, float], dict[str, float]]:
        """The resources of one runner, and of one learner that has so many GPUs."""
        runner = {"CPU": self.num_cpus_per_env_runner, "GPU": self.num_gpus_per_env_runner}
        learner = {"CPU": self.problem.spec.threads or 1, "GPU": gpus}
        return runner | self.custom_resources_per_env_runner, learner | self.custom_resources_per_learner

    def for_workers(self, gpus: float = 0) -> BatchedConfig:
        """The config of runners and learners. They seed their own generators, and leave the global ones alone."""
        config = self.copy(copy_frozen=False).debugging(seed=None)
        config.env_runners(validate_env_runners_after_construction=False)
        return config.learners(num_gpus_per_learner=gpus, num_cpus_per_learner=self.problem.spec.threads or 1)

    def stored(self) -> dict[str, Any]:
        """What a checkpoint keeps of a resolved config: plain data, and any classes and functions that a user gave."""
        blank = type(self)(self.algo_class).describing(self.problem).get_state()
        changed = {key: value for key, value in self.get_state().items() if key not in blank or value != blank[key]}
        return {"format": _STORED, "version": 1, "problem": self.problem.stored(), "changed": changed}

    def restored(self, stored: Mapping[str, Any]) -> BatchedConfig | None:
        """This config, set to what a checkpoint kept. None if that is not a checkpoint's."""
        if "module_inputs" in stored:  # The first release pickled its whole config, and ignored RLlib's settings.
            old = stored["problem"]
            problem = Problem.restored({"scenario": old.scenario.to_yaml()})
            return self.describing(problem).update_from_dict({"run_seed": stored["run_seed"]})
        if stored.get("format") != _STORED:
            return None
        self.describing(Problem.restored(stored["problem"])).__dict__.update(stored["changed"])
        return self


def _is_built_in(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "marl_grid"


def _plain(value: Any) -> Any:
    """Tune draws NumPy's numbers."""
    return value.item() if isinstance(value, np.generic) else list(value) if isinstance(value, tuple) else value
