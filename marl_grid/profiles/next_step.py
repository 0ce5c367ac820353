"""A forecast of the next step that a site learns from its own meter as it runs. Exports carry this module."""

from __future__ import annotations

from typing import Any

import numpy as np

_MEMORY_DAYS = np.array([10, 1, 3, 40])[:, None]
"""The memories of the daily profiles. The first is the typical day, from which deviations are counted."""
_FEATURES = 13
_PRIOR = 0.6 * np.eye(_FEATURES)[0]
"""Before anything is learned, this share of the latest deviation is expected to last."""
_RIDGE, _OUTLIER = 5.0, 2.0
"""The pull towards that prior, and the error at which a step counts half. Both are in mean absolute errors."""
_KERNEL_HOURS, _KERNEL_FLOOR = 0.7, 0.01


class NextStep:
    """One ridge regression for each unit and hour of the day, which forgets over `days`. A `day` is a number of steps.

    It predicts the next deviation from the unit's typical day. Its inputs are the last deviations, and how the profiles
    of shorter and longer memories differ from that day. Neighbouring hours share their data, and large errors count
    less. A forecast scales with its series, and stays within the range that the series has had.

    Attributes:
        state: All that it remembers, as arrays.
    """

    def __init__(self, units: int, day: int, days: int) -> None:
        self._day, self._days, self._hours = day, days, min(day, 24)
        apart = np.abs(np.arange(self._hours)[:, None] - np.arange(self._hours))
        apart = np.minimum(apart, self._hours - apart) * 24 / self._hours
        self._kernel = np.exp(-0.5 * (apart / _KERNEL_HOURS) ** 2) + _KERNEL_FLOOR
        shapes: dict[str, tuple[int, ...]] = {
            "slot": (),
            "profiles": (day, len(_MEMORY_DAYS), units),
            "visits": (day, units),
            "products": (self._hours, units, _FEATURES, _FEATURES + 1),
            "features": (units, _FEATURES),
            **dict.fromkeys(("seen", "size", "error", "low", "high", "typical", "forecast"), (units,)),
        }
        self.state: dict[str, Any] = {name: np.zeros(shape) for name, shape in shapes.items()}

    def step(self, measured: Any) -> Any:
        """Take one step's values, (units,), and forecast the next. Where one is NaN, its forecast stands in for it."""
        s, known = self.state, np.isfinite(measured)
        slot, following = int(s["slot"]), (int(s["slot"]) + 1) % self._day
        value, first = np.where(known, measured, s["forecast"]), s["seen"] == 0
        s["slot"], s["seen"] = np.array(following), s["seen"] + known
        s["low"], s["high"] = (np.where(first, value, f(s[k], value)) for k, f in (("low", np.fmin), ("high", np.fmax)))
        s["size"] = s["size"] + known * (np.abs(value) - s["size"]) / np.clip(s["seen"], 1, 7 * self._day)
        self._learn(value, known & ~first, slot * self._hours // self._day)

        before = np.where(s["visits"][slot], s["profiles"][slot], value)
        s["visits"][slot] += known
        s["profiles"][slot] = before + known * (value - before) / np.clip(s["visits"][slot], 1, _MEMORY_DAYS)
        after = np.where(s["visits"][following], s["profiles"][following], value)
        s["features"], s["typical"] = self._features(value, before, after), after[0]
        deviation = (s["features"] * self._weights(following * self._hours // self._day)).sum(axis=1)
        s["forecast"] = np.clip(s["typical"] + deviation, s["low"], s["high"])
        return np.where(s["seen"], s["forecast"], np.nan)

    def _features(self, value: Any, before: Any, after: Any) -> Any:
        """`before` and `after` are the profiles in this step and the next."""
        last, deviation, small = self.state["features"].T, value - before[0], 0.1 * self.state["size"] + 1e-300
        level = last[3] + (deviation - last[3]) / max(self._day / 2, 1)
        in_proportion = np.clip(after[0] * deviation / (np.abs(before[0]) + small), -30 * small, 30 * small)
        own = [deviation, last[0], last[1], level, np.minimum(deviation, 0), in_proportion, after[0] - before[0]]
        return np.concatenate([own, before[1:] - before[0], after[1:] - after[0]]).T

    def _learn(self, value: Any, usable: Any, hour: int) -> None:
        s, error = self.state, np.abs(value - self.state["forecast"])
        s["error"] = s["error"] + usable * (error - s["error"]) / np.clip(s["seen"] - 1, 1, self._days * self._day)
        weight = usable * _OUTLIER / np.maximum(error + _OUTLIER * s["error"], 1e-100)
        row = np.concatenate([s["features"], (value - s["typical"])[:, None]], axis=1)
        kept = np.exp(usable * (-self._hours / self._day / self._days))[:, None, None]
        s["products"][hour] = kept * s["products"][hour] + (weight[:, None] * s["features"])[..., None] * row[:, None]

    def _weights(self, hour: int) -> Any:
        products = self.state["products"]
        pooled = (self._kernel[hour] @ products.reshape(self._hours, -1)).reshape(products.shape[1:])
        ridge = (_RIDGE * self.state["error"] + 1e-9 * pooled.trace(axis1=1, axis2=2) + 1e-100)[:, None, None]
        left, right = pooled[..., :-1] + ridge * np.eye(_FEATURES), pooled[..., -1:] + ridge * _PRIOR[:, None]
        return np.linalg.solve(left, right)[..., 0]
