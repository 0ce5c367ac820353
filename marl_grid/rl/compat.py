"""Every private name of Ray and torch that marl-grid uses. pyproject.toml bounds the versions that these hold for.

Torch's serve fast paths, each of which has a plain path that is taken when a name is gone. Ray's have no public
equivalent. Importing this module imports neither library.
"""

from __future__ import annotations

import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

if TYPE_CHECKING:
    from torch import Tensor

# Torch


def fused_adam() -> tuple[Callable[..., Any], Callable[..., Any]] | None:
    """The kernels for Adam's step and for the norms of many tensors, if torch has them."""
    import torch

    try:
        return torch._fused_adam_, torch._foreach_norm
    except AttributeError:
        return None


def lerp_all() -> Callable[[Sequence[Tensor], Sequence[Tensor], float], Any]:
    """A function that moves each target a share of the way to its source, in place."""
    import torch

    def one_by_one(targets: Sequence[Tensor], sources: Sequence[Tensor], share: float) -> None:
        for target, source in zip(targets, sources, strict=True):
            target.lerp_(source, share)

    return getattr(torch, "_foreach_lerp_", one_by_one)


def listed(parameters: Any) -> Iterable[Tensor]:
    """The entries of a `ParameterList`. Indexing one costs as much as a small product."""
    return parameters._parameters.values() if "_parameters" in vars(parameters) else parameters


def can_record() -> bool:
    """Whether torch has the names that `recording` and the functions after it use."""
    import torch

    try:
        op = torch.ops.aten.add.Tensor
        return all((recording(print), kernel(op), schema(op).arguments, not is_view(op)))
    except (ImportError, AttributeError):
        return False


def recording(run: Callable[..., Any]) -> AbstractContextManager[Any]:
    """In this block, each tensor operation is replaced by `run(op, args, kwargs)`."""
    from torch.utils._python_dispatch import TorchDispatchMode

    class Recorder(TorchDispatchMode):
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            """Hiding the mode from torch's compiler would import the compiler, which takes seconds."""
            return False

        def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            return run(op, args, kwargs or {})

    return Recorder()


def kernel(op: Any) -> Callable[..., Any]:
    """An operation without its Python wrapper."""
    return op._op


def schema(op: Any) -> Any:
    """An operation's arguments, and whether it changes them."""
    return op._schema


def is_view(op: Any) -> bool:
    """Whether an operation's result shares its argument's memory."""
    import torch

    return op is torch.ops.aten._unsafe_view.default or op.is_view


# Ray


def without_outside_address() -> AbstractContextManager[Any]:
    """In this block, Ray does not look for a route to a public name server to learn this machine's address."""
    return patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)


def starting_learners_with(meet: Callable[..., None]) -> AbstractContextManager[Any]:
    """In this block, new learners find each other through `meet(backend, workers, config)`."""
    return patch("ray.train.torch.config._TorchBackend.on_start", meet)


def forget_token() -> None:
    """Empty Ray's cache of the authentication token."""
    import_module("ray._raylet").AuthenticationTokenLoader.instance().reset_cache()


def own_process_ids() -> list[int]:
    """The processes of the Ray that this process started."""
    node = import_module("ray._private.worker")._global_node
    return [info.process.pid for infos in node.all_processes.values() for info in infos] if node else []


def free_cpus_by_node() -> list[int]:
    """The CPUs that each node of the cluster has free."""
    return [int(node.get("CPU", 0)) for node in free_resources_by_node()]


def free_resources_by_node() -> list[dict[str, float]]:
    """The resources that each node of the cluster has free, by name."""
    return list(import_module("ray._private.state").available_resources_per_node().values())


def own_cluster_address() -> str:
    """The head of the cluster that this machine belongs to. Raises `ConnectionError` if there is none."""
    return import_module("ray._private.services").get_ray_address_from_environment("auto", None)


def ask_head(address: str) -> tuple[dict[str, str] | None, bool]:
    """A cluster's versions if they do not fit this machine's, and whether this machine is one of its living nodes."""
    from ray._common.usage.usage_lib import get_cluster_metadata
    from ray._private import services, utils
    from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled

    ensure_token_if_auth_enabled(create_token_if_missing=False)
    client = import_module("ray._raylet").GcsClient(address=address)
    versions, nodes = get_cluster_metadata(client), client.get_all_node_info()
    alive = {name.hex() for name, node in nodes.items() if node.state == node.ALIVE}
    try:
        if versions:
            utils.check_version_info(versions, "")
    except RuntimeError:
        return versions, False
    return None, bool(alive & set(services.find_node_ids()))


# RLlib


def silence_own_warnings() -> None:
    """Ray warns about its own use of `RLModuleConfig`, and about a GPU monitor that is switched off."""
    for logger, word in ("ray._common.deprecation", "RLModuleConfig"), ("ray.tune.utils.util", "gputil"):
        logging.getLogger(logger).addFilter(lambda record, word=word: word not in record.getMessage())  # type: ignore[misc]


def without_restart_notice() -> AbstractContextManager[Any]:
    """In this block, Ray starts runners without its notice on restarts, which its C++ code writes to standard error.

    The notice says that a restart fails if the runners' config leaves the object store. Their group keeps it there.
    """
    from ray.rllib.env.env_runner_group import EnvRunnerGroup

    usual = EnvRunnerGroup._make_worker

    def make_worker(*arguments: Any, **options: Any) -> Any:
        with tempfile.TemporaryFile() as held, os.fdopen(os.dup(2), "wb") as errors:
            os.dup2(held.fileno(), 2)
            try:
                return usual(*arguments, **options)
            finally:
                os.dup2(errors.fileno(), 2)
                held.seek(0)
                rest = re.sub(rb"\[\d{4}-.* has constructor arguments in the object store .*\n", b"", held.read())
                with suppress(OSError):
                    os.write(2, rest)

    return patch.object(EnvRunnerGroup, "_make_worker", make_worker) if sys.__stderr__ else nullcontext()


def settings_of(config: Any) -> dict[str, Any]:
    """The values that an `AlgorithmConfig` was given, by the names of its methods' arguments."""
    renamed = {"framework_str": "framework", "stats_cls_lookup": "custom_stats_cls_lookup"}
    renamed["dataset_num_iters_per_eval_runner"] = "dataset_num_iters_per_offline_eval_runner"
    given = {renamed.get(key, key.lstrip("_")): value for key, value in vars(config).items() if key[:2] != "__"}
    given["policies"] = config.to_dict()["policies"]
    return {key: value for key, value in given.items() if key not in ("is_frozen", "algo_class", "class")}


def learning_on(device: Any) -> AbstractContextManager[Any]:
    """In this block, a new learner takes `device`. RLlib would ask Ray for a GPU, and so start it with defaults."""
    return patch("ray.rllib.core.learner.torch.torch_learner.get_device", lambda *_: device)


def local_learner(group: Any) -> Any:
    """The learner of a `LearnerGroup` that has no remote ones."""
    return group._learner


def remote_learners(group: Any) -> list[Any]:
    """The actors of a `LearnerGroup`."""
    return list(group._workers)


def abandon_learners(group: Any) -> None:
    """Stop a `LearnerGroup` without waiting for learners that are gone."""
    if not group._is_shut_down:
        group._is_shut_down = True
        group._backend_executor.shutdown(graceful_termination=False)
        group.shutdown = lambda: None


def runner_manager(group: Any) -> Any:
    """What holds the actors of an `EnvRunnerGroup`."""
    return group._worker_manager


def wandb_callback(variables: dict[str, str], **options: Any) -> Any:
    """Tune's callback for Weights & Biases. Its actors get some variables, which a cluster would not give them.

    They are not restarted, since Ray prints an error for each actor of this kind that may be.
    """
    import ray
    from ray.air.integrations.wandb import WandbLoggerCallback, _WandbLoggingActor
    from ray.air.util.node import _force_on_current_node

    class Logger(_WandbLoggingActor):
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            os.environ.update(variables)
            super().__init__(*args, **kwargs)

    class WandbCallback(WandbLoggerCallback):
        _remote_logger_class: Any

        def log_trial_start(self, trial: Any) -> None:
            if not self._remote_logger_class:
                self._remote_logger_class = ray.remote(num_cpus=0, **_force_on_current_node())(Logger)
            super().log_trial_start(trial)

    return WandbCallback(**options)


class AlgorithmInternals:
    """A mixin that goes before RLlib's `Algorithm`."""

    _storage: Any
    _iteration: int

    def _setup_logdir(self) -> None:
        """Outside Tune, make no folder in the user's home."""
        if self._storage:
            super()._setup_logdir()  # type: ignore[misc]

    def start_metrics(self) -> None:
        self._set_up_metrics()  # type: ignore[attr-defined]

    def set_iteration(self, count: int) -> None:
        self._iteration = count


class LearnerInternals:
    """A mixin that goes before RLlib's `TorchLearner`."""

    _weights_seq_no: int
    _learner_index: int

    @property
    def update_count(self) -> int:
        """The calls of `update` so far. RLlib stores it with the weights."""
        return self._weights_seq_no

    @update_count.setter
    def update_count(self, count: int) -> None:
        self._weights_seq_no = count

    @property
    def rank(self) -> int:
        """The learner's number among the learners, or that of its worker."""
        return self._learner_index

    @rank.setter
    def rank(self, index: int) -> None:
        self._learner_index = index

    def _make_modules_ddp_if_necessary(self) -> None:
        """No wrapper: learners start from one seed, and `take_step` keeps them in step for any number of losses."""
