"""Adam as one call of torch's fused kernel."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor


class Adam(torch.optim.Optimizer):
    """The same steps as `torch.optim.Adam(fused=True)`.

    That class wraps the kernel in Python that takes several times as long on small networks, and its constructor
    imports torch's compiler, which takes seconds. So this one does not call `Optimizer.__init__`.
    """

    def __init__(self, params: Iterable[Tensor], lr: float) -> None:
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
        dense = [grad.contiguous() for grad in grads]
        divisor = None
        if max_norm is not None:
            divisor = (torch.linalg.vector_norm(torch.stack(torch._foreach_norm(dense))) / max_norm).clamp_(min=1)
        self._count += 1
        torch._fused_adam_(
            self.params,
            dense,
            self._means,
            self._squares,
            [],
            [self._count] * len(dense),
            lr=self.lr,
            beta1=0.9,
            beta2=0.999,
            weight_decay=0.0,
            eps=1e-8,
            amsgrad=False,
            maximize=False,
            grad_scale=divisor,
        )

    def state_dict(self) -> dict[str, Any]:
        return {"lr": self.lr.item(), "state": [x.clone() for x in (self._count, *self._means, *self._squares)]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lr.fill_(state_dict["lr"])
        for mine, saved in zip((self._count, *self._means, *self._squares), state_dict["state"], strict=True):
            mine.copy_(saved)
