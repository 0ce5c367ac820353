"""Fit the generator to a site's own days, and compare what it then draws with them.

Baselines, class shares and season are read from the data. Noise is then set by simulation: the model draws the same
dates, and its parameters move until its days have the measured energy and ramps.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from marl_grid.core.base import Array, InputError
from marl_grid.core.draws import derive
from marl_grid.profiles.classes import LOAD_CLASSES, PV_CLASSES, classify_load, classify_pv
from marl_grid.profiles.synthetic import STEPS, LoadModel, PvModel, bell, monthly, resample_days

_DAY = pd.Timedelta(days=1)
_TRIAL_DAYS = 1500


def whole_days(series: pd.Series) -> pd.DataFrame:
    """A row for each date that has nine tenths of its steps, and a column for each step. Its gaps are bridged."""
    name = series.name or "the series"
    if not isinstance(series.index, pd.DatetimeIndex) or series.index.nunique() < 2:
        raise InputError(f"{name} needs a time index and at least one whole day")
    power = series.astype(float).replace([np.inf, -np.inf], np.nan).tz_localize(None).groupby(level=0).mean()
    step = pd.Timedelta(power.index.to_series().diff().median())
    if step > _DAY / 24 or _DAY % step:
        minutes = step.total_seconds() / 60
        raise InputError(f"{name} has a step of {minutes:g} minutes. It must divide the day and be at most an hour.")
    dates = pd.date_range(power.index[0].normalize(), power.index[-1].normalize())
    steps = pd.date_range(dates[0], dates[-1] + _DAY, freq=step, inclusive="left")
    days = pd.DataFrame(power.resample(step).mean().reindex(steps).to_numpy().reshape(len(dates), -1), dates)
    days = days[days.notna().mean(axis=1) >= 0.9]
    if days.empty:
        raise InputError(f"{name} has no whole day")
    return days.interpolate(axis=1, limit_direction="both")


def draw(model: PvModel | LoadModel, dates: pd.DatetimeIndex, steps_per_day: int, seed: int = 0) -> Array:
    """A synthetic day for each date, with that date's season and weekday."""
    seeds = derive(seed, "days", np.arange(len(dates)))
    return model.days(seeds, steps_per_day, dates.day_of_year.to_numpy(), dates.day_of_week.to_numpy())


def fit_pv(series: pd.Series) -> PvModel:
    """The model of a PV series in kW. Months without data are interpolated between those with."""
    power, dates, scale = _measured(series)
    months = _months(dates)
    kinds = classify_pv(power)
    peak, noon, hours, sharpness = _bells(power, months)
    fields: dict[str, Any] = {
        "peak_kw": 1.04 * peak.max(),  # The model's clear days lie this far under its bell, on average.
        "months": tuple(months),
        "season": _table(months, peak / peak.max()),
        "daylight_hours": _table(months, hours),
        "noon_hour": _table(months, noon),
        "sharpness": sharpness,
        "variety": 0.35,
        "clear_share": np.floor(100 * _table(months, _means(months, kinds == 0))) / 100,
        "hazy_share": np.floor(100 * _table(months, _means(months, kinds == 1))) / 100,
    }
    trial = _trial_dates(dates)
    light, depth = np.full(len(months), 0.8), 0.5
    for _ in range(8):
        fields |= {"overcast": _table(months, 1 - light), "dip_depth": depth}
        drawn = draw(PvModel(**_plain(fields)), trial, power.shape[1])
        shortfall = _ratio(_means(months, power), _means(_months(dates, trial), drawn))
        light = np.clip(light * shortfall**1.3, 0.05, 1)
        depth = float(np.clip(depth * _ratio(_ramp(power) / power.mean(), _ramp(drawn) / drawn.mean()) ** 2, 0.01, 0.9))
    # What cloud cannot explain goes into the bell's height.
    height = fields["peak_kw"] * peak / peak.max() * np.clip(shortfall, 0.5, 1.25)
    fields |= {"peak_kw": height.max() * scale, "season": _table(months, height / height.max())}
    return PvModel(**_plain(fields))


def fit_load(series: pd.Series) -> LoadModel:
    """The model of a consumption series in kW. A household's classes are its busier and quieter days."""
    from scipy.optimize import least_squares

    power, dates, scale = _measured(series)
    months, weekday = _months(dates), dates.day_of_week.to_numpy()
    energy = pd.Series(power.mean(axis=1))
    usual = energy.groupby(weekday).transform("mean").to_numpy()
    season = np.maximum(_ratio(_means(months, energy.to_numpy()), _means(months, usual)), 0.01)
    plain = power / monthly(tuple(_table(months, season)), dates.day_of_year.to_numpy())[:, None]
    fields = _baselines(plain, weekday) | {"months": tuple(months), "season": _table(months, season)}
    fields |= {"shift_hours": 0.25, "pause_share": 0, "extra_kw": 0, "limit_kw": 1.0}

    trial = _trial_dates(dates, _TRIAL_DAYS // 3)

    def drawn(noise: Array) -> Array:
        fields.update(noise=noise[0], persistence=noise[1], level=(1 - noise[2], 1 + noise[2]))
        return draw(LoadModel(**_plain(fields, digits=12)), trial, power.shape[1])

    def figures(days: Array) -> Array:
        """What the noise is fitted to: ramps by the step and by two hours, the daily peak, and the daily spread."""
        sizes = [_ramp(days), _ramp(resample_days(days, 12)), days.max(axis=1).mean(), days.mean(axis=1).std()]
        return np.log(np.array(sizes) / days.mean() + 1e-3)

    goal = figures(power)
    best = least_squares(lambda x: figures(drawn(x)) - goal, (0.1, 0.5, 0.2), bounds=(0, (1.5, 1, 0.9)), max_nfev=15).x
    limited = drawn(best).mean()
    del fields["limit_kw"]
    shortfall = _ratio(drawn(best).mean(), limited)  # The energy that the limit cuts off.
    fields |= {"limit_kw": scale} | {key: fields[key] * shortfall * scale for key in ("minimum_kw", "work_kw")}
    return LoadModel(**_plain(fields))


def compare(real_days: ArrayLike, synthetic_days: ArrayLike, kind: Literal["pv", "load"] | None = None) -> pd.DataFrame:
    """Figures of two sets of days in kW, in the columns `real` and `synthetic`. `kind` adds its class shares."""
    real, synthetic = np.asarray(real_days, float), np.asarray(synthetic_days, float)
    if real.ndim != 2 or real.shape[1:] != synthetic.shape[1:]:
        raise InputError(f"days must be (days, steps_per_day) at one step, not {real.shape} and {synthetic.shape}")
    return pd.DataFrame({"real": describe(real, kind), "synthetic": describe(synthetic, kind)})


def describe(days: Array, kind: Literal["pv", "load"] | None = None) -> dict[str, float]:
    """The figures that `compare` sets side by side. Days with gaps are left out."""
    days = days[np.isfinite(days).all(axis=1)]
    if not len(days) or days.shape[1] < 24:
        raise InputError("figures need at least one whole day, at a step of at most an hour")
    energy, ramps = 24 * days.mean(axis=1), np.abs(np.diff(days, axis=1))
    # Taken about the mean day, since the daily cycle alone would put it near 1.
    anomaly, lag = days - days.mean(axis=0), days.shape[1] // 24
    before, after = anomaly[:, :-lag], anomaly[:, lag:]
    figures = {
        "daily_energy_kwh": energy.mean(),
        "daily_energy_std_kwh": energy.std(),
        "daily_peak_kw": days.max(axis=1).mean(),
        "ramp_mean_kw": ramps.mean(),
        "ramp_p99_kw": np.quantile(ramps, 0.99),
        "autocorrelation_1h": _ratio((before * after).sum(), np.linalg.norm(before) * np.linalg.norm(after)),
    }
    if kind:
        names, classify = (PV_CLASSES, classify_pv) if kind == "pv" else (LOAD_CLASSES, classify_load)
        shares = np.bincount(classify(days), minlength=3) / len(days)
        figures |= {f"{name}_share": share for name, share in zip(names, shares, strict=True)}
    return {name: float(value) for name, value in figures.items()}


def _measured(series: pd.Series) -> tuple[Array, pd.DatetimeIndex, float]:
    """Whole days per unit of their peak, at 15 minutes or longer; their dates; and that peak in kW."""
    days = whole_days(series)
    if days.to_numpy().sum() <= 0:
        raise InputError(f"{series.name or 'the series'} is zero or negative on average, so there is nothing to fit")
    power = resample_days(np.maximum(days.to_numpy(), 0), min(days.shape[1], STEPS))
    return power / power.max(), pd.DatetimeIndex(days.index), float(power.max())


def _bells(power: Array, months: dict[int, Array]) -> tuple[Array, Array, Array, float]:
    """Each month's peak, noon and width, and one sharpness, fitted to the level that a tenth of its days exceed."""
    from scipy.optimize import least_squares

    hour = (np.arange(power.shape[1]) + 0.5) * 24 / power.shape[1]
    noon = np.angle(power.sum(axis=0) @ np.exp(2j * np.pi * hour / 24)) * 12 / np.pi % 24
    best = np.stack([np.quantile(power[rows], 0.9, axis=0) for rows in months.values()])

    def error(x: Array) -> Array:
        peak, centre, width = x[:-1].reshape(3, -1, 1)
        return (peak * bell(hour, centre, width, x[-1]) - best).ravel()

    def pack(peak: float, centre: float, width: float, sharpness: float) -> Array:
        return np.append(np.repeat([peak, centre, width], len(months)), sharpness)

    bounds = pack(1e-3, noon - 3, 2, 0.5), pack(1.1, noon + 3, 24, 3)
    x = least_squares(error, pack(0.7, noon, 12, 1.5), bounds=bounds, max_nfev=30).x
    peak, centre, width = x[:-1].reshape(3, -1)
    return peak, centre, width, x[-1]


def _baselines(power: Array, weekday: Array) -> dict[str, Any]:
    """The range of the daily minimum, each class's mean day above it, and the classes' shares by weekday."""
    minimum = resample_days(power, 24).min(axis=1)
    spread = min(np.sqrt(3) * minimum.std(), minimum.mean())  # A uniform draw with the same mean and variance.
    work, kinds = resample_days(power - minimum[:, None], min(power.shape[1], 48)), classify_load(power)
    shapes = [np.maximum(work[kinds == kind].mean(axis=0), 0) if kind in kinds else np.zeros(1) for kind in range(3)]
    top = max(shape.max() for shape in shapes)
    fields = {"minimum_kw": minimum.mean() + np.array([-spread, spread]), "work_kw": top}
    fields |= {
        f"{name}_shape": np.round(shape / (top or 1), 3) for name, shape in zip(LOAD_CLASSES, shapes, strict=True)
    }
    weeks = [kinds[weekday == day] if day in weekday else kinds for day in range(7)]
    for kind, name in enumerate(LOAD_CLASSES[:2]):
        fields[f"{name}_share"] = np.floor([100 * np.mean(days == kind) for days in weeks]) / 100
    return fields


def _months(dates: pd.DatetimeIndex, among: pd.DatetimeIndex | None = None) -> dict[int, Array]:
    """The months with a week of data, each with a mask of its days in `among`. Failing any, all days are one month."""
    counts = np.bincount(dates.month)
    month = (dates if among is None else among).month.to_numpy()
    if counts.max() < 7:
        return {int(counts.argmax()): np.full(len(month), True)}
    return {int(number): month == number for number in np.flatnonzero(counts >= 7)}


def _means(months: dict[int, Array], values: Array) -> Array:
    return np.array([values[rows].mean() for rows in months.values()])


def _table(months: dict[int, Array], values: Array) -> Array:
    """Twelve monthly values from those of the measured months."""
    return np.interp(np.arange(1, 13), list(months), values, period=12)


def _trial_dates(dates: pd.DatetimeIndex, at_least: int = _TRIAL_DAYS) -> pd.DatetimeIndex:
    """The dates, each repeated so often that the figures of their synthetic days have little noise."""
    return dates.repeat(-(-at_least // len(dates)))


def _ramp(days: Array) -> float:
    return np.abs(np.diff(days, axis=1)).mean()


def _ratio(top: ArrayLike, bottom: ArrayLike) -> Array:
    return np.divide(top, np.maximum(bottom, 1e-12))


def _plain(fields: dict[str, Any], digits: int = 3) -> dict[str, Any]:
    """The fields as short Python numbers and lists, fit for a scenario file."""
    rounded = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    return {key: rounded(value).tolist() for key, value in fields.items()}
