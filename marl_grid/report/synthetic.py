"""Synthetic days beside the real ones they were fitted to: figures, and a page that plots them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from marl_grid.core.base import Array
from marl_grid.profiles.fit import compare, describe, draw, fit_load, fit_pv, whole_days
from marl_grid.profiles.synthetic import STEPS, LoadModel, PvModel, resample_days
from marl_grid.report.page import render

_LABELS = {
    "daily_energy_kwh": "Daily energy, mean (kWh)",
    "daily_energy_std_kwh": "Daily energy, std. deviation (kWh)",
    "daily_peak_kw": "Daily peak, mean (kW)",
    "ramp_mean_kw": "Ramp a step, mean (kW)",
    "ramp_p99_kw": "Ramp a step, 99th percentile (kW)",
    "autocorrelation_1h": "Autocorrelation at one hour",
}
_COLOURS = {"real": "31,119,180", "synthetic": "230,126,34"}


@dataclass(frozen=True, eq=False)
class Sample:
    """A model and its days for `dates`. Beside real days, it draws those dates several times over."""

    kind: Literal["pv", "load"]
    model: PvModel | LoadModel
    dates: pd.DatetimeIndex
    synthetic: Array
    real: Array | None = None

    @property
    def title(self) -> str:
        return "PV" if self.kind == "pv" else "Consumption"

    def figures(self) -> pd.DataFrame:
        if self.real is None:
            return pd.DataFrame({"synthetic": describe(self.synthetic, self.kind)})
        return compare(self.real, self.synthetic, self.kind)

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The figures as text: the columns' titles, and rows that start with their label."""
        figures, rows = self.figures(), []
        for name, values in zip(figures.index, figures.to_numpy(), strict=True):
            form = ".0%" if name not in _LABELS else ",.0f" if values.max() >= 100 else ".2f"
            label = _LABELS.get(name) or f"{name.removesuffix('_share').capitalize()} days"
            rows.append([label, *(format(value, form) for value in values)])
        return [column.capitalize() for column in figures.columns], rows


def default_samples(dates: pd.DatetimeIndex, seed: int) -> list[Sample]:
    """The default models' days."""
    pv, load = PvModel(), LoadModel()
    return [
        Sample("pv", pv, dates, draw(pv, dates, STEPS, seed)),
        Sample("load", load, dates, draw(load, dates, STEPS, seed)),
    ]


def fitted_sample(kind: Literal["pv", "load"], series: pd.Series, seed: int) -> Sample:
    """A model fitted to `series`, with a thousand or more of its days, at 15 minutes or the series' longer step."""
    model, days = fit_pv(series) if kind == "pv" else fit_load(series), whole_days(series)
    dates, steps = pd.DatetimeIndex(days.index), min(days.shape[1], STEPS)
    repeated = pd.DatetimeIndex(np.tile(dates, -(-1000 // len(dates))))
    return Sample(kind, model, dates, draw(model, repeated, steps, seed), resample_days(days.to_numpy(), steps))


def synthetic_page(samples: Sequence[Sample], source: str | None, notes: Sequence[str]) -> str:
    """A self-contained page. `source` names the file that was fitted."""
    sections = [{"title": s.title, "table": s.table(), "days": len(s.dates), "plots": _plots(s)} for s in samples]
    return render("synthetic.html.j2", sections=sections, source=source, notes=notes)


def _plots(sample: Sample) -> list[dict[str, Any]]:
    """Plotly figures: a fortnight, the typical day, and the distributions of daily energy and of ramps."""
    steps = sample.synthetic.shape[1]
    hours, ranks = (np.arange(steps) + 0.5) * 24 / steps, np.linspace(0, 99.5, 200)
    shown = slice(first := max(len(sample.dates) // 2 - 7, 0), min(first + 14, len(sample.dates)))
    times = np.add.outer(sample.dates[shown].to_numpy(), pd.to_timedelta(hours, "h").to_numpy()).ravel()
    fortnight, typical, energy, ramps = [], [], [], []
    for name, days in {"real": sample.real, "synthetic": sample.synthetic}.items():
        if days is None:
            continue
        low, high = np.quantile(days, [0.1, 0.9], axis=0)
        band = _line(name, np.r_[hours, hours[::-1]], np.r_[low, high[::-1]])
        band |= {"fill": "toself", "fillcolor": f"rgba({_COLOURS[name]},0.18)", "mode": "none", "hoverinfo": "skip"}
        fortnight.append(_line(name, np.datetime_as_string(times, "m"), days[shown].ravel()) | {"showlegend": True})
        typical += [band, _line(name, hours, days.mean(axis=0))]
        energy.append(_line(name, ranks, np.percentile(24 * days.mean(axis=1), ranks)))
        ramps.append(_line(name, ranks, np.percentile(np.abs(np.diff(days, axis=1)), ranks)))
    return [
        _figure("Days, one after another", fortnight, "", "kW"),
        _figure("The mean day, and 80% of days", typical, "Hour", "kW"),
        _figure("Daily energy", energy, "Percentile of days", "kWh"),
        _figure(f"Ramps in {1440 / steps:g} minutes", ramps, "Percentile of steps", "kW"),
    ]


def _line(name: str, x: Array, y: Array) -> dict[str, Any]:
    style = {"mode": "lines", "line": {"color": f"rgb({_COLOURS[name]})", "width": 1.5}, "showlegend": False}
    return {"name": name.capitalize(), "x": x.tolist(), "y": y.round(4).tolist(), **style}


def _figure(title: str, traces: list[dict[str, Any]], x: str, y: str) -> dict[str, Any]:
    layout = {
        "title": {"text": title, "x": 0, "xref": "paper", "font": {"size": 14}},
        "xaxis": {"title": {"text": x}},
        "yaxis": {"title": {"text": y}, "rangemode": "tozero"},
        "legend": {"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"},
        "margin": {"l": 55, "r": 10, "t": 40, "b": 45},
        "height": 270,
    }
    return {"data": traces, "layout": layout}
