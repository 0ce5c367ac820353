"""The report's figures, as Plotly's plain JSON. Names that users chose are escaped here, as Plotly reads markup."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.components.grid import Grid
from marl_grid.control.roles import profile_sign
from marl_grid.core.base import Array
from marl_grid.evaluation.elements import HIGHEST, LOADING, LOWEST
from marl_grid.evaluation.resilience.sweep import Sweep
from marl_grid.evaluation.trace import Trace
from marl_grid.network.layout import Layout
from marl_grid.scenario.schema import Scenario

Figure = dict[str, Any]

COLOURS = ("#e8a317", "#1f5fbf", "#16794c", "#b3261e", "#7b4fb5", "#0f9aa8", "#8a6d3b", "#d4589a", "#5b6876")
MAX_STEPS = 672
_MOST_DEEDS = 12
_BAND = (("steps", "steps"), ("low", "high"))
_GUARD_WORDS = {
    "corrected_kw": "guard changes set-points",
    "limited": "reserve or limit binds",
    "rejected.": "{} rejected",
    "fallback.": "fallback runs {}",
    "unresponsive.": "{} does not respond",
}
_GRID = {"gridcolor": "#edf0f4", "zerolinecolor": "#aab4c0", "automargin": True}


def colour(at: int) -> str:
    """The colour of the line at a position."""
    return COLOURS[at % len(COLOURS)]


def plotted(values: Array) -> list[float | None]:
    """Values for a figure. Five significant digits are all that it needs, and keep the page small."""
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in np.asarray(values, dtype=float)]


def layout(height: int, **settings: Any) -> dict[str, Any]:
    """The look that all figures share."""
    return {
        "height": height,
        "margin": {"l": 60, "r": 10, "t": 10, "b": 35},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#1c2733"},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hovermode": "x unified",
    } | settings


def axis(title: str = "", **settings: Any) -> dict[str, Any]:
    """An axis with a title."""
    return _GRID | {"title": {"text": html.escape(title)}} | settings


def shown_steps(trace: Trace, around: int = 0) -> slice:
    """The first episode of a trace, or if it is long the stretch of it that leads up to and follows a step."""
    length, day = int(trace.episodes.length[0]), round(24 / trace.scenario.hours)
    size = min(length, MAX_STEPS, 7 * day)
    first = min(max(around - size // 4, 0), length - size)
    return slice(first, first + size)


def episode(trace: Trace, steps: slice, network: Layout | None = None) -> Figure:
    """Dispatch, charge, imbalance, and any voltages, loading and guard of a trace's first episode, on one time axis.

    Where the limits of a `network` differ, the bands are those of the buses and the branch that came nearest to theirs.
    """
    scenario, signals = trace.scenario, trace.signals
    start, step_ms = pd.Timestamp(trace.time[steps.start, 0]), scenario.hours * 3.6e6
    panels: list[tuple[str, float]] = []
    data: list[dict[str, Any]] = []
    shapes: list[dict[str, Any]] = []

    def line(owner: str, key: str, name: str, ink: str, factor: float = 1, legend: bool = False, **style: Any) -> None:
        curve(signals[owner][key] * factor, name, ink, legend, **style)

    def curve(whole: Array, name: str, ink: str, legend: bool = False, **style: Any) -> None:
        values = plotted(whole[steps, 0])
        values += values[-1:]  # so that the last step has its width too
        where = {"x0": start.isoformat(), "dx": step_ms, "y": values, "yaxis": f"y{len(panels)}"}
        pen = {"color": ink, "width": 1.6, "shape": "hv"} | style
        data.append(where | {"name": name, "mode": "lines", "showlegend": legend, "line": pen})

    def band(low: float, high: float, edged: bool = False) -> None:
        span = {"xref": "paper", "x0": 0, "x1": 1, "yref": f"y{len(panels)}", "y0": low, "y1": high}
        edge = {"line": {"color": "#16794c", "width": 1, "dash": "dash"}} if edged else {}
        shapes.append(span | _shading("rgba(22,121,76,0.13)") | edge)

    groups = _groups(scenario)
    inks = {name: colour(at) for at, names in enumerate(groups.values()) for name in names}
    panels.append((f"Power into the {'network' if network else 'bus'}, kW", 2.2))
    for label, (name, *others) in groups.items():
        component = scenario.components[name]
        curve(sum((signals[it]["power_kw"] for it in others), signals[name]["power_kw"]), label, inks[name], True)
        if component.tracking_signals and (sign := profile_sign(component)):
            line(
                name,
                component.tracking_signals[1],
                f"{name} profile",
                inks[name],
                sign,
                legend=True,
                dash="dot",
                width=1,
            )
    if batteries := [name for name in scenario.components if "soc" in signals[name]]:
        panels.append(("Charge, %", 0.9))
        for name in batteries:
            line(name, "soc", f"{name} charge", inks[name], 100, shape="linear")
    if scenario.bus.tolerance_kw or np.abs(signals["bus"]["imbalance_kw"][steps, 0]).max() > 1e-6:
        panels.append(("Imbalance, kW", 1.2))
        line("bus", "imbalance_kw", "imbalance", "#1c2733")
        band(-scenario.bus.tolerance_kw, scenario.bus.tolerance_kw)
    for name, component in scenario.components.items():
        if isinstance(component, Grid) and component.line:
            panels.append(("Voltage, pu", 1))
            line(name, "voltage_pu", f"{name} voltage", inks[name])
            band(1 - component.line.dead_band_pu, 1 + component.line.dead_band_pu)
    if network:
        own, elements = signals["network"], {key: values[0] for key, values in trace.elements.items()}
        lit = np.where(own["max_voltage_pu"] + own["collapsed"] > 0, 1.0, np.nan)
        low = network.min_voltage_pu[np.nan_to_num(elements[LOWEST] - network.min_voltage_pu, nan=np.inf).argmin()]
        high = network.max_voltage_pu[np.nan_to_num(network.max_voltage_pu - elements[HIGHEST], nan=np.inf).argmin()]
        panels.append(("Voltage, pu", 1.3))
        curve(own["max_voltage_pu"] * lit, "highest voltage", "#123a7a", True)
        curve(own["min_voltage_pu"] * lit, "lowest voltage", "#c2571a", True)
        band(float(low), float(high), edged=True)
        if elements[LOADING].any():
            limits = np.array([branch.max_loading for branch in network.branches[: len(elements[LOADING])]])
            panels.append(("Loading, %", 1.1))
            line("network", "max_loading", "highest loading", "#1c2733", 100, legend=True)
            band(0, 100 * float(limits[(elements[LOADING] / limits).argmax()]), edged=True)
    if deeds := _guard_deeds(trace, steps):
        panels.append(("", 0.25 + 0.17 * len(deeds)))
        for label, on in deeds.items():
            where = {"x0": (start + pd.Timedelta(milliseconds=step_ms / 2)).isoformat(), "dx": step_ms}
            marks = {"mode": "markers", "marker": {"symbol": "square", "color": "#b87a00"}, "hoverinfo": "skip"}
            rows = {"y": [label if each else None for each in on], "yaxis": f"y{len(panels)}", "name": label}
            data.append(where | marks | rows | {"showlegend": False})

    edges = np.flatnonzero(np.diff(trace.stressed[steps, 0], prepend=False, append=False)).reshape(-1, 2)
    for first, last in edges.tolist():
        x0, x1 = ((start + pd.Timedelta(milliseconds=at * step_ms)).isoformat() for at in (first, last))
        window = {"x0": x0, "x1": x1, "yref": "paper", "y0": 0, "y1": 1, "name": "stress window"}
        shapes.append(window | _shading("rgba(179,38,30,0.08)"))

    whole, top, axes = sum(size for _, size in panels), 1.0, {}
    for at, (title, size) in enumerate(panels):
        bottom = max(top - size / whole, 0.0)
        axes[f"yaxis{at + 1 if at else ''}"] = axis(title, domain=[bottom, top - 0.03 * bool(at)])
        top = bottom
    time = axis(type="date", anchor=f"y{len(panels)}")
    return {
        "data": data,
        "layout": layout(round(70 + 125 * whole), xaxis=time, shapes=shapes, hoversubplots="axis", **axes),
    }


def _groups(scenario: Scenario) -> dict[str, list[str]]:
    """The components that each line adds up, by its label. A network with many has a line for each type."""
    parts, groups = scenario.components, dict[str, list[str]]()
    by_type = scenario.network and len(parts) > len(COLOURS)
    for name, part in parts.items():
        if part.type != "switch":
            groups.setdefault(part.type if by_type and not part.tracking_signals else name, []).append(name)
    labelled = {}
    for key, names in groups.items():
        units = sum(parts[name].count for name in names)
        labelled[(key if names[1:] else names[0]) + f" (all {units})" * (units > 1)] = names
    return labelled


def _guard_deeds(trace: Trace, steps: slice) -> dict[str, Array]:
    """The steps in which a guard did each thing that it did."""
    deeds = {}
    for key, values in trace.signals.get("guard", {}).items():
        kind, _, name = key.partition(".")
        if (words := _GUARD_WORDS.get(f"{kind}{'.' * bool(name)}")) and (on := values[steps, 0] > 1e-6).any():
            deeds[words.format(name)] = on
    return dict(list(deeds.items())[:_MOST_DEEDS])


def _shading(fill: str) -> dict[str, Any]:
    return {"type": "rect", "fillcolor": fill, "line": {"width": 0}, "layer": "below"}


def heat_map(sweep: Sweep, title: str, scale: Array, scale_title: str) -> Figure:
    """A sweep, with a dot in each cell that fails and a ring on the breaking point. Colours span `scale`."""
    span = np.nan_to_num(scale, posinf=0.0, neginf=0.0)
    cells: Figure = {"type": "heatmap", "x": sweep.starts, "y": sweep.severities, "z": list(map(plotted, sweep.values))}
    cells |= {"zmin": span.min(), "zmax": max(span.max(), span.min() + 1e-9), "xgap": 1, "ygap": 1, "name": ""}
    cells |= {"colorscale": [[0, "#f4f6f9"], [0.5, "#f2b36b"], [1, "#c9392f"]]}
    cells |= {"colorbar": {"title": {"text": html.escape(scale_title), "side": "right"}, "thickness": 12}}
    marks: dict[str, tuple[list[Any], Figure]] = {
        "breaks": (np.argwhere(sweep.fails).tolist(), {"size": 5}),
        "breaking point": (list(filter(None, [sweep.breaking_cell])), {"size": 17, "symbol": "circle-open"}),
    }
    data = [cells] + [
        {"x": [sweep.starts[at] for _, at in places], "y": [sweep.severities[at] for at, _ in places], "name": name}
        | {"mode": "markers", "marker": marker | {"color": "#1c2733"}, "hoverinfo": "skip", "showlegend": True}
        for name, (places, marker) in marks.items()
    ]
    axes = {
        key: axis(text, type="category", showgrid=False, range=[-0.5, len(labels) - 0.5])
        for key, text, labels in (("xaxis", "Start", sweep.starts), ("yaxis", title, sweep.severities))
    }
    return {"data": data, "layout": layout(380, hovermode="closest", **axes)}


def learning(curves: Mapping[str, pd.DataFrame]) -> Figure:
    """The validation score against environment steps. The scale leaves out the untrained start.

    A curve with the columns `low` and `high` gets a band between them.
    """
    data: list[Figure] = [
        {"x": plotted(curve["steps"].to_numpy()), "y": plotted(curve["score"].to_numpy()), "name": html.escape(name)}
        | {"mode": "lines+markers", "showlegend": True, "line": {"color": colour(at + 1)}, "marker": {"size": 4}}
        for at, (name, curve) in enumerate(curves.items())
    ]
    later = np.array([value for line in data for value in line["y"][1:] if value is not None])
    for at, curve in enumerate(curves.values()):
        if "low" in curve:
            known = curve.dropna()
            edges = [np.concatenate([known[first], known[second][::-1]]) for first, second in _BAND]
            band = {"x": plotted(edges[0]), "y": plotted(edges[1]), "fill": "toself", "fillcolor": colour(at + 1)}
            data.append(band | {"mode": "none", "opacity": 0.18, "showlegend": False, "hoverinfo": "skip"})
            later = np.append(later, known[["low", "high"]][1:].median().dropna())
    limits = (
        {"range": [later.min() - 0.1 * np.ptp(later), later.max() + 0.2 * np.ptp(later)]} if len(set(later)) > 2 else {}
    )
    return {"data": data, "layout": layout(300, xaxis=axis("Environment steps"), yaxis=axis("Score", **limits))}


def rewards(parts: Mapping[str, Mapping[str, float]]) -> Figure:
    """Each controller's mean reward per episode, term by term."""
    data = [
        {"type": "bar", "name": html.escape(name), "x": list(terms), "y": plotted(np.array(list(terms.values())))}
        | {"marker": {"color": colour(at + 1)}, "showlegend": True}
        for at, (name, terms) in enumerate(parts.items())
    ]
    return {"data": data, "layout": layout(320, xaxis=axis(type="category"), yaxis=axis("Reward per episode"))}
