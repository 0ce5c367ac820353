"""A linear or mixed-integer programme, and its solution by HiGHS."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from marl_grid.components.builder import Role
from marl_grid.components.linear import Linear
from marl_grid.control.optimise.solver import grow, new_solver, pass_model, run
from marl_grid.core.base import Array

_TIE = 1e-4
"""The weight of the tie prices, as a share of a typical price."""
_NOISE = 1e-6
_TANGENTS = 17
_LAZY_ROUNDS = 3
"""In these first rounds, a broken pair gets binary variables only where it is broken. Later it gets them everywhere."""
LONG_STEPS = 200
"""A programme of more steps chooses its `regimes` by its linear relaxation, and not with binary variables."""


class Solution(NamedTuple):
    """The variables' values, their score, and how much lower a score can at most be."""

    x: Array
    score: float
    gap: float


@dataclass(eq=False)
class _Pair:
    """Two expressions of which only one may be positive."""

    a: Linear
    b: Linear
    relaxed: Array
    """Where no binary variable enforces that yet."""

    def broken_in(self, x: Array) -> Array:
        """Where a solution has both positive."""
        return self.relaxed & (np.minimum(self.a.at(x), self.b.at(x)) > _NOISE)


class Programme:
    """Variables, constraints and prices, each added as a (steps, units) array."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self._low, self._high, self._integer = np.empty(0), np.empty(0), np.empty(0, dtype=np.int32)
        self._rows: list[tuple[Linear, Array, Array]] = []
        self._prices: dict[Role, list[Linear]] = {"counted": [], "steering": [], "tie": []}
        self._pairs: list[_Pair] = []
        self._regimes: list[tuple[Linear, Linear]] = []
        self._squares: list[tuple[Linear, Linear, float]] = []

    def variables(self, low: Any, high: Any, *, steps: int | None = None, integer: bool = False) -> Linear:
        """One variable for each step, and for each unit that the bounds have."""
        zeros = np.zeros(np.broadcast(low, high, np.empty((self.steps if steps is None else steps, 1))).shape)
        columns = np.arange(len(self._low), len(self._low) + zeros.size, dtype=np.int32).reshape(*zeros.shape, 1)
        self._low, self._high = np.append(self._low, low + zeros), np.append(self._high, high + zeros)
        self._integer = np.append(self._integer, np.full(zeros.size, integer, dtype=np.int32))
        return Linear(columns, np.ones(columns.shape), zeros)

    def require(self, value: Linear, low: Any = -np.inf, high: Any = np.inf) -> int:
        """Keep an expression within bounds. Returns the number by which `restate` knows these constraints."""
        self._rows.append((value, low - value.offset, high - value.offset))
        return len(self._rows) - 1

    def restate(self, number: int, value: Linear, low: Any = -np.inf, high: Any = np.inf) -> None:
        """Replace some constraints by as many others."""
        self._rows[number] = value, low - value.offset, high - value.offset

    def pay(self, value: Linear, role: Role = "counted") -> None:
        """Add an expression's entries to what is minimised."""
        self._prices[role].append(value)

    def pay_square(self, value: Linear, price: float, on: Any = 1.0) -> None:
        """Pay `price * value**2`, by tangents from below at points v[k] of the value's range.

        square >= 2 * v[k] * value - v[k]**2 * on

        `on` is 1, or a binary variable that is 0 only where the value is.
        """
        low, high = self.span(value)
        square = self.variables(np.zeros(value.shape), np.inf)
        for share in np.linspace(0, 1, _TANGENTS):
            touch = low + share * (high - low)
            self.require(square - value * (2 * touch) + on * touch**2, low=0.0)
        self.pay(square * price)
        self._squares.append((value, square, price))

    def magnitude(self, value: Linear) -> Linear:
        """The absolute value of an expression, provided that the result gets a positive price.

        value = above - below,  above >= 0,  below >= 0,  |value| = above + below
        """
        low, high = self.span(value)
        above, below = self.variables(0.0, np.maximum(high, 0.0)), self.variables(0.0, np.maximum(-low, 0.0))
        self.require(value - above + below, 0.0, 0.0)
        return above + below

    def exclusive(self, a: Linear, b: Linear, likely: Any = False) -> None:
        """Let only one of two bounded, non-negative expressions be positive:  a * b = 0.

        That takes a binary variable, so it is enforced only where a solution breaks it, and where it is `likely`.
        """
        self._pairs.append(pair := _Pair(a, b, np.ones(a.shape, dtype=bool)))
        if np.any(likely):
            self._enforce(pair, np.broadcast_to(likely, a.shape))

    def regimes(self, a: Linear, b: Linear) -> None:
        """`exclusive` for two columns of sums over many steps. A long programme enforces it by `_choose_regimes`."""
        if self.steps <= LONG_STEPS:
            self.exclusive(a, b)
        elif (both := np.minimum(self.span(a)[1], self.span(b)[1]) > _NOISE).any():
            self._regimes.append((a[both], b[both]))

    def _choose_regimes(self, deadline: float) -> float:
        """Hold the smaller side of each pair at zero, in turn. Returns a score that no other choice gets below."""
        if not self._regimes:
            return np.inf
        (cost, constant), (steering, _), (tie, _) = map(self._vector, self._prices)
        scale, columns = _typical(cost), np.arange(len(cost), dtype=np.int32)
        self._load(highs := new_solver(), cost / scale, np.zeros_like(self._integer), 0.0)
        bound = float(cost @ run(highs, deadline - time.monotonic()) + constant)
        highs.changeColsCost(len(cost), columns, (cost + steering) / scale + _TIE * tie)
        x = None
        for a, b in self._regimes:
            x = run(highs, deadline - time.monotonic()) if x is None else x
            first = a.at(x) < b.at(x)
            smaller = a * first + b * ~first
            self.require(smaller, high=0.0)
            for indices, weights, offset in zip(smaller.columns, smaller.weights, smaller.offset, strict=True):
                used = weights != 0
                highs.addRow(-np.inf, -offset.item(), int(used.sum()), indices[used], weights[used])
            x = None if (smaller.at(x) > _NOISE).any() else x
        self._regimes = []
        return bound

    def include(self, other: Programme, weight: float) -> Callable[[Linear], Linear]:
        """Add another programme, with a weight on its costs. The result turns its expressions into this one's."""
        first = len(self._low)

        def moved(value: Linear) -> Linear:
            return Linear(value.columns + first, value.weights, value.offset)

        self._low, self._high = np.append(self._low, other._low), np.append(self._high, other._high)
        self._integer = np.append(self._integer, other._integer)
        self._rows += [(moved(value), low, high) for value, low, high in other._rows]
        for role, prices in other._prices.items():
            self._prices[role] += [moved(value) * weight for value in prices]
        return moved

    def span(self, value: Linear) -> tuple[Array, Array]:
        """The least and the most that the variables' bounds allow an expression to be."""
        ends = [value.weights * np.where(value.weights, x[value.columns], 0.0) for x in (self._low, self._high)]
        return value.offset + np.minimum(*ends).sum(axis=-1), value.offset + np.maximum(*ends).sum(axis=-1)

    def _enforce(self, pair: _Pair, where: Array) -> None:
        """Give some entries of a pair a binary variable z:  a <= max(a) * z,  b <= max(b) * (1 - z)."""
        pair.relaxed = pair.relaxed & ~where
        a, b = pair.a[where], pair.b[where]
        first = self.variables(0.0, 1.0, steps=a.shape[0], integer=True)
        self.require(a - first * self.span(a)[1], high=0.0)
        self.require(b - (1 - first) * self.span(b)[1], high=0.0)

    def solve(self, seconds: float, relative_gap: float) -> Solution:
        """The best solution, with its proven gap. Raises `SolverError` if there is none, or time runs out."""
        deadline, rounds = time.monotonic() + seconds, 0
        any_regime = self._choose_regimes(deadline)
        while True:
            (cost, constant), (steering, _), (tie, _) = map(self._vector, self._prices)
            scale = _typical(cost)
            highs = new_solver(mip_rel_gap=relative_gap, mip_feasibility_tolerance=1e-8)
            self._load(highs, (cost + steering) / scale, self._integer, constant / scale)
            x = run(highs, deadline - time.monotonic(), integer=bool(self._integer.any()))
            info, whole = highs.getInfo(), np.flatnonzero(self._integer).astype(np.int32)
            bound = (info.mip_dual_bound if len(whole) else info.objective_function_value) * scale
            highs.changeColsIntegrality(len(whole), whole, np.zeros(len(whole), dtype=np.uint8))
            highs.changeColsBounds(len(whole), whole, x[whole].round(), x[whole].round())
            x = self._break_ties(highs, (cost + steering) / scale + _TIE * tie, deadline)
            if not (broken := self._broken(x)):
                score = self._score(x)
                return Solution(x, score, max(score + float(steering @ x) - bound, score - any_regime, 0.0))
            rounds += 1
            for pair, where in broken:
                self._enforce(pair, where if rounds <= _LAZY_ROUNDS else pair.relaxed)

    def _break_ties(self, highs: highspy.Highs, cost: Array, deadline: float) -> Array:
        """Choose among the equally good solutions of the solver's linear programme, by a `cost` with the tie prices.

        Those prices alone may break an `exclusive` pair. For example, they avoid curtailment, and so would rather waste
        a surplus by charging and discharging at once. So both sides of a broken pair get a tie price too. The pair
        then stays broken only where that really pays, and only there does it need binary variables.
        """
        columns, unpriced = np.arange(len(cost), dtype=np.int32), list(self._pairs)
        while True:
            highs.changeColsCost(len(cost), columns, cost)
            x = run(highs, deadline - time.monotonic())
            if not (broken := [pair for pair in unpriced if pair.broken_in(x).any()]):
                return x
            unpriced = [pair for pair in unpriced if pair not in broken]
            cost = cost + _TIE * sum(self._coefficients(pair.a + pair.b) for pair in broken)

    def _score(self, x: Array) -> float:
        cost, constant = self._vector("counted")
        missed = sum(price * (value.at(x) ** 2 - square.at(x)).sum() for value, square, price in self._squares)
        return float(cost @ x + constant + missed)

    def as_solution(self, x: Array) -> Solution | None:
        """What `solve_relaxed` gave, if it happens to need no integers. Variables that were added since count as 0."""
        x = np.pad(x, (0, len(self._low) - len(x)))
        whole = (np.abs(x - x.round()) * self._integer <= _NOISE).all()
        whole &= all((np.minimum(a.at(x), b.at(x)) <= _NOISE).all() for a, b in self._regimes)
        return Solution(x, self._score(x), 0.0) if whole and not self._broken(x) else None

    def _broken(self, x: Array) -> list[tuple[_Pair, Array]]:
        """The `exclusive` pairs that are both positive somewhere without a binary variable, each with that mask."""
        return [(pair, where) for pair in self._pairs if (where := pair.broken_in(x)).any()]

    def solve_relaxed(self, highs: highspy.Highs, seconds: float, *, grown: bool = False) -> Array:
        """The variables' values with no integers, from the basis of the solver's last programme if that fits.

        With `grown`, that was this programme, which has since got more variables and constraints.
        """
        (cost, _), (steering, _), (tie, _) = map(self._vector, self._prices)
        if grown:
            grow(highs, len(cost), sum(value.offset.size for value, _, _ in self._rows))
        basis, size = highs.getBasis(), (highs.getNumCol(), highs.getNumRow())
        self._load(highs, (cost + steering) / _typical(cost) + _TIE * tie, np.zeros_like(self._integer), 0.0)
        if size == (highs.getNumCol(), highs.getNumRow()):
            highs.setBasis(basis)
        return run(highs, seconds)

    def unsteered_bound(self, seconds: float) -> float:
        """A lower bound on the score when the steering prices are left out. It is infinite if there are none."""
        (cost, constant), (steering, _), _ = map(self._vector, self._prices)
        if not (steering != 0)[self._high > self._low].any():
            return np.inf
        self._load(highs := new_solver(), cost / _typical(cost), np.zeros_like(self._integer), 0.0)
        return float(cost @ run(highs, seconds) + constant)

    def _vector(self, role: Role) -> tuple[Array, float]:
        vector, constant = np.zeros(len(self._low)), 0.0
        for value in self._prices[role]:
            vector += self._coefficients(value)
            constant += float(value.offset.sum())
        return vector, constant

    def _coefficients(self, value: Linear) -> Array:
        """The weight of each variable in the sum of an expression's entries."""
        return np.bincount(value.columns.ravel(), value.weights.ravel(), len(self._low))

    def _load(self, highs: highspy.Highs, cost: Array, integer: Array, constant: float) -> None:
        values, *bounds = zip(*self._rows, strict=True)
        low, high = (np.concatenate([each.ravel() for each in side]) for side in bounds)
        lengths = np.repeat([0, *(v.columns.shape[-1] for v in values)], [1, *(v.offset.size for v in values)])
        weights = np.concatenate([value.weights.ravel() for value in values])
        columns = np.concatenate([value.columns.ravel() for value in values])
        matrix = sparse.csr_array((weights, columns, np.cumsum(lengths, dtype=np.int32)), (len(low), len(cost)))
        matrix.sum_duplicates()
        form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), constant
        arrays = cost, self._low, self._high, low, high, matrix.indptr, matrix.indices, matrix.data, integer
        pass_model(highs, len(cost), len(low), matrix.nnz, *form, *arrays)


def _typical(cost: Array) -> float:
    """A price to divide by, so that the solver's tolerances mean the same in any currency and at any step length."""
    prices = np.abs(cost[cost != 0])
    return float(np.exp(np.log(prices).mean())) if len(prices) else 1.0
