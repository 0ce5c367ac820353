"""The page on a search: its trials, and which settings mattered."""

from __future__ import annotations

import html
import json
from collections.abc import Mapping, Sequence
from typing import Any

from marl_grid.report.figures import Figure, axis, colour, layout
from marl_grid.report.page import render
from marl_grid.scenario.schema import Scenario
from marl_grid.scenario.search import Choice

Trials = Sequence[Mapping[str, Any]]


def search_page(
    scenario: Scenario, space: Mapping[str, Choice], trials: Trials, importances: Mapping[str, float]
) -> str:
    """`trials` come best first, each with its `name`, `score`, `curve`, `settings` and whether it `finished`."""
    scores = [trial["score"] for trial in trials]
    spread = scores[len(scores) * 3 // 4] - scores[0]  # ruined trials would flatten the rest
    score = axis(scenario.score, **({"range": [scores[0] - 0.1 * spread, scores[0] + 1.6 * spread]} if spread else {}))
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": list(map(html.escape, importances)),
        "x": list(importances.values()),
    }
    shape = layout(
        60 + 32 * len(space), xaxis=axis("Importance"), yaxis=axis(autorange="reversed"), hovermode="closest"
    )
    return render(
        "search.html.j2",
        scenario=scenario,
        trials=trials,
        importance={"data": [bars | {"marker": {"color": colour(1)}}], "layout": shape} if importances else None,
        curves=_curves(trials, score),
        slices=[_slice(path, space[path], trials, score) for path in importances or space],
    )


def _curves(trials: Trials, score: dict[str, Any]) -> Figure:
    data = [
        {
            "x": [steps for steps, _ in trial["curve"]],
            "y": [value for _, value in trial["curve"]],
            "name": trial["name"],
        }
        | {"mode": "lines+markers", "marker": {"size": 4}, "line": {"color": "#aab4c0" if rank else colour(1)}}
        for rank, trial in enumerate(trials)
    ]
    shape = layout(340, xaxis=axis("Environment steps"), yaxis=score, showlegend=False, hovermode="closest")
    return {"data": data[::-1], "layout": shape}


def _slice(path: str, choice: Choice, trials: Trials, score: dict[str, Any]) -> Figure:
    values = [trial["settings"][path] for trial in trials]
    points = {
        "x": [html.escape(json.dumps(value), quote=False) for value in values] if choice.one_of else values,
        "y": [trial["score"] for trial in trials],
        "text": [trial["name"] for trial in trials],
        "mode": "markers",
        "marker": {"size": 8, "color": [colour(1 if trial["finished"] else 8) for trial in trials]},
    }
    kind = "category" if choice.one_of else "log" if choice.log else "linear"
    x = axis(path, type=kind, categoryorder="category ascending")
    return {
        "data": [points],
        "layout": layout(240, xaxis=x, yaxis=score | {"title": {"text": "Score"}}, hovermode="closest"),
    }
