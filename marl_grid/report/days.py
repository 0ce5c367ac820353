"""A page to browse the days of a meter file and export some: the tool of Deshpande et al. (2022), Appendix A."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.meters import Roles, Table, resample
from marl_grid.profiles.classes import LOAD_CLASSES, PV_CLASSES, classify_load, classify_pv
from marl_grid.report.page import render

_MOST_VALUES = 4_000_000  # about 20 MB of page
_UNITS = {"power": "kW", "price": "per kWh", "temperature": "°C"}
_CLASSES = {"PV": (classify_pv, PV_CLASSES), "Load": (classify_load, LOAD_CLASSES)}


def days_page(table: Table, roles: Roles, name: str) -> str:
    """One self-contained HTML page. Steps shorter than 15 minutes are shown and exported as 15-minute means."""
    step = table.step_minutes if table.step_minutes >= 15 else 15
    found = {title: table.combine(role) for title, role in (("PV", roles.pv), ("Load", roles.load)) if role}
    main = {title: resample(power, step) if len(power) > 1 else power for title, power in found.items()}
    ranked = sorted(table.series, key=lambda info: info.kind == "other")
    shown = ranked[: max(1, int(_MOST_VALUES * step / table.step_minutes / len(table.frame)))]
    frame = table.frame[[info.name for info in shown]]
    own = [resample(column, step) if len(column) > 1 else column for _, column in frame.items()]

    index = pd.DatetimeIndex(own[0].index)
    clock = _minutes(index.tz_localize(None))
    days, first = np.unique(clock // 1440, return_index=True)
    dates = days.astype("M8[D]")
    left_out = np.isin(dates, np.array(table.left_out_days, "M8[D]"))
    series = [{"name": title, "unit": "kW", "values": _packed(power, "<f4")} for title, power in main.items()]
    for info, column in zip(shown, own, strict=True):
        unit = _UNITS.get(info.kind, info.unit or "")
        series.append({"name": info.name, "unit": unit, "values": _packed(column, "<f4")})
    data = {
        "name": name,
        "step": step,
        "clock": _packed(clock, "<i4"),
        "offset": _packed(clock - _minutes(index.tz_convert(None)), "<i4") if index.tz else None,
        "dates": dates.astype(str).tolist(),
        "first": [*first.tolist(), len(index)],
        "leftOut": left_out.tolist(),
        "series": series,
        "main": [
            {"name": title, "names": _CLASSES[title][1], "classes": _classes(title, power, clock, step, len(days))}
            for title, power in main.items()
        ],
    }
    hidden = len(ranked) - len(shown)
    return render("days.html.j2", data=data, table=table, roles=roles, hidden=hidden)


def _minutes(index: pd.DatetimeIndex) -> Array:
    return index.to_numpy("M8[m]").astype(np.int64)


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()


def _classes(title: str, power: pd.Series, clock: Array, step: float, count: int) -> list[int]:
    """Each day's class; -1 for a day with over a tenth missing, or if the step hides a day's shape."""
    classes = np.full(count, -1)
    if step <= 120:
        days = np.full((count, int(np.ceil(1440 / step))), np.nan)
        days[np.unique(clock // 1440, return_inverse=True)[1], (clock % 1440 // step).astype(int)] = power
        whole = np.isfinite(days).mean(axis=1) > 0.9
        classes[whole] = _CLASSES[title][0](days[whole])
    return classes.tolist()
