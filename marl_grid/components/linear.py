"""Arrays of linear expressions, which read like NumPy arithmetic."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.core.base import Array, InputError


class Linear:
    """A (steps, units) array of linear expressions in a plan's variables, as `Builder.variables` returns it.

    Expressions can be added to and subtracted from each other, numbers and arrays, and multiplied or divided by numbers
    and arrays. Each entry is `offset + sum(weights * x[columns])`, summed over the last axis.
    """

    __array_ufunc__ = None  # an array on the left leaves the arithmetic to this class

    def __init__(self, columns: Array, weights: Array, offset: Array) -> None:
        self.columns, self.weights, self.offset = columns, weights, offset

    @classmethod
    def of(cls, value: Any) -> Linear:
        """A number or a (steps, units) array as an expression."""
        if isinstance(value, Linear):
            return value
        offset = np.atleast_2d(np.asarray(value, dtype=float))
        return cls(np.empty((*offset.shape, 0), dtype=np.int32), np.empty((*offset.shape, 0)), offset)

    @property
    def shape(self) -> tuple[int, ...]:
        """Steps and units."""
        return self.offset.shape

    def _like(self, offset: Array) -> Linear:
        """The same terms with another offset, broadcast to it."""
        if offset.shape == self.shape:
            return Linear(self.columns, self.weights, offset)
        zeros = np.zeros((*offset.shape, 1), dtype=np.int32)
        return Linear(self.columns + zeros, self.weights + zeros, offset)

    def __add__(self, other: Any) -> Linear:
        if not isinstance(other, Linear):
            return self._like(self.offset + other)
        offset = self.offset + other.offset
        a, b = self._like(offset), other._like(offset)
        return Linear(np.concatenate([a.columns, b.columns], -1), np.concatenate([a.weights, b.weights], -1), offset)

    def __mul__(self, factor: Any) -> Linear:
        if isinstance(factor, Linear):
            raise InputError("formulate multiplies two expressions of variables, but a plan's equations must be linear")
        wide = self._like(self.offset * factor)
        return Linear(wide.columns, wide.weights * np.asarray(factor)[..., None], wide.offset)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Any) -> Linear:
        return self * (1 / divisor)

    def __neg__(self) -> Linear:
        return Linear(self.columns, -self.weights, -self.offset)

    def __sub__(self, other: Any) -> Linear:
        return self + -other

    def __rsub__(self, other: Any) -> Linear:
        return -self + other

    def __getitem__(self, index: Any) -> Linear:
        """Some steps, or with a (steps, units) mask some entries, as one column."""
        offset = self.offset[index]
        shape = (*offset.shape, 1)[:2]
        terms = (*shape, self.columns.shape[-1])
        return Linear(self.columns[index].reshape(terms), self.weights[index].reshape(terms), offset.reshape(shape))

    def total(self) -> Linear:
        """The sum over the units, (steps, 1)."""
        shape = (len(self.offset), 1, -1)
        return Linear(self.columns.reshape(shape), self.weights.reshape(shape), self.offset.sum(axis=1, keepdims=True))

    def sums(self, steps: Array, units: Array, weights: Array) -> Linear:
        """Weighted sums of entries, (sums, 1). The indices and the weights broadcast to (sums, entries)."""
        shape = (len(weights), 1, -1)
        columns, factors = self.columns[steps, units], self.weights[steps, units] * weights[..., None]
        offset = (self.offset[steps, units] * weights).sum(axis=1, keepdims=True)
        return Linear(columns.reshape(shape), factors.reshape(shape), offset)

    def before(self, first: Any) -> Linear:
        """Each step's previous value, which for the first step is `first`."""
        earlier = np.maximum(np.arange(len(self.offset)) - 1, 0)
        weights, offset = self.weights[earlier], self.offset[earlier]
        weights[:1], offset[:1] = 0.0, first
        return Linear(self.columns[earlier], weights, offset)

    def at(self, x: Array) -> Array:
        """Its values, given those of all variables."""
        return self.offset + (self.weights * x[self.columns]).sum(axis=-1)
