"""What `evaluate` and `stress` return."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from marl_grid.core.base import InputError
from marl_grid.core.files import write_atomically
from marl_grid.core.storage import as_given, written_file, written_folder
from marl_grid.evaluation.bills import has_tariff, monthly_bills
from marl_grid.evaluation.resilience.scores import main_metric
from marl_grid.evaluation.resilience.trial import pieces
from marl_grid.evaluation.seeds.study import SeedRun, SeedStudy
from marl_grid.evaluation.seeds.tables import SeedTables, tables_of
from marl_grid.evaluation.study import Run, Study
from marl_grid.report import buses, damage, records, seeds
from marl_grid.report.brief import brief
from marl_grid.report.cases import case_files
from marl_grid.report.cautions import cautions, warning_lines
from marl_grid.report.recommendation import recommendation
from marl_grid.report.tables import paragraphs, spreadsheet
from marl_grid.report.verdict import verdict


class Result:
    """Controllers' scores on the same episodes. Printing it gives the main figures and the verdict."""

    def __init__(self, study: Study) -> None:
        self._study = study

    @property
    def seeds(self) -> SeedTables | None:
        """If a controller is a folder of seeds: the tables `each`, `iqm`, `chances` and `learning`."""
        return tables_of(self._study)

    def records(self) -> list[dict[str, Any]]:
        """What `--json` prints: each metric's mean per episode, for each controller and stressor."""
        return [records.record(self._study, run) for run in self._runs()]

    def summary(self) -> pd.DataFrame:
        """The labels and metrics of `records`, as a table."""
        return pd.DataFrame([records.flat(self._study, run) for run in self._runs()])

    def episodes(self) -> pd.DataFrame:
        """Every metric of every episode. Of more than 2,000 samples, only the main ones are kept."""
        return self._study.table()

    def bills(self) -> pd.DataFrame:
        """The grid's unstressed bills: a row for each controller, episode and month, and a column for each item."""
        return monthly_bills(self._study)

    def buses(self) -> pd.DataFrame:
        """On a network: a row for each controller, stressor and bus.

        `saidi_hours`, `saifi` and `unserved_kwh` are means per episode of `episode_hours`. `min_voltage_pu` and
        `max_voltage_pu` are the extremes of all episodes, while the bus was supplied.
        """
        return buses.of_runs(self._study, self._runs())

    def compare(self, first: str, second: str, metric: str | None = None) -> pd.DataFrame:
        """For each stressor, the first controller's metric minus the second's, with its 95% interval.

        `differs` says whether that is beyond chance, and is None if the episodes are too few to tell. The default
        metric is `objective`, or else `cost`.
        """
        study, metric = self._study, metric or main_metric(self._study.scenario)
        if study.mode == "search":
            raise InputError("a search finds each controller its own worst episode, so there are no pairs to compare")
        cases = [case for case in study.stressors if metric in study.run(first, case).means]
        rows = [
            {"stressor": case, "difference": gap.value, "low": gap.low, "high": gap.high, "differs": gap.differs}
            for case in ([None] if metric in study.run(first).means or not cases else []) + cases
            for gap in [study.difference(first, second, metric, case)]
        ]
        return pd.DataFrame(rows)

    def unmet(self) -> list[str]:
        """A sentence for each run that fails one of the requirements."""
        return damage.unmet(self._study)

    def trace(self, controller: str, stressor: str | None = None) -> pd.DataFrame:
        """Every signal in every step of one controller's episodes.

        Args:
            controller: Its name in `summary`.
            stressor: A stressor's name in `summary`. By default the episodes without stress.

        Returns:
            A row for each step of each episode, and a column for each signal, such as `battery.power_kw`. A folder
            of seeds has those rows for each `seed`.
        """
        run = self._study.run(controller, stressor)
        if isinstance(run, SeedRun) and isinstance(self._study, SeedStudy):
            each = Result(self._study.each)
            traces = [each.trace(own.controller, stressor).assign(seed=seed) for seed, own in run.seeds.items()]
            return pd.concat(traces, ignore_index=True)
        if run.trace:
            return run.trace.to_frame()
        frames = []
        for piece in pieces(run.episodes):
            frames.append(self._study.replay(controller, stressor, run.episodes[piece]).to_frame())
            frames[-1]["episode"] += piece.start
        return pd.concat(frames, ignore_index=True)

    def to_html(self, path: str | os.PathLike[str]) -> Path | str:
        """Write the report: one HTML file that needs no network."""
        with written_file(path) as file:
            write_atomically(file, self._page())
        return as_given(path)

    def save(self, folder: str | os.PathLike[str]) -> Path | str:
        """Write `report.html`, `summary.json`, `episodes.csv`, `bills.csv` and a search's `worst-*.yaml`.

        Returns the first. A site without a tariff has no `bills.csv`. A network adds `buses.csv`, and folders of seeds
        `seeds-*.csv`. The folder may be `s3://BUCKET/PREFIX`.
        """
        with written_folder(folder) as path:
            self._write(path)
        return as_given(folder, "report.html")

    def _page(self) -> str:
        from marl_grid.report.html import report

        return report(self._study)

    def _write(self, folder: Path) -> None:
        files = {
            "summary.json": json.dumps(self.records(), indent=2) + "\n",
            "episodes.csv": spreadsheet(self.episodes()),
        }
        if has_tariff(self._study):
            files["bills.csv"] = spreadsheet(self.bills())
        if self._study.layout:
            files["buses.csv"] = spreadsheet(self.buses())
        for name, text in (files | case_files(self._study) | seeds.files(self.seeds)).items():
            write_atomically(Path(folder, name), text)
        self.to_html(folder / "report.html")

    def _runs(self) -> list[Run]:
        """In the order of the rows."""
        return self._study.runs

    def _tabled(self) -> list[Run]:
        """The runs in the printed tables of metrics."""
        return self._study.runs

    def _under_stress(self) -> Iterator[str]:
        study = self._study
        if stressed := [run for run in study.runs if run.stressor]:
            yield records.text_table(study, stressed, ["controller", "stressor"], records.stress_metrics(study))
            found = [run for run in stressed if run.sweep or run.case]
            yield "\n".join(f"{run.controller}, {run.stressor}: {damage.found_by(run, study)}" for run in found)

    def __str__(self) -> str:
        study, runs = self._study, self._tabled()
        labels = ["controller", "stressor"] if any(run.stressor for run in runs) else ["controller"]
        main = records.text_table(study, runs, [*labels, "foresight"], records.headline_metrics(study))
        blocks = [records.heading(study), main]
        if study.layout:
            blocks.append(records.text_table(study, runs, labels, buses.network_metrics(study)))
        blocks += self._under_stress()
        if guarded := [run for run in runs if records.GUARD_METRICS[0] in run.means]:
            blocks.append(records.text_table(study, guarded, labels, records.GUARD_METRICS))
        blocks.append(seeds.as_text(records.shown_seeds(study), records.seed_metrics(study)))
        broke = [finding.text for finding in damage.damage(study)]
        blocks.append("\n".join([*broke, damage.meaning(study)] if study.stressors else broke))
        blocks.append("\n".join([recommendation(study).text, *(finding.text for finding in verdict(study))]))
        return paragraphs(*blocks, warning_lines(cautions(study)))

    def _brief(self) -> str:
        """What a command prints by default."""
        return brief(self._study)
