"""The campus's figure."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

_ROWS = {"battery.soc": "State of charge", "grid.power_kw": "Import (kW)", "grid.voltage_pu": "Voltage (pu)"}


def schedules(traces: Mapping[str, pd.DataFrame], days: Mapping[int, str], path: Path) -> None:
    """Each controller's charge, import and voltage on some days, given by their episodes."""
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    axes = figure.subplots(len(_ROWS), len(days), sharex=True, sharey="row", squeeze=False)
    for column, (episode, title) in zip(axes.T, days.items(), strict=True):
        for ax, signal in zip(column, _ROWS, strict=True):
            for name, trace in traces.items():
                day = trace[trace.episode == episode]
                ax.plot(day.step + 1, day[signal], label=name, linewidth=1.2)
        column[0].set(title=title)
        column[-1].set(xlabel="End of the hour")
    for ax, label in zip(axes[:, 0], _ROWS.values(), strict=True):
        ax.set(ylabel=label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=80)
