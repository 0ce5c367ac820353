"""Adam as one call of torch's fused kernel."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from marl_grid.rl import compat

Betas = tuple[float, float]
BETAS = 0.9, 0.999
_CONSTANTS: Any = {"eps": 1e-8, "weight_decay": 0.0, "amsgrad": False, "maximize": False}


class Adam(torch.optim.Optimizer):
    """The same steps as `torch.optim.Adam(fused=True)`.

    That class wraps the kernel in Python that takes several times as long on small networks, and its constructor
    imports torch's compiler, which takes seconds. So this one does not call `Optimizer.__init__`.
    Without `fused`, or without the kernel, it takes torch's plain steps on the same state.
    """

    def __init__(self, params: Iterable[Tensor], lr: float, fused: bool = True, betas: Betas = BETAS) -> None:
        self._constants = _CONSTANTS | {"beta1": betas[0], "beta2": betas[1]}
        self.kernels = compat.fused_adam() if fused else None
        self.params = list(params)
        self.lr = torch.tensor(lr, dtype=torch.float64)
        """To be changed in place, so that a recorded step follows it."""
        self.param_groups = [{"params": self.params}]
        self._count = self.params[0].new_zeros(())
        self._means = [torch.zeros_like(p) for p in self.params]
        self._squares = [torch.zeros_like(p) for p in self.params]

    @torch.no_grad()
    def apply(self, grads: Sequence[Tensor], max_norm: float | None = None) -> None:
        """Take a step, on gradients cut to a joint length of `max_norm`."""
        self._move(self.params, grads, max_norm)

    def _move(self, params: list[Tensor], grads: Sequence[Tensor], max_norm: float | None = None) -> None:
        dense = [grad.contiguous() for grad in grads]
        divisor = None
        if max_norm is not None:
            norms = self.kernels[1](dense) if self.kernels else [grad.norm() for grad in dense]
            divisor = (torch.linalg.vector_norm(torch.stack(norms)) / max_norm).clamp_(min=1)
        self._count += 1
        state: tuple[Any, Any, Any] = self._means, self._squares, []
        if self.kernels:
            counts = [self._count] * len(dense)
            self.kernels[0](params, dense, *state, counts, lr=self.lr, grad_scale=divisor, **self._constants)
        else:
            dense = dense if divisor is None else [grad / divisor for grad in dense]
            counts = [self._count.cpu() - 1 for _ in dense]
            adam(params, dense, *state, counts, foreach=False, lr=self.lr.item(), **self._constants)

    def moments(self) -> list[Tensor]:
        """The count of steps, and the running means of the gradients and of their squares."""
        return [self._count, *self._means, *self._squares]

    def _state(self) -> list[Tensor]:
        return self.moments()

    def state_dict(self) -> dict[str, Any]:
        return {"lr": self.lr.item(), "state": [x.clone() for x in self._state()]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lr.fill_(state_dict["lr"])
        for mine, saved in zip(self._state(), state_dict["state"], strict=True):
            mine.copy_(saved)
