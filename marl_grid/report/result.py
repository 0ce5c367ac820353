"""What `evaluate` and `stress` return."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from marl_grid._files import write_atomically
from marl_grid.evaluation.study import Study
from marl_grid.report.page import number
from marl_grid.report.verdict import headline_metrics, verdict


class Result:
    """Controllers' scores on the same episodes. Printing it gives the verdict and the main figures."""

    def __init__(self, study: Study) -> None:
        self._study = study

    def records(self) -> list[dict[str, Any]]:
        """What `--json` prints: each metric's mean per episode, for each controller and stressor."""
        return self._study.records()

    def summary(self) -> pd.DataFrame:
        """`records` as a table."""
        return pd.DataFrame(self.records())

    def episodes(self) -> pd.DataFrame:
        """Every metric of every episode."""
        return self._study.table()

    def trace(self, controller: str, stressor: str | None = None) -> pd.DataFrame:
        """Every signal in every step of one controller's episodes."""
        study = self._study
        if kept := study.run(controller, stressor).trace:
            return kept.to_frame()
        frames = [
            study.replay(controller, stressor, at).to_frame().assign(episode=at) for at in range(len(study.episodes))
        ]
        return pd.concat(frames, ignore_index=True)

    def to_html(self, path: str | os.PathLike[str]) -> Path:
        """Write the report: one HTML file that needs no network."""
        from marl_grid.report.html import report

        write_atomically(Path(path), report(self._study))
        return Path(path)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write `report.html`, `summary.json` and `episodes.csv` in a folder, and return the report's path."""
        table = self.episodes()
        for column in ("controller", "stressor"):  # a spreadsheet must not take a name for a formula
            table[column] = table[column].astype("string").str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
        write_atomically(Path(folder, "summary.json"), json.dumps(self.records(), indent=2) + "\n")
        write_atomically(Path(folder, "episodes.csv"), table.to_csv(index=False))
        return self.to_html(Path(folder, "report.html"))

    def __str__(self) -> str:
        study, names = self._study, headline_metrics(self._study)
        labels = ["controller", *["stressor"] * bool(study.stressors), "foresight"]
        rows = [
            [row[key] or "none" for key in labels] + [number(row.get(name)) for name in names] for row in self.records()
        ]
        rows.insert(0, labels + names)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if at < len(labels) else cell.rjust(width)
                for at, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        ]
        title = f"{study.scenario.name}, {study.split} split: means over {len(study.episodes)} episodes"
        return "\n".join([title, "", *lines, "", *(finding.text for finding in verdict(study))]).rstrip()
