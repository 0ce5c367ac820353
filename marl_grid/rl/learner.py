"""The base of every algorithm's update: an RLlib Learner that takes columns of arrays."""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import ray
import torch
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.core.learner.training_data import TrainingData
from torch import Tensor

from marl_grid.core.base import Array, InputError
from marl_grid.rl.adam import BETAS, Adam, Betas
from marl_grid.rl.compat import LearnerInternals, can_record, learning_on
from marl_grid.rl.interface import use_interface_of
from marl_grid.rl.models.stacked import StackedMLP
from marl_grid.rl.rounds import GradientStep


@dataclass
class ArrayData(TrainingData):
    """Named arrays for one update. Several learners split them along axis 1."""

    arrays: dict[str, Array] = field(default_factory=dict)

    def validate(self) -> None:
        """Any arrays will do."""

    def shard(self, num_shards: int, **kwargs: Any) -> list[ArrayData]:
        rows = min(array.shape[1] for array in self.arrays.values()) if self.arrays else num_shards
        if rows < num_shards:
            raise InputError(f"training.learners: {num_shards} learners cannot share a batch of {rows} worlds or rows")
        pieces = {name: np.array_split(array, num_shards, axis=1) for name, array in self.arrays.items()}
        return [ArrayData(arrays={name: piece[i] for name, piece in pieces.items()}) for i in range(num_shards)]


def _keep_freed_memory() -> None:
    """Have glibc reuse freed memory. Giving it back after each gradient step, only to fault it in again, is slow."""
    if platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(trim_threshold, 256 << 20)
        mallopt(mmap_threshold, 32 << 20)


class BatchedLearner(LearnerInternals, TorchLearner):
    """A subclass makes its optimisers in `configure_optimizers` and writes `learn`.

    `generator` (torch) and `rng` (NumPy) are seeded anew for each update from the seed, the learner's index and the
    count of updates, so there is no random state to save.

    Attributes:
        shares_gradients: Whether workers leave their gradient steps to the main process, which takes them with the
            mean gradient when the round ends. That suits an update of one step. Otherwise they take their own steps.
    """

    shares_gradients: ClassVar[bool] = False

    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        if config.num_learners and ray.is_initialized():  # Remote learners meet next, before they are built.
            use_interface_of(ray.util.get_node_ip_address())

    def build(self) -> None:
        self.spec = self.config.problem.spec
        self.settings, self.options = self.spec.settings, self.config.options
        self.adams: list[Adam] = []
        self._left: list[tuple[Array, GradientStep]] | None = None
        inherited = os.environ.get("OMP_NUM_THREADS", "")
        torch.set_num_threads(self.spec.threads or (int(inherited) if inherited.isdecimal() else 0) or 1)
        _keep_freed_memory()
        own = torch.device("cuda", self.config.local_gpu_idx) if self.config.num_gpus_per_learner else "cpu"
        with nullcontext() if ray.is_initialized() else learning_on(torch.device(own)):
            super().build()
        self.generator = torch.Generator(self.device)
        kinds = {self.config.learner_class, *map(type, self.net.modules())}  # Ray subclasses a remote learner.
        self.is_stock = all(kind.__module__.startswith(("marl_grid.", "torch.")) for kind in kinds)
        """Whether no code of the user's runs in an update."""
        groups = [
            group
            for _, optimizer in self.get_optimizers_for_module(DEFAULT_MODULE_ID)
            for group in optimizer.param_groups
        ]
        learned = {id(parameter) for group in groups for parameter in group["params"]}
        for name, parameter in self.net.named_parameters():
            if parameter.requires_grad and id(parameter) not in learned:
                raise InputError(
                    f"no optimiser trains the module's {name}. Add one in the learner's configure_optimizers"
                )

    @property
    def net(self) -> Any:
        """The `BatchedModule`."""
        return self.module[DEFAULT_MODULE_ID]

    @property
    def may_tape(self) -> bool:
        """Whether updates may be repeated from a tape, which would freeze any Python in a user's code."""
        simple = self.is_stock and all(isinstance(net, StackedMLP) for net in self.net.acting_networks())
        return simple and self.device.type == "cpu" and "tape" not in self.spec.plain_paths and can_record()

    def become_worker(self, index: int) -> None:
        """Learn as one of several workers from now on."""
        self.rank, self._left = index, [] if self.shares_gradients else None
        torch.set_num_threads(self.spec.threads or 1)

    def shared_tensors(self) -> list[Tensor]:
        """What every worker starts a round with: weights, normalisers, and the moments if it takes its own steps."""
        own = [x for x in self.net.state_dict(keep_vars=True).values() if isinstance(x, Tensor)]
        trained = [param for adam in self.adams for param in adam.params]
        return own + trained + [x for adam in self.adams if not self.shares_gradients for x in adam.moments()]

    def hand_over_gradients(self) -> tuple[list[Array], list[GradientStep]]:
        """The gradient steps that this worker has left to the main process since it was last asked."""
        left, self._left = self._left or [], self._left and []
        return [gradient for gradient, _ in left], [step for _, step in left]

    def learn(self, columns: dict[str, Tensor], **context: Any) -> dict[str, float]:
        """Take any number of gradient steps, and return figures for the curves."""
        raise NotImplementedError

    def update(self, *, training_data: ArrayData, context: dict[str, Any], **kwargs: Any) -> dict[str, float]:
        self.update_count += 1
        self.rng = np.random.default_rng([self.config.run_seed, 2, self.rank, self.update_count])
        self.generator.manual_seed(int(self.rng.integers(2**63)))
        # Arrays from Ray's object store are read-only, which torch does not support.
        arrays = {name: np.require(array, requirements="W") for name, array in training_data.arrays.items()}
        columns = {name: torch.from_numpy(array).to(self.device) for name, array in arrays.items()}
        if self.is_stock:
            return self.learn(columns, **context)
        with torch.random.fork_rng(devices=[]):  # A user's code may draw from the global generator.
            torch.default_generator.manual_seed(self.generator.initial_seed() // 2 + 1)
            return self.learn(columns, **context)

    def adam(
        self, name: str, params: Iterable[Tensor], lr: float, betas: Betas = BETAS, kind: type[Adam] = Adam
    ) -> Adam:
        """An Adam, or one of its `kind`s, that RLlib checkpoints."""
        adam = kind((p for p in params if p.requires_grad), lr, "adam" not in self.spec.plain_paths, betas)
        self.adams.append(adam)
        self.register_optimizer(module_id=DEFAULT_MODULE_ID, optimizer_name=name, optimizer=adam, params=adam.params)
        return adam

    def descend(self, loss: Tensor, *optimizers: Adam, max_norm: float | None = None, lr: float | None = None) -> None:
        """One gradient step on `loss`, for the parameters of `optimizers` alone."""
        self.take_step(self.gradients(loss, *optimizers), *optimizers, max_norm=max_norm, lr=lr)

    def gradients(self, loss: Tensor, *optimizers: Adam) -> Sequence[Tensor]:
        """The gradient for each parameter of `optimizers`, in order."""
        return torch.autograd.grad(loss, [p for adam in optimizers for p in adam.params], materialize_grads=True)

    def take_step(
        self, grads: Sequence[Tensor], *optimizers: Adam, max_norm: float | None = None, lr: float | None = None
    ) -> None:
        """Average `grads` over learners, clip each optimiser's share, and apply it."""
        if self._left is not None:
            step = GradientStep(tuple(map(self.adams.index, optimizers)), max_norm, lr)
            self._left.append((torch.cat([grad.flatten() for grad in grads]).numpy(force=True), step))
            return
        if self.distributed:
            means = self.average(torch.cat([grad.flatten() for grad in grads])).split([g.numel() for g in grads])
            grads = [mean.view(grad.shape) for mean, grad in zip(means, grads, strict=True)]
        self.apply_step(grads, optimizers, max_norm, lr)

    def apply_step(
        self, grads: Sequence[Tensor], optimizers: Sequence[Adam], max_norm: float | None, lr: float | None
    ) -> None:
        """The step itself, on gradients that are final."""
        for adam in optimizers:
            if lr is not None:
                adam.lr.fill_(lr)
            adam.apply(grads[: len(adam.params)], max_norm)
            grads = grads[len(adam.params) :]

    def average(self, tensor: Tensor) -> Tensor:
        """The mean over learners, in place."""
        if self.distributed:
            torch.distributed.all_reduce(tensor)
            tensor /= self.config.num_learners
        return tensor

    def compute_loss_for_module(self, **kwargs: Any) -> Tensor:
        raise NotImplementedError("RLlib's loop over minibatches is not used: the losses are in `learn`")

    def set_state(self, state: dict[str, Any]) -> None:
        self.update_count = -1  # RLlib would ignore weights that are not newer than the current ones.
        super().set_state(state)
        self.update_count = state.get("weights_seq_no", 0)
