"""Replay as one array: a transition is a row, so a batch is a single gather."""

from __future__ import annotations

from typing import Any

import numpy as np

from marl_grid.core.base import Array


def n_step(rewards: Array, terminated: Array, truncated: Array, gamma: float, n: int) -> tuple[Array, Array, Array]:
    """Sum up to `n` rewards (steps, worlds, agents), stopping where an episode or the rollout ends.

    Returns the discounted sums, the discount (steps, worlds) of the value that follows each, which is 0 after a
    termination only, and the last step (steps, worlds) that each covers.
    """
    steps, worlds = terminated.shape
    world = np.arange(worlds)
    stops = terminated | truncated
    stops[-1] = True
    last = np.repeat(np.arange(steps)[:, None], worlds, axis=1)
    returns = rewards.astype(np.float64)
    discount = np.full(last.shape, gamma)
    for _ in range(min(n, steps) - 1):
        goes_on = ~stops[last, world]
        last += goes_on
        returns += (goes_on * discount)[..., None] * rewards[last, world]
        discount[goes_on] *= gamma
    return returns, discount * ~terminated[last, world], last


class ReplayBuffer:
    """A ring of float32 rows, bounded both in rows and in bytes."""

    def __init__(self, width: int, max_rows: int, max_bytes: float) -> None:
        self.rows = np.empty((min(max_rows, int(max_bytes // (4 * width))), width), dtype=np.float32)
        self.added = 0

    def __len__(self) -> int:
        return min(self.added, len(self.rows))

    def add(self, rows: Array) -> Array:
        """Overwrite the oldest rows, and return where the new ones are."""
        kept = rows[-len(self.rows) :]
        self.added += len(rows)
        at = np.arange(self.added - len(kept), self.added) % len(self.rows)
        self.rows[at] = kept
        return at

    def draw(self, rng: np.random.Generator, batches: int, size: int, newest: Array | None = None) -> Array:
        """Uniform row numbers (batches, size).

        With `newest`, this is combined experience replay: those rows are dealt out over the batches, so that each is
        learned from at once. They take at most half of a batch, and the latest go first.
        """
        at = rng.integers(len(self), size=(batches, size))
        if newest is not None:
            each = min(-(-len(newest) // batches), max(size // 2, 1))
            at[:, :each] = np.resize(newest[::-1], (each, batches)).T
        return at

    def draw_sequences(self, rng: np.random.Generator, batches: int, size: int, length: int) -> Array:
        """Row numbers (batches, size), in runs of `length` rows that were added one after another."""
        first = rng.integers(self.added - len(self), self.added - length + 1, size=(batches, size // length, 1))
        return (first + np.arange(length)).reshape(batches, size) % len(self.rows)

    def get_state(self) -> dict[str, Any]:
        return {"rows": self.rows[: len(self)].copy(), "added": self.added}

    def set_state(self, state: dict[str, Any]) -> None:
        self.rows[: len(state["rows"])] = state["rows"]
        self.added = state["added"]


class ValueScale:
    """Normalises rewards so that a critic's outputs are of about unit size, and leaves the best policy as it is.

    A value is `offset + scale * output`. The offset is the constant that best satisfies the Bellman equation on all
    transitions so far, and the scale is the spread that a sum of what it leaves unexplained would have. Unlike a plain
    shift of rewards, the offset makes ending an episode neither better nor worse.
    """

    def __init__(self) -> None:
        self.sums = np.zeros(6)

    def observe(self, returns: Array, discount: Array) -> None:
        """Count in n-step returns (rows, agents) and their discounts (rows, 1)."""
        r, lost = returns.astype(float), np.broadcast_to(1 - discount.astype(float), returns.shape)
        self.sums += [r.size, r.sum(), lost.sum(), (r * r).sum(), (r * lost).sum(), (lost * lost).sum()]

    def offset_and_scale(self) -> tuple[float, float]:
        _, r, lost, r_r, r_lost, lost_lost = self.sums / self.sums[0]
        offset = r / lost if lost > 0 else 0.0
        variance = max(r_r - 2 * offset * r_lost + offset**2 * lost_lost, 1e-6 * r_r)
        return float(offset), float(np.sqrt(variance / max(2 * lost - lost_lost, 1e-3))) or 1.0

    def normalise(self, returns: Array, discount: Array) -> Array:
        """The returns for which the Bellman equation holds between outputs."""
        offset, scale = self.offset_and_scale()
        return (returns - (1 - discount) * offset) / scale
