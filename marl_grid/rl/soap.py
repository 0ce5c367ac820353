"""SOAP, after Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam".

It is Adam in the eigenbasis of the gradients' covariance. A step costs more than Adam's and gains much more, which pays
where gradients are few, accurate and dear.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from marl_grid.rl.adam import BETAS, Adam, Betas

_MEMORY = 0.97
"""The share of the covariance that is kept from one step to the next."""
_STEPS_PER_BASIS = 10
_LONGEST_AXIS = 512


class Soap(Adam):
    """The last two axes of each parameter are rotated. Any axes before them count independent matrices."""

    def __init__(self, params: Iterable[Tensor], lr: float, fused: bool = True, betas: Betas = BETAS) -> None:
        super().__init__(params, lr, fused, betas)
        self._axes = [
            (at, axis)
            for at, param in enumerate(self.params)
            for axis in (-2, -1)
            if param.ndim >= 2 and 1 < param.shape[axis] <= _LONGEST_AXIS
        ]
        self._covariances = [_outer(torch.zeros_like(self.params[at]), axis) for at, axis in self._axes]
        self._bases = [each + torch.eye(each.shape[-1], device=each.device) for each in self._covariances]

    @torch.no_grad()
    def apply(self, grads: Sequence[Tensor], max_norm: float | None = None) -> None:
        if max_norm is not None:
            divisor = (torch.stack([grad.norm() for grad in grads]).norm() / max_norm).clamp_(min=1)
            grads = [grad / divisor for grad in grads]
        moves = [torch.zeros_like(param) for param in self.params]
        self._move(moves, self._rotated(grads))
        for param, move in zip(self.params, self._rotated(moves, back=True), strict=True):
            param += move
        for (at, axis), covariance in zip(self._axes, self._covariances, strict=True):
            covariance.lerp_(_outer(grads[at], axis), 1 - _MEMORY)
        if int(self._count) % _STEPS_PER_BASIS == 0:
            self._renew_bases()

    def _rotated(self, values: Sequence[Tensor], back: bool = False) -> list[Tensor]:
        rotated = list(values)
        for (at, axis), basis in zip(self._axes, self._bases, strict=True):
            basis = basis.mT if back else basis
            rotated[at] = basis.mT @ rotated[at] if axis == -2 else rotated[at] @ basis
        return rotated

    def _renew_bases(self) -> None:
        """Adam's moments are carried over: the means exactly, and the squares as if they were uncorrelated."""
        for (at, axis), covariance, basis in zip(self._axes, self._covariances, self._bases, strict=True):
            new = torch.linalg.eigh(covariance.double().nan_to_num()).eigenvectors.to(basis.dtype)
            turn = basis.mT @ new
            for moment, matrix in (self._means[at], turn), (self._squares[at], turn.square()):
                moment.copy_(matrix.mT @ moment if axis == -2 else moment @ matrix)
            basis.copy_(new)

    def _state(self) -> list[Tensor]:
        return [*super()._state(), *self._covariances, *self._bases]


def _outer(matrix: Tensor, axis: int) -> Any:
    return matrix @ matrix.mT if axis == -2 else matrix.mT @ matrix
