"""The learned forecasts in running episodes: what is measured goes in, and a few weighted futures come out."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from marl_grid.components.base import Component, Context
from marl_grid.components.follower import Follower
from marl_grid.components.load import Load
from marl_grid.components.profiled import Profiled
from marl_grid.components.source import Source
from marl_grid.control.learned.accuracy import Accuracy
from marl_grid.control.learned.model import Forecasts, block_means
from marl_grid.control.optimise.forecast import Forecaster
from marl_grid.core.base import Array
from marl_grid.sim.simulator import Outlook, Simulator

HIGH = 0.9
"""The quantile of the net load that counts as unusually high."""


class Futures(NamedTuple):
    """The possible courses of the series that one world's plan has to allow for."""

    inputs: list[dict[str, Array]]
    """Each future's series, (steps, units)."""
    weights: Array
    """Their probabilities."""
    high_kw: Array
    """An unusually high net load in each step, (steps, 1)."""


class LearnedForecaster(Forecaster):
    """Replaces the forecast of each series that has a model by a learned one."""

    def __init__(self, sim: Simulator, known: Collection[str], forecasts: Forecasts) -> None:
        super().__init__(sim, known)
        self.forecasts, self._block = forecasts, forecasts.block
        self._metered = _metered(sim.plant.components, forecasts.models)
        steps = np.arange(-self._day, int(sim.length.max()) + sim.overrun + self._block * forecasts.blocks)
        clock = sim.feed.clock(steps[:, None, None] + np.zeros((sim.n, 1), dtype=int))
        self.memories, self.accuracy = {}, Accuracy(self._day, self._block)
        for name, model in forecasts.models.items():
            before = sim.day_before(name)
            self.memories[name] = model.memory(clock, before.shape[2])
            for values in before:
                self._take(name, values)

    def observe(self) -> None:
        super().observe()
        measured = self._sim.measured
        for name in self.memories:
            values = measured["series"][name]
            if owner := self._metered.get(name):
                own, part = measured[owner], self._sim.plant.components[owner]
                extra = (own["power_kw"] - own["setpoint_kw"]) * _sign(part)
                values = values + (extra if extra.shape == values.shape else extra.mean(axis=1, keepdims=True))
            self._take(name, values)

    def _take(self, name: str, values: Array) -> None:
        self.memories[name].observe(values)
        self.accuracy.observe(name, values)

    def outlook(self, steps: int) -> Outlook:
        """The step to be decided. Later ones come from `expected`."""
        outlook, models = super().outlook(1), self.forecasts.models
        return replace(outlook, series=outlook.series | {n: models[n].next_step(m) for n, m in self.memories.items()})

    def expected(self) -> Outlook:
        """Forecast the blocks of a plan."""
        block, models = self._block, self.forecasts.models
        fine = super().outlook(block * self.forecasts.blocks)
        self._latest = {name: models[name].forecast(memory) for name, memory in self.memories.items()}
        series, shares = (
            {n: block_means(x, block) for n, x in each.items()} for each in (fine.series, fine.power_share)
        )
        for name, forecast in self._latest.items():
            series[name] = forecast.expected
            self.accuracy.note(name, forecast.expected)
        return Outlook(series, {key: values[::block] for key, values in fine.clock.items()}, shares, {})

    def futures(self, context: Context, world: int, strata: Array, shared: int) -> Futures:
        """Courses of the series around a world's last forecast, which is in `context`.

        The errors of like training forecasts are ranked by the energy that they leave the site short of, and each
        stratum of that ranking gives one future. In the first `shared` steps all futures are the expected one.
        """
        models, plant, steps = self.forecasts.models, self._sim.plant, len(context.last)
        means = {name: values.mean(axis=1, keepdims=True) for name, values in context.inputs.items()}
        if not models:
            net_kw = net_load_kw(plant.components, replace(context, inputs=means))
            return Futures([dict(context.inputs)], np.ones(1), net_kw[:, None])
        expected = {name: each.expected[:, world].mean(axis=1, keepdims=True) for name, each in self._latest.items()}
        errors = self.forecasts.analogues(float(context.clock["hour"][0, 0]), expected)
        errors = {name: (each - each.mean(axis=0))[:, :steps, None] for name, each in errors.items()}
        scale = {name: each.scale[:steps, world] for name, each in self._latest.items()}
        paths = {n: models[n].possible(means[n] + e * scale[n].mean(axis=1, keepdims=True)) for n, e in errors.items()}
        count = len(next(iter(errors.values())))
        net_kw = net_load_kw(plant.components, replace(context, inputs=means | paths)) + np.zeros((count, 1))
        order = np.argsort(np.cumsum(net_kw, axis=1).mean(axis=1), kind="stable")
        shares = _overlaps(strata, count)
        futures = [dict(context.inputs) for _ in strata]
        for name, each in errors.items():
            mean = np.tensordot(shares, each[order], 1)
            mean[:, :shared] = 0.0
            for future, error in zip(futures, mean, strict=True):
                future[name] = models[name].possible(context.inputs[name] + error * scale[name])
        loads = {part.profile for part in plant.components.values() if isinstance(part, Load)}
        spiked = {name: path * models[name].spike if name in loads else path for name, path in paths.items()}
        high_kw = net_load_kw(plant.components, replace(context, inputs=means | spiked)) + np.zeros((count, 1))
        return Futures(futures, strata, np.quantile(high_kw, HIGH, axis=0)[:, None])

    def _delivered(self) -> dict[str, Array]:
        return {name: share for name, share in super()._delivered().items() if name not in self._metered.values()}


def net_load_kw(components: Mapping[str, Component], context: Context) -> Array:
    """The loads less the sources, (..., steps), for inputs of (..., steps, 1). Only profiles count."""
    net = np.zeros(context.last.shape)
    for part in components.values():
        if isinstance(part, Profiled):
            net = net - context.value(part.profile) * (_sign(part) * part.count)
    return net[..., 0]


def _sign(part: Component) -> float:
    """The sign on the bus of a positive profile."""
    return part.sign if isinstance(part, Follower) else -1.0 if isinstance(part, Load) else 1.0


def _metered(components: Mapping[str, Component], names: Collection[str]) -> dict[str, str]:
    """The series that only one source or load reads, with its name. What that one delivers is what is forecast."""
    found = {}
    for name in names:
        readers = [key for key, part in components.items() if name in (getattr(part, f) for f in part.series_fields)]
        if len(readers) == 1 and isinstance(components[readers[0]], Source | Load):
            found[name] = readers[0]
    return found


def _overlaps(strata: Array, count: int) -> Array:
    """The share that each of `count` ranked samples has in the mean of each stratum, (strata, count)."""
    edges = np.append(0.0, np.cumsum(strata)) * count
    below = np.clip(edges[:, None] - np.arange(count), 0.0, 1.0)
    return np.diff(below, axis=0) / np.diff(edges)[:, None]
