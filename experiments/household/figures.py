"""The household's figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

_COLOURS = {"ppo": "black", "idle": "C0", "20-80": "C1", "50-50": "C2", "80-20": "C3", "rule": "C4", "capped": "C5"}
_COLOURS |= {"rl-base": "C6", "rl-base+": "C9"}
_LABELS = {"clipping": "Clipping weight (EUR per kW)", "price": "Factor on prices", "replacement": "Replacement (EUR)"}


def running_costs(curves: Mapping[str, pd.DataFrame], path: Path) -> None:
    """The cost so far, and what each controller has saved against 50-50 in trading and in ageing."""
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    axes = figure.subplots(1, 3)
    for name, curve in curves.items():
        saved = curves["50-50"] - curve
        for ax, values in zip(axes, (curve.sum(axis=1), saved.trading_cost, saved.ageing_cost), strict=True):
            ax.plot(curve.index / 24, values, label=name, color=_COLOURS[name], linewidth=1)
    for ax, title in zip(axes, ("Cost", "Trading: saved against 50-50", "Ageing: saved against 50-50"), strict=True):
        ax.set(title=title, xlabel="Day of the test year", ylabel="EUR")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=80)


def sweeps(table: pd.DataFrame, controllers: Sequence[str], path: Path) -> None:
    """Each controller's saving against `idle`, at each value of each parameter."""
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    axes = figure.subplots(1, 3)
    for ax, (parameter, rows) in zip(axes, table.groupby("parameter", sort=False), strict=True):
        for name in controllers:
            ax.plot(rows.value.map("{:g}".format), rows.idle - rows[name], ".-", label=name, color=_COLOURS[name])
        ax.set(xlabel=_LABELS[str(parameter)], ylabel="Saved against idle (EUR a year)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=80)
