"""Working through a long column a block of rows at a time, so that intermediate results stay small."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from marl_grid.core.base import Array

BLOCK_ROWS = 65_536


def blocks(length: int, cost: int = 1) -> list[slice]:
    """At least one slice, and together every row. Where a row takes the work of `cost` rows, the slices are shorter."""
    size = max(BLOCK_ROWS // cost, 1)
    return [slice(first, first + size) for first in range(0, max(length, 1), size)]


def by_blocks(function: Callable[..., ArrayLike], *columns: Array | pd.Series, dtype: type = float) -> Array:
    """The result of a function that treats each row of some columns on its own."""
    result: Array = np.empty(len(columns[0]), dtype)
    for rows in blocks(len(result)):
        result[rows] = function(*(column[rows] for column in columns))
    return result
