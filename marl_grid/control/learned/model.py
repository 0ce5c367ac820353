"""Forecasts that are fitted on the train split, and the errors that they made there."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from marl_grid.control.learned.history import History, Seasons
from marl_grid.control.learned.memory import Memory
from marl_grid.core import draws
from marl_grid.core.base import Array
from marl_grid.core.progress import counting
from marl_grid.scenario.schema import Scenario

_RIDGE = 1e-3
"""The penalty on the weights for each sample, with the series in units of its mean magnitude."""
_LEVEL_SPREAD = 1.25
"""Each piece of training is scaled by up to this factor either way, so that the weights learn to follow a new level."""
_ANALOGUES = 64
_SPIKE = 0.9
"""The quantile of the busier blocks that counts as unsteady."""


def block_means(values: Array, block: int, axis: int = 0) -> Array:
    """The means of consecutive blocks of steps."""
    return values.reshape(*values.shape[:axis], -1, block, *values.shape[axis + 1 :]).mean(axis=axis + 1)


class Forecast(NamedTuple):
    """The blocks of a plan, each array (blocks, worlds, units)."""

    expected: Array
    scale: Array
    """The size to which the forecast's errors are taken to be proportional."""


class SeriesModel:
    """A ridge regression for the next step, and one for each block of a plan, on the features of a `Memory`.

    The typical days of a training sample leave out the days around it. So its errors are like those on unseen days.
    """

    def __init__(self, name: str, history: History, seasons: Seasons, block: int, blocks: int, origins: Array) -> None:
        from sklearn.linear_model import Ridge

        self._name, self._seasons, self._day, self._block, self._blocks = name, seasons, history.day, block, blocks
        values, valid = history.series[name], history.valid[..., 0]
        typical = seasons.typical(name, history.clock, held_out=True)
        self.size, self.signed = float(np.abs(values[valid]).mean()) or 1.0, bool(values[valid].min() < 0)
        whole = values[: history.steps // block * block].reshape(-1, block, *values.shape[1:]).mean(axis=-1)
        busy = (whole.mean(axis=1) >= self.size) & valid[block - 1 : history.steps : block]
        self.spike = float(np.quantile(whole.max(axis=1)[busy] / whole.mean(axis=1)[busy], _SPIKE)) if busy.any() else 1
        """The highest step of an unsteady block, over the block's mean."""
        self._kind = int(((typical - values) ** 2)[:, valid].mean(axis=(1, 2)).argmin())
        values = values * _LEVEL_SPREAD ** (2 * draws.uniform(np.arange(values.shape[1]), f"level/{name}") - 1)[:, None]
        memory, steps = (
            Memory(typical, history.clock, self._day, values.shape[2], self._kind, self.size),
            block * blocks,
        )

        samples = []
        for t in range(origins[-1] + 1):
            if t % max(self._day // 24, block) == 0:
                usual, features = memory.features(steps)
                stacked = np.concatenate([[usual, values[t : t + steps]], features])
                samples.append(self._leads(stacked).astype(np.float32))
            memory.observe(values[t])
        table = np.stack(samples, axis=2) / self.size  # (2 + features, leads, origins, pieces, units)
        usual, actual, features = table[0], table[1], table[2:]
        known = valid[origins + np.append(0, np.arange(1, blocks + 1) * block - 1)[:, None]]
        self._weights = np.zeros(features.shape[:2])
        for lead in np.flatnonzero(known.any(axis=(1, 2))):
            x, y = (
                features[:, lead, known[lead]].reshape(len(features), -1).T,
                (actual - usual)[lead, known[lead]].ravel(),
            )
            ridge = Ridge(alpha=1 + _RIDGE * len(y), fit_intercept=False, solver="cholesky")
            self._weights[:, lead] = ridge.fit(x.astype(float), y).coef_

        expected = self._combine(usual, features)[1:].mean(axis=-1)
        scale = _scale(usual[1:].mean(axis=-1), expected, 1.0)
        self.errors = (actual[1:].mean(axis=-1) - expected) / scale * known[1:]
        """In units of a forecast's `scale`, (blocks, origins, pieces)."""
        self.expected = expected * self.size

    def memory(self, clock: Mapping[str, Array], units: int) -> Memory:
        """An empty memory for the steps of a calendar."""
        return Memory(self._seasons.typical(self._name, clock), clock, self._day, units, self._kind, self.size)

    def next_step(self, memory: Memory) -> Array:
        """The expected value of the step to be decided, (1, worlds, units)."""
        return self._combine(*memory.features(1))

    def forecast(self, memory: Memory) -> Forecast:
        """The blocks of a plan that starts with the step to be decided."""
        usual, features = memory.features(self._block * self._blocks)
        table = self._leads(np.concatenate([[usual], features]))
        expected = self._combine(table[0], table[1:])[1:]
        return Forecast(expected, _scale(table[0, 1:], expected, self.size))

    def possible(self, values: Array) -> Array:
        """The values, cut off at zero if the series was never negative in training."""
        return values if self.signed else np.maximum(values, 0.0)

    def _leads(self, stacked: Array) -> Array:
        """The next step, and then the blocks, along the second axis."""
        return np.concatenate([stacked[:, :1], block_means(stacked, self._block, axis=1)], axis=1)

    def _combine(self, usual: Array, features: Array) -> Array:
        weights = self._weights[:, : len(usual)].astype(features.dtype)
        return self.possible(usual + np.einsum("fl,fl...->l...", weights, features))


def _scale(usual: Array, expected: Array, size: float) -> Array:
    return (np.abs(usual) + np.abs(expected)) / 2 + 0.1 * size


class Forecasts:
    """The models of the series `names`, for plans of `blocks` blocks of `block` steps. It never changes once fitted."""

    def __init__(self, scenario: Scenario, names: Collection[str], block: int, blocks: int) -> None:
        history = History(scenario, names, block * blocks)
        self.block, self.blocks, self.seasons = block, blocks, Seasons(history)
        origins = np.arange(0, history.steps, max(history.day // 24, block))
        self.models: dict[str, SeriesModel] = {}
        with counting("Fitting forecasts", len(names)) as count:
            for name in names:
                self.models[name] = SeriesModel(name, history, self.seasons, block, blocks, origins)
                count()
        whole = history.valid[origins + block * blocks - 1, :, 0]
        kept = whole if whole.sum() * 2 > history.valid[origins].sum() else history.valid[origins, :, 0]
        self._hours = history.clock["hour"][origins][kept][:, 0]
        self._errors = {name: model.errors[:, kept].T for name, model in self.models.items()}
        self._situations = self._situation({name: model.expected[:, kept] for name, model in self.models.items()})

    def analogues(self, hour: float, expected: Mapping[str, Array]) -> dict[str, Array]:
        """The errors of the training forecasts that were made at this hour, and were most like one of (blocks, 1).

        Each is (analogues, blocks). The series' errors are of the same days, so they keep their correlation.
        """
        apart = np.abs((self._hours - hour + 12) % 24 - 12)
        rows = np.flatnonzero(apart <= apart.min() + 1e-6)
        distance = ((self._situations[rows] - self._situation(expected)) ** 2).sum(axis=1)
        rows = rows[np.argsort(distance, kind="stable")[:_ANALOGUES]]
        return {name: errors[rows] for name, errors in self._errors.items()}

    def _situation(self, expected: Mapping[str, Array]) -> Array:
        """Each series' mean in each third of a forecast, (forecasts, features)."""
        thirds = min(3, self.blocks)
        means = [
            p.mean(axis=0) / self.models[name].size for name, x in expected.items() for p in np.array_split(x, thirds)
        ]
        return np.column_stack(means) if means else np.zeros((len(self._hours), 0))

    def __deepcopy__(self, memo: dict[int, Any]) -> Forecasts:
        return self
