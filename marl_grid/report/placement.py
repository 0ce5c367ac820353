"""Where to draw the buses of a network."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from marl_grid.core.base import Array
from marl_grid.network.layout import Layout


def has_coordinates(layout: Layout) -> bool:
    """Whether the scenario places all buses, and most of them apart."""
    return bool(np.isfinite(layout.xy).all()) and len(np.unique(layout.xy, axis=0)) > len(layout.buses) / 2


def positions(layout: Layout, roots: Sequence[int]) -> Array:
    """The scenario's coordinates if it has them, and else a tree that grows from the `roots`, (buses, 2)."""
    if has_coordinates(layout):
        return np.array(layout.xy)
    return _tree(*_spanning_forest(layout, roots))


def _spanning_forest(layout: Layout, roots: Sequence[int]) -> tuple[list[int], list[list[int]]]:
    """The roots, and each bus's children with the longest line first. Only closed connections count."""
    wiring, neighbours = layout.wiring(), defaultdict(list)
    pairs = layout.ends[wiring.closed_ends.all(axis=1)].tolist()
    for first, second in pairs + [each.ends for each in layout.switches if each.closed and each.branch is None]:
        neighbours[first].append(second)
        neighbours[second].append(first)
    count = len(layout.buses)
    children: list[list[int]] = [[] for _ in range(count)]
    seen, tops, order = np.zeros(count, dtype=bool), [], []
    for root in (bus for bus in (*roots, *range(count)) if not seen[bus]):
        tops.append(root)
        seen[root], queue = True, deque([root])
        while queue:
            order.append(bus := queue.popleft())
            for other in (other for other in neighbours[bus] if not seen[other]):
                seen[other] = True
                children[bus].append(other)
                queue.append(other)
    reach = [0] * count
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = 1 + max((reach[child] for child in children[bus]), default=0)
    return tops, children


def _tree(roots: list[int], children: list[list[int]]) -> Array:
    """A feeder's longest line runs straight to the right. Each lateral takes the first row below all that it passes.

    The laterals that start farthest out are placed first, so that none crosses another.
    """
    xy, free_row = np.zeros((len(children), 2)), np.zeros(len(children) + 1, dtype=int)
    waiting = [(root, 0) for root in reversed(roots)]
    while waiting:
        first, column = waiting.pop()
        line = [first]
        while children[line[-1]]:
            line.append(children[line[-1]][0])
        passed = np.s_[max(column - 1, 0) : column + len(line)]
        row = free_row[passed].max()
        free_row[column : passed.stop] = row + 1
        for at, bus in enumerate(line, column):
            xy[bus] = at, -row
            waiting += [(child, at + 1) for child in reversed(children[bus][1:])]
    return xy
