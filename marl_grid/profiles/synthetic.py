"""Synthetic days of PV output and consumption, after Deshpande et al. (2022), section 3.3.3.

A day depends on its seed alone. It is drawn at 15 minutes and then resampled, so it holds the same energy at any step.
"""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from marl_grid.core.base import Array, InputError, Spec
from marl_grid.core.draws import normal, uniform

STEPS = 96
HOURS = (np.arange(STEPS) + 0.5) / 4
_MID_MONTH = (np.arange(12) + 0.5) * 365 / 12 + 0.5
_DAYLIGHT = (8.8, 10.2, 11.8, 13.6, 15.1, 15.9, 15.5, 14.2, 12.5, 10.8, 9.2, 8.4)  # At 47 degrees north.
_MORNING = (0,) * 12 + (0.05, 0.15, 0.4, 0.8, 1, 1, 1, 1, 1, 1, 0.95, 0.95)  # Half hours, from midnight to noon.

Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0)]
Daylight = Annotated[float, Field(gt=0, le=24)]
Clock = Annotated[float, Field(ge=-12, le=36)]
Shape = Annotated[tuple[Amount, ...], Field(min_length=1, max_length=288)]
Months = Annotated[tuple[Annotated[int, Field(ge=1, le=12)], ...], Field(min_length=1)]
_TWELVE = Field(min_length=12, max_length=12)
MonthlyShare = Share | Annotated[tuple[Share, ...], _TWELVE]
MonthlyAmount = Amount | Annotated[tuple[Amount, ...], _TWELVE]


class PvModel(Spec):
    """A generator of days of PV output. Each day is a bell-shaped curve under a clear, hazy or cloudy sky.

    A field that may vary by month takes one number, or twelve from January to December.
    """

    peak_kw: Amount = 280.0
    """The highest output of a clear day in kW, in a month whose `season` is 1."""
    months: Months = (6,)
    """The months, from 1 to 12, that a day is drawn from when it has no date."""
    season: MonthlyAmount = (0.4, 0.58, 0.77, 0.92, 1.0, 1.0, 1.0, 0.92, 0.79, 0.62, 0.44, 0.35)
    """A clear day's peak, as a share of `peak_kw`. It may vary by month."""
    daylight_hours: Daylight | Annotated[tuple[Daylight, ...], _TWELVE] = _DAYLIGHT
    """The width of the bell curve, in hours. It may vary by month."""
    noon_hour: Clock | Annotated[tuple[Clock, ...], _TWELVE] = 13.0
    """The hour of the day at which the bell curve peaks. It may vary by month."""
    sharpness: Annotated[float, Field(ge=0.2, le=6)] = 1.5
    """The exponent of the cosine that forms the bell curve. A higher one gives a narrower peak."""
    variety: Annotated[float, Field(ge=0, le=3)] = 1.0
    """How much the bell curve varies from day to day. With 1, it is up to 15% lower, 7% wider or narrower, and 45
    minutes early or late."""
    clear_share: MonthlyShare = 0.25
    """The share of days that are clear, and stay within 5% of the bell curve. It may vary by month."""
    hazy_share: MonthlyShare = 0.2
    """The share of days that are hazy, with five to seven short dips of up to 20%. It may vary by month. Days that are
    neither clear nor hazy are cloudy."""
    dip_depth: Annotated[float, Field(ge=0, le=0.95)] = 0.6
    """The largest share of the output that a cloudy day loses in one of its many short dips. Such a day also has up to
    two long dips of 50 to 60%."""
    overcast: MonthlyShare = 0.2
    """The mean share of light that a cloudy day loses all day, before its dips. It may vary by month."""

    @model_validator(mode="after")
    def _shares_fit(self) -> Self:
        if np.max(np.add(self.clear_share, self.hazy_share)) > 1 + 1e-9:
            raise InputError("clear_share and hazy_share add up to more than 1")
        return self

    def days(
        self, seeds: Array, steps_per_day: int, day_of_year: Array | None = None, weekday: Array | None = None
    ) -> Array:
        """One day for each seed, in kW, as (days, steps_per_day). `day_of_year` counts from 1; `weekday` is unused."""
        seeds = np.asarray(seeds)[:, None]
        day = _day_of_year(seeds, self.months, day_of_year)
        sky, height, width, noon, jitter = _draws(seeds, "pv/day", 5)
        hours = monthly(self.daylight_hours, day) * (1 + 0.07 * self.variety * (2 * width - 1))
        centre = monthly(self.noon_hour, day) + 0.75 * self.variety * (2 * noon - 1)
        power = bell(HOURS, centre, hours, self.sharpness)
        power *= self.peak_kw * monthly(self.season, day) * (1 - 0.15 * self.variety * height)

        clear = monthly(self.clear_share, day)
        cloudy = sky >= clear + monthly(self.hazy_share, day)
        power *= self._dips(seeds, centre, hours, (sky >= clear) & ~cloudy, cloudy)
        rows = cloudy[:, 0]
        power[rows] *= self._cover(seeds[rows], centre[rows], hours[rows], day[rows])
        power *= 1 - 0.05 * jitter * uniform(seeds, "pv/noise", np.arange(STEPS))
        return resample_days(power, steps_per_day)

    def _dips(self, seeds: Array, centre: Array, hours: Array, hazy: Array, cloudy: Array) -> Array:
        """The light left by short dips, each a parabola over two or three steps."""
        slots = np.arange(28)
        many = uniform(seeds, "pv/dips")
        count = np.where(cloudy, 8 + 20 * many, np.floor(5 + 3 * many) * hazy)
        depth = np.where(cloudy, self.dip_depth, 0.2) * (0.25 + 0.75 * uniform(seeds, "pv/depth", slots))
        at = 4 * (centre + 0.8 * hours * (uniform(seeds, "pv/at", slots) - 0.5))
        steps = np.rint(at) + np.array([-1, 0, 1])[:, None, None]
        loss = depth * (slots < count) * np.maximum(1 - ((steps - at) / 1.4) ** 2, 0)
        cells = np.arange(len(seeds))[:, None] * STEPS + steps.astype(int) % STEPS
        return np.exp(np.bincount(cells.ravel(), np.log1p(-loss).ravel(), len(seeds) * STEPS)).reshape(-1, STEPS)

    def _cover(self, seeds: Array, centre: Array, hours: Array, day: Array) -> Array:
        """The light left on cloudy days by overcast, and by a dent in the morning, the afternoon, both or neither."""
        overcast = np.minimum(monthly(self.overcast, day) / 0.95, 0.99)
        light = 0.05 + 0.95 * uniform(seeds, "pv/overcast") ** (overcast / (1 - overcast))
        light = light * (1 + 0.8 * (1 - light) * _wander(uniform(seeds, "pv/drift", np.arange(13)) * 2 - 1))
        for side in (-1, 1):
            present, at, length, depth = _draws(seeds, f"pv/dent{side}", 4)
            distance = (HOURS - centre - side * 0.4 * hours * at) / (0.25 + 3.5 * length)
            light *= 1 - (present < 0.5) * (0.5 + 0.1 * depth) * np.maximum(1 - distance**2, 0)
        return light


class LoadModel(Spec):
    """A generator of days of consumption. Each day is a base load, plus a working load with noise.

    A day is a full workday, a half workday or a closed day, and each kind has a shape. A shape is a list of factors on
    `work_kw`, which divide the day into equal parts from midnight.
    """

    minimum_kw: tuple[Amount, Amount] = (10.0, 40.0)
    """The range in kW from which each day's base load is drawn."""
    work_kw: Amount = 150.0
    """The working load in kW, which is added to the base load, at times when the shape is 1."""
    full_shape: Shape = _MORNING + (0.9,) * 6 + (0.85, 0.85, 0.8, 0.8, 0.15, 0.1, 0.05, 0.05) + (0,) * 10
    """The shape of the working load on a full workday."""
    half_shape: Shape = _MORNING + (0.85, 0.8, 0.8, 0.15, 0.1, 0.05, 0.05) + (0,) * 17
    """The shape of the working load on a half workday."""
    closed_shape: Shape = (0.0,)
    """The shape of the working load on a closed day."""
    full_share: Annotated[tuple[Share, ...], Field(min_length=7, max_length=7)] = (0.95, 0.95, 0.95, 0.95, 0.3, 0, 0)
    """The chance of a full workday, for each day from Monday to Sunday."""
    half_share: Annotated[tuple[Share, ...], Field(min_length=7, max_length=7)] = (0, 0, 0, 0, 0.65, 0.1, 0)
    """The chance of a half workday, for each day from Monday to Sunday. All other days are closed."""
    level: tuple[Amount, Amount] = (0.6, 1.1)
    """The range from which each day draws a factor on `work_kw`."""
    shift_hours: Annotated[float, Field(ge=0, le=3)] = 1.0
    """The hours by which work may start and end earlier or later. This also varies how steep the ramps are."""
    pause_share: Share = 0.5
    """The share of days on which most work stops for 30 to 75 minutes around noon."""
    extra_kw: Amount = 25.0
    """The highest power in kW of an extra load, which runs on half of the days, for one to six hours at any time."""
    noise: Annotated[float, Field(ge=0, le=2)] = 0.08
    """The typical standard deviation of the logarithm of the working load. Each day draws its own, from half to one and
    a half times this value."""
    persistence: Share = 0.6
    """The share of the noise's variance that changes by the hour. The rest changes every 15 minutes."""
    months: Months = (6,)
    """The months, from 1 to 12, that a day is drawn from when it has no date."""
    season: MonthlyAmount = 1.0
    """A factor on the whole load. Give one number, or twelve from January to December."""
    limit_kw: Amount | None = None
    """An upper limit on the load, in kW."""

    @model_validator(mode="after")
    def _ranges_fit(self) -> Self:
        if np.max(np.add(self.full_share, self.half_share)) > 1 + 1e-9:
            raise InputError("full_share and half_share add up to more than 1")
        for name, (low, high) in {"minimum_kw": self.minimum_kw, "level": self.level}.items():
            if low > high:
                raise InputError(f"{name} must go from low to high, not from {low:g} to {high:g}")
        return self

    def days(
        self, seeds: Array, steps_per_day: int, day_of_year: Array | None = None, weekday: Array | None = None
    ) -> Array:
        """One day for each seed, in kW, as (days, steps_per_day). `day_of_year` counts from 1; Monday is 0."""
        seeds = np.asarray(seeds)[:, None]
        any_day, case, minimum, level, spread = _draws(seeds, "load/day", 5)
        week = (7 * any_day).astype(int) if weekday is None else np.reshape(weekday, (-1, 1)).astype(int)
        full = np.take(self.full_share, week)
        kind = (case >= full).astype(int) + (case >= full + np.take(self.half_share, week))

        noise = np.sqrt(1 - self.persistence) * normal(seeds, "load/noise", np.arange(STEPS))
        # Interpolation leaves two thirds of the variance.
        noise += np.sqrt(1.5 * self.persistence) * _wander(normal(seeds, "load/drift", np.arange(25)))
        sigma = self.noise * (0.5 + spread)
        work = self._work(seeds, kind) * np.exp(sigma * noise - sigma**2 / 2)
        power = work * self.work_kw * np.interp(level, (0, 1), self.level)
        power += np.interp(minimum, (0, 1), self.minimum_kw) * (1 + np.minimum(sigma / 2, 0.06) * noise)

        present, start, length, size = _draws(seeds, "load/extra", 4)
        power += (present < 0.5) * self.extra_kw * size * _block(27 * start - 3, 1 + 5 * length)
        power *= monthly(self.season, _day_of_year(seeds, self.months, day_of_year))
        return resample_days(np.clip(power, 0, self.limit_kw), steps_per_day)

    def _work(self, seeds: Array, kind: Array) -> Array:
        """Each day's shape, read on a clock that runs early and late, less the midday pause."""
        shapes = (self.full_shape, self.half_shape, self.closed_shape)
        table = np.stack([np.interp(HOURS, (np.arange(len(s)) + 0.5) * 24 / len(s), s) for s in shapes])
        shift = _wander(2 * uniform(seeds, "load/shift", np.arange(4)) - 1)
        shift += 0.3 * _wander(2 * uniform(seeds, "load/ramps", np.arange(25)) - 1)
        at = np.clip(np.arange(STEPS) + 4 * self.shift_hours * shift, 0, STEPS - 1)
        work = np.interp(at + kind * STEPS, np.arange(table.size), table.ravel())
        present, start, length, depth = _draws(seeds, "load/pause", 4)
        return work * (
            1 - (present < self.pause_share) * (0.4 + 0.5 * depth) * _block(11.5 + start, 0.5 + 0.75 * length)
        )


def bell(hour: ArrayLike, noon: ArrayLike, daylight_hours: ArrayLike, sharpness: float) -> Array:
    """A clear day's output, per unit of its peak. It wraps around midnight, as a far-off site's does in UTC."""
    offset = np.subtract(hour, noon)
    phase = np.abs(offset - 24 * np.rint(offset / 24)) / daylight_hours
    day = phase < 0.5
    power = np.zeros(phase.shape)
    power[day] = np.cos(np.pi * phase[day]) ** sharpness
    return power


def resample_days(days: Array, steps_per_day: int) -> Array:
    """Days of mean power at another step, each with its energy unchanged."""
    if steps_per_day < 1:
        raise InputError(f"a day needs at least one step, not {steps_per_day}")
    if steps_per_day == days.shape[1]:
        return days
    if steps_per_day > days.shape[1]:  # Thirds on straight lines, so that finer steps form no staircase.
        edged = np.pad(days, ((0, 0), (1, 1)), mode="edge")
        thirds = [(edged[:, :-2] + 2 * days) / 3, days, (2 * days + edged[:, 2:]) / 3]
        days = np.stack(thirds, axis=2).reshape(len(days), 3 * days.shape[1])
    steps = days.shape[1]
    energy = _lerp(np.pad(days.cumsum(axis=1), ((0, 0), (1, 0))), np.linspace(0, steps, steps_per_day + 1))
    return np.diff(energy, axis=1) * (steps_per_day / steps)


def _draws(seeds: Array, stream: str, count: int) -> Array:
    """`count` uniform draws for each seed, as (count, seeds, 1), so that each can be unpacked into a name."""
    return uniform(seeds, stream, np.arange(count)[:, None, None])


def _lerp(values: Array, at: Array) -> Array:
    """Each row of `values`, interpolated at the fractional columns `at`."""
    left = np.minimum(at.astype(int), values.shape[1] - 2)
    return values[:, left] + (at - left) * np.diff(values, axis=1)[:, left]


def _wander(knots: Array) -> Array:
    """Straight lines through knots that are spread evenly from midnight to midnight."""
    return _lerp(knots, HOURS / 24 * (knots.shape[1] - 1))


def _block(start: Array, hours: Array) -> Array:
    """The share of each step that lies within `hours` of time after `start`."""
    return np.clip(4 * (hours / 2 - np.abs(HOURS - start - hours / 2)) + 0.5, 0, 1)


def monthly(values: float | tuple[float, ...], day: Array) -> Array:
    """A monthly field on the given days of the year, interpolated between the middles of the months."""
    if not isinstance(values, tuple):
        return np.full(day.shape, values)
    return np.interp(day, _MID_MONTH, values, period=365)


def _day_of_year(seeds: Array, months: tuple[int, ...], given: Array | None) -> Array:
    if given is not None:
        return np.broadcast_to(np.reshape(given, (-1, 1)), seeds.shape)
    which, within = np.divmod(uniform(seeds, "date") * len(months), 1)
    return _MID_MONTH[np.take(months, which.astype(int)) - 1] + 30 * (within - 0.5)
