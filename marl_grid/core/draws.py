"""Counter-based random numbers.

A draw is a hash of (seed, stream, counter), so it depends on nothing else: not on the batch size, the order of
calls or the number of draws before it. There is no state to save in a checkpoint.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from marl_grid.core.base import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_watches: dict[object, tuple[Array, set[str]]] = {}


def _mix(x: Array) -> Array:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def derive(seeds: ArrayLike, stream: str, counter: ArrayLike = 0) -> Array:
    """New 64-bit seeds. `seeds` and `counter` broadcast against each other."""
    for watched_seeds, streams in list(_watches.values()):
        if stream not in streams and np.isin(np.asarray(seeds).astype(np.uint64), watched_seeds).any():
            streams.add(stream)
    with np.errstate(over="ignore"):
        key = _mix(np.asarray(seeds).astype(np.uint64) + _GOLDEN) ^ np.uint64(zlib.crc32(stream.encode()))
        return _mix(_mix(key) + (np.asarray(counter).astype(np.uint64) + np.uint64(1)) * _GOLDEN)


@contextmanager
def watched(seeds: Array) -> Iterator[set[str]]:
    """Collects the streams in which anything is derived or drawn from some 64-bit seeds within a block."""
    key, streams = object(), set[str]()
    _watches[key] = seeds, streams
    try:
        yield streams
    finally:
        del _watches[key]


def uniform(seeds: ArrayLike, stream: str, counter: ArrayLike = 0) -> Array:
    """Draws from (0, 1). For `k` draws per seed, pass `seeds[:, None]` and `np.arange(k)`."""
    return ((derive(seeds, stream, counter) >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


def normal(seeds: ArrayLike, stream: str, counter: ArrayLike = 0) -> Array:
    """Standard normal draws, by the Box-Muller transform."""
    radius = np.sqrt(-2.0 * np.log(uniform(seeds, stream + "/radius", counter)))
    return radius * np.cos(2.0 * np.pi * uniform(seeds, stream + "/angle", counter))
