"""The drawing of a network, with the worst voltage of each bus and the worst loading of each branch in a run."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from marl_grid.core.base import Array
from marl_grid.evaluation.elements import LOADING
from marl_grid.evaluation.study import Run, Study
from marl_grid.report import buses, figures
from marl_grid.report.figures import Figure, plotted
from marl_grid.report.placement import has_coordinates, positions

_INK, _GREY, _RED = "#1c2733", "#7d8b99", "#b3261e"
_BRANCHES = (
    (0.0, "", _GREY, 1.0),
    (0.8, "over 80% of its limit", "#e8a317", 2.0),
    (1 + 1e-9, "overloaded", _RED, 2.6),
)
"""From which share of its limit a branch has which name, colour and relative width."""
_VOLTAGES = [[0, "#6b1410"], [0.25, "#ee8a5a"], [0.5, "#f1f3f5"], [0.75, "#6aa6e0"], [1, "#123a7a"]]
"""The limits are at a quarter and at three quarters."""
_MOST_NAMED = 50


class Drawing:
    """Draws the runs of a study on a network. Names that users chose are escaped, as Plotly reads markup."""

    def __init__(self, study: Study) -> None:
        assert study.layout is not None
        self._study, self._layout = study, (layout := study.layout)
        self._own = study.scenario.for_split(study.split)
        placed = dict(layout.component_buses)
        self._grids = [
            bus for name, at in placed.items() if self._own.components[name].bus_role == "grid" for bus in at
        ]
        forming = [bus for name, at in placed.items() if self._own.components[name].forms_grid() for bus in at]
        xy = positions(layout, [*self._grids, *forming])
        self._xy = xy - xy.min(axis=0)  # a figure keeps five digits, too few for degrees of latitude
        self._is_tree = not has_coordinates(layout)
        self._size = float(np.clip(90 / len(layout.buses) ** 0.5, 5, 18))
        self._names = [html.escape(name) for name in layout.buses]

    def figure(self, run: Run) -> Figure:
        """The extremes over all the episodes of a run. A bus shows the voltage that came nearest to a limit."""
        layout, (low, high) = self._layout, buses.voltages_of(run).values()
        middle = (layout.max_voltage_pu + layout.min_voltage_pu) / 2
        voltage = np.where(middle - low >= high - middle, low, high)
        strain = (voltage - middle) / (layout.max_voltage_pu - middle)  # the limits are at -1 and 1
        loading = run.tally.elements[LOADING][2]
        loading = np.pad(loading, (0, len(layout.branches) - len(loading)))
        used = loading / [branch.max_loading for branch in layout.branches]
        data = [*self._branches(loading, used), *self._marks(run), *self._buses(run, strain, low, high)]
        notes = []
        if not np.isnan(strain).all():
            at = int(np.nanargmax(np.abs(strain)))
            notes.append(self._note(self._xy[at], f"{self._names[at]}: {voltage[at]:.3f} pu", abs(strain[at]) > 1, -1))
        if used.any():
            branch = layout.branches[at := int(used.argmax())]
            text = f"{html.escape(branch.name)}: {loading[at]:.0%}"
            notes.append(self._note(self._middles([branch.ends])[0], text, used[at] > 1, 1))
        rows, hidden = len(np.unique(self._xy[:, 1])), {"visible": False}
        height = int(np.clip(170 + 60 * rows, 300, 560 if len(layout.buses) <= _MOST_NAMED else 800))
        span = {"range": [-0.7, self._xy[:, 1].max() + 0.9]} if self._is_tree else {}
        settings = {"xaxis": hidden, "yaxis": hidden | span, "hovermode": "closest", "annotations": notes}
        margin = {"l": 10, "r": 10, "t": 10, "b": 10}
        return {
            "data": [each for each in data if each["x"]],
            "layout": figures.layout(height, margin=margin, **settings),
        }

    def _branches(self, loading: Array, used: Array) -> Iterator[Figure]:
        layout, width = self._layout, max(self._size / 7, 1)
        closed = layout.wiring().closed_ends.all(axis=1)
        grade = np.digitize(used, [each[0] for each in _BRANCHES]) - 1
        fused = [[each.ends for each in layout.switches if each.branch is None and each.closed == on] for on in (1, 0)]
        yield self._lines([*layout.ends[~closed], *fused[1]], "", {"color": _GREY, "width": width, "dash": "dot"})
        for at, (_, name, ink, factor) in enumerate(_BRANCHES):
            pairs = [*layout.ends[closed & (grade == at)], *fused[0] * (at == 0)]
            yield self._lines(pairs, name, {"color": ink, "width": width * factor})
        texts = [
            f"{html.escape(branch.name)}<br>"
            + (
                f"up to {share:.0%}, limit {branch.max_loading:.0%}"
                if np.isfinite(branch.rated_kva[0])
                else "no rating"
            )
            for branch, share in zip(layout.branches, loading, strict=True)
        ]
        yield self._points(self._middles(layout.ends), "", {"opacity": 0}) | {"hovertext": texts, "hoverinfo": "text"}

    def _marks(self, run: Run) -> Iterator[Figure]:
        """The grids, the transformers, the open switches and what the run's stressor trips."""
        layout, size, white = self._layout, max(self._size, 8), {"color": "#fff", "line": {"color": _INK, "width": 1.4}}
        ends = {each.name: each.ends for each in layout.branches} | {each.name: each.ends for each in layout.switches}
        transformers = [each.ends for each in layout.branches if each.kind == "transformer"]
        yield self._points(self._xy[self._grids], "grid", white | {"symbol": "square", "size": 1.7 * size})
        yield self._points(
            self._middles(transformers), "transformer", white | {"symbol": "diamond", "size": 0.9 * size}
        )
        ties = [each for each in layout.switches if not each.closed]
        yield self._points(
            self._middles([each.ends for each in ties]),
            "open switch",
            white | {"symbol": "hourglass", "size": 0.7 * size},
        ) | {"hovertext": [html.escape(each.name) for each in ties], "hoverinfo": "text"}
        places, placed = [], dict(layout.component_buses)
        for part in self._study.stressors[run.stressor] if run.stressor else ():
            if part.kind in ("trip", "outage"):
                what, (name, *_) = part.touches(self._own)
                units = () if what == "link" else part.units or range(len(placed[name]))
                places += [ends[name]] if what == "link" else [(placed[name][unit],) * 2 for unit in units]
        cross = {"symbol": "x-thin", "size": 1.5 * size, "line": {"color": _INK, "width": 3}}
        yield self._points(self._middles(places), "tripped", cross) | {"zorder": 1}

    def _buses(self, run: Run, strain: Array, low: Array, high: Array) -> Iterator[Figure]:
        layout, found = self._layout, buses.reliability_of(run)
        texts = [
            f"{name}<br>"
            + ("never supplied" if np.isnan(low[at]) else f"{low[at]:.3f} to {high[at]:.3f} pu")
            + f"<br>limits {layout.min_voltage_pu[at]:g} to {layout.max_voltage_pu[at]:g} pu"
            + f"<br>interrupted for {found['saidi_hours'][at]:.3g} h an episode" * bool(found["saidi_hours"][at])
            for at, name in enumerate(self._names)
        ]
        limits = np.unique([layout.min_voltage_pu, layout.max_voltage_pu], axis=1)
        ticks = (
            [f"{each[0]:g} pu, limit" for each in limits] if limits.shape[1] == 1 else ["lower limit", "upper limit"]
        )
        bar = {"tickvals": [-1, 1], "ticktext": ticks, "thickness": 12, "len": 0.8, "outlinewidth": 0}
        scale = {"color": plotted(strain), "colorscale": _VOLTAGES, "cmin": -2, "cmax": 2}
        marker = scale | {"colorbar": bar | {"title": {"text": "Voltage"}}, "line": {"color": _INK, "width": 0.6}}
        drawn = self._points(self._xy, "", marker) | {"hovertext": texts, "hoverinfo": "text"}
        if len(texts) <= _MOST_NAMED:
            names = [name.removeprefix("bus_") for name in self._names] if len(texts) > 12 else self._names
            drawn |= {
                "mode": "markers+text",
                "text": [f"  {name}" for name in names],
                "textposition": "top right",
                "cliponaxis": False,
            }
            drawn |= {"textfont": {"size": 11}}
        ring = {"symbol": "circle-open", "size": self._size * 1.45, "color": _RED, "line": {"width": self._size / 10}}
        cut = {"symbol": "circle", "size": self._size * 0.45, "color": "#000", "line": {"color": "#fff", "width": 1}}
        yield drawn
        yield self._points(self._xy[np.abs(strain) > 1 + 1e-7], "voltage beyond its limit", ring)
        yield self._points(self._xy[found["saidi_hours"] > 1e-9], "interrupted", cut)

    def _middles(self, pairs: Sequence[Any] | Array) -> Array:
        """Halfway between pairs of buses. In a tree, a link that closes a loop bends away from the rows of buses."""
        ends = self._xy[np.array(pairs, dtype=int).reshape(-1, 2)]
        columns = np.abs(ends[:, 0, 0] - ends[:, 1, 0])
        return ends.mean(axis=1) + np.outer((columns > 1) & self._is_tree, [0, 0.4])

    def _lines(self, pairs: Sequence[Any], name: str, pen: Figure) -> Figure:
        points = np.full((len(pairs), 4, 2), np.nan)
        points[:, [0, 2]], points[:, 1] = self._xy[np.array(pairs, dtype=int).reshape(-1, 2)], self._middles(pairs)
        return _trace(points.reshape(-1, 2), name) | {"mode": "lines", "line": pen}

    def _points(self, xy: Array, name: str, marker: Figure) -> Figure:
        return _trace(xy, name) | {"mode": "markers", "marker": {"size": self._size} | marker}

    def _note(self, xy: Array, text: str, beyond: bool, side: int) -> Figure:
        """A label that points at a place from above or below, and from the middle of the drawing."""
        ink, inward = _RED if beyond else _INK, -1 if xy[0] > self._xy[:, 0].mean() else 1
        where: Figure = {"x": float(xy[0]), "y": float(xy[1]), "ax": 45 * inward, "ay": 38 * side, "standoff": 5}
        where |= {"xanchor": "left" if inward > 0 else "right"}
        return where | {"text": f"<b>{text}</b>", "font": {"color": ink}, "arrowcolor": ink, "bgcolor": "#ffffffd9"}


def _trace(xy: Array, name: str) -> Figure:
    return {"x": plotted(xy[:, 0]), "y": plotted(xy[:, 1]), "name": name, "showlegend": bool(name), "hoverinfo": "skip"}
