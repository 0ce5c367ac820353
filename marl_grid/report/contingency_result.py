"""What `stress` returns for a study of contingencies."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from marl_grid.core.files import write_atomically
from marl_grid.core.records import strict
from marl_grid.core.text import counted
from marl_grid.evaluation.study import Run
from marl_grid.report import buses, contingencies, records
from marl_grid.report.result import Result
from marl_grid.report.tables import spreadsheet

_PRINTED = 5


class ContingencyResult(Result):
    """Each controller's unstressed row is followed by those of the single failures, the worst first."""

    def _runs(self) -> list[Run]:
        study = self._study
        return [run for name in study.controllers for run in (study.run(name), *contingencies.ranked(study, name))]

    def records(self) -> list[dict[str, Any]]:
        study, found = self._study, super().records()
        for at, run in enumerate(self._runs()):
            if run.stressor:
                own = contingencies.labels(study, run)
            else:
                own = {"contingencies": strict(contingencies.record(study, run.controller))}
            found[at] = {"controller": run.controller, "stressor": run.stressor} | own | found[at]
        return found

    def ranking(self) -> pd.DataFrame:
        """A row for each controller and failure, the worst first: its `rank`, its `element` and every metric."""
        study = self._study
        return pd.DataFrame(
            {"controller": run.controller} | contingencies.labels(study, run) | records.flat(study, run)
            for run in self._runs()
            if run.stressor
        )

    def reliability(self) -> pd.DataFrame:
        """For each controller and bus, the `saidi_hours`, `saifi` and `unserved_kwh` that the average failure adds.

        If the scenario gives failure rates, the columns `yearly_*` have what the failures with a rate add in a year.
        """
        tables = {name: contingencies.by_bus(self._study, name) for name in self._study.controllers}
        return pd.concat(tables, names=["controller"]).reset_index("controller").reset_index(drop=True)

    def _write(self, folder: Path) -> None:
        """Also write `contingencies.csv`, and on a network `reliability.csv`."""
        write_atomically(folder / "contingencies.csv", spreadsheet(self.ranking()))
        if self._study.layout:
            write_atomically(folder / "reliability.csv", spreadsheet(self.reliability()))
        super()._write(folder)

    def _tabled(self) -> list[Run]:
        return [run for run in self._study.runs if not run.stressor]

    def _under_stress(self) -> Iterator[str]:
        study = self._study
        count, window = counted(len(study.contingencies), "single failure"), contingencies.window(study)
        yield f"{count}, each {window}. {contingencies.ORDER}"
        for name in study.controllers:
            worst = contingencies.table(study, contingencies.ranked(study, name)[:_PRINTED], in_words=False)
            yield f"{' '.join(contingencies.sentences(study, name))} The worst:\n{worst.text(keys=2)}"
            if study.layout and (hit := contingencies.bus_table(study, name, _PRINTED)):
                yield f"What the average failure adds at the buses that suffer most with {name}:\n{hit}"
        notes = [contingencies.basis(study), *[buses.DEFINITIONS] * bool(study.layout)]
        yield "\n".join([*notes, "--json and --out give the whole ranking."])
